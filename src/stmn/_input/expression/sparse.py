"""Any number of genes, read once and kept sparse."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from stmn._compute import slices
from stmn._compute.block_sizes import CHUNK_VALUES
from stmn._input.checks.limits import MAX_MAGNITUDE
from stmn._input.expression.matrix import is_random_access, map_chunks, read_expression, read_matrix
from stmn._input.genes.choice import gene_names, refuse_non_finite
from stmn._matrix.sparse_rows import gather_rows

if TYPE_CHECKING:
    from collections.abc import Iterator

    from anndata import AnnData

    from stmn._counts.normalization import Normalization
    from stmn._matrix import Rows
    from stmn._matrix.sparse_rows import SparseRows


def read_sparse(
    adata: AnnData, layer: str | None, genes: np.ndarray, normalization: Normalization, samples: np.ndarray
) -> SparseRows:
    """These columns on the scale of the fit, in one pass. Unless they were sparse in memory, many go to a file.

    A gene that is NaN in every cell of a sample, as after an outer join, is taken as zero there.
    """
    matrix, n_samples = read_matrix(adata, layer), samples.max() + 1
    n_missing, is_refused = np.zeros((n_samples, len(genes)), dtype=np.int32), np.zeros(len(genes), dtype=bool)

    def blocks() -> Iterator[tuple[int, sparse.csr_matrix]]:
        for start, block in _sparse_blocks(adata, layer, genes):
            if normalization.scaling is not None:
                factors = normalization.scaling.factors[start : start + block.shape[0]].astype(np.float32)
                with np.errstate(all="ignore"):
                    normalization.scaling.apply(block.data, np.repeat(factors, np.diff(block.indptr)))
            bad = np.flatnonzero(~(np.abs(block.data) <= MAX_MAGNITUDE))
            cells = start + np.searchsorted(block.indptr, bad, side="right") - 1
            np.add.at(n_missing, (samples[cells], block.indices[bad]), 1)
            is_refused[block.indices[bad[~np.isnan(block.data[bad])]]] = True
            block.data[bad] = 0
            yield start, block

    on_disk = not sparse.issparse(matrix) and adata.n_obs * len(genes) > CHUNK_VALUES
    expression = gather_rows(blocks(), (adata.n_obs, len(genes)), on_disk=on_disk)
    is_lacking = n_missing == np.bincount(samples)[:, None]
    is_refused |= ((n_missing > 0) & ~is_lacking).any(axis=0) | is_lacking.all(axis=0)
    refuse_non_finite(gene_names(adata)[genes[is_refused]])
    return expression


def _sparse_blocks(adata: AnnData, layer: str | None, genes: np.ndarray) -> Iterator[tuple[int, sparse.csr_matrix]]:
    """Runs of cells as they are stored, each a copy and with the number of its first row."""
    matrix = read_matrix(adata, layer)
    if not is_random_access(matrix):
        return map_chunks(matrix, genes, lambda _, chunk: _as_csr(chunk, slice(None)))
    expression = read_expression(adata, layer, genes)
    parts = slices(adata.n_obs, max(CHUNK_VALUES // 4 // len(genes), 1))
    return ((part.start, _as_csr(expression, part)) for part in parts)


def _as_csr(expression: Rows, cells: slice) -> sparse.csr_matrix:
    values = expression.detach(np.arange(expression.shape[0])[cells]).matrix
    with np.errstate(over="ignore"):
        block = sparse.csr_matrix(values.astype(np.float32, copy=False))
    block.sum_duplicates()
    return block
