"""Any number of genes, read once and kept sparse."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from stmn._compute.block_sizes import CHUNK_VALUES
from stmn._input.checks.limits import MAX_MAGNITUDE
from stmn._input.expression.matrix import map_chunks
from stmn._matrix.sparse_rows import gather_rows

if TYPE_CHECKING:
    from collections.abc import Iterator

    from distributed import Client

    from stmn._matrix.rows import LogScaling, Rows
    from stmn._matrix.sparse_rows import SparseRows


def take_sparse(
    matrix: Any, genes: np.ndarray, scaling: LogScaling | None, samples: np.ndarray, client: Client | None
) -> tuple[SparseRows, np.ndarray]:
    """These columns under `scaling`, in one pass, and which of them are not finite. NaN throughout a sample is zero."""
    n_samples = samples.max() + 1
    n_missing, is_refused = np.zeros((n_samples, len(genes)), dtype=np.int32), np.zeros(len(genes), dtype=bool)

    def blocks() -> Iterator[tuple[int, sparse.csr_matrix]]:
        for start, block in map_chunks(matrix, genes, _as_csr, client):
            if scaling is not None:
                factors = scaling.factors[start : start + block.shape[0]].astype(np.float32)
                with np.errstate(all="ignore"):
                    scaling.apply(block.data, np.repeat(factors, np.diff(block.indptr)))
            bad = np.flatnonzero(~(np.abs(block.data) <= MAX_MAGNITUDE))
            cells = start + np.searchsorted(block.indptr, bad, side="right") - 1
            np.add.at(n_missing, (samples[cells], block.indices[bad]), 1)
            is_refused[block.indices[bad[~np.isnan(block.data[bad])]]] = True
            block.data[bad] = 0
            yield start, block

    on_disk = not sparse.issparse(matrix) and len(samples) * len(genes) > CHUNK_VALUES
    expression = gather_rows(blocks(), (len(samples), len(genes)), on_disk=on_disk)
    is_lacking = n_missing == np.bincount(samples)[:, None]
    is_refused |= ((n_missing > 0) & ~is_lacking).any(axis=0) | is_lacking.all(axis=0)
    return expression, is_refused


def _as_csr(_start: int, run: Rows) -> sparse.csr_matrix:
    values = run.detach(np.arange(run.shape[0])).matrix
    with np.errstate(over="ignore"):
        block = sparse.csr_matrix(values.astype(np.float32, copy=False))
    block.sum_duplicates()
    return block
