"""The job on real files, and on what other scverse packages make and take."""

import json

import anndata as ad
import h5py
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scanpy as sc

import stmn
from stmn._input.dataset import Dataset
from stmn._input.tissue import read_layout

FILES = [
    *("cosmx_lung_subset", "dlpfc_151510", "merfish_hypothalamus", "osmfish_sscortex", "st_olfactory_bulb"),
    *("starmap_3d_28genes", "starmap_cortex", "starmap_mpfc", "starmap_v1_1020genes"),
]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("normalize", [False, True], ids=["raw", "normalised"])
@pytest.mark.parametrize("name", FILES)
def test_the_job_runs_on_real_data_with_the_defaults(name, normalize, shared, assert_works):
    adata = ad.read_h5ad(shared / "data" / f"{name}.h5ad")
    if normalize:
        sc.pp.normalize_total(adata)
        sc.pp.log1p(adata)
    stmn.tl.fit(adata)
    stmn.tl.spectral_domains(adata)
    assert_works(adata)


@pytest.mark.parametrize("name", FILES)
def test_overlap_is_reported_for_the_real_files_that_have_it(name, shared, recwarn):
    adata = ad.read_h5ad(shared / "data" / f"{name}.h5ad", backed="r")
    read_layout(Dataset(adata), "spatial", None)
    reported = any("library_key='sample'" in str(warning.message) for warning in recwarn)
    assert len(recwarn) == reported == (name in {"starmap_cortex", "starmap_mpfc"})


def write_space_ranger_folder(folder, counts):
    (folder / "spatial").mkdir()
    with h5py.File(folder / "filtered_feature_bc_matrix.h5", "w") as file:
        file.attrs.update(library_ids=np.array([b"slide"]), chemistry_description="Spatial 3' v1")
        genes = counts.var_names.to_numpy().astype("S")
        fields = {
            "data": counts.X.data.astype(np.int32),
            "indices": counts.X.indices,
            "indptr": counts.X.indptr,
            "shape": counts.shape[::-1],
            "barcodes": counts.obs_names.to_numpy().astype("S"),
            "features/id": genes,
            "features/name": genes,
            "features/feature_type": [b"Gene Expression"] * len(genes),
            "features/genome": [b"GRCh38"] * len(genes),
        }
        for name, values in fields.items():
            file[f"matrix/{name}"] = values
    x, y = counts.obsm["spatial"].T
    positions = {
        "in_tissue": 1,
        "array_row": y // 20,
        "array_col": x // 20,
        "pxl_row_in_fullres": y,
        "pxl_col_in_fullres": x,
    }
    table = pd.DataFrame(positions, index=counts.obs_names.rename("barcode"))
    table[::-1].to_csv(folder / "spatial" / "tissue_positions.csv")
    scales = {"spot_diameter_fullres": 10, "tissue_hires_scalef": 0.1, "tissue_lowres_scalef": 0.1}
    (folder / "spatial" / "scalefactors_json.json").write_text(json.dumps(scales))
    for resolution in ("hires", "lowres"):
        plt.imsave(folder / "spatial" / f"tissue_{resolution}_image.png", np.full((60, 60, 3), 0.8))


def test_a_space_ranger_folder_is_fitted_saved_and_drawn_by_squidpy(tmp_path, job, assert_same):
    import squidpy as sq

    counts = stmn.datasets.layered_tissue(400, 20)
    counts.obsm["spatial"] = np.rint(counts.obsm["spatial"]).astype(int)
    write_space_ranger_folder(tmp_path, counts)
    visium = sq.read.visium(tmp_path)
    for adata in (visium, counts):
        sc.pp.normalize_total(adata)
        sc.pp.log1p(adata)
        job(adata, library_key=None)
    assert_same(visium, counts)

    visium.write_h5ad(tmp_path / "fitted.h5ad")
    reread = ad.read_h5ad(tmp_path / "fitted.h5ad")
    for shape in ("circle", None):
        axes = sq.pl.spatial_scatter(reread, color="stmn_domain", shape=shape, return_ax=True)
        assert [text.get_text() for text in axes.get_legend().get_texts()] == list(
            visium.obs["stmn_domain"].cat.categories
        )
    assert stmn.pl.domains(reread, show=False).images
    plt.close("all")


def test_scanpy_and_squidpy_take_the_graph_and_the_embedding(clean):
    import squidpy as sq

    contacts = sq.gr.interaction_matrix(clean, "domain", connectivity_key="stmn", normalized=True, copy=True)
    assert np.diag(contacts).mean() > 0.5
    assert sc.metrics.morans_i(clean.obsp["stmn_connectivities"], clean.obsm["X_stmn"][:, 0]) > 0.5


def test_a_spatialdata_table_gives_the_same_and_survives_saving(normalized, tmp_path, assert_same):
    from spatialdata import SpatialData, read_zarr
    from spatialdata.models import ShapesModel, TableModel

    spots = ShapesModel.parse(normalized.obsm["spatial"].astype(float), geometry=0, radius=5.0)
    normalized.obs["region"], normalized.obs["spot"] = pd.Categorical(["spots"] * 600), np.arange(600)
    table = TableModel.parse(normalized, region="spots", region_key="region", instance_key="spot")
    data = SpatialData(shapes={"spots": spots}, tables={"cells": table, "other": ad.AnnData(np.ones((3, 2)))})
    with pytest.raises(KeyError, match="table_key.*'cells', 'other'"):
        stmn.tl.fit(data)
    stmn.tl.fit(data, table_key="cells", library_key="sample")
    stmn.tl.spectral_domains(data, n_domains=3, table_key="cells")
    stmn.tl.gene_modules(data, table_key="cells")
    assert_same(data.tables["cells"])

    del data.tables["other"]
    data.write(tmp_path / "data.zarr")
    reread = read_zarr(tmp_path / "data.zarr")
    for getter in (stmn.get.edges, stmn.get.cell_correlation, stmn.get.programs):
        pd.testing.assert_frame_equal(getter(reread), getter(data))
