"""Each cell's type: its lineage, or the name that a reference gives it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from stmn._cell_types.cells import row_totals
from stmn._cell_types.composition import Composition, fit_composition
from stmn._cell_types.lineages import Lineages, find_lineages
from stmn._matrix.sums import group_sums

if TYPE_CHECKING:
    from scipy import sparse

    from stmn._cell_types.reference import Reference
    from stmn._compute import Threads

_LEAST_CONFIDENCE = 0.5
_DOUBT = (
    0.1  # added to a cell's own shares, so that its lineage decides unless they are clear. Chosen as in composition.
)
_POWER = 3  # on both shares, so that a cell that is mostly of one type is surely of it


@dataclass(frozen=True)
class Classifier:
    """The types are those of the reference, if there is one, and then the lineages."""

    lineages: Lineages
    composition: Composition | None
    usual_shares: np.ndarray
    """Lineages × the reference's types. A row is zero if the lineage has no name."""
    least_confidence: float

    @property
    def n_types(self) -> int:
        """Not all need have cells."""
        return sum(self.usual_shares.shape)

    def label(self, counts: sparse.csr_matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each cell's type or -1, the chance of its likeliest type, and the types' summed counts."""
        chances = self.lineages.chances(counts)
        is_cell = chances.sum(axis=1) > _LEAST_CONFIDENCE
        named, is_named = np.zeros((len(chances), self.usual_shares.shape[1])), self.usual_shares.any(axis=1)
        if self.composition is not None:
            doubt = _DOUBT + 1 / np.maximum(row_totals(counts), 1)
            own = (self.composition.shares(counts)[0] + doubt[:, None]) ** _POWER
            usual = self.usual_shares[is_named] ** _POWER
            named = own * (chances[:, is_named] / (own @ usual.T) @ usual)
        chances = np.hstack([named, chances * ~is_named])
        best = np.minimum(chances.max(axis=1), 1).astype(np.float32)
        # The model is too sure: the root of its odds is nearer to how often it agrees with published labels.
        confidence = np.sqrt(best) / (np.sqrt(best) + np.sqrt(1 - best))
        types = np.where(is_cell & (confidence > self.least_confidence), chances.argmax(axis=1), -1)
        return types, confidence, group_sums(counts, types, self.n_types)


def fit_classifier(
    counts: sparse.csr_matrix, n_types: int | None, reference: Reference | None, threads: Threads
) -> Classifier:
    """Find the lineages of these cells, and what each holds of the reference's types."""
    lineages = find_lineages(counts, n_types)
    least = _LEAST_CONFIDENCE if n_types is None else 0  # who sets the number wants even close types divided
    usual = np.zeros((len(lineages.sizes), 0 if reference is None else len(reference.names)))
    if reference is None:
        return Classifier(lineages, None, usual, least)
    groups = lineages.chances(counts).argmax(axis=1)
    sizes = np.bincount(groups, minlength=len(usual))
    is_candidate = reference.candidates(group_sums(counts, groups, len(usual)), sizes)
    if not (is_named := is_candidate[groups].sum(axis=1) > 0).any():
        return Classifier(lineages, None, usual, least)
    composition = fit_composition(counts[is_named], reference, threads)
    usual = group_sums(composition.shares(counts[is_named])[0], groups[is_named], len(usual)) * is_candidate
    return Classifier(lineages, composition, usual / np.maximum(usual.sum(axis=1, keepdims=True), 1e-30), least)
