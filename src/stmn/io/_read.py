"""Any input, told by its contents."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from anndata import AnnData

from stmn._docs import doc_params
from stmn._input.checks.messages import first_few, warn
from stmn._input.checks.notes import count, say
from stmn._input.expression.matrix import find_matrix
from stmn.io._anndata import read_h5ad, read_zarr
from stmn.io._samples import Input, join, sample_names
from stmn.io._sheet import read_sheet
from stmn.io._visium import find_bins, read_visium
from stmn.io._xenium import read_xenium

if TYPE_CHECKING:
    from collections.abc import Sequence

_ACCEPTED = "stmn reads .h5ad files, AnnData and SpatialData .zarr folders, and the output of Space Ranger and Xenium."


@doc_params
def read(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    library_key: str | None = None,
    layer: str | None = None,
    use_raw: bool = False,
    spatial_key: str = "spatial",
    table_key: str | None = None,
    bin_size: int | None = None,
) -> AnnData:
    """Read any input of `stmn run`, with all its cells and features, and with positions in `obsm["spatial"]`.

    Parameters
    ----------
    path
        A file or folder in one of :doc:`the formats </command>`. Several are joined, and named in `obs["sample"]`.
    library_key
        The column of `obs` that divides each of several inputs. By default one with a usual name; `""` for none.
    $layer
    $use_raw
    spatial_key
        The entry of `obsm` with the positions, or a coordinate system of a SpatialData.
    $table_key
    bin_size
        Which bins of Visium HD to read, in µm. By default, those nearest to 16.
    """
    inputs = [Input(Path(one).expanduser()) for one in ([path] if isinstance(path, str | os.PathLike) else path)]
    return _read_inputs(inputs, library_key, layer, use_raw, spatial_key, table_key, bin_size)


def read_samples(sheet: str | os.PathLike[str], **options: Any) -> AnnData:
    """Read and join the inputs that a :doc:`sample sheet </command>` lists. Its other columns go to `obs`.

    Parameters
    ----------
    sheet
        A table with the column `path`, and any others, such as `name` and `condition`.
    **options
        The keywords of :func:`stmn.io.read`.
    """
    return _read_inputs(read_sheet(Path(sheet).expanduser()), **options)


def _read_inputs(
    inputs: list[Input],
    library_key: str | None = None,
    layer: str | None = None,
    use_raw: bool = False,
    spatial_key: str = "spatial",
    table_key: str | None = None,
    bin_size: int | None = None,
) -> AnnData:
    parts = {}
    for name, source in zip(sample_names(inputs), inputs, strict=True):
        adata = _read_one(source.path, spatial_key, table_key, bin_size)
        say(f"Read {adata.n_obs:,} cells or spots and {count(adata.n_vars, 'feature')} from {name}.")
        if use_raw and adata.raw is None:
            msg = f"`use_raw=True`, but {source.path} has no raw slot."
            raise ValueError(msg)
        if use_raw:
            adata = AnnData(adata.raw.X, obs=adata.obs, var=adata.raw.var, obsm=dict(adata.obsm), uns=adata.uns)
        find_matrix(adata, layer)
        if len(repeated := adata.var_names[adata.var_names.duplicated()]):
            say(f"Numbered {count(len(repeated), 'repeated gene name')}, as in '{repeated[0]}-1'.")
            adata.var_names_make_unique()
            adata.var_names = adata.var_names.rename(None)  # a column of that name would no longer agree with it
        for column, value in source.annotations.items():
            adata.obs[column] = value or None
        if spatial_key in adata.obsm:
            adata.obsm.setdefault("spatial", adata.obsm[spatial_key])
        parts[name] = adata
    return adata if len(parts) == 1 else join(parts, library_key, layer, spatial_key)


def _read_one(path: Path, spatial_key: str, table_key: str | None, bin_size: int | None) -> AnnData:
    path = path.parent if path.name == "experiment.xenium" else path
    if path.suffix.lower() in (".csv", ".tsv", ".txt", ".xlsx"):
        msg = f"{path} is a table. If it is a sample sheet, give it with `stmn.io.read_samples`. {_ACCEPTED}"
        raise ValueError(msg)
    if not path.is_dir():
        adata = read_h5ad(path)
    elif (path / "zarr.json").is_file() or (path / ".zgroup").is_file():
        adata = read_zarr(path, spatial_key, table_key)
    else:
        folder = find_bins(path / "outs" if (path / "outs").is_dir() else path, bin_size)
        if bin_size is not None and folder.name != f"square_{bin_size:03}um":
            warn(f"`bin_size` was ignored for {folder}, which has no Visium HD bins to choose from.")
        adata = read_visium(folder) if (xenium := read_xenium(folder)) is None else xenium
    if adata is None:
        found = f" It holds {first_few(sorted(os.listdir(path)), 8)}." if path.is_dir() else ""
        msg = f"{path} is not in a format that stmn knows.{found} {_ACCEPTED}"
        raise ValueError(msg)
    return adata
