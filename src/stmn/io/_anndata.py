"""AnnData and SpatialData, as those libraries save them."""

from pathlib import Path

import anndata as ad
import h5py
import pandas as pd

from stmn._input.dataset import open_dataset
from stmn.io._files import reading


def read_h5ad(path: Path) -> ad.AnnData | None:
    """The file in memory, or `None` if it is of another kind."""
    if not h5py.is_hdf5(path) and path.suffix.lower() != ".h5ad":
        return None
    with reading(path), h5py.File(path) as file:
        if "matrix" not in file or "obs" in file:
            return _without_index_columns(ad.read_h5ad(path))
    msg = f"{path} holds counts but no positions. Give the whole output folder that it came in."
    raise ValueError(msg)


def _without_index_columns(adata: ad.AnnData) -> ad.AnnData:
    """Files that were converted from R may have their names in a column `_index`, under which nothing can be saved."""
    for table in (adata.obs, adata.var, *([] if adata.raw is None else [adata.raw.var])):
        if "_index" in table.columns:
            names = pd.Index(table.pop("_index").astype(str)).rename(None)
            if table.index.astype(str).str.isdigit().all():
                table.index = names
    return adata


def read_zarr(path: Path, spatial_key: str, table_key: str | None) -> ad.AnnData:
    """An AnnData, or a table of a SpatialData with the centroids of what it annotates."""
    with reading(path):
        if (path / "obs").is_dir():
            return ad.read_zarr(path)
        import spatialdata

        data = spatialdata.read_zarr(path)
    dataset = open_dataset(data, table_key)
    if spatial_key not in dataset.adata.obsm and dataset.has_positions(spatial_key):
        dataset.adata.obsm[spatial_key] = dataset.coordinates(spatial_key)
    return dataset.adata
