"""Passes over the expression that check each gene: its values, its fingerprint, and the samples that measured it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from stmn._compute import Threads, slices
from stmn._compute.block_sizes import CACHED_VALUES
from stmn._input.checks.arguments import MAX_MAGNITUDE
from stmn._input.expression.matrix import map_chunks
from stmn._matrix.by_sample import WorkerRows, as_slice
from stmn._matrix.sums import group_sums

if TYPE_CHECKING:
    from distributed import Client

    from stmn._matrix import Rows

# Chance would leave no trace of a gene where this many detections are due once in 500 million.
_LEAST_EXPECTED_DETECTIONS = 20
# Among tumours that share one assay, a section has about twice as many such genes with a trace as with none.
_TRACE, _LEAST_EXCESS = 3, 3.0


@dataclass(frozen=True)
class Survey:
    """What one pass found. Arrays have a value for each gene."""

    finite: np.ndarray
    varies: np.ndarray
    """Whether the gene differs between any two cells of one sample."""
    fingerprints: np.ndarray
    """Depend on each cell's value at float32 precision and on its row, but not on how the matrix is stored."""
    counts: bool
    """Whether all values are whole and not negative."""
    n_detected: np.ndarray
    """The cells in which the gene is not zero."""

    def plus(self, other: Survey) -> Survey:
        """What was found in both sets of cells."""
        return Survey(
            self.finite & other.finite,
            self.varies | other.varies,
            self.fingerprints + other.fingerprints,  # wraps around
            self.counts and other.counts,
            self.n_detected + other.n_detected,
        )


def survey(expression: Rows | WorkerRows, samples: np.ndarray, *, n_jobs: int | None = None) -> Survey:
    """Look at every value once, a block of cells at a time, wherever the cells are."""
    if isinstance(expression, WorkerRows):
        return reduce(Survey.plus, expression.sections.gather(_survey_sample, map(as_slice, expression.cells)))
    with Threads(n_jobs) as threads:
        return _survey(expression, samples, np.arange(len(samples)), threads)


def _survey_sample(expression: Rows, rows: np.ndarray | slice) -> Survey:
    numbers = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
    return _survey(expression, np.zeros(len(numbers), dtype=np.int64), numbers, Threads(1))


def _survey(expression: Rows, samples: np.ndarray, rows: np.ndarray, threads: Threads) -> Survey:
    """`rows` are the cells' row numbers in the whole tissue."""
    n_cells, n_genes = expression.shape
    representatives = np.empty(samples.max() + 1, dtype=np.int64)
    representatives[samples] = np.arange(n_cells)
    references = expression.take(representatives, dtype=expression.precision)

    def look(cells: slice) -> Survey:
        block = expression.take(cells, dtype=expression.precision)
        reference = references if len(references) == 1 else references[samples[cells]]
        with np.errstate(over="ignore", invalid="ignore"):
            # Adding zero turns -0.0, which a sparse matrix drops, into 0.0.
            single = block.astype(np.float32, copy=False) + np.float32(0)
        return Survey(
            finite=np.abs(single).max(axis=0) <= MAX_MAGNITUDE,
            varies=(block != reference).any(axis=0),
            fingerprints=np.einsum("c,cg->g", _row_weights(rows[cells]), single.view(np.uint32)).view(np.int64),
            counts=_are_counts(block[:8]) and _are_counts(block),
            n_detected=np.count_nonzero(single, axis=0),
        )

    return reduce(Survey.plus, threads.map(look, slices(n_cells, max(CACHED_VALUES // n_genes, 1))))


def count_detections(matrix: Any, samples: np.ndarray, client: Client | None) -> np.ndarray:
    """Samples × genes: the cells in which the gene is neither zero nor NaN."""
    starts = np.flatnonzero(np.diff(samples, prepend=-1))  # small enough to send to workers, where `samples` is not
    owners = samples[starts]

    def count(start: int, run: Rows) -> tuple[np.ndarray, np.ndarray]:
        cells = np.arange(run.shape[0])
        present, own = np.unique(owners[np.searchsorted(starts, start + cells, "right") - 1], return_inverse=True)
        block = run.take_sparse(cells, dtype=np.float32)
        block.data = (np.abs(block.data) > 0).astype(np.float32)
        return present, group_sums(block, own, len(present)).astype(np.int32)

    detections = np.zeros((samples.max() + 1, matrix.shape[1]), dtype=np.int32)
    for _, (present, counts) in map_chunks(matrix, np.arange(matrix.shape[1]), count, client):
        detections[present] += counts
    return detections


def unmeasured_genes(detections: np.ndarray) -> np.ndarray:
    """Samples × genes: whether a sample has no trace of a gene, and biology does not explain that.

    A gene may be all but silent in one patient. Such genes leave a trace more often than none, whereas another panel
    leaves only zeros. So the zeros of a sample must far outnumber its mere traces, among genes that were as much due.
    """
    is_seen, totals = detections > 0, detections.sum(axis=1, dtype=np.float64)
    sums, exposures = detections.sum(axis=0), totals @ is_seen
    unmeasured = np.zeros(detections.shape, dtype=bool)
    for own, total, found in zip(detections, totals, unmeasured, strict=True):
        due = total * (sums - own) / np.maximum(exposures - total * (own > 0), 1)  # going by the others that saw it
        is_due = due >= _LEAST_EXPECTED_DETECTIONS
        is_zero, traces = is_due & (own == 0), np.sort(due[is_due & (own > 0) & (own <= _TRACE)])
        zeros = due[is_zero]
        n_zeros, n_lesser = len(zeros) - np.searchsorted(np.sort(zeros), zeros), np.searchsorted(traces, zeros)
        # A trace of a gene that was less due counts in part, or the most extreme gene would stand out by chance.
        n_traces = len(traces) - n_lesser + np.append(0, np.cumsum(traces**2))[n_lesser] / zeros**2
        found[is_zero] = n_zeros > _LEAST_EXCESS * n_traces
    return unmeasured


def _are_counts(values: np.ndarray) -> bool:
    return bool((np.abs(np.rint(values)) == values).all())


def _row_weights(rows: np.ndarray) -> np.ndarray:
    """An odd, random-looking number for each row (SplitMix64). Stored fits rely on it, so it must never change."""
    state = (rows + 1).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (state ^ (state >> np.uint64(31))) | np.uint64(1)
