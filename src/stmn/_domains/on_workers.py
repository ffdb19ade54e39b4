"""The default domains for sections that workers hold. Only the cells that something is learned from are fetched.

The steps are those of `domains_by_programs`, and so are the results.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import sparse

from stmn._compute import Threads, begin_stage, split_by_sample
from stmn._domains.by_programs import LearningScores, learn_domains, learning_cells, numbered_by_size
from stmn._domains.clustering.mixture import one_hot
from stmn._domains.labels import evenly_chosen, with_every_domain
from stmn._domains.model import DomainModel, Features, confidence, votes
from stmn._domains.programs.alignment import Alignment
from stmn._domains.programs.embedding import DEPTH_CELLS, N_LANDMARKS, Embedding
from stmn._domains.programs.spatial_signal import N_PROGRAMS, n_learning_cells, programs_of_cells
from stmn._domains.spatial_expression import SpatialExpression, patch_centers
from stmn._domains.transfer.novelty import KnownTissue
from stmn._domains.types import Domains
from stmn._geometry.graph import NeighborGraph
from stmn._matrix.worker_rows import stack_rows

if TYPE_CHECKING:
    from collections.abc import Callable, Iterator

    from tqdm import tqdm

    from stmn._compute.per_sample import WorkerSamples
    from stmn._domains.clustering.mixture import Classifier
    from stmn._matrix import Rows
    from stmn._matrix.worker_rows import WorkerRows

_ONE_THREAD = Threads(1)


@dataclass(frozen=True)
class ClusterExpression:
    """A `SpatialExpression` whose sections are on workers, and are still without their neighbours."""

    expression: WorkerRows
    coordinates: np.ndarray
    samples: np.ndarray
    cell_order: np.ndarray
    is_log_normalized: bool
    covariates: tuple[np.ndarray, np.ndarray] | None

    @cached_property
    def orders(self) -> list[np.ndarray]:
        """The part of `cell_order` of each sample."""
        return split_by_sample(self.samples, self.cell_order)

    def sections(self) -> WorkerSamples[SpatialExpression]:
        """Have the workers find each section's neighbours."""
        cells, covariates = self.expression.cells, self.covariates
        return self.expression.sections.then(
            _with_neighbors,
            (self.coordinates[own] for own in cells),
            map(np.searchsorted, cells, self.orders),
            (covariates and (covariates[0][own], covariates[1]) for own in cells),
        )

    def within_sections(self, cells: np.ndarray) -> Iterator[np.ndarray]:
        """Cells that come sample by sample, as each section's own row numbers."""
        ends = np.searchsorted(self.samples[cells], np.arange(1, len(self.orders)))
        return map(np.searchsorted, self.expression.cells, np.split(cells, ends))

    def fetch(self, sections: WorkerSamples, function: Callable[..., Any], cells: np.ndarray) -> list[Any]:
        """`function(section, its part of cells)` for each section."""
        return list(sections.gather(function, self.within_sections(cells)))


class _Embedded(NamedTuple):
    section: SpatialExpression
    embedding: Embedding


def domains_on_cluster(
    tissue: ClusterExpression,
    *,
    n_domains: int | None,
    n_components: int | None,
    smoothing: float | None,
    groups: np.ndarray | None,
    with_embedding: bool,
    threads: Threads,
    bar: tqdm,
) -> Domains:
    """Without `with_embedding`, the embedding stays on the workers, and the result's has no rows."""
    begin_stage(bar, "Domains", 4)
    sections, n_cells = tissue.sections(), len(tissue.samples)
    patches = _fetch_patches(tissue, sections)
    programs = programs_of_cells(patches, patches.cell_order, n_components or N_PROGRAMS, threads)
    del patches
    bar.update()

    smoothing, count = programs.smoothing if smoothing is None else smoothing, len(programs.eigenvalues)
    features = Features(programs.center, np.hstack([programs.weights, programs.projections]), count)
    unaligned = sections.then(_embed, features=features, smoothing=smoothing)
    landmarks = evenly_chosen(tissue.orders, N_LANDMARKS)
    of_landmarks = np.concatenate(tissue.fetch(unaligned, _smoothed, landmarks))
    alignment = Alignment.learn(
        of_landmarks, tissue.samples[landmarks], None if groups is None else groups[landmarks], count
    )
    embedded = unaligned.then(_align, range(len(sections)), alignment=alignment)
    features = replace(features, weights=features.weights.copy())
    alignment.apply(of_landmarks, tissue.samples[landmarks])
    alignment.apply_to_weights(features.weights)
    bar.update()

    cells = learning_cells(tissue.orders, n_domains)
    scores = LearningScores(*map(np.concatenate, zip(*tissue.fetch(embedded, _learning_scores, cells), strict=True)))
    own, learned, curves = learn_domains(scores, programs, smoothing, n_domains, threads)
    bar.update()

    found, certainty, shares = np.empty(n_cells, dtype=np.int64), np.empty(n_cells, dtype=np.float32), []
    voted = embedded.gather(_vote, tissue.within_sections(cells), classifier=own.classifier(one_hot(learned)))
    for rows, (own_labels, own_confidence, own_shares) in zip(tissue.expression.cells, voted, strict=True):
        found[rows], certainty[rows] = own_labels, own_confidence
        shares.append(own_shares)
    found = with_every_domain(found, cells, learned)
    certainty[cells] = confidence(np.concatenate(shares), found[cells])
    labels, learned = numbered_by_size(found, learned, tissue.cell_order)

    embedding = np.empty((n_cells if with_embedding else 0, count), dtype=np.float32)
    if with_embedding:
        for rows, own_scores in zip(tissue.expression.cells, embedded.gather(_scores), strict=True):
            embedding[rows] = own_scores
    model = DomainModel(
        features=features,
        smoothing=smoothing,
        classifier=own.classifier(one_hot(learned)),
        classifies_smoothed=False,
        landmarks=of_landmarks,
        known=KnownTissue.learn(np.concatenate(tissue.fetch(embedded, _smoothed, cells)), learned),
        gene_totals=_mean_counts(tissue, sections) if tissue.is_log_normalized else None,
    )
    return Domains(labels, certainty, embedding, curves, programs.loadings, programs.has_signal, model)


