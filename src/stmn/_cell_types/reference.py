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
_LEAST_COSINE, _LEAST_CONTRAST, _LEAST_EXCESS, _FEWEST_MARKERS = 0.5, 3.0, 0.75, 2
_LIST_RATIO, _LEAST_OF_HIGHEST = 2.0, 0.35  # a list's level over that of the low lineages, and of the highest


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
        n_raised, n_needed = _is_raised(shares).astype(int) @ self.is_listed.T, self.is_listed.sum(axis=1) / 2
        is_raised = _is_raised(shares / np.sqrt(shares.max(axis=0)) @ self.is_listed.T)
        return is_raised & (n_raised >= np.minimum(n_needed, _FEWEST_MARKERS))

    def is_lacking(self, sums: np.ndarray, n_cells: np.ndarray) -> np.ndarray:
        """Whether each group of a tissue, by its summed counts of `genes`, is like no type of the reference.

        Folds over the median type are compared, in which the platforms cancel. A wrong alarm costs a whole type its
        name, so three signs must agree: no state has a like pattern of folds, none has the group's markers raised,
        and the markers are not common in the reference, as those of a tumour from another organ can be.
        """
        by_type = np.array([self.profiles[self.types == own].mean(axis=0) for own in range(len(self.names))])
        floor = 0.1 * by_type.mean(axis=0) + 0.02 / len(self.genes)  # as spill-over and background give the tissue
        shares = smoothed(sums)
        folds, own_folds = (
            np.log((self.profiles + floor) / (_median(by_type) + floor)),
            np.log(shares / _median(shares)),
        )
        patterns = np.sqrt(shares.max(axis=0)) * np.maximum(folds, 0), np.sqrt(shares) * np.maximum(own_folds, 0)
        given, found = (own / np.maximum(np.linalg.norm(own, axis=1, keepdims=True), 1e-9) for own in patterns)
        contrast, excess = np.full((2, len(sums)), np.nan)
        for group, genes in enumerate(marker_genes(sums, n_cells)):
            if len(genes) >= _FEWEST_MARKERS:
                contrast[group] = np.exp(np.median(folds[:, genes], axis=1).max())
                excess[group] = np.median(shares[group, genes] / self.profiles[:, genes].max(axis=0))
        is_known = contrast >= _LEAST_CONTRAST
        is_rare = excess > (_LEAST_EXCESS * np.median(excess[is_known]) if is_known.any() else 0)
        return ((found @ given.T).max(axis=1) < _LEAST_COSINE) & ~is_known & is_rare


def _is_raised(levels: np.ndarray) -> np.ndarray:
    """Whether each row of a column is well above the low rows, and not far below the highest."""
    floor = np.sort(levels, axis=0)[(len(levels) - 1) // 4]
    return (levels > _LIST_RATIO * floor) & (levels - floor > _LEAST_OF_HIGHEST * (levels.max(axis=0) - floor))


def _median(profiles: np.ndarray) -> np.ndarray:
    """The lower one, so that of two types each has its markers raised."""
    return np.sort(profiles, axis=0)[(len(profiles) - 1) // 2]
