"""AnnData and SpatialData, as those libraries save them, and what they cannot save."""

import io
from collections.abc import Iterator
from pathlib import Path

import anndata as ad
import h5py
import pandas as pd
from anndata.utils import make_index_unique

from stmn._input.dataset import open_dataset
from stmn.io._files import UnreadableFileError, reading


def read_h5ad(path: Path) -> ad.AnnData | None:
    """The file in memory, or `None` if it is of another kind."""
    if not h5py.is_hdf5(path) and path.suffix.lower() != ".h5ad":
        return None
    with reading(path), h5py.File(path) as file:
        if "obs" in file:
            return _without_index_columns(ad.read_h5ad(path))
        if "matrix" not in file or "row_attrs" in file:
            return None
    msg = f"{path} holds counts but no positions. Give the whole output folder that it came in."
    raise UnreadableFileError(msg)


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
            return _without_index_columns(ad.read_zarr(path))
        import spatialdata

        data = spatialdata.read_zarr(path)
    dataset = open_dataset(data, table_key)
    if spatial_key not in dataset.adata.obsm and dataset.has_positions(spatial_key):
        dataset.adata.obsm[spatial_key] = dataset.coordinates(spatial_key)
    return dataset.adata


def make_writable(adata: ad.AnnData) -> None:
    """Mend the columns that could not be saved, and raise a `ValueError` that names anything else that cannot be."""
    mend_tables(adata)
    entries = [*_tables(adata), *((f"uns[{key!r}]", {key: value}) for key, value in adata.uns.items())]
    entries += [
        (f"{part}[{key!r}]", {key: 0}) for part in ("obsm", "varm", "layers") for key in getattr(adata, part) if key
    ]
    for name, value in entries:
        try:
            with h5py.File(io.BytesIO(), "w") as file, ad.settings.override(allow_write_nullable_strings=True):
                ad.io.write_elem(file, "entry", value)
        except Exception as error:  # anndata and h5py have many
            msg = f"The result could not be saved, because of `adata.{name}` ({error}). Remove or convert that entry."
            raise ValueError(msg) from error


def mend_tables(adata: ad.AnnData) -> None:
    """Give each column one type and a name of its own, in place. Flags with gaps stay flags."""
    for _, table in _tables(adata):
        names = [str(name).replace("/", "_") or "unnamed" for name in table.columns]
        table.columns = make_index_unique(
            pd.Index(["index" if name == "_index" else name for name in names], dtype=object)
        )
        name = table.index.name
        if (
            not isinstance(name, str)
            or "/" in name
            or (name in table and (table[name].to_numpy() != table.index).any())
        ):
            table.index = table.index.rename(None)
        for name, column in table.items():
            is_category = isinstance(column.dtype, pd.CategoricalDtype)
            values = column.cat.categories if is_category else column
            if values.dtype.kind not in "OMm" and not isinstance(values.dtype, pd.Float64Dtype | pd.Float32Dtype):
                continue
            match pd.api.types.infer_dtype(values):
                case "string" if is_category or not column.hasnans:
                    pass
                case "boolean":
                    table[name] = column.astype(object).astype("boolean" if column.hasnans else bool)
                case "integer" | "floating" | "mixed-integer-float" | "empty":
                    table[name] = pd.to_numeric(column.astype(object).where(column.notna(), float("nan")))
                case _:
                    table[name] = pd.Categorical(column.astype(object).map(_as_text, na_action="ignore"))


def _as_text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _tables(adata: ad.AnnData) -> Iterator[tuple[str, pd.DataFrame]]:
    yield from {"obs": adata.obs, "var": adata.var, **({} if adata.raw is None else {"raw.var": adata.raw.var})}.items()
    for part in ("obsm", "varm"):
        yield from (
            (f"{part}[{key!r}]", own) for key, own in getattr(adata, part).items() if isinstance(own, pd.DataFrame)
        )
