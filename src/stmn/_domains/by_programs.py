"""The default domains: gene programs are scored, smoothed, and clustered in all samples together.

Nothing here depends on a seed, and whatever is learned is learned on a bounded number of cells.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stmn._compute import begin_stage, evenly_chosen
from stmn._domains.clustering.merging import cluster, information_curve
from stmn._domains.clustering.mixture import Points, one_hot
from stmn._domains.labels import ordered_by_size, with_every_domain
from stmn._domains.model import confidence, votes
from stmn._domains.programs.embedding import Embedding
from stmn._domains.programs.smoothing import LIGHT_SMOOTHING
from stmn._domains.programs.spatial_signal import N_PROGRAMS, find_programs
from stmn._domains.types import Curve, Domains

if TYPE_CHECKING:
    from tqdm import tqdm

    from stmn._compute import Threads
    from stmn._domains.clustering.mixture import Classifier
    from stmn._domains.programs.alignment import Alignment
    from stmn._domains.programs.embedding import EmbeddedSample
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
    with_embedding: bool,
    threads: Threads,
    bar: tqdm,
) -> Domains:
    """Find domains that mean the same in every sample, and in each of the cells' `groups`. `None` is automatic.

    Only the cells that something is learned from are fetched from the samples. Without `with_embedding`, the result's
    embedding has no rows.
    """
    begin_stage(bar, "Domains", 4)
    programs = find_programs(tissue, n_components or N_PROGRAMS, threads)
    curves = [Curve("eigenvalue", "programs", programs.eigenvalues, count := len(programs.eigenvalues))]
    bar.update()
    embedding = Embedding.of(tissue, programs, programs.smoothing if smoothing is None else smoothing, groups)
    bar.update()

    cells = evenly_chosen(tissue.orders, max(_LEARNING_CELLS, n_domains or 0))
    smoothed, own = _clustered_points(embedding, cells), Points(embedding.own(cells), _OWN_RIDGE)
    if n_domains is None:
        curves.append(_choose_number(smoothed, own, has_signal=programs.has_signal))
        n_domains = curves[-1].chosen
    learned = cluster(smoothed, own, n_domains, threads)
    bar.update()

    found, certainty = _label_all(embedding, own.classifier(one_hot(learned)), cells, learned)
    numbers = np.empty(found.max() + 1, dtype=np.int64)
    numbers[found] = labels = ordered_by_size(found, tissue.cell_order)
    model = embedding.to_model(own.classifier(one_hot(numbers[learned])), cells, numbers[learned], smoothed=False)
    scores = embedding.scores() if with_embedding else np.empty((0, count), dtype=np.float32)
    return Domains(labels, certainty, scores, curves, programs.loadings, programs.has_signal, model)


def _clustered_points(embedding: Embedding, cells: np.ndarray) -> Points:
    """The smoothed scores that vary. Where smoothing is light, the means around the cells join them, as in BANKSY."""
    scores = embedding.smoothed(cells)[:, : embedding.features.n_programs]
    is_used = scores.std(axis=0) >= _NEGLIGIBLE_SPREAD * scores.std(axis=0).max()
    parts = (scores, embedding.around(cells)) if 0 < embedding.smoothing < 1 else (scores,)
    values = np.hstack([np.ascontiguousarray(part[:, is_used]) for part in parts])
    return Points(values, _RIDGE_AFTER_ONE_STEP / max(embedding.smoothing, LIGHT_SMOOTHING))


def _label_all(
    embedding: Embedding, classifier: Classifier, cells: np.ndarray, learned: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Every cell's label and confidence. A domain that wins no vote keeps the `cells` that it was `learned` from."""
    tissue, parts = embedding.tissue, embedding.parts
    shared = {"classifier": classifier, "smoothing": embedding.smoothing, "threads": parts.threads}
    shares = parts.then(_vote, embedding.alignment.of_each_sample(), **shared)
    labels, certainty = tissue.assemble(shares.gather(_winners))
    labels = with_every_domain(labels, cells, learned)
    certainty[cells] = confidence(tissue.fetch(shares, np.take, cells, axis=0), labels[cells])
    return labels, certainty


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
