"""The `.gem` and `.gef` of Stereo-seq, summed into square bins or into cells."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from stmn._input.cells.units import MICRONS
from stmn._input.checks.messages import warn
from stmn._notes import say
from stmn.io._files import UnreadableFileError, reading
from stmn.io._tables import Table, column_named, find_column

_USUAL_BIN_SIZE, _USUAL_PITCH = 25, 0.5  # in µm: what the vendor calls bin 50
# The µm between spots by the start of a chip's serial number, as in the vendor's Stereopy. The first that fits counts.
_PITCHES = {"DP84|V3|K2|S2|F3": 0.715, "DP8": 0.85, "CL1|N1|S1": 0.9, "F1|V1": 0.8, "DP40|E1|G1": 0.7, "FP1": 0.6}
_PITCHES |= {"[U-X]": 0.715}
_COLUMNS = {
    "gene": ("geneName", "geneID", "gene"),
    "x": ("x",),
    "y": ("y",),
    "count": ("MIDCount", "MIDCounts", "UMICount", "UMICounts", "count", "counts"),
}
_NO_CELL = r"0*(\.0*)?|-\d+(\.0*)?|na|nan|none|null|unassigned"
_ROWS_AT_ONCE, _FEWEST_ROWS_FOR_A_STEP, _FARTHEST = 2_000_000, 1000, 1 << 30


def is_gem(table: Table) -> bool:
    """Whether a table has the vendor's columns, as atlases give it under any name."""
    return len(table.columns) < 20 and all(column_named(table.columns, *names[:4]) for names in _COLUMNS.values())


def read_gem(path: Path, bin_size: int | None) -> AnnData:
    """Bins of `bin_size` µm. Without one, a table that names each molecule's cell gives those cells."""
    table = replace(Table.open(path, has_header=True), decimal=".")  # a comma could only separate thousands
    columns = {own: find_column(pd.DataFrame(columns=table.columns), path, *names) for own, names in _COLUMNS.items()}
    gene_id = column_named(table.columns, "geneID") or columns["gene"]
    if bin_size is None and (cell := column_named(table.columns, "CellID", "label", "cell")):
        columns["cell"] = cell
    notes = dict(re.findall(r"(binsize|chip)\s*=\s*(\w+)", "\n".join(table.comments).lower()))

    def molecules() -> Iterator[pd.DataFrame]:
        for chunk in table.chunks(_ROWS_AT_ONCE, labels=[gene_id, columns["gene"], columns.get("cell", gene_id)]):
            rows = pd.DataFrame({own: chunk[name] for own, name in columns.items()})
            rows["gene"] = rows["gene"].map(str.strip, na_action="ignore")
            if (is_unnamed := rows["gene"] == "").any():
                rows["gene"] = rows["gene"].astype(object).mask(is_unnamed, chunk[gene_id].astype(object))
            numbers = rows[["x", "y", "count"]].apply(pd.to_numeric, errors="coerce")
            if (
                is_faulty := ~(numbers.abs() < _FARTHEST).all(axis=1) | (numbers["count"] < 0) | (rows["gene"] == "")
            ).any():
                msg = (
                    f"{path}: row {is_faulty.idxmax() + 1:,} lacks a gene, a position or a count, or has an impossible "
                    "one. The file may be cut short or damaged."
                )
                raise UnreadableFileError(msg)
            rows = rows.assign(**numbers)
            if "cell" in rows:
                ids = rows["cell"].cat.categories.astype(str)
                rows = rows[~rows["cell"].isin(ids[ids.str.strip().str.fullmatch(_NO_CELL, case=False)])]
            yield rows

    step = int(notes["binsize"]) if notes.get("binsize", "").isdigit() else None
    with reading(path):
        return _summed(molecules(), path, _pitch(notes.get("chip", ""), path), step, bin_size)


def read_gef(path: Path, bin_size: int | None) -> AnnData:
    """The cells of a `.cellbin.gef`, or else bins of `bin_size` µm."""
    with reading(path), h5py.File(path) as file:
        if "cellBin" in file:
            if bin_size is not None:
                warn(f"`bin_size` was ignored for {path}, which holds cells. The chip's .tissue.gef gives bins.")
            cells, entries = file["cellBin/cell"][:], file["cellBin/cellExp"][:]
            genes = _gene_names(file["cellBin/gene"][:])
            layout = (entries["count"].astype(np.float32), entries["geneID"], np.append(cells["offset"], len(entries)))
            counts = sparse.csr_matrix(layout, (len(cells), len(genes)))
            counts.check_format()
            ids = cells["id"] if "id" in cells.dtype.names else np.arange(len(cells))
            adata = AnnData(counts, pd.DataFrame(index=ids.astype(str)), pd.DataFrame(index=genes))
            adata.obsm["spatial"] = np.column_stack([cells["x"], cells["y"]]).astype(float)
            adata.uns[MICRONS] = _stored_pitch(file, file, path)
            return adata
        if "geneExp" not in file:
            msg = f"{path} has neither of the groups 'geneExp' and 'cellBin' that a .gef of Stereo-seq has."
            raise UnreadableFileError(msg)
        step = min(int(name.removeprefix("bin")) for name in file["geneExp"])
        stored, genes = file[f"geneExp/bin{step}/expression"], file[f"geneExp/bin{step}/gene"][:]
        names = pd.Categorical(_gene_names(genes))
        order = np.lexsort((genes["count"], genes["offset"]))  # a gene with no molecules has the next one's offset

        def molecules() -> Iterator[pd.DataFrame]:
            for start in range(0, len(stored), _ROWS_AT_ONCE):
                rows = stored[start : start + _ROWS_AT_ONCE]
                owners = order[np.searchsorted(genes["offset"][order], start + np.arange(len(rows)), "right") - 1]
                yield pd.DataFrame({"gene": names[owners], **{name: rows[name] for name in ("x", "y", "count")}})

        return _summed(molecules(), path, _stored_pitch(file, stored, path), step, bin_size)


