"""Every function gives the same for a lazily read object and for a SpatialData as for an AnnData in memory."""

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import stmn
from stmn._input.container import read_column
from stmn._input.dataset import unwrap
from stmn.get._appearance import category_colors
from tests.calls import READERS, TOOLS, name_of, read, run, study

pytestmark = pytest.mark.filterwarnings(
    "ignore:Few replicates", "ignore:.*zarr v[23]", "ignore:The index of the dataframe", "ignore:Received a view"
)

GENES = study().var_names
TABLES = [getattr(stmn.get, name) for name in stmn.get.__all__ if name != "gene_network"]


def analyze(data):
    for tool in TOOLS:
        run(tool, data)
    return data


@pytest.fixture(scope="module")
def analyzed():
    adata = study()
    factors = {"tissue_hires_scalef": np.array([0.1])}
    adata.uns["spatial"] = {"sample_1": {"images": {"hires": np.zeros((50, 50, 3))}, "scalefactors": factors}}
    adata.uns["table"], adata.raw = pd.DataFrame({"kind": pd.Categorical(["a"])}, index=["row"]), adata.copy()
    return analyze(adata)


@pytest.fixture(scope="module")
def folder(analyzed, tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    analyzed.copy().write_h5ad(folder / "data.h5ad")
    analyzed.copy().write_zarr(folder / "data.zarr")
    return folder


def lazy(folder):
    return ad.experimental.read_lazy(folder / "data.h5ad")


def lazy_with_no_index(folder):
    return ad.experimental.read_lazy(folder / "data.zarr", load_annotation_index=False)


def lazy_view(folder):
    return lazy(folder)[np.arange(480)]


def spatial_data(folder):
    from spatialdata import SpatialData
    from spatialdata.models import ShapesModel, TableModel

    table = ad.read_h5ad(folder / "data.h5ad")
    table.obs["region"], table.obs["id"] = pd.Categorical(["cells"] * 480), np.arange(480)
    centers = table.obsm.pop("spatial")[::-1].astype(float)
    cells = ShapesModel.parse(centers, geometry=0, radius=5.0, index=np.arange(480)[::-1])
    table = TableModel.parse(table, region="cells", region_key="region", instance_key="id")
    return SpatialData(shapes={"cells": cells}, tables={"table": table})


@pytest.mark.parametrize("open_data", [lazy, lazy_with_no_index, lazy_view, spatial_data])
def test_every_tool_runs_again_and_gives_the_same(open_data, folder, analyzed):
    data = analyze(open_data(folder))
    for key in ("stmn_domain", "transferred"):
        assert list(read_column(unwrap(data), "obs", key, argument="key")) == list(analyzed.obs[key])
    for getter in TABLES:
        found, expected = (read(getter, source, GENES, folder) for source in (data, analyzed))
        if getter is stmn.get.cell_correlation and open_data is lazy_with_no_index:  # whose cells are numbered
            found.index = found.columns = expected.index
        if getter in (stmn.get.composition, stmn.get.program_scores) and open_data is lazy_with_no_index:
            found.index = expected.index
        pd.testing.assert_frame_equal(found, expected, atol=1e-4, check_names=False)


@pytest.fixture(scope="module", params=[lazy, spatial_data])
def opened(request, folder):
    return request.param(folder)


@pytest.mark.parametrize("reader", READERS, ids=name_of)
def test_every_stored_result_can_be_read_and_drawn(reader, opened, folder, analyzed):
    options = (
        {"fdr": 1}
        if reader
        in (
            stmn.pl.network_difference,
            stmn.pl.enrichment,
            stmn.pl.gene_difference,
            stmn.pl.neighbor_effects,
            stmn.pl.gradients,
        )
        else {}
    )
    found = read(reader, opened, GENES, folder, **options)
    if reader in TABLES:
        pd.testing.assert_frame_equal(found, read(reader, analyzed, GENES, folder), check_names=False)
    elif reader is stmn.pl.report:
        assert GENES[0] in (folder / "report.html").read_text(encoding="utf-8")
    else:
        assert len(found) if reader is stmn.get.gene_network else any(ax.has_data() for ax in plt.gcf().axes)
    plt.close("all")


def test_a_second_fit_removes_the_old_results_from_a_lazy_copy_only(folder):
    data = lazy(folder)
    refitted = run(stmn.tl.fit, data, covariates="stmn_domain_confidence", copy=True)
    assert set(data.obs.columns) - set(refitted.obs.columns) >= {"stmn_domain"}
    assert "stmn_domain_confidence" in refitted.to_memory().obs
    assert refitted.raw.shape == data.shape
    assert "stmn_domain" in data.uns.keys() - refitted.uns.keys()
    assert "stmn_module" in set(data.var.columns) - set(refitted.var.columns)


def test_a_lazy_subset_keeps_its_colours_and_its_image(folder, analyzed):
    subset = lazy(folder)[(analyzed.obs["stmn_domain"] != "0").to_numpy()]
    figure = stmn.pl.domains(subset, return_fig=True)
    assert [len(ax.images) for ax in figure.axes] == [1, 0, 0, 0]
    assert [dot.get_color() for dot in figure.legends[0].legend_handles] == category_colors(3)[1:]
    plt.close("all")
