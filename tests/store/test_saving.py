import io

import anndata as ad
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import stmn
from tests.calls import read

pytestmark = pytest.mark.filterwarnings("ignore:.*one replicate each", "ignore:Too few replicates")

ODD_NAMES = ["$x^$", "$a$_b", "_hidden", "<b>&amp;", '"it\'s"', "=SUM(A1)", "α-синуклеин", "a/b", "NA", "1"]
FORMATS = {"h5ad": (ad.AnnData.write_h5ad, ad.read_h5ad), "zarr": (ad.AnnData.write_zarr, ad.read_zarr)}
TABLES = [getattr(stmn.get, name) for name in stmn.get.__all__ if name != "gene_network"]


def saved(adata, path, form):
    write, load = FORMATS[form]
    write(adata, path / f"saved.{form}")
    return load(path / f"saved.{form}")


@pytest.fixture(scope="module")
def analyzed(_normalized, job):
    """Every tool's result, with names that are hard to store and to draw."""
    adata = _normalized.copy()
    adata.var_names = [*ODD_NAMES, *adata.var_names[len(ODD_NAMES) :]]
    adata.obs["sample"] = np.where(adata.obs["sample"].cat.codes, "_slide $2^/", "=срез <10>")
    job(adata)
    stmn.tl.gene_modules(adata)
    stmn.tl.coexpression(adata)
    stmn.tl.compare_networks(adata, "sample")
    stmn.tl.compare_domains(adata, "sample")
    adata.obs["kind"] = np.where(adata.obs["domain"].cat.codes < 2, "_$T^/$ <b>", "inner")
    stmn.tl.deconvolve(adata, adata, "kind")
    for tool in (stmn.tl.cell_type_networks, stmn.tl.gene_programs, stmn.tl.neighbor_effects):
        tool(adata, "kind", library_key="sample")
    stmn.tl.gradients(adata, ("kind", "_$T^/$ <b>"), cell_type_key="kind")
    stmn.tl.compare_genes(adata, "sample", within="kind")
    return adata


@pytest.fixture(scope="module", params=FORMATS)
def reread(request, analyzed, tmp_path_factory):
    return saved(analyzed.copy(), tmp_path_factory.mktemp("saved"), request.param)


@pytest.mark.parametrize("getter", TABLES, ids=lambda getter: getter.__name__)
def test_tables_are_the_same_after_saving(getter, analyzed, reread, tmp_path):
    pd.testing.assert_frame_equal(*(read(getter, adata, analyzed.var_names, tmp_path) for adata in (reread, analyzed)))


def test_the_graph_is_the_same_after_saving_and_exports_names_as_text(analyzed, reread, tmp_path):
    graph = stmn.get.gene_network(reread, fdr=1)
    assert nx.utils.graphs_equal(graph, stmn.get.gene_network(analyzed, fdr=1))
    for write, load in [(nx.write_graphml, nx.read_graphml), (nx.write_gexf, nx.read_gexf)]:
        write(graph, tmp_path / "graph")
        assert set(load(tmp_path / "graph")) == set(analyzed.var_names)


def test_tools_give_the_same_after_saving(analyzed, reread):
    again = reread.copy()
    stmn.tl.spectral_domains(again, n_domains=3)
    stmn.tl.gene_modules(again)
    stmn.tl.compare_networks(again, "sample")
    np.testing.assert_array_equal(again.obs["stmn_domain"], analyzed.obs["stmn_domain"])
    assert again.var["stmn_module"].astype(str).tolist() == analyzed.var["stmn_module"].astype(str).tolist()
    pd.testing.assert_frame_equal(stmn.get.network_difference(again), stmn.get.network_difference(analyzed))


@pytest.mark.parametrize("name", [name for name in stmn.pl.__all__ if name != "report"])
def test_figures_are_the_same_after_saving_and_draw_any_name(name, analyzed, tmp_path):
    def pixels(adata):
        read(getattr(stmn.pl, name), adata, adata.var_names, tmp_path)
        plt.savefig(image := io.BytesIO(), format="raw", dpi=30)
        plt.close("all")
        return np.frombuffer(image.getvalue(), dtype=np.uint8)

    np.testing.assert_array_equal(pixels(saved(analyzed.copy(), tmp_path, "h5ad")), pixels(analyzed.copy()))


@pytest.mark.filterwarnings("ignore:The Gibbs sampler has not converged")
@pytest.mark.parametrize("form", FORMATS)
def test_a_sampled_fit_with_every_option_survives_and_can_be_replaced(form, normalized, tmp_path):
    normalized.layers["log"] = normalized.X.copy()
    options = {"layer": "log", "covariates": ["domain"], "center": False, "n_iter": 20, "n_burnin": 4, "n_chains": 2}
    stmn.tl.fit(normalized, library_key="sample", prior="paper", method="gibbs", **options)
    stmn.tl.spectral_domains(normalized, n_domains=3, method="laplacian")
    reread = saved(normalized, tmp_path, form)
    for getter in (stmn.get.diagnostics, stmn.get.cell_correlation, stmn.get.edges):
        pd.testing.assert_frame_equal(getter(reread), getter(normalized))
    stmn.tl.fit(reread, library_key="sample")
    assert "stmn_domain" not in reread.obs
