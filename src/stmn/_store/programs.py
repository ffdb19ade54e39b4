"""How gene programs are stored and read back."""

from __future__ import annotations

import zlib
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from stmn._input.cells.labels import read_labels
from stmn._input.genes.symbols import to_symbols
from stmn._kinds import PROGRAMS
from stmn._store.records import as_strings, read_record
from stmn._store.renaming import present_names

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence

    from anndata import AnnData

_NAMING_GENES = 3
_AGAIN = "Run `stmn.tl.gene_programs` again."


@dataclass(frozen=True)
class StoredPrograms:
    """The programs of one result, by type and then surest first."""

    record: Mapping[str, Any]
    cell_type_key: str | None
    type_names: pd.Index
    """As they are called now. Without types, there is one, `""`."""
    members: pd.DataFrame
    """`program` as a position, `gene` as it is shown, `weight`, `q_value`, and `score_weight`: the slope of the score
    on the gene's log-normalised value."""
    genes: pd.Index
    """All that were tested in any type, as they are shown."""

    @property
    def types(self) -> pd.Index:
        """Each program's."""
        return self.type_names[np.asarray(self.record["programs"]["type"], dtype=np.int64)]

    @property
    def names(self) -> pd.Index:
        """From each program's type and leading genes. They are unique."""
        leading = self.members.groupby("program").head(_NAMING_GENES).groupby("program")["gene"].agg(" ".join)
        names = pd.Series([f"{own}: {genes}" if own else genes for own, genes in zip(self.types, leading, strict=True)])
        repeats = names.groupby(names).cumcount()
        return pd.Index(
            [f"{name} ({n + 1})" if n else name for name, n in zip(names, repeats, strict=True)], dtype=object
        )


def scores_slot(key: str) -> str:
    """For the `derived_from` of a result that uses the scores."""
    return f"obsm/{key}_scores"


def pack_scores(by_type: Sequence[tuple[np.ndarray, np.ndarray]], n_cells: int) -> tuple[sparse.csr_matrix, float]:
    """What is stored of each type's cells and their scores; and the checksum that fills its last column.

    A cell has entries for the programs of its own type only. The checksum tells a cell whose scores are from another
    run, as they are after concatenating.
    """
    checksum = float(1 + zlib.crc32(b"".join(scores[:64].round(2).tobytes() for _, scores in by_type)) % 2**23)
    lengths, width = np.ones(n_cells, dtype=np.int64), sum(scores.shape[1] for _, scores in by_type)
    for cells, scores in by_type:
        lengths[cells] += scores.shape[1]
    starts, first = np.append(0, np.cumsum(lengths)), 0
    entries, columns = np.full(starts[-1], checksum, dtype=np.float32), np.full(starts[-1], width, dtype=np.int32)
    for cells, scores in by_type:
        for place, own in enumerate(scores.T):
            entries[starts[cells] + place] = np.where(own == 0, np.finfo(np.float32).tiny, own)
            columns[starts[cells] + place] = first + place
        first += scores.shape[1]
    return sparse.csr_matrix((entries, columns, starts), shape=(n_cells, width + 1)), checksum


def read_programs(adata: AnnData, key: str = PROGRAMS.key, gene_symbols: str | None = None) -> StoredPrograms:
    """The result under `key`. Genes are shown by `gene_symbols`, or else by the column that the tool was given."""
    record = read_record(adata, key, PROGRAMS)
    column, stored_symbols = (record["params"].get(name) for name in ("cell_type_key", "gene_symbols"))
    gene_symbols = gene_symbols or (stored_symbols if stored_symbols in adata.var.columns else None)
    genes = to_symbols(adata, pd.Index(as_strings(record["genes"]), dtype=object), gene_symbols)
    members = pd.DataFrame({name: np.asarray(values) for name, values in record["members"].items()})
    members["gene"] = genes[members["gene"].to_numpy()].astype(object)
    return StoredPrograms(
        record, column, present_names(adata, record, column, record["types"]["names"]), members, genes
    )


def read_scores(
    adata: AnnData, key: str = PROGRAMS.key, positions: Sequence[int] | np.ndarray | None = None
) -> np.ndarray:
    """Cells × these programs or all, with NaN outside a program's type. Raises if the scores are stale."""
    found, name = read_programs(adata, key), f"{key}_scores"
    if name not in adata.obsm:
        msg = f"`adata.obsm[{name!r}]` is gone. {_AGAIN}"
        raise KeyError(msg)
    stored, types = adata.obsm[name], found.types
    stored = sparse.csr_matrix(stored.compute() if hasattr(stored, "compute") else stored)
    if stored.shape[1] != len(types) + 1 or (stored[:, -1].toarray() != found.record["checksum"]).any():
        msg = (
            f"The scores in `adata.obsm[{name!r}]` are not all from the programs in `adata.uns[{key!r}]`, as happens "
            f"when data sets are joined. {_AGAIN}"
        )
        raise ValueError(msg)
    if found.cell_type_key in adata.obs.columns:
        _check_types(adata, str(found.cell_type_key), types, stored)
    scores = stored[:, np.arange(len(types)) if positions is None else np.asarray(positions, dtype=int)].toarray()
    scores[scores == 0] = np.nan
    return scores.astype(np.float32, copy=False)


def _check_types(adata: AnnData, column: str, types: pd.Index, stored: sparse.csr_matrix) -> None:
    codes, names = read_labels(adata, column, argument="cell_type_key", allow_missing=True)
    programs = np.minimum.reduceat(stored.indices, stored.indptr[:-1]) if len(codes) else codes  # each cell's first
    is_scored = programs < len(types)
    expected = names.get_indexer(types)[programs[is_scored]]
    if n_changed := np.count_nonzero((codes[is_scored] != expected) | (expected < 0)):
        msg = f"{n_changed:,} cells have changed type in `adata.obs[{column!r}]` since they were scored. {_AGAIN}"
        raise ValueError(msg)
