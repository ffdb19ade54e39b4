"""The default domains: gene programs are scored, smoothed, and clustered in all samples together.

Nothing here depends on a seed, and whatever is learned is learned on a bounded number of cells.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from stmn._compute import begin_stage, evenly_chosen
from stmn._domains.clustering.merging import cluster, information_curve
from stmn._domains.clustering.mixture import Points, one_hot
from stmn._domains.guided import learn_guide, some_marks
from stmn._domains.model import confidence, votes
from stmn._domains.programs.embedding import Embedding
from stmn._domains.programs.smoothing import LIGHT_SMOOTHING
from stmn._domains.programs.spatial_signal import N_PROGRAMS, find_programs
from stmn._domains.types import Curve, Domains, ordered_by_size, with_every_domain

if TYPE_CHECKING:
    from collections.abc import Callable

    from tqdm import tqdm

    from stmn._compute import Threads
    from stmn._compute.per_sample import PerSample
    from stmn._domains.clustering.mixture import Classifier
    from stmn._domains.guided import Guide, Marks, Places
    from stmn._domains.programs.embedding import Alignment, EmbeddedSample
    from stmn._domains.spatial_expression import SpatialExpression

_LEARNING_CELLS = 6000
# Shares of a program's noise from cell to cell. What is left of that noise falls as one over the steps of smoothing.
_OWN_RIDGE, _RIDGE_AFTER_ONE_STEP = 0.15, 0.01
_NEGLIGIBLE_SPREAD = 0.01  # of the first program's
_MOST_AUTOMATIC_DOMAINS = 24
_MOST_MARKS = 500  # of a region, among the cells that are learned from


def domains_by_programs(
    tissue: SpatialExpression,
    *,
    n_domains: int | None,
    n_components: int | None,
    smoothing: float | None,
    groups: np.ndarray | None,
    marks: Marks | None,
    with_embedding: bool,
    threads: Threads,
    bar: tqdm,
) -> Domains:
    """Find domains that mean the same in every sample, and in each of the cells' `groups`. `None` is automatic.

    Only the cells that something is learned from are fetched from the samples. Without `with_embedding`, the result's
    embedding has no rows. With `marks`, the first domains are their regions.
    """
    begin_stage(bar, "Domains", 4)
    programs = find_programs(tissue, n_components or N_PROGRAMS, threads)
    is_between_samples = not programs.has_signal and bool(tissue.samples.any())
    if is_between_samples:  # each sample may be one kind of tissue throughout, as the cores of a microarray can be
        pooled = find_programs(tissue, n_components or N_PROGRAMS, threads, within_samples=False)
        programs, is_between_samples = (pooled, True) if pooled.has_signal else (programs, False)
    curves = [Curve("eigenvalue", "programs", programs.eigenvalues, count := len(programs.eigenvalues))]
    bar.update()
    embedding = Embedding.of(
        tissue, programs, programs.smoothing if smoothing is None else smoothing, groups, aligns=not is_between_samples
    )
    bar.update()

    cells = evenly_chosen(tissue.orders, max(_LEARNING_CELLS, n_domains or 0))
    if marks is not None:
        cells = np.append(cells, some_marks(marks.regions, tissue.cell_order, _MOST_MARKS))
        cells = tissue.cell_order[np.isin(tissue.cell_order, cells)]
    scores = embedding.smoothed(cells)[:, :count]
    is_used = scores.std(axis=0) >= _NEGLIGIBLE_SPREAD * scores.std(axis=0).max()
    values = _clustered_values(scores, partial(embedding.around, cells), is_used, embedding.smoothing)
    smoothed = Points(values, _RIDGE_AFTER_ONE_STEP / max(embedding.smoothing, LIGHT_SMOOTHING))
    own, n_named = Points(embedding.own(cells), _OWN_RIDGE), 0 if marks is None else marks.regions.max() + 1
    if n_domains is None and n_named < 2:
        curves.append(_choose_number(smoothed, own, has_signal=programs.has_signal))
        n_domains = max(curves[-1].chosen, 2 * n_named)
    learned, contradicted = cluster(smoothed, own, n_domains or n_named, threads), None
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
    numbers = np.arange(found.max() + 1)
    if (is_free := found >= n_named).any():
        free_order = (np.cumsum(is_free) - 1)[tissue.cell_order[is_free[tissue.cell_order]]]
        numbers[found[is_free]] = n_named + ordered_by_size(found[is_free], free_order)
    labels = numbers[found]
    model = embedding.to_model(own.classifier(one_hot(numbers[learned])), cells, numbers[learned], smoothed=False)
    embedded = embedding.scores() if with_embedding else np.empty((0, count), dtype=np.float32)
    return Domains(labels, certainty, embedded, curves, programs.loadings, programs.has_signal, model, contradicted)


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


def _choose_number(smoothed: Points, own: Points, *, has_signal: bool) -> Curve:
    """The curve peaks where one more domain would add less than half of what the others give on average."""
    information = information_curve(smoothed, own, _MOST_AUTOMATIC_DOMAINS if has_signal else 1)
    values = information / np.sqrt(np.arange(1, len(information) + 1))
    reason = "peak" if has_signal else ""
    return Curve("information / √domains", "domains", values, int(np.argmax(values)) + 1, reason=reason)
