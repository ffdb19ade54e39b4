"""Any input, told by its contents."""

from __future__ import annotations

import os
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import anndata as ad
from anndata import AnnData

from stmn._docs import doc_params
from stmn._input.checks.messages import first_few, warn
from stmn._input.expression.matrix import find_matrix
from stmn._input.genes.symbols import with_gene_names
from stmn._notes import count, say
from stmn.io import _cosmx, _merscope, _visium, _xenium
from stmn.io._anndata import mend_tables, read_h5ad, read_zarr
from stmn.io._files import ARCHIVE, Files, one_form_of_each, unpacked, unzipped, visible
from stmn.io._plain_tables import TEXT_TABLE, open_tables, pair_tables, read_pair
from stmn.io._r_objects import read_r_objects
from stmn.io._samples import Input, join, plain_name, sample_names
from stmn.io._sheet import read_sheet
from stmn.io._stereoseq import is_gem, read_gef, read_gem

if TYPE_CHECKING:
    from collections.abc import Iterator, Sequence

_VENDORS = (_xenium, _cosmx, _merscope, _visium)
_R_FILES = (".rds", ".rda", ".rdata")
_ACCEPTED = (
    "stmn reads .h5ad and .zarr; the output of Space Ranger, Xenium, CosMx and MERSCOPE; Stereo-seq's .gem and .gef; "
    "Seurat and SpatialExperiment objects; and a table of counts with a table of positions."
)


@dataclass(frozen=True)
class _Choices:
    """What to take from a file that holds more than one table."""

    spatial_key: str
    table_key: str | None
    bin_size: int | None
    assay: str | None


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
    assay: str | None = None,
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
    assay
        The assay of a Seurat or Bioconductor object. By default, that with the counts of the genes.
    """
    inputs = [Input(Path(one).expanduser()) for one in ([path] if isinstance(path, str | os.PathLike) else path)]
    return _read_inputs(inputs, library_key, layer, use_raw, spatial_key, table_key, bin_size, assay)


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


def read_reference(path: str | os.PathLike[str], *, assay: str | None = None) -> AnnData:
    """Dissociated cells with their labels in `obs`, from `.h5ad`, `.zarr` or R. Seurat's identities are `ident`."""
    path = Path(path).expanduser()
    _check_exists(path)
    with TemporaryDirectory(prefix="stmn-") as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*names are not unique")
        if _ending(path) in _R_FILES:
            parts = read_r_objects(path, assay, needs_positions=False)
            adata = (
                ad.concat(parts, join="outer", fill_value=0, index_unique="-") if len(parts) > 1 else parts.popitem()[1]
            )
        else:
            adata = (
                read_zarr(path, "spatial", None)
                if _is_zarr(path)
                else path.is_file() and read_h5ad(unzipped(path, Path(scratch)))
            )
    if not isinstance(adata, AnnData):
        msg = f"{path} is no reference that stmn knows: give .h5ad, .zarr, or a Seurat or SingleCellExperiment object."
        raise ValueError(msg)
    mend_tables(adata)
    return adata


def _read_inputs(
    inputs: list[Input],
    library_key: str | None = None,
    layer: str | None = None,
    use_raw: bool = False,
    spatial_key: str = "spatial",
    table_key: str | None = None,
    bin_size: int | None = None,
    assay: str | None = None,
) -> AnnData:
    if bin_size is not None and not bin_size > 0:
        msg = f"`bin_size` must be a positive number of µm, not {bin_size!r}."
        raise ValueError(msg)
    parts = {}
    for name, source, adata in _read_all(inputs, _Choices(spatial_key, table_key, bin_size, assay)):
        if not adata.n_obs:
            msg = f"{source.path} holds no cells."
            raise ValueError(msg)
        say(f"Read {adata.n_obs:,} cells or spots and {count(adata.n_vars, 'feature')} from {name}.")
        if use_raw and adata.raw is None:
            msg = f"`use_raw=True`, but {source.path} has no raw slot."
            raise ValueError(msg)
        if use_raw:
            var = with_gene_names(adata.raw.var, adata.var)
            adata = AnnData(adata.raw.X, obs=adata.obs, var=var, obsm=dict(adata.obsm), uns=adata.uns)
        find_matrix(adata, layer)
        if len(repeated := adata.var_names[adata.var_names.duplicated()]):
            say(f"Numbered {count(len(repeated), 'repeated gene name')}, as in '{repeated[0]}-1'.")
            adata.var_names_make_unique()
            adata.var_names = adata.var_names.rename(None)  # a column of that name would no longer agree with it
        for column, value in source.annotations.items():
            adata.obs[column] = value or None
        if spatial_key in adata.obsm:
            adata.obsm.setdefault("spatial", adata.obsm[spatial_key])
        mend_tables(adata)
        parts[name] = adata
    if not parts:
        msg = f"None of the inputs is a table of counts. {_ACCEPTED}"
        raise ValueError(msg)
    if len(parts) > 1:
        mend_tables(adata := join(parts, library_key, layer, spatial_key))
    return adata


