from itertools import combinations

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pytest
from matplotlib.colors import to_hex
from scipy.spatial.distance import pdist

import stmn
from benchmarks.planted import changes, draw_tissue, join, modular_network
from stmn.pl._common import NEGATIVE, POSITIVE
from stmn.pl._network_drawing import layout

ODD_NAMES = [r"$\bad{$", "_b", "<c&d>", "\"e'", "=f"]


@pytest.fixture(scope="module")
def adata():
    rng = np.random.default_rng(0)
    network, _ = modular_network([("hub", 12), ("web", 20), ("chain", 15), ("factor", 8)], 5, rng)
    networks = {"_a": network, "$b^$": network + changes(60, 4, 0.3, rng), "c": network}
    adata = join({(name, "one"): draw_tissue(edges, 700, 0.1, rng) for name, edges in networks.items()})
    adata.var_names = [*ODD_NAMES, *(f"Gene{number}" for number in range(5, 60))]
    stmn.tl.compare_networks(adata, "group")
    stmn.tl.fit(adata, library_key="group")
    stmn.tl.gene_modules(adata)
    return adata


def labels(ax):
    return {text.get_text(): text for text in ax.texts}


def title(ax):
    return ax.get_title(loc="left")


def test_network_shows_sign_strength_and_degree(adata):
    ax, graph = stmn.pl.gene_network(adata, show=False), stmn.get.gene_network(adata)
    lines, dots = ax.collections
    gene_at = {tuple(text.xy): gene for gene, text in labels(ax).items()}
    assert set(gene_at.values()) == {gene for gene, degree in graph.degree if degree} >= set(ODD_NAMES)
    assert title(ax) == f"{graph.size()} edges at FDR 5%"

    ends = [[gene_at[tuple(point)] for point in segment] for segment in lines.get_segments()]
    values = np.array([graph.edges[genes]["partial_correlation"] for genes in ends])
    assert len(values) == graph.size()
    assert [to_hex(color) for color in lines.get_colors()] == [POSITIVE if v > 0 else NEGATIVE for v in values]
    assert np.corrcoef(np.abs(values), lines.get_linewidths())[0, 1] > 0.99
    degrees = [graph.degree[gene_at[tuple(point)]] for point in dots.get_offsets()]
    assert np.corrcoef(degrees, dots.get_sizes())[0, 1] > 0.99
    assert "Module (hub)" in "".join(text.get_text() for text in ax.get_legend().get_texts())


@pytest.mark.parametrize("size", [None, (2.5, 2.5)])
def test_labels_do_not_collide(adata, size):
    ax = stmn.pl.gene_network(adata, ax=size and plt.subplots(figsize=size)[1], show=False)
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert len(boxes) >= 10
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))


def test_a_large_network_is_thinned_and_says_so(adata):
    ax, edges = stmn.pl.gene_network(adata, max_edges=10, show=False), stmn.get.edges(adata)
    assert title(ax).startswith(f"The 10 strongest of {len(edges)} edges")
    assert set(labels(ax)) == {*edges["gene_1"][:10], *edges["gene_2"][:10]}
    assert len(stmn.pl.gene_network(adata, max_genes=9, show=False).texts) in (8, 9)


def test_chosen_genes_come_with_their_neighbours(adata):
    chosen = ["Gene40", "Gene59"]
    ax, graph = stmn.pl.gene_network(adata, genes=chosen, show=False), stmn.get.gene_network(adata)
    assert set(labels(ax)) == {*chosen, *graph["Gene40"], *graph["Gene59"]}
    assert sorted(gene for gene, text in labels(ax).items() if text.get_fontweight() == "bold") == chosen
    with pytest.raises(KeyError, match="closest names are 'Gene40'"):
        stmn.pl.gene_network(adata, genes="GENE40")


def test_a_network_with_no_edge_says_so(adata):
    assert list(labels(stmn.pl.gene_network(adata, threshold=1, show=False))) == [
        "No edge with |partial correlation| > 1"
    ]


