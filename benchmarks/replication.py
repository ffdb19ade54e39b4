"""How many of one sample's strongest edges are also among the strongest of another mouse or section.

Each sample is analysed alone. In each, every method picks as many pairs as stmn finds there at `fdr=0.05`, and then a
fixed number. The share is that of the shorter list which is also in the longer, averaged over all pairs of samples.

An artefact can replicate as well as an edge can. So each method is also run on a control in which every gene is moved
to other cells by its own shuffle among near neighbours: spatial patterns stay, and co-expression within cells is gone.
"""

from itertools import combinations

import anndata as ad
import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import stmn
from benchmarks.common import argument_parser, print_table, read_section
from stmn._stats.correlations import pair_values, unit_diagonal

DATA_SETS = {
    "starmap_cortex": ("4 mice", "sample"),
    "starmap_mpfc": ("3 sections", "sample"),
    "merfish_hypothalamus": ("2 sections", "sample"),
    "cosmx_lung_subset": ("2 fields of view", "fov"),
}
_N_SMOOTHED = 15
_CELLS_PER_PATCH = 16
_FIXED_COUNT = 100


def score_pairs(adata: ad.AnnData) -> tuple[dict[str, np.ndarray], int]:
    """Each method's signed score for every pair of genes, and the number of edges that stmn finds."""
    expression, positions = adata.to_df().to_numpy(dtype=float), adata.obsm["spatial"]
    smoothed = expression[KDTree(positions).query(positions, _N_SMOOTHED)[1]].mean(axis=1)
    correlation = np.corrcoef(expression.T)

    stmn.tl.fit(adata, mask_var=None, progress=False)
    edges = stmn.get.edges(adata, fdr=1)
    evidence = np.zeros_like(correlation)
    entries = adata.var_names.get_indexer(edges["gene_1"]), adata.var_names.get_indexer(edges["gene_2"])
    evidence[entries] = -np.log(np.maximum(edges["p_value"], 1e-300)) * np.sign(edges["debiased_partial_correlation"])
    matrices = {
        "stmn edges": evidence,
        "plain partial correlation": -unit_diagonal(np.linalg.pinv(correlation, hermitian=True)),
        "stmn correlation": stmn.get.gene_correlation(adata).to_numpy(),
        "plain correlation": correlation,
        "smoothed correlation": np.corrcoef(smoothed.T),
    }
    return {name: pair_values(matrix) for name, matrix in matrices.items()}, int(np.sum(edges["q_value"] <= 0.05))


def shuffle_nearby(adata: ad.AnnData, rng: np.random.Generator) -> ad.AnnData:
    """A copy with each gene shuffled on its own within small patches of cells."""
    expression = adata.to_df().to_numpy(dtype=float, copy=True)
    positions = adata.obsm["spatial"]
    centres = positions[rng.choice(adata.n_obs, adata.n_obs // _CELLS_PER_PATCH, replace=False)]
    patches = KDTree(centres).query(positions)[1]
    for patch in range(len(centres)):
        expression[patches == patch] = rng.permuted(expression[patches == patch], axis=0)
    return ad.AnnData(expression, var=adata.var[[]], obsm={"spatial": positions})


def shared_edges(scores: list[np.ndarray], counts: list[int]) -> float:
    """The mean share of edges that two samples have in common with the same sign."""
    lists = [
        {(pair, score[pair] > 0) for pair in np.argsort(-np.abs(score))[:count]}
        for score, count in zip(scores, counts, strict=True)
    ]
    return np.mean([len(a & b) / min(len(a), len(b)) if a and b else np.nan for a, b in combinations(lists, 2)])


def measure(name: str) -> tuple[pd.DataFrame, dict[str, str]]:
    """The table of one data set, and the numbers of edges."""
    adata, library_key = read_section(name), DATA_SETS[name][1]
    seen = (adata.to_df() > 0).groupby(adata.obs[library_key], observed=True).sum().min() >= 3
    adata = adata[:, seen.to_numpy()].copy()
    stmn.pp.spatially_variable_genes(adata, library_key=library_key)
    adata = adata[:, adata.var["spatially_variable"]]
    samples = [adata[cells].copy() for cells in adata.obs.groupby(library_key, observed=True).indices.values()]

    rng = np.random.default_rng(0)
    scores, counts = zip(*map(score_pairs, samples), strict=True)
    controls, control_counts = zip(*(score_pairs(shuffle_nearby(sample, rng)) for sample in samples), strict=True)
    fixed = [_FIXED_COUNT] * len(samples)
    columns = {
        "at stmn's number of edges": (scores, counts),
        f"top {_FIXED_COUNT}": (scores, fixed),
        f"top {_FIXED_COUNT}, control": (controls, fixed),
    }
    table = pd.DataFrame(
        {
            column: {method: shared_edges([run[method] for run in runs], sizes) for method in scores[0]}
            for column, (runs, sizes) in columns.items()
        }
    )
    found = {"genes": str(adata.n_vars), "edges": ", ".join(map(str, counts))}
    return table.rename_axis("method"), found | {"edges in the control": ", ".join(map(str, control_counts))}


def main() -> None:
    """Print a table for each data set."""
    names = list(DATA_SETS)[: 1 if argument_parser(__doc__).parse_args().quick else None]
    found = {}
    for name in names:
        table, found[name] = measure(name)
        print_table(f"Share of edges that replicate: {name}, {DATA_SETS[name][0]}", table, digits=2)
    print_table("Edges that stmn finds in each sample", pd.DataFrame(found).T.rename_axis("data"))


if __name__ == "__main__":
    main()
