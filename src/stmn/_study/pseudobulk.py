"""The summed counts of each replicate, and their tests, for every tool that compares genes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stmn._cell_types.cells import take_counts
from stmn._compute import Threads, progress_bar, slices, split_by_sample
from stmn._compute.block_sizes import TASK_CELLS
from stmn._genes.differences import compare_counts, size_factors
from stmn._input.cells.design import read_categories
from stmn._input.checks.arguments import check_fits_in_memory
from stmn._matrix.by_sample import rows_by_sample
from stmn._matrix.sums import group_sums
from stmn._notes import Refusal
from stmn._store.gene_comparison import EVERY_CELL, GeneComparison

if TYPE_CHECKING:
    from collections.abc import Mapping

    from stmn._input.cells.design import StudyDesign
    from stmn._input.expression.expression import Expression
    from stmn._matrix import Rows


def compare_strata(
    columns: Mapping[str | None, Expression],
    design: StudyDesign,
    is_measured: np.ndarray,
    min_cells: int,
    progress: bool | None,
    is_tested: np.ndarray | slice = np.s_[:],
) -> GeneComparison:
    """Sum and test the cells of each label of each column of `obs`, in that column's own counts.

    `None` stands for all cells together. All measured genes give the depth, whichever are tested.
    """
    genes = np.flatnonzero(is_measured)
    tested = is_tested if isinstance(is_tested, slice) else is_tested[genes]
    strata: list[str] = []
    keys, rows, sums, n_cells = [], [], [], []
    for column, expression in columns.items():
        adata, counts = expression.adata, expression.normalization.counts(expression.stored(genes))
        labels, names = (
            (np.zeros(adata.n_obs, dtype=int), [EVERY_CELL])
            if column is None
            else read_categories(adata, column, argument="within")
        )
        own_rows, own_sums, sizes = _summed(counts, expression, design, labels, min_cells)
        rows.append(own_rows + np.array([len(strata), 0, 0]))
        sums.append(own_sums)
        n_cells.append(sizes)
        strata += list(names)
        keys += [column or ""] * len(names)
    all_rows, values, sizes = np.concatenate(rows), np.rint(np.concatenate(sums)), np.concatenate(n_cells)
    if not len(all_rows):
        msg = (
            f"No replicate has {min_cells} cells. Check that `replicate_key` names samples or donors, or lower "
            "`min_cells`."
        )
        raise Refusal(msg)

    names = expression.genes[genes][tested]
    changes, p_values = np.full((2, len(strata), len(design.contrasts), len(names)), np.nan)
    per_cell = np.zeros((len(values), len(names)), dtype=np.float32)
    with Threads(1), progress_bar("Testing genes", total=len(strata), show=progress) as bar:
        for stratum in np.unique(all_rows[:, 0]):
            own = all_rows[:, 0] == stratum
            depths, own_counts = size_factors(values[own]), values[own][:, tested]
            per_cell[own] = own_counts / depths[:, None] * depths.sum() / sizes[own].sum()
            changes[stratum], p_values[stratum] = compare_counts(
                own_counts, depths, all_rows[own, 1], all_rows[own, 2], design.contrasts
            )
            bar.update()
    labels_of = map(pd.Index, (list(design.groups), design.replicate_names, strata, keys))
    return GeneComparison(names, *labels_of, np.array(design.contrasts), all_rows, per_cell, changes, p_values)  # type: ignore[call-arg]


def _summed(
    counts: Rows, expression: Expression, design: StudyDesign, labels: np.ndarray, min_cells: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each label, group and replicate with enough cells: those three numbers, the summed counts, and the cells."""
    shape, codes = (labels.max() + 1, len(design.groups), len(design.replicate_names)), np.full(len(labels), -1)
    for group, cells in enumerate(design.groups.values()):
        cells = cells[labels[cells] >= 0]
        codes[cells] = np.ravel_multi_index((labels[cells], group, design.replicates[cells]), shape)
    found, sizes = np.unique(codes, return_counts=True)
    found, sizes = (values[(found >= 0) & (sizes >= min_cells)] for values in (found, sizes))
    check_fits_in_memory(
        (len(found), counts.shape[1]), what="The summed counts", remedy="Use coarser labels in `within`."
    )
    rows, sums = pd.Index(found).get_indexer(codes), np.zeros((len(found), counts.shape[1]))
    with Threads(expression.n_jobs) as threads:
        own_rows = (rows[cells] for cells in split_by_sample(expression.samples))
        for present, own in rows_by_sample(counts, expression.samples, threads).gather(_sample_sums, own_rows):
            sums[present] += own
    return np.column_stack(np.unravel_index(found, shape)), sums, sizes


def _sample_sums(counts: Rows, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    present = np.unique(rows[rows >= 0])
    own, cells = pd.Index(present).get_indexer(rows), np.arange(len(rows))
    parts = (
        group_sums(take_counts(counts, cells[run]), own[run], len(present)) for run in slices(len(rows), TASK_CELLS)
    )
    return present, sum(parts, np.zeros((len(present), counts.shape[1])))