@pytest.mark.parametrize(
    "graph", [nx.star_graph(40), nx.complete_graph(12), nx.empty_graph(9), nx.gnm_random_graph(70, 60, seed=0)]
)
def test_layout_keeps_genes_apart_whatever_their_order(graph):
    reordered = nx.Graph()
    reordered.add_nodes_from(reversed(list(graph)))
    reordered.add_edges_from(graph.edges)
    first, second = (np.array([positions[gene] for gene in graph]) for positions in map(layout, (graph, reordered)))
    np.testing.assert_array_equal(first, second)
    assert pdist(first).min() > 0.5


@pytest.mark.parametrize("partial", [False, True])
def test_heatmap_is_the_matrix_in_the_order_of_its_labels(adata, partial):
    ax = stmn.pl.gene_correlation(adata, partial=partial, show=False)
    genes = [label.get_text().replace(r"\$", "$") for label in ax.get_yticklabels()]
    expected = stmn.get.gene_correlation(adata, partial=partial).loc[genes, genes].to_numpy(copy=True)
    np.fill_diagonal(expected, np.nan)
    np.testing.assert_allclose(ax.images[0].get_array().filled(np.nan), expected)
    modules = adata.var["stmn_module"].cat.codes[genes]
    assert np.count_nonzero(np.diff(modules)) == modules.nunique() - 1


def test_heatmap_clusters_without_modules():
    rng = np.random.default_rng(0)
    order = rng.permutation(12)
    adata = draw_tissue(modular_network([("factor", 6)] * 2, 0, rng)[0], 500, 0.1, rng)[:, order].copy()
    stmn.tl.fit(adata)

    def drawn(**arguments):
        return [
            int(name.get_text()) for name in stmn.pl.gene_correlation(adata, show=False, **arguments).get_yticklabels()
        ]

    assert np.count_nonzero(np.diff(np.array(drawn()) // 6)) == 1
    assert drawn(cluster=False) == order.tolist()
    assert drawn(genes=["3"]) == [3]


@pytest.mark.parametrize("inches", [2.0, 4.0])
def test_a_small_heatmap_names_the_genes_that_fit(adata, inches):
    ax = stmn.pl.gene_correlation(adata, ax=plt.subplots(figsize=(inches, inches))[1])
    ax.figure.draw_without_rendering()
    assert "named on one of the two axes" in ax.get_xlabel()
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert len(boxes) > 5
    assert np.abs(np.diff([box.y0 + box.y1 for box in boxes])).min() / 2 >= 5 * ax.figure.dpi / 72


def test_dots_are_the_partial_correlations_of_each_group(adata):
    groups = ("_a", "$b^$")
    table = stmn.get.network_difference(adata, groups=groups).sort_values("difference", ascending=False)
    ax = stmn.pl.network_difference(adata, groups=groups, show=False)
    assert len(table) >= 3
    for dots, column in zip(ax.collections[1:], ["partial_correlation_1", "partial_correlation_2"], strict=True):
        np.testing.assert_allclose(dots.get_offsets()[:, 0], table[column])
    ax = stmn.pl.network_difference(adata, max_edges=2, show=False)
    assert title(ax).startswith("The 2 strongest of")
    assert len(ax.get_legend().get_texts()) == 3


def test_differences_as_a_network(adata):
    table = stmn.get.network_difference(adata, groups=("_a", "$b^$"))
    ax = stmn.pl.network_difference(adata, kind="network", groups=("_a", "$b^$"), show=False)
    assert set(labels(ax)) == {*table["gene_1"], *table["gene_2"]}
    with pytest.raises(ValueError, match="two groups"):
        stmn.pl.network_difference(adata, kind="network")


def test_no_difference_says_so(adata):
    ax = stmn.pl.network_difference(adata, groups=("_a", "c"), fdr=0.001, show=False)
    assert list(labels(ax)) == ["No difference at FDR 0.1%\nbetween _a and c"]
