"""Labels for new sections, from a reference."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from stmn._compute import split_by_sample
from stmn._domains.clustering.mixture import SIZE_WEIGHT, Points, one_hot
from stmn._domains.labels import evenly_chosen
from stmn._domains.model import confidence, votes
from stmn._domains.programs.alignment import offset_from_reference
from stmn._domains.programs.embedding import embed, mean_counts
from stmn._domains.programs.spatial_signal import N_PROGRAMS, find_programs
from stmn._matrix.rows import LogScaling

if TYPE_CHECKING:
    from tqdm import tqdm

    from stmn._compute import Threads
    from stmn._domains.model import DomainModel
    from stmn._domains.spatial_expression import SpatialExpression

_LEARNING_CELLS = 20_000
_SECTION_LANDMARKS = 600
_RIDGE = 0.05
_LEAST_RESEMBLANCE, _FEWEST_GENES_TO_JUDGE = 0.3, 20


@dataclass(frozen=True)
class Transfer:
    """The labels of new cells, in the order of the input."""

    labels: np.ndarray
    confidence: np.ndarray
    is_novel: np.ndarray


def learn_labels(reference: SpatialExpression, labels: np.ndarray, threads: Threads) -> DomainModel:
    """Linear discriminants of smoothed program scores, for `labels` from 0 with none left out, or -1 for none."""
    is_in_labeled_sample = np.isin(reference.samples, np.unique(reference.samples[labels >= 0]))
    if not is_in_labeled_sample.all():
        reference, labels = reference.subset(is_in_labeled_sample), labels[is_in_labeled_sample]
    programs = find_programs(reference, N_PROGRAMS, threads)
    embedding = embed(reference, programs, programs.smoothing, threads)
    labeled = reference.cell_order[labels[reference.cell_order] >= 0]
    cells = evenly_chosen([labeled[members] for members in split_by_sample(labels[labeled])], _LEARNING_CELLS)
    classifier = Points(embedding.scores[cells], _RIDGE).classifier(one_hot(labels[cells]), size_weight=SIZE_WEIGHT)
    return embedding.to_model(reference, classifier, cells, labels[cells], smoothed=True)


def label_sections(model: DomainModel, tissue: SpatialExpression, threads: Threads, bar: tqdm) -> Transfer:
    """Label each section on its own, so that its labels do not depend on which others came with it."""
    n_cells = len(tissue.samples)
    result = Transfer(np.empty(n_cells, dtype=np.int64), np.empty(n_cells), np.empty(n_cells, dtype=bool))
    for cells in tissue.orders:
        found = label_section(model, tissue.section(cells), threads)
        for name, values in vars(found).items():
            getattr(result, name)[cells] = values
        bar.update(len(cells))
    return result


def label_section(model: DomainModel, section: SpatialExpression, threads: Threads) -> Transfer:
    """Label one section, which has the model's genes, from its expression and its neighbour graph alone."""
    resembles = True
    if model.gene_totals is not None and section.is_log_normalized:
        totals = mean_counts(section, section.cell_order)
        resembles = _resembles(totals, model.gene_totals)
        section = _rescaled(section, model.gene_totals.sum() / (totals.sum() or 1.0))

    count = model.features.n_programs
    own = model.features.of(section, threads)
    smoothed = section.graph.smooth(own, model.smoothing, threads)
    offset = offset_from_reference(smoothed[evenly_chosen(section.orders, _SECTION_LANDMARKS)], model.landmarks, count)
    smoothed -= offset
    if model.classifies_smoothed:
        shares = votes(model.classifier, smoothed[:, :count], section.graph, model.smoothing / 2, threads)
    else:
        shares = votes(model.classifier, (own - offset)[:, :count], section.graph, model.smoothing, threads)
    labels = shares.argmax(axis=1)

    novelty = section.graph.smooth(model.known.novelty(smoothed)[:, None], model.smoothing, threads)[:, 0]
    familiarity = resembles / (1 + novelty.astype(float) ** 4)
    return Transfer(labels, confidence(shares, labels) * familiarity, familiarity < 0.5)


def _resembles(totals: np.ndarray, reference: np.ndarray) -> bool:
    """Whether the same genes are abundant in both. If not, alignment would pass another tissue off as a batch."""
    if not totals.any():
        return False
    profiles = np.log1p(np.array([totals / totals.mean(), reference / reference.mean()]))
    if len(totals) < _FEWEST_GENES_TO_JUDGE or profiles[1].std() < 0.1:
        return True
    return bool(profiles[0].std() > 0 and np.corrcoef(profiles)[0, 1] > _LEAST_RESEMBLANCE)


def _rescaled(section: SpatialExpression, factor: float) -> SpatialExpression:
    """The section as if its counts had been normalised to `factor` times the total. Programs are not scale-free."""
    expression = section.expression
    scaling = expression.scaling or LogScaling(1.0, np.broadcast_to(1.0, expression.matrix.shape[0]))
    scaling = replace(scaling, factors=factor * scaling.factors)
    return replace(section, expression=replace(expression, scaling=scaling))
