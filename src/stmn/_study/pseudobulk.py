"""The summed counts of each replicate, and their tests, for every tool that compares genes."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from stmn._cell_types.cells import take_counts
from stmn._compute import Threads, progress_bar, slices, split_by_sample
from stmn._compute.block_sizes import TASK_CELLS
from stmn._genes.differences import compare_counts, size_factors
from stmn._genes.spillover import N_TOUCHING, neighbor_weights, received_molecules
from stmn._geometry.kdtree import nearest_neighbors
from stmn._input.cells.design import read_categories
from stmn._input.checks.arguments import check_fits_in_memory
from stmn._matrix.by_sample import rows_by_sample
from stmn._matrix.sums import group_sums
from stmn._notes import Refusal
from stmn._store.design import MadeTests
from stmn._store.gene_comparison import EVERY_CELL, GeneComparison

if TYPE_CHECKING:
    from collections.abc import Collection, Mapping, Sequence

    from stmn._input.cells.design import StudyDesign
    from stmn._input.expression.expression import Expression
    from stmn._matrix import Rows
    from stmn._stats.contrasts import Contrast


class Stratum(NamedTuple):
    """The cells of one label, or all cells, summed for each row of the design that has enough."""

    key: str
    """The column of `obs`, or nothing for all cells."""
    name: str
    rows: np.ndarray
    n_cells: np.ndarray
    counts: np.ndarray
    """Rows × genes, with NaN for what was not measured."""
    nearby: np.ndarray | None
    """The same of the cells' neighbours with other labels, if spill-over is to be modelled."""
    plans: list[Contrast]


