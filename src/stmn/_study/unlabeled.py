"""The counts of cells or spots that have no labels: some to learn from, and a pass over all."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from stmn._cell_types.cells import row_totals, take_counts, with_entries
from stmn._compute import slices, split_by_sample
from stmn._compute.block_sizes import HEAVY_TASK_CELLS
from stmn._matrix.by_sample import rows_by_sample
from stmn._notes import Refusal

if TYPE_CHECKING:
    from collections.abc import Callable

    from stmn._compute import Threads
    from stmn._compute.per_sample import PerSample
    from stmn._input.expression.expression import Expression
    from stmn._matrix import Rows

_LEARNING_ROWS, _LEARNING_ENTRIES, _FEWEST_LEARNING_ROWS = 12_000, 4_000_000, 1500  # they bound time and memory
_ENOUGH_MOLECULES = 10


@dataclass(frozen=True)
class Unlabeled:
    """Every row, with the genes that all samples measured."""

    counts: Rows
    samples: np.ndarray
    var: pd.DataFrame
    threads: Threads

    @classmethod
    def open(cls, expression: Expression, threads: Threads) -> Unlabeled:
        """Check that there is something to learn from."""
        genes, sizes = np.flatnonzero(expression.is_measured), expression.normalization.size_factors
        if sizes is None or np.count_nonzero(sizes) < 3 or len(genes) < 2:
            msg = "Cell types need at least three cells with counts, and two genes that every sample measured."
            raise Refusal(msg)
        counts = expression.normalization.counts(expression.stored(genes))
        var = expression.table.var
        var = var if isinstance(var, pd.DataFrame) else var.to_memory()
        return cls(counts, expression.samples, var.set_axis(expression.genes).iloc[genes], threads)

    @cached_property
    def rows(self) -> PerSample[Rows]:
        """Each sample's counts, here or on workers."""
        return rows_by_sample(self.counts, self.samples, self.threads)

    def of_rows(self, rows: np.ndarray) -> Unlabeled:
        """Only these rows, given in rising order."""
        samples = np.unique(self.samples[rows], return_inverse=True)[1]
        return replace(self, counts=self.counts.subset(cells=rows), samples=samples)

    def map(self, function: Callable[[sparse.csr_matrix], tuple[np.ndarray, ...]], n_sums: int = 0) -> list[np.ndarray]:
        """What `function` gives for blocks of counts: arrays with an entry for each row, and then so many sums."""
        parts = list(self.rows.gather(_map_sample, work=function, n_sums=n_sums, threads=self.rows.threads))
        results, order = _joined(parts, n_sums), np.argsort(np.concatenate(split_by_sample(self.samples)))
        return [own[order] if at < len(results) - n_sums else own for at, own in enumerate(results)]

    def learning_counts(self) -> sparse.csr_matrix:
        """Some rows that are not too shallow, in a shuffled order.

        They are chosen by a hash of their counts. So the order of the rows and their positions have no effect, and
        dropping a few rows leaves the others chosen.
        """
        factors = (pd.util.hash_array(self.var.index.to_numpy(dtype=object)) >> np.uint64(40)).astype(float)
        hashes, totals, lengths = self.map(_Hasher(factors))
        if not np.isfinite(totals).all():
            msg = "Some counts are infinite. Correct them, or remove those genes."
            raise ValueError(msg)
        order = np.argsort(hashes, kind="stable")
        order = order[totals[order] >= min(_ENOUGH_MOLECULES, np.quantile(totals[totals > 0], 0.9) / 2 + 1e-9)]
        n_fitting = np.searchsorted(np.cumsum(lengths[order]), _LEARNING_ENTRIES)
        chosen = order[: np.clip(n_fitting, _FEWEST_LEARNING_ROWS, _LEARNING_ROWS)]
        ranks = np.full(len(hashes), -1)
        ranks[chosen] = np.arange(len(chosen))
        by_sample = [ranks[cells] for cells in split_by_sample(self.samples)]
        parts = self.rows.gather(take_counts, (np.flatnonzero(own >= 0) for own in by_sample))
        return sparse.vstack(list(parts), format="csr")[
            np.argsort(np.concatenate([own[own >= 0] for own in by_sample]))
        ]


@dataclass(frozen=True)
class _Hasher:
    factors: np.ndarray

    def __call__(self, counts: sparse.csr_matrix) -> tuple[np.ndarray, ...]:
        exact = (
            with_entries(counts, np.ceil(counts.data, dtype=float)) @ self.factors
        )  # whole, so in any order of genes
        return pd.util.hash_array(exact), row_totals(counts), np.diff(counts.indptr)


def _map_sample(counts: Rows, *, work: Callable[..., Any], n_sums: int, threads: Threads) -> list[np.ndarray]:
    def of_run(run: slice) -> tuple[np.ndarray, ...]:
        return work(take_counts(counts, np.arange(run.start, run.stop)))

    return _joined(threads.map(of_run, slices(counts.shape[0], 4 * HEAVY_TASK_CELLS)), n_sums)


def _joined(parts: Any, n_sums: int) -> list[np.ndarray]:
    """The arrays of all parts one after the other, and the last `n_sums` added up as they come."""
    arrays, sums = [], [0] * n_sums
    for part in parts:
        arrays.append(part[: len(part) - n_sums])
        sums = [total + own for total, own in zip(sums, part[len(part) - n_sums :], strict=True)]
    return [*map(np.concatenate, zip(*arrays, strict=True)), *map(np.asarray, sums)]
