"""The default domains: gene programs are scored, smoothed, and clustered in all samples together.

Nothing here depends on a seed, and whatever is learned is learned on a bounded number of cells.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from stmn._compute import begin_stage
from stmn._domains.clustering.merging import cluster, information_curve
from stmn._domains.clustering.mixture import Points, one_hot
from stmn._domains.labels import evenly_chosen, ordered_by_size, with_every_domain
from stmn._domains.model import confidence, votes
from stmn._domains.programs.embedding import embed
from stmn._domains.programs.smoothing import LIGHT_SMOOTHING
from stmn._domains.programs.spatial_signal import N_PROGRAMS, find_programs
from stmn._domains.types import Curve, Domains

if TYPE_CHECKING:
    from tqdm import tqdm

    from stmn._compute import Threads
    from stmn._domains.programs.embedding import Embedding
    from stmn._domains.programs.spatial_signal import Programs
    from stmn._domains.spatial_expression import SpatialExpression

_LEARNING_CELLS = 6000
# Shares of a program's noise from cell to cell. What is left of that noise falls as one over the steps of smoothing.
_OWN_RIDGE, _RIDGE_AFTER_ONE_STEP = 0.15, 0.01
_NEGLIGIBLE_SPREAD = 0.01  # of the first program's
_MOST_AUTOMATIC_DOMAINS = 24


def domains_by_programs(
    tissue: SpatialExpression,
    *,
    n_domains: int | None,
    n_components: int | None,
    smoothing: float | None,
    groups: np.ndarray | None,
    threads: Threads,
    bar: tqdm,
) -> Domains:
    """Find domains that mean the same in every sample, and in each of the cells' `groups`. `None` is automatic."""
    begin_stage(bar, "Domains", 4)
    programs = find_programs(tissue, n_components or N_PROGRAMS, threads)
    bar.update()
    embedding = embed(tissue, programs, programs.smoothing if smoothing is None else smoothing, threads, groups)
    bar.update()

    cells = learning_cells(tissue.orders, n_domains)
    scores = LearningScores.of_cells(tissue, embedding, cells, threads)
    own, learned, curves = learn_domains(scores, programs, embedding.smoothing, n_domains, threads)
    bar.update()

    classifier = own.classifier(one_hot(learned))
    shares = votes(classifier, embedding.own, tissue.graph, embedding.smoothing, threads)
    found = with_every_domain(shares.argmax(axis=1), cells, learned)
    labels, learned = numbered_by_size(found, learned, tissue.cell_order)
    return Domains(
        labels,
        confidence(shares, found),
        embedding.scores.copy(),
        curves,
        loadings=programs.loadings,
        has_signal=programs.has_signal,
        model=embedding.to_model(tissue, own.classifier(one_hot(learned)), cells, learned, smoothed=False),
    )


class LearningScores(NamedTuple):
    """Cells × programs, for the cells that domains are learned from."""

    own: np.ndarray
    smoothed: np.ndarray
    around: np.ndarray
    """Where smoothing is light, the means around the cells, as in BANKSY. Else the same as `smoothed`, and unused."""

    @classmethod
    def of_cells(
        cls, tissue: SpatialExpression, embedding: Embedding, cells: np.ndarray, threads: Threads
    ) -> LearningScores:
        """Those of these cells."""
        around = embedding.scores
        if 0 < embedding.smoothing < 1:
            around = tissue.graph.smooth(around, 1 + embedding.smoothing, threads)
        return cls(embedding.own[cells], embedding.scores[cells], around[cells])


def learning_cells(orders: list[np.ndarray], n_domains: int | None) -> np.ndarray:
    """The cells that domains are learned from."""
    return evenly_chosen(orders, max(_LEARNING_CELLS, n_domains or 0))


def learn_domains(
    scores: LearningScores, programs: Programs, smoothing: float, n_domains: int | None, threads: Threads
) -> tuple[Points, np.ndarray, list[Curve]]:
    """The cells' own scores, their labels, and the curves behind each choice."""
    curves = [Curve("eigenvalue", "programs", programs.eigenvalues, len(programs.eigenvalues))]
    spreads = scores.smoothed.std(axis=0)
    is_used = spreads >= _NEGLIGIBLE_SPREAD * spreads.max()
    parts = (scores.smoothed, scores.around) if 0 < smoothing < 1 else (scores.smoothed,)
    values = np.hstack([np.ascontiguousarray(part[:, is_used]) for part in parts])
    smoothed, own = (
        Points(values, _RIDGE_AFTER_ONE_STEP / max(smoothing, LIGHT_SMOOTHING)),
        Points(scores.own, _OWN_RIDGE),
    )
    if n_domains is None:
        curves.append(_choose_number(smoothed, own, has_signal=programs.has_signal))
        n_domains = curves[-1].chosen
    return own, cluster(smoothed, own, n_domains, threads), curves


def numbered_by_size(found: np.ndarray, learned: np.ndarray, cell_order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The labels of all cells and those of the learning cells, both renumbered from the largest domain down."""
    labels, numbers = ordered_by_size(found, cell_order), np.empty(found.max() + 1, dtype=np.int64)
    numbers[found] = labels
    return labels, numbers[learned]


def _choose_number(smoothed: Points, own: Points, *, has_signal: bool) -> Curve:
    """The curve peaks where one more domain would add less than half of what the others give on average."""
    information = information_curve(smoothed, own, _MOST_AUTOMATIC_DOMAINS if has_signal else 1)
    values = information / np.sqrt(np.arange(1, len(information) + 1))
    reason = "peak" if has_signal else ""
    return Curve("information / √domains", "domains", values, int(np.argmax(values)) + 1, reason=reason)
