"""The `.gem` table of Stereo-seq, summed into square bins or into its cells."""

from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from stmn._input.cells.units import MICRONS
from stmn._notes import say
from stmn.io._files import reading
from stmn.io._tables import Table, column_named, find_column

_MICRONS_PER_SPOT, _USUAL_BIN_SIZE = 0.5, 25  # what the vendor calls bin 50
_ROWS_AT_ONCE = 2_000_000


def read_gem(path: Path, bin_size: int | None) -> AnnData:
    """Bins of `bin_size` µm. Without one, a table that names each molecule's cell gives those cells."""
    table, side = Table.open(path, has_header=True), (bin_size or _USUAL_BIN_SIZE) / _MICRONS_PER_SPOT
    header = pd.DataFrame(columns=table.columns)
    gene, x, y, counts = (
        find_column(header, path, *names)
        for names in (
            ("geneName", "geneID", "gene"),
            ("x",),
            ("y",),
            ("MIDCount", "MIDCounts", "UMICount", "UMICounts"),
        )
    )
    cell = column_named(table.columns, "CellID", "label") if bin_size is None else None
    genes: dict[str, int] = {}
    places: dict[object, int] = {}
    entries, centers = [], []
    with reading(path):
        for chunk in table.chunks(_ROWS_AT_ONCE):
            chunk = chunk[chunk[cell].astype(str) != "0"] if cell else chunk
            positions, values = chunk[[x, y]].to_numpy(dtype=np.int64), chunk[counts].to_numpy(dtype=np.int64)
            rows = _numbered(chunk[cell] if cell else (positions // side).astype(np.int64) @ [1 << 32, 1], places)
            block = sparse.coo_matrix((values.astype(np.float32), (rows, _numbered(chunk[gene].astype(str), genes))))
            block.sum_duplicates()
            entries.append(block)
            centers.append(pd.DataFrame(positions).assign(n=1).groupby(rows).sum())
        data, rows, columns = (
            np.concatenate([getattr(own, name) for own in entries]) for name in ("data", "row", "col")
        )
    adata = AnnData(
        sparse.csr_matrix((data, (rows, columns))),
        var=pd.DataFrame(index=list(genes)),
        uns={MICRONS: _MICRONS_PER_SPOT},
    )
    if cell:
        sums = pd.concat(centers).groupby(level=0).sum().to_numpy()
        adata.obs_names, adata.obsm["spatial"] = [str(name) for name in places], sums[:, :2] / sums[:, 2:]
        return adata
    bins = np.column_stack(np.divmod(np.array(list(places)), 1 << 32))
    adata.obs = pd.DataFrame(bins, [f"{column}_{row}" for column, row in bins], ["array_col", "array_row"])
    adata.obsm["spatial"] = (bins + 0.5) * side
    say(
        f"Summed the molecules into bins of {side * _MICRONS_PER_SPOT:g} µm (bin {side:g}). `bin_size` sets another "
        "size."
    )
    return adata


def _numbered(values: object, numbers: dict) -> np.ndarray:
    """Each value's number, where new values get the next ones."""
    codes, distinct = pd.factorize(values)
    return np.array([numbers.setdefault(value, len(numbers)) for value in distinct.tolist()], dtype=np.int64)[codes]