def sum_strata(
    expression: Expression,
    design: StudyDesign,
    columns: Sequence[str | None],
    is_missing: np.ndarray,
    min_cells: int,
    *,
    coordinates: np.ndarray | None = None,
    mingled: Collection[str] = (),
) -> list[Stratum]:
    """Each label of each column of `obs`, where `None` stands for all cells together.

    `is_missing` is rows of the design × genes. The labels of the `mingled` columns may hold each other's molecules.
    """
    adata, n_rows, members = expression.adata, len(design.rows), split_by_sample(expression.samples)
    counts, strata = expression.normalization.counts(expression.stored(np.arange(len(expression.genes)))), []
    with Threads(expression.n_jobs) as threads:
        parts, neighbors = rows_by_sample(counts, expression.samples, threads), []
        if mingled and coordinates is not None:
            neighbors = [
                nearest_neighbors(coordinates[own] - coordinates[own].min(axis=0), N_TOUCHING, threads)[0]
                for own in members
            ]
        for column in columns:
            labels, names = np.zeros(adata.n_obs, dtype=int), pd.Index([EVERY_CELL])
            if column is not None:
                labels, names = read_categories(adata, column, argument="within")
            codes = np.where((labels >= 0) & (design.cell_rows >= 0), labels * n_rows + design.cell_rows, -1)
            found, sizes = np.unique(codes, return_counts=True)
            found, sizes = (values[(found >= 0) & (sizes >= min_cells)] for values in (found, sizes))
            is_mingled = column in mingled and bool(neighbors)
            shape = 1 + is_mingled, len(found), counts.shape[1]
            check_fits_in_memory(
                (shape[0] * shape[1], shape[2]), what="The summed counts", remedy="Use coarser labels in `within`."
            )
            sums, rows = np.zeros(shape), pd.Index(found).get_indexer(codes)
            by_sample = [rows[cells] for cells in members], [labels[cells] for cells in members]
            for present, own in parts.gather(
                _sample_sums, *by_sample, neighbors if is_mingled else [None] * len(members)
            ):
                sums[:, present] += own
            sums[0] = np.where(is_missing[found % n_rows], np.nan, np.rint(sums[0]))
            for label, name in enumerate(names):
                run = slice(*np.searchsorted(found // n_rows, [label, label + 1]))
                own_rows, nearby = found[run] % n_rows, sums[1, run] if is_mingled else None
                strata.append(
                    Stratum(column or "", name, own_rows, sizes[run], sums[0, run], nearby, design.plans(own_rows))
                )
    if not any(len(stratum.rows) for stratum in strata):
        msg = (
            f"No replicate has {min_cells} cells. Check that `replicate_key` names samples or donors, or lower "
            "`min_cells`."
        )
        raise Refusal(msg)
    return strata


def _sample_sums(
    counts: Rows, rows: np.ndarray, labels: np.ndarray, neighbors: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    present = np.unique(rows[rows >= 0])
    own, cells = pd.Index(present).get_indexer(rows), np.arange(len(rows))
    sums = np.zeros((1 + (neighbors is not None), len(present), counts.shape[1]))
    weights = None if neighbors is None else neighbor_weights(neighbors, labels, own, len(present))
    for run in slices(len(rows) * bool(len(present)), TASK_CELLS):
        block = take_counts(counts, cells[run])
        sums[0] += group_sums(block, own[run], len(present))
        if weights is not None:
            sums[1] += (sparse.csr_matrix(weights[:, run]) @ block).toarray()
    return present, sums


def compare_strata(
    strata: Sequence[Stratum],
    design: StudyDesign,
    genes: pd.Index,
    progress: bool | None,
    programs: Mapping[int, pd.DataFrame] | None = None,
) -> GeneComparison:
    """Test every gene in every stratum. `programs` holds programs × genes of weights, by the position of a stratum."""
    programs = programs or {}
    names = pd.Index([name for own in programs.values() for name in own.index], dtype=object).unique()
    n_genes, per_cell, shares = len(genes), [], np.full(len(strata), np.nan)
    changes, p_values = np.full((2, len(strata), len(design.contrasts), n_genes + len(names)), np.nan)
    with Threads(1), progress_bar("Testing genes", total=len(strata), show=progress) as bar:
        for number, stratum in enumerate(strata):
            bar.update()
            if not len(stratum.rows):
                continue
            counts, own_programs = stratum.counts, programs.get(number, pd.DataFrame(columns=genes, dtype=float))
            received = None if stratum.nearby is None else received_molecules(counts, stratum.nearby)
            foreign, weights = 0 if received is None else received.expected, own_programs.to_numpy()
            sizes, columns = (
                size_factors(counts, foreign),
                np.r_[:n_genes, n_genes + names.get_indexer(own_programs.index)],
            )
            shares[number] = np.nan if received is None else np.sum(foreign) / max(np.nansum(counts), 1)
            for contrast, plan in enumerate(stratum.plans):
                found = compare_counts(counts, sizes, plan, received, weights)
                changes[number, contrast, columns], p_values[number, contrast, columns] = found
            levels = np.maximum(counts - foreign, 0) / sizes[:, None] * sizes.sum() / stratum.n_cells.sum()
            per_cell.append(np.full((len(counts), n_genes + len(names)), np.nan, dtype=np.float32))
            per_cell[-1][:, columns] = np.hstack([levels, _program_levels(levels, weights)])
    tests, expression = MadeTests.of(design, [(own.rows, own.plans) for own in strata]), np.concatenate(per_cell)
    return GeneComparison(
        genes.append(names),
        pd.Index(list(design.groups)),
        design.replicate_names,
        pd.Index([stratum.name for stratum in strata]),
        pd.Index([stratum.key for stratum in strata]),
        np.array(design.contrasts),
        tests.rows[:, :3],
        expression,
        changes,
        p_values,
        len(names),
        shares,
        tests,
    )


def _program_levels(levels: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Rows × programs: the weighted mean of the genes' levels, each over its own mean."""
    means = np.nan_to_num(levels.mean(axis=0))
    weights = weights * (means > 0)
    return np.nan_to_num(levels) / np.maximum(means, 1e-12) @ weights.T / np.maximum(weights.sum(axis=1), 1e-12)