def _gene_names(genes: np.ndarray) -> pd.Index:
    """A gene without a name has its id."""
    names, *ids = (genes[field] for field in _COLUMNS["gene"] if field in (genes.dtype.names or ()))
    return pd.Index([name.decode() for name in (np.where(names == b"", ids[0], names) if ids else names)], dtype=object)


def _stored_pitch(file: h5py.File, holder: h5py.HLObject, path: Path) -> float:
    nanometers, chip = np.ravel(holder.attrs.get("resolution", 0))[0], np.ravel(file.attrs.get("sn", ""))[0]
    if 0 < nanometers < 1000:  # some versions store that of the bins
        return float(nanometers) / 1000
    return _pitch(chip.decode() if isinstance(chip, bytes) else str(chip), path)


def _pitch(chip: str, path: Path) -> float:
    """From the chip's serial number, which files with no notes often have in their name."""
    chip = chip if re.search(r"\d{4}", chip) else "".join(re.findall(r"(?:DP|FP|CL)\d{6}", path.name)[:1])
    return next((pitch for start, pitch in _PITCHES.items() if re.match(start, chip.upper())), _USUAL_PITCH)


def _summed(
    chunks: Iterable[pd.DataFrame], path: Path, pitch: float, step: int | None, bin_size: int | None
) -> AnnData:
    """The molecules by cell if they have one, and else by bin. `step` is the side of the file's own bins, in spots."""
    chunks = filter(len, chunks)
    if (first := next(chunks, None)) is None:
        msg = f"{path} lists no molecule, or none in a cell. Set `bin_size` to sum those outside cells into bins."
        raise UnreadableFileError(msg)
    has_cells = "cell" in first
    positions = first[["x", "y"]].to_numpy(dtype=float)
    seen_step = 1 if (positions % 1).any() else int(np.gcd.reduce((positions - positions[0]).astype(int), axis=None))
    step = step or (max(seen_step, 1) if len(first) >= _FEWEST_ROWS_FOR_A_STEP else 1)
    scale = step if seen_step % step and not has_cells else 1  # positions may number the bins, and not the spots
    # Any other side would give the bins unequal numbers of the file's own.
    side = step * max(round((bin_size or _USUAL_BIN_SIZE) / pitch / step), 1)

    genes, places, entries, sums = _Numbering(), _Numbering(), [], []
    for chunk in chain([first], chunks):
        positions = scale * chunk[["x", "y"]].to_numpy(dtype=float)
        if has_cells:
            rows = places.number(chunk["cell"])
            sums.append(pd.DataFrame(positions).assign(n=1).groupby(rows).sum())
        else:
            rows = places.number((np.floor(positions / side).astype(np.int64) + _FARTHEST) @ [1 << 32, 1])
        values = chunk["count"].to_numpy(dtype=np.float32)
        entries.append(sparse.csr_matrix((values, (rows, genes.number(chunk["gene"])))).tocoo())
    data, rows, columns = (np.concatenate([getattr(own, name) for own in entries]) for name in ("data", "row", "col"))
    del entries
    var = pd.DataFrame(index=genes.known.astype(str))
    adata = AnnData(sparse.csr_matrix((data, (rows, columns))), var=var, uns={MICRONS: pitch})
    if has_cells:
        totals = pd.concat(sums).groupby(level=0).sum().to_numpy()
        adata.obs_names, adata.obsm["spatial"] = places.known.astype(str), totals[:, :2] / totals[:, 2:]
        return adata
    bins = np.column_stack(np.divmod(places.known.to_numpy(dtype=np.int64), 1 << 32)) - _FARTHEST
    adata.obs = pd.DataFrame(bins, [f"{column}_{row}" for column, row in bins], ["array_col", "array_row"])
    adata.obsm["spatial"] = (bins + 0.5) * side
    summed = f"Summed the molecules into bins of {side * pitch:.3g} µm (bin {side})."
    if bin_size is not None and abs(side * pitch - bin_size) > pitch:
        warn(f"{summed} `bin_size={bin_size}` is no multiple of the {step * pitch:g} µm bins that {path.name} holds.")
    else:
        say(f"{summed} `bin_size` sets another size.")
    return adata


class _Numbering:
    """Numbers values from 0, in the order in which they first come."""

    known = pd.Index([], dtype=np.int64)

    def number(self, values: object) -> np.ndarray:
        codes, distinct = pd.factorize(values)
        distinct = pd.Index(np.asarray(distinct))
        self.known = self.known.append(distinct[~distinct.isin(self.known)]) if len(self.known) else distinct
        return self.known.get_indexer(distinct)[codes]