def _read_all(inputs: list[Input], choices: _Choices) -> Iterator[tuple[str, Input, AnnData]]:
    """Each sample with its name. Tables that are given one by one are first paired, counts with positions."""
    for source in inputs:
        _check_exists(source.path.parent if source.path.name == "experiment.xenium" else source.path)
    are_tables = all(TEXT_TABLE.search(one.path.name) and not (one.name or one.annotations) for one in inputs)
    if len(inputs) > 1 and are_tables and not any(map(is_gem, opened := open_tables([one.path for one in inputs]))):
        for name, tables in pair_tables(opened).items():
            yield name or "tissue", Input(tables[0].path), read_pair(*tables)
        return
    for name, source in zip(sample_names(inputs), inputs, strict=True):
        with TemporaryDirectory(prefix="stmn-") as scratch, warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*names are not unique")
            found = _read_path(source.path, Path(scratch), choices)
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


def _check_exists(path: Path) -> None:
    if not path.exists():
        msg = f"There is no {path}."
        raise FileNotFoundError(msg)


def _ending(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _is_zarr(path: Path) -> bool:
    return (path / "zarr.json").is_file() or (path / ".zgroup").is_file()


def _read_path(path: Path, scratch: Path, choices: _Choices) -> dict[str, AnnData]:
    """The samples in a file or folder by their names there, or nothing if its format is not known."""
    path = path.parent if path.name == "experiment.xenium" else path
    if path.is_file() and ARCHIVE.search(path.name):
        path = unpacked(path, scratch)
    if _ending(path) in _R_FILES and path.is_file():
        return read_r_objects(path, choices.assay, choices.bin_size)
    if _is_zarr(path):
        found = {"": read_zarr(path, choices.spatial_key, choices.table_key)}
    elif path.is_dir():
        return _read_folder(path, scratch, choices)
    elif _ending(path) == ".gef":
        found = {"": read_gef(unzipped(path, scratch), choices.bin_size)}
    elif _ending(path) == ".gem" or any(map(is_gem, open_tables([path]))):
        found = {"": read_gem(path, choices.bin_size)}
    elif TEXT_TABLE.search(path.name):
        found = _read_beside(path, scratch)
    else:
        found = {} if (adata := read_h5ad(unzipped(path, scratch))) is None else {"": adata}
    if found and choices.assay is not None:
        warn(f"`assay` was ignored for {path}, which is no object of R. `layer` chooses among an AnnData's matrices.")
    return found


def _read_folder(folder: Path, scratch: Path, choices: _Choices) -> dict[str, AnnData]:
    folder = folder / "outs" if (folder / "outs").is_dir() else folder
    # SAW, the pipeline of Stereo-seq, has further copies of the counts in its other folders.
    folder = next((own for name in ("feature_expression", "0?.tissuecut") for own in folder.glob(f"{name}/")), folder)
    files, bin_size = Files.of(_visium.find_bins(folder, choices.bin_size), scratch), choices.bin_size
    for vendor in _VENDORS:
        if samples := files.samples(vendor.COUNTS):
            # Sizes are written as Space Ranger does. Elsewhere than in Visium HD, "8um" may be a depth or a dose.
            names = {
                re.sub(r"(square.?)?(\d+um)", lambda size: f"square_{size[2]:0>5}", own)
                if _visium.is_hd(sample)
                else own: own
                for own, sample in samples.items()
            }
            chosen = one_form_of_each(names, bin_size)
            if bin_size is not None and not any(f"{bin_size:03}um" in own for own in (files.folder.name, *chosen)):
                warn(f"`bin_size` was ignored for {files.folder}, which has no such bins to choose from.")
            return {names[own]: vendor.read(samples[names[own]]) for own in chosen}
    inside = {
        path.name: path
        for path in visible(files.folder)
        if path.is_dir() or ARCHIVE.search(path.name) or _ending(path) in (*_R_FILES, ".h5ad", ".gem", ".gef")
    }
    has_bins = any("binned_outputs" in name for name in inside)
    if not has_bins and (files.find(*_visium.SPOTS) or files.find("cells.parquet")):
        files.require(*(_visium if files.find(*_visium.SPOTS) else _xenium).COUNTS[:1])
    found: dict[str, AnnData] = {}
    for inner in (inside[name] for name in one_form_of_each(inside, bin_size)):
        samples_inside = _read_path(inner, scratch, choices)
        found |= {
            f"{plain_name(inner)} {own}".strip() if len(samples_inside) > 1 else plain_name(inner): adata
            for own, adata in samples_inside.items()
        }
    if found:
        return found
    tables = open_tables(list(files.paths.values()))
    gems = {table.path.name: table.path for table in tables if is_gem(table)}
    found = {plain_name(gems[name]): read_gem(gems[name], bin_size) for name in one_form_of_each(gems, bin_size)}
    return found or {own: read_pair(*pair) for own, pair in pair_tables(tables).items()}


def _read_beside(table: Path, scratch: Path) -> dict[str, AnnData]:
    """The sample whose counts are in this table, with its other files from the same folder."""
    files = Files.of(table.parent, scratch)
    for vendor in _VENDORS:
        for sample in files.samples(vendor.COUNTS).values():
            if sample.find(*vendor.COUNTS) == table:
                return {"": vendor.read(sample)}
    paired = [own for own in pair_tables(open_tables(list(files.paths.values()))).values() if own[0].path == table]
    return {"": read_pair(*paired[0])} if paired else {}