def _fetch_patches(tissue: ClusterExpression, sections: WorkerSamples[SpatialExpression]) -> SpatialExpression:
    """The cells of `SpatialExpression.patches`, as a tissue of their own."""
    n_pairs, n_wanted = sum(sections.gather(_count_pairs)), n_learning_cells(tissue.expression.shape[1])
    parts = tissue.fetch(sections, _patches, patch_centers(tissue.orders, n_wanted, n_pairs))
    samples = np.repeat(np.arange(len(parts)), [len(part.samples) for part in parts])
    graph = sparse.csr_array(sparse.block_diag([part.graph.squared_distances for part in parts], format="csr"))
    covariates = tissue.covariates and (np.concatenate([part.covariates[0] for part in parts]), tissue.covariates[1])
    expression = stack_rows([part.expression for part in parts])
    return SpatialExpression(expression, samples, np.arange(len(samples)), NeighborGraph(graph), covariates=covariates)


def _mean_counts(tissue: ClusterExpression, sections: WorkerSamples[SpatialExpression]) -> np.ndarray:
    values = tissue.fetch(sections, _expression, evenly_chosen([tissue.cell_order], DEPTH_CELLS))
    return np.expm1(np.concatenate(values)).mean(axis=0)


def _with_neighbors(
    expression: Rows, positions: np.ndarray, order: np.ndarray, covariates: tuple[np.ndarray, np.ndarray] | None
) -> SpatialExpression:
    section = SpatialExpression.from_positions(
        expression, positions, np.zeros_like(order), _ONE_THREAD, is_log_normalized=False
    )
    return replace(section, cell_order=order, covariates=covariates)


def _count_pairs(section: SpatialExpression) -> int:
    return section.graph.squared_distances.nnz


def _patches(section: SpatialExpression, centers: np.ndarray) -> SpatialExpression:
    cells = section.around(centers)
    return replace(section.section(cells), expression=section.expression.detach(cells))


def _expression(section: SpatialExpression, cells: np.ndarray) -> np.ndarray:
    return section.expression.take(cells)


def _embed(section: SpatialExpression, *, features: Features, smoothing: float) -> _Embedded:
    own = features.of(section, _ONE_THREAD)
    smoothed = section.graph.smooth(own, smoothing, _ONE_THREAD)
    return _Embedded(section, Embedding(features, smoothing, own[:, : features.n_programs].copy(), smoothed))


def _align(part: _Embedded, sample: int, *, alignment: Alignment) -> _Embedded:
    own, smoothed = part.embedding.own.copy(), part.embedding.smoothed.copy()  # a task may be run again
    for scores in (own, smoothed):
        alignment.apply(scores, sample)
    return _Embedded(part.section, replace(part.embedding, own=own, smoothed=smoothed))


def _smoothed(part: _Embedded, cells: np.ndarray) -> np.ndarray:
    return part.embedding.smoothed[cells]


def _scores(part: _Embedded) -> np.ndarray:
    return part.embedding.scores


def _learning_scores(part: _Embedded, cells: np.ndarray) -> LearningScores:
    return LearningScores.of_cells(part.section, part.embedding, cells, _ONE_THREAD)


def _vote(part: _Embedded, cells: np.ndarray, *, classifier: Classifier) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell's label and confidence, and the shares of the vote at `cells`."""
    shares = votes(classifier, part.embedding.own, part.section.graph, part.embedding.smoothing, _ONE_THREAD)
    labels = shares.argmax(axis=1)
    return labels, confidence(shares, labels), shares[cells]
