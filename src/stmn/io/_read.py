"""Any input, told by its contents."""

from __future__ import annotations

import os
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from anndata import AnnData

from stmn._docs import doc_params
from stmn._input.checks.messages import first_few, warn
from stmn._input.expression.matrix import find_matrix
from stmn._notes import count, say
from stmn.io import _cosmx, _merscope, _visium, _xenium
from stmn.io._anndata import read_h5ad, read_zarr
from stmn.io._files import ARCHIVE, Files, unpacked, unzipped, visible
from stmn.io._plain_tables import TEXT_TABLE, pair_tables, read_pair
from stmn.io._r_objects import read_r_objects
from stmn.io._samples import Input, join, plain_name, sample_names
from stmn.io._sheet import read_sheet
from stmn.io._stereoseq import read_gem

if TYPE_CHECKING:
    from collections.abc import Iterator, Sequence

_VENDORS = (_xenium, _cosmx, _merscope, _visium)
_R_FILES = (".rds", ".rda", ".rdata")
_ACCEPTED = (
    "stmn reads .h5ad and .zarr; the output of Space Ranger, Xenium, CosMx and MERSCOPE; Stereo-seq's .gem; Seurat and "
    "SpatialExperiment objects; and a table of counts with a table of positions."
)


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
        The size of the bins in µm. By default, those of Visium HD that are nearest to 16, and 25 for Stereo-seq.
    """
    inputs = [Input(Path(one).expanduser()) for one in ([path] if isinstance(path, str | os.PathLike) else path)]
    return _read_inputs(inputs, library_key, layer, use_raw, spatial_key, table_key, bin_size)


def read_samples(sheet: str | os.PathLike[str], **options: Any) -> AnnData:
    """Read and join the inputs that a :doc:`sample sheet </command>` lists. Its other columns go to `obs`.

    `uns["stmn_inputs"]` has the paths that were read.

    Parameters
    ----------
    sheet
        A table with the column `path`, and any others, such as `name` and `condition`.
    **options
        The keywords of :func:`stmn.io.read`.
    """
    adata = _read_inputs(inputs := read_sheet(Path(sheet).expanduser()), **options)
    adata.uns["stmn_inputs"] = [str(source.path) for source in inputs]
    return adata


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
    for name, source, adata in _read_all(inputs, spatial_key, table_key, bin_size):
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
    if not parts:
        msg = f"None of the inputs is a table of counts. {_ACCEPTED}"
        raise ValueError(msg)
    return adata if len(parts) == 1 else join(parts, library_key, layer, spatial_key)


def _read_all(
    inputs: list[Input], spatial_key: str, table_key: str | None, bin_size: int | None
) -> Iterator[tuple[str, Input, AnnData]]:
    """Each sample with its name. Tables that are given one by one are first paired, counts with positions."""
    if len(inputs) > 1 and all(
        TEXT_TABLE.search(one.path.name) and not (one.name or one.annotations) for one in inputs
    ):
        for name, tables in pair_tables([one.path for one in inputs]).items():
            yield name or "tissue", Input(tables[0].path), read_pair(*tables)
        return
    for name, source in zip(sample_names(inputs), inputs, strict=True):
        with TemporaryDirectory(prefix="stmn-") as scratch, warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*names are not unique")
            found = _read_path(source.path, Path(scratch), spatial_key, table_key, bin_size)
        if not found:
            holds = f" It holds {first_few(sorted(os.listdir(source.path)), 8)}." if source.path.is_dir() else ""
            hint = (
                " If it is a sample sheet, give it with `stmn.io.read_samples`."
                if source.path.suffix in (".csv", ".tsv", ".txt", ".xlsx")
                else ""
            )
            msg = f"{source.path} is not in a format that stmn knows.{holds}{hint} {_ACCEPTED}"
            raise ValueError(msg)
        for own, adata in found.items():
            yield name if len(found) == 1 else own if len(inputs) == 1 else f"{name} {own}", source, adata


def _read_path(
    path: Path, scratch: Path, spatial_key: str, table_key: str | None, bin_size: int | None
) -> dict[str, AnnData]:
    """The samples in a file or folder by their names there, or nothing if its format is not known."""
    path = path.parent if path.name == "experiment.xenium" else path
    if not path.exists():
        msg = f"There is no {path}."
        raise FileNotFoundError(msg)
    name = path.name.lower().removesuffix(".gz")
    if path.is_file() and ARCHIVE.search(path.name):
        path = unpacked(path, scratch)
    if path.is_file():
        if name.endswith(_R_FILES):
            return read_r_objects(path)
        if name.endswith(".gem"):
            return {"": read_gem(path, bin_size)}
        if TEXT_TABLE.search(name):
            return _read_beside(path, scratch)
        return {} if (adata := read_h5ad(unzipped(path, scratch))) is None else {"": adata}
    if (path / "zarr.json").is_file() or (path / ".zgroup").is_file():
        return {"": read_zarr(path, spatial_key, table_key)}

    files = Files.of(_visium.find_bins(path / "outs" if (path / "outs").is_dir() else path, bin_size), scratch)
    for vendor in _VENDORS:
        if samples := files.samples(vendor.COUNTS):
            if bin_size is not None and files.folder.name != f"square_{bin_size:03}um":
                warn(f"`bin_size` was ignored for {files.folder}, which has no bins to choose from.")
            return {own: vendor.read(sample) for own, sample in samples.items()}
    if files.find(*_visium.SPOTS) or files.find("cells.parquet"):
        files.require(*(_visium if files.find(*_visium.SPOTS) else _xenium).COUNTS[:1])
    found: dict[str, AnnData] = {}
    for inner in visible(files.folder):
        if (
            inner.is_dir()
            or ARCHIVE.search(inner.name)
            or inner.name.lower().removesuffix(".gz").endswith((*_R_FILES, ".h5ad", ".gem"))
        ):
            samples_inside = _read_path(inner, scratch, spatial_key, table_key, bin_size)
            found |= {
                f"{plain_name(inner)} {own}".strip() if len(samples_inside) > 1 else plain_name(inner): adata
                for own, adata in samples_inside.items()
            }
    return found or {own: read_pair(*tables) for own, tables in pair_tables(list(files.paths.values())).items()}


def _read_beside(table: Path, scratch: Path) -> dict[str, AnnData]:
    """The sample whose counts are in this table, with its other files from the same folder."""
    files = Files.of(table.parent, scratch)
    for vendor in _VENDORS:
        for sample in files.samples(vendor.COUNTS).values():
            if sample.find(*vendor.COUNTS) == table:
                return {"": vendor.read(sample)}
    paired = [tables for tables in pair_tables(list(files.paths.values())).values() if tables[0].path == table]
    return {"": read_pair(*paired[0])} if paired else {}
