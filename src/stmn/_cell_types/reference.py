"""What a reference or some marker lists say of each type, and which types of a tissue they lack."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from stmn._cell_types.cells import row_totals, with_entries
from stmn._cell_types.lineages import halved, marker_genes, root_shares, smoothed
from stmn._matrix.sums import group_sums

if TYPE_CHECKING:
    from scipy import sparse

# The constants were chosen on the pairs that docs/benchmarks/deconvolution.md marks so.
_MOST_TYPES_TO_HALVE = 16  # finer labels tell the states apart themselves
_UNLISTED = 0.02  # a gene's level in a type that does not list it, as a share of that in a type that does
_LEAST_CONTRAST, _MOST_EXCESS = 2.0, 2.0
_FEWEST_MARKERS = 2
_LEAST_OF_HIGHEST = 0.35  # of a list's level in the lineage that has most of it


@dataclass(frozen=True)
class Reference:
    """The profiles of named types. A type may have two, as cells of one label differ."""

    names: list[str]
    genes: np.ndarray
    """Their positions among the tissue's genes, in rising order."""
    profiles: np.ndarray
    """States × `genes`, with rows that sum to 1."""
    types: np.ndarray
    """Each state's position in `names`."""
    is_listed: np.ndarray | None = None
    """Types × `genes`, if the profiles only stand for lists of markers."""

    @classmethod
    def of_cells(cls, names: list[str], genes: np.ndarray, counts: sparse.csr_matrix, labels: np.ndarray) -> Reference:
        """From dissociated cells. Deep cells count for more than shallow ones, but not in proportion."""
        totals = np.maximum(row_totals(counts), 1)
        states = halved(root_shares(counts), labels, int(len(names) <= _MOST_TYPES_TO_HALVE))
        types = np.zeros(states.max() + 1, dtype=np.int64)
        types[states] = labels
        factors = np.repeat(np.sqrt(np.median(totals) / totals), np.diff(counts.indptr))
        profiles = smoothed(group_sums(with_entries(counts, counts.data * factors), states, len(types)))
        return cls(names, genes, profiles, types)

    @classmethod
    def of_lists(cls, names: list[str], genes: np.ndarray, is_listed: np.ndarray) -> Reference:
        """From markers. The levels are left to the factors that each gene gets for the platform."""
        levels = np.where(is_listed, 1, _UNLISTED).astype(np.float32)
        return cls(names, genes, levels / levels.sum(axis=1, keepdims=True), np.arange(len(names)), is_listed)

    def markers(self, count: int) -> np.ndarray:
        """The positions in `genes` of so many that tell the states apart, taken from each in turn."""
        scores = np.sqrt(self.profiles) * np.log(self.profiles / self.profiles.mean(axis=0))
        ranks = np.argsort(np.argsort(-scores, axis=1, kind="stable"), axis=1).min(axis=0)
        return np.sort(np.argsort(ranks, kind="stable")[:count])

    def candidates(self, sums: np.ndarray, n_cells: np.ndarray) -> np.ndarray:
        """Groups × types, from the summed counts of groups of a tissue: the names that a group's cells may get."""
        if len(sums) == 1:  # there is nothing to find its markers against
            return np.ones((1, len(self.names)), dtype=bool)
        if self.is_listed is None:
            return np.repeat(~self.is_lacking(sums[:, self.genes], n_cells)[:, None], len(self.names), axis=1)
        shares = smoothed(sums)[:, self.genes]
        levels = shares / np.sqrt(shares.max(axis=0)) @ self.is_listed.T
        floor = np.sort(levels, axis=0)[(len(levels) - 1) // 4]
        return (levels > _LEAST_CONTRAST * floor) & (levels - floor > _LEAST_OF_HIGHEST * (levels.max(axis=0) - floor))

    def is_lacking(self, sums: np.ndarray, n_cells: np.ndarray) -> np.ndarray:
        """Whether each group's markers set no type of the reference apart, and are also too low in all of them.

        Too low is judged against the groups that the reference does have, since platforms differ.
        """
        by_type = np.array([self.profiles[self.types == own].mean(axis=0) for own in range(len(self.names))])
        folds = np.log(self.profiles / np.sort(by_type, axis=0)[(len(by_type) - 1) // 2])
        excesses = np.log(smoothed(sums) / self.profiles.max(axis=0))
        contrast, excess = np.full((2, len(sums)), np.nan)
        for group, genes in enumerate(marker_genes(sums, n_cells)):
            if len(genes) >= _FEWEST_MARKERS:
                contrast[group], excess[group] = (
                    np.median(folds[:, genes], axis=1).max(),
                    np.median(excesses[group, genes]),
                )
        is_known = contrast >= np.log(_LEAST_CONTRAST)
        usual = np.median(excess[is_known]) if is_known.any() else -np.inf
        return ~is_known & (excess > usual + np.log(_MOST_EXCESS))
