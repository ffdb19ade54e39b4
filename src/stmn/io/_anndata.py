"""AnnData and SpatialData, as those libraries save them."""

from pathlib import Path

import anndata as ad
import h5py

from stmn._input.dataset import open_dataset
from stmn.io._files import reading


def read_h5ad(path: Path) -> ad.AnnData | None:
    """The file in memory, or `None` if it is of another kind."""
    if not h5py.is_hdf5(path) and path.suffix.lower() != ".h5ad":
        return None
    with reading(path), h5py.File(path) as file:
        if "matrix" not in file or "obs" in file:
            return ad.read_h5ad(path)
    msg = f"{path} holds counts but no positions. Give the whole output folder that it came in."
    raise ValueError(msg)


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
