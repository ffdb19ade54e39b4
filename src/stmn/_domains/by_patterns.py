"""The default domains: patterns of genes are scored, smoothed, and clustered in all samples together.

Nothing here depends on a seed, and whatever is learned is learned on a bounded number of cells.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import linear_sum_assignment

from stmn._compute import begin_stage, slices
from stmn._compute.block_sizes import TASK_CELLS
from stmn._domains.clustering.merging import Clustering, cluster
from stmn._domains.clustering.mixture import SIZE_WEIGHT, Points, one_hot
from stmn._domains.clustering.search import best_division
from stmn._domains.guided import learn_guide, some_marks
from stmn._domains.model import confidence, votes
from stmn._domains.patterns.embedding import Embedding
from stmn._domains.patterns.smoothing import LIGHT_SMOOTHING
from stmn._domains.patterns.spatial_signal import N_PATTERNS, find_patterns
from stmn._domains.types import Curve, Domains, ordered_by_size, with_every_domain

if TYPE_CHECKING:
    from collections.abc import Callable, Sequence

    from tqdm import tqdm

    from stmn._compute import Threads
    from stmn._compute.per_sample import PerSample
    from stmn._domains.clustering.mixture import Classifier
    from stmn._domains.guided import Guide, Marks, Places
    from stmn._domains.patterns.embedding import Alignment, EmbeddedSample
    from stmn._domains.spatial_expression import SpatialExpression

_LEARNING_CELLS = 6000
# Shares of a pattern's noise from cell to cell. What is left of that noise falls as one over the steps of smoothing.
_OWN_RIDGE, _RIDGE_AFTER_ONE_STEP = 0.15, 0.01
_NEGLIGIBLE_SPREAD = 0.01  # of the first pattern's
LEVELS = {"coarse": 0.5, "fine": 2.0}
"""Numbers of domains, as multiples of the automatic one."""
_MOST_MARKS = 500  # of a region, among the cells that are learned from


def domains_by_patterns(
    tissue: SpatialExpression,
    *,
    n_domains: int | str | None,
    n_components: int | None,
    smoothing: float | None,
    groupings: Sequence[np.ndarray],
    marks: Marks | None,
    with_embedding: bool,
    threads: Threads,
    bar: tqdm,
) -> Domains:
    """Find domains that mean the same in every sample, and in the groups of each of `groupings`. `None` is automatic.

    Only the cells that something is learned from are fetched from the samples. Without `with_embedding`, the result's
    embedding has no rows. With `marks`, the first domains are their regions.
    """
    begin_stage(bar, "Domains", 4)
    patterns = find_patterns(tissue, n_components or N_PATTERNS, threads)
    is_between_samples = not patterns.has_signal and bool(tissue.samples.any())
    if is_between_samples:  # each sample may be one kind of tissue throughout, as the cores of a microarray can be
        pooled = find_patterns(tissue, n_components or N_PATTERNS, threads, within_samples=False)
        patterns, is_between_samples = (pooled, True) if pooled.has_signal else (patterns, False)
    curves = [Curve("eigenvalue", "programs", patterns.eigenvalues, count := len(patterns.eigenvalues))]
    bar.update()
    embedding = Embedding.of(
        tissue,
        patterns,
        patterns.smoothing if smoothing is None else smoothing,
        groupings,
        aligns=not is_between_samples,
    )
    bar.update()

    cells = tissue.drawn(_LEARNING_CELLS)
    if marks is not None:
        cells = np.append(cells, some_marks(marks.regions, tissue.cell_order, _MOST_MARKS))
        cells = tissue.cell_order[np.isin(tissue.cell_order, cells)]
    scores = embedding.smoothed(cells)[:, :count]
    is_used = scores.std(axis=0) >= _NEGLIGIBLE_SPREAD * scores.std(axis=0).max()
    values = _clustered_values(scores, partial(embedding.around, cells), is_used, embedding.smoothing)
    smoothed = Points(values, ridge := _RIDGE_AFTER_ONE_STEP / max(embedding.smoothing, LIGHT_SMOOTHING))
    own, n_named = Points(embedding.own(cells), _OWN_RIDGE), 0 if marks is None else marks.regions.max() + 1
    if isinstance(n_domains, int) or (n_domains is None and n_named > 1):
        learned, rivals = cluster(smoothed, own, n_domains or n_named, threads)
    else:
        (learned, rivals), curve = _automatic(
            smoothed, own, n_domains, n_named, threads, has_signal=patterns.has_signal
        )
        curves += curve
    contradicted = None
    bar.update()
    if marks is None:
        shares = _votes(embedding, own.classifier(one_hot(learned)))
    else:
        contradicted = np.zeros(len(marks.regions), dtype=bool)
        guide, learned, contradicted[cells] = learn_guide(smoothed, own, marks, cells, learned)
        shares = embedding.parts.then(
            _guided_shares,
            embedding.alignment.of_each_sample(),
            map(marks.places.take, tissue.cells),
            guide=guide,
            is_used=is_used,
            smoothing=embedding.smoothing,
            threads=embedding.parts.threads,
        )
    found, certainty = tissue.assemble(shares.gather(_winners))
    if marks is not None and contradicted is not None:
        found = np.where((marks.regions >= 0) & ~contradicted, marks.regions, found)
    found = with_every_domain(found, cells, learned)
    certainty[cells] = confidence(tissue.fetch(shares, np.take, cells, axis=0), found[cells])
    if marks is None and rivals:
        certainty *= _support(embedding, Points(scores, ridge), learned, rivals, found)
    numbers = np.arange(found.max() + 1)
    if (is_free := found >= n_named).any():
        free_order = (np.cumsum(is_free) - 1)[tissue.cell_order[is_free[tissue.cell_order]]]
        numbers[found[is_free]] = n_named + ordered_by_size(found[is_free], free_order)
    labels = numbers[found]
    model = embedding.to_model(own.classifier(one_hot(numbers[learned])), cells, numbers[learned], smoothed=False)
    embedded = embedding.scores() if with_embedding else np.empty((0, count), dtype=np.float32)
    is_centered = embedding.alignment.is_centered
    return Domains(
        labels, certainty, embedded, curves, patterns.loadings, patterns.has_signal, model, contradicted, is_centered
    )


def _clustered_values(
    scores: np.ndarray, around: Callable[[], np.ndarray], is_used: np.ndarray, smoothing: float
) -> np.ndarray:
    """The smoothed scores that vary. Where smoothing is light, the means around the cells join them, as in BANKSY."""
    return np.hstack(
        [np.ascontiguousarray(part[:, is_used]) for part in ((scores, around()) if 0 < smoothing < 1 else (scores,))]
    )


def _votes(embedding: Embedding, classifier: Classifier) -> PerSample[np.ndarray]:
    shared = {"classifier": classifier, "smoothing": embedding.smoothing, "threads": embedding.parts.threads}
    return embedding.parts.then(_vote, embedding.alignment.of_each_sample(), **shared)


def _guided_shares(
    part: EmbeddedSample,
    alignment: Alignment,
    places: Places,
    *,
    guide: Guide,
    is_used: np.ndarray,
    smoothing: float,
    threads: Threads,
) -> np.ndarray:
    scores = alignment.apply(part.smoothed[:, : len(is_used)].copy())
    values = _clustered_values(scores, partial(part.graph.smooth, scores, 1 + smoothing, threads), is_used, smoothing)
    return guide.shares(values, alignment.apply(part.own.copy()), places, part.graph, smoothing, threads)


def _vote(
    part: EmbeddedSample, alignment: Alignment, *, classifier: Classifier, smoothing: float, threads: Threads
) -> np.ndarray:
    own = part.own if alignment.is_identity else alignment.apply(part.own.copy())
    return votes(classifier, own, part.graph, smoothing, threads)


def _winners(shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    labels = shares.argmax(axis=1)
    return labels, confidence(shares, labels)


def _automatic(
    smoothed: Points, own: Points, level: str | None, n_named: int, threads: Threads, *, has_signal: bool
) -> tuple[Clustering, list[Curve]]:
    """The domains at one of `LEVELS`, or else the automatic ones with the curve that their number is read from."""
    found, worths = best_division(smoothed, own) if has_signal else (cluster(smoothed, own, 1, threads), np.zeros(1))
    peak = int(found.labels.max()) + 1
    wanted = peak if level is None or peak == 1 else max(int(np.ceil(LEVELS[level] * peak)), 2)
    wanted = min(max(wanted, 2 if n_named == 1 else n_named), len(own.values))
    if wanted != peak:
        return cluster(smoothed, own, wanted, threads), []
    return found, [Curve("discounted information", "domains", worths, peak, reason="peak" if has_signal else "")]


def _support(
    embedding: Embedding, scores: Points, learned: np.ndarray, rivals: list[tuple[float, np.ndarray]], found: np.ndarray
) -> np.ndarray:
    """For each cell, the odds of the divisions in which it keeps its label, as a share of those of all."""
    n_domains, judges = learned.max() + 1, []
    for odds, labels in rivals:
        memberships = one_hot(np.unique(labels, return_inverse=True)[1])
        parts, domains = linear_sum_assignment(memberships @ one_hot(learned).T, maximize=True)
        as_domains = np.full(len(memberships), n_domains)  # a part that no domain is matched with has a new label
        as_domains[parts] = domains
        judges.append((odds, scores.classifier(memberships, size_weight=SIZE_WEIGHT), as_domains))
    by_sample = (found[cells] for cells in embedding.tissue.cells)
    support = embedding.parts.gather(_agreement, embedding.alignment.of_each_sample(), by_sample, judges=judges)
    return embedding.tissue.assemble(support)[0]


def _agreement(
    part: EmbeddedSample,
    alignment: Alignment,
    labels: np.ndarray,
    *,
    judges: list[tuple[float, Classifier, np.ndarray]],
) -> tuple[np.ndarray]:
    support = np.ones(len(labels), dtype=np.float32)
    for run in slices(len(labels), TASK_CELLS):
        scores = alignment.apply(part.smoothed[run, : part.own.shape[1]].copy())
        for odds, classifier, as_domains in judges:
            support[run] += odds * (as_domains[classifier.labels(scores)] == labels[run])
    return (support / (1 + sum(odds for odds, _, _ in judges)),)
