"""Labels for new samples, from a reference."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from stmn._compute import evenly_chosen, split_by_sample
from stmn._domains.clustering.mixture import SIZE_WEIGHT, Points, one_hot
from stmn._domains.model import confidence, mean_counts, votes
from stmn._domains.patterns.alignment import offset_from_reference
from stmn._domains.patterns.embedding import Embedding
from stmn._domains.patterns.spatial_signal import N_PATTERNS, find_patterns
from stmn._matrix.rows import LogScaling

if TYPE_CHECKING:
    from tqdm import tqdm

    from stmn._compute import Threads
    from stmn._domains.model import DomainModel
    from stmn._domains.spatial_expression import SampleExpression, SpatialExpression

_LEARNING_CELLS, _SAMPLE_LANDMARKS = 20_000, 600  # they bound the time
# Set by trial on the pairs of sections of docs/benchmarks/domains.md, and not derived.
_RIDGE = 0.05  # a twentieth of a pattern's noise from cell to cell
_LEAST_RESEMBLANCE = 0.3  # a correlation of the genes' log means, which is near 0 for unrelated tissues
_FAR_SHIFT, _DOUBTFUL_SPREADS = (
    3.0,
    (0.3, 0.45),
)  # sections of one tissue have spreads over 0.55, and tumours under 0.35
_FEWEST_GENES_TO_JUDGE = 20  # with fewer, that correlation's standard error is about as large as its limit


class Transfer(NamedTuple):
    """The labels of new cells, in the order of the input."""

    labels: np.ndarray
    confidence: np.ndarray
    is_novel: np.ndarray
    is_doubtful: np.ndarray
    """Whether the cell's whole sample is so unlike the reference that its labels are mostly guesses."""


def learn_labels(reference: SpatialExpression, labels: np.ndarray, threads: Threads) -> DomainModel:
    """Linear discriminants of smoothed pattern scores, for `labels` from 0 with none left out, or -1 for none."""
    is_in_labeled_sample = np.isin(reference.samples, np.unique(reference.samples[labels >= 0]))
    if not is_in_labeled_sample.all():
        reference, labels = reference.subset(is_in_labeled_sample, threads), labels[is_in_labeled_sample]
    patterns = find_patterns(reference, N_PATTERNS, threads)
    embedding = Embedding.of(reference, patterns, patterns.smoothing)
    labeled = reference.cell_order[labels[reference.cell_order] >= 0]
    cells = evenly_chosen([labeled[members] for members in split_by_sample(labels[labeled])], _LEARNING_CELLS)
    points = Points(embedding.smoothed(cells)[:, : embedding.features.n_patterns], _RIDGE)
    classifier = points.classifier(one_hot(labels[cells]), size_weight=SIZE_WEIGHT)
    return embedding.to_model(classifier, cells, labels[cells], smoothed=True)


def label_samples(model: DomainModel, tissue: SpatialExpression, bar: tqdm) -> Transfer:
    """Label each sample on its own, so that its labels do not depend on which others came with it."""
    parts, results = tissue.parts, []
    for found in parts.gather(_label, model=model, is_log_normalized=tissue.is_log_normalized, threads=parts.threads):
        results.append(found)
        bar.update(len(found.labels))
    return Transfer(*tissue.assemble(results))


def _label(sample: SampleExpression, *, model: DomainModel, is_log_normalized: bool, threads: Threads) -> Transfer:
    """Label one sample, which has the model's genes, from its expression and its neighbour graph alone."""
    resembles, cells = True, np.arange(len(sample.rows))
    if model.gene_totals is not None and is_log_normalized:
        totals = mean_counts(sample.take, cells)
        resembles = _resembles(totals, model.gene_totals)
        sample = _rescaled(sample, model.gene_totals.sum() / (totals.sum() or 1.0))

    count = model.features.n_patterns
    own = model.features.of(sample, threads)
    smoothed = sample.graph.smooth(own, model.smoothing, threads)
    offset = offset_from_reference(smoothed[evenly_chosen([cells], _SAMPLE_LANDMARKS)], model.landmarks, count)
    smoothed -= offset
    if model.classifies_smoothed:
        shares = votes(model.classifier, smoothed[:, :count], sample.graph, model.smoothing / 2, threads)
    else:
        shares = votes(model.classifier, (own - offset)[:, :count], sample.graph, model.smoothing, threads)
    labels = shares.argmax(axis=1)

    novelty = sample.graph.smooth(model.known.novelty(smoothed)[:, None], model.smoothing, threads)[:, 0]
    familiarity = resembles / (1 + novelty.astype(float) ** 4)
    trust = _trust(model, smoothed[:, :count], offset)
    return Transfer(
        labels, confidence(shares, labels) * familiarity * trust, familiarity < 0.5, np.full(len(labels), trust < 1)
    )


def _trust(model: DomainModel, scores: np.ndarray, offset: np.ndarray) -> float:
    """1, unless the sample had to be moved far and the reference's patterns hardly vary in it, as in another tumour.

    Either alone is harmless: a batch is moved far, and a piece of one layer hardly varies.
    """
    shift = np.sum((offset @ model.known.whitening) ** 2) / model.known.quantiles[0]
    spread = scores.var(axis=0).sum() / max(model.landmarks[:, : scores.shape[1]].var(axis=0).sum(), 1e-12)
    return float(np.clip(spread, *_DOUBTFUL_SPREADS)) if shift > _FAR_SHIFT and spread < _DOUBTFUL_SPREADS[1] else 1.0


def _resembles(totals: np.ndarray, reference: np.ndarray) -> bool:
    """Whether the same genes are abundant in both. If not, alignment would pass another tissue off as a batch."""
    if not totals.any():
        return False
    profiles = np.log1p(np.array([totals / totals.mean(), reference / reference.mean()]))
    if len(totals) < _FEWEST_GENES_TO_JUDGE or profiles[1].std() < 0.1:
        return True
    return bool(profiles[0].std() > 0 and np.corrcoef(profiles)[0, 1] > _LEAST_RESEMBLANCE)


def _rescaled(sample: SampleExpression, factor: float) -> SampleExpression:
    """The sample as if its counts had been normalised to `factor` times the total. Patterns are not scale-free."""
    expression = sample.expression
    scaling = expression.scaling or LogScaling(1.0, np.broadcast_to(1.0, expression.matrix.shape[0]))
    scaling = replace(scaling, factors=factor * scaling.factors)
    return replace(sample, expression=replace(expression, scaling=scaling))
