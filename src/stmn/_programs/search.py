"""The stages from one tissue, or the cells of one type, to its programs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from stmn._compute import in_cell_order, split_by_sample
from stmn._geometry.kdtree import nearest_neighbors
from stmn._matrix.by_sample import rows_by_sample
from stmn._programs.candidates import FEWEST_GENES, Candidate, find_candidates
from stmn._programs.evidence import PairLayout, ties_to_total, weigh_evidence
from stmn._programs.sections import Cells, GeneSums, Section, nuisance_terms, scatter, sum_genes
from stmn._programs.whitening import WhitenedSums, whitened_sums
from stmn._stats.residuals import inverse_root
from stmn._stats.significance import q_values

if TYPE_CHECKING:
    from collections.abc import Iterable

    from stmn._compute import Threads
    from stmn._model.types import Tissue

FDR = 0.05
"""Of programs, of their genes, and of their support."""
MOST_TESTED_GENES = 2000
FEWEST_DETECTIONS = 20
_MOST_ALIKE = 0.6  # the cosine between two programs' weights, beyond which they are one
_FEWEST_CARRYING_CELLS, _FEWEST_SUPPORTING_CELLS = 9, 2
_N_SMOOTHING_NEIGHBORS = 6


@dataclass(frozen=True)
class Program:
    """Its genes are positions in the tissue's, strongest first."""

    genes: np.ndarray
    weights: np.ndarray
    """Positive, with squares that sum to 1."""
    gene_q_values: np.ndarray
    p_value: float
    """Among all sets of the tested genes."""
    support: np.ndarray
    """A q-value for each replicate, or NaN where it could not be tested."""
    spatial_share: float
    depth_correlation: float
    """Of the score with log depth within the sections, before depth is taken out."""
    score_weights: np.ndarray
    """How far the score moves with each gene's value."""
    scores: np.ndarray


class Search:
    """One tissue, after a first look at every gene."""

    def __init__(self, tissue: Tissue, replicates: np.ndarray, n_replicates: int, threads: Threads) -> None:
        """`replicates` are from 0, with -1 for a cell that belongs to none."""
        self._samples, self._n_replicates, sizes = tissue.samples, n_replicates, tissue.size_factors
        self._cells = [
            Cells(
                tissue.coordinates[own], replicates[own], tissue.covariates[own], None if sizes is None else sizes[own]
            )
            for own in split_by_sample(tissue.samples)
        ]
        self._rows = rows = rows_by_sample(tissue.expression, tissue.samples, threads)
        kinds = {"is_logged": tissue.values != "as_is", "has_counts": tissue.has_counts}
        self.sums = GeneSums(*reduce(np.add, rows.gather(sum_genes, self._cells, threads=rows.threads, **kinds)))

    def choose_genes(self, name_order: np.ndarray) -> np.ndarray:
        """Those that vary most beyond counting noise. They come in `name_order`, so their order does not matter."""
        sums = self.sums
        genes = name_order[((sums.detections >= FEWEST_DETECTIONS) & (sums.squares > 0))[name_order]]
        return genes[np.sort(np.argsort(sums.noise[genes] - sums.squares[genes], kind="stable")[:MOST_TESTED_GENES])]

    def find_programs(self, genes: np.ndarray) -> list[Program]:
        """The distinct programs among these genes with a p-value below 1, surest first."""
        threads, sums = self._rows.threads, GeneSums(*(values[genes] for values in self.sums))
        sections = self._rows.then(Section.of, self._cells, genes=genes, threads=threads)
        products, n_cells = reduce(_add, sections.gather(scatter, threads=threads))
        scales = inverse_root(products.diagonal())
        correlations = products * scales * scales[:, None]
        if np.count_nonzero(scales) < FEWEST_GENES or not (candidates := find_candidates(correlations, n_cells)):
            return []

        layout = PairLayout.of(candidates, sums.detections * (scales > 0))
        parts = list(sections.gather(_replicates))
        whitened = _by_replicate(parts, sections.gather(whitened_sums, pairs=layout.pairs, threads=threads))
        ties = ties_to_total(correlations, sums.sensitivities * scales)
        evidence = weigh_evidence(layout, [WhitenedSums(*own) for own in whitened.values()], sums, ties)
        kept = _distinct(candidates, evidence.log_p_values, evidence.gene_q_values, len(genes))
        if not kept:
            return []

        weights = np.column_stack([own for _, _, own in kept])
        slopes = weights * scales[:, None]
        found = list(sections.gather(_score_section, slopes=slopes.astype(np.float32), threads=threads))
        scores = in_cell_order((own.scores for own in found), self._samples)
        spreads = scores.std(axis=0, dtype=np.float64)
        scores = ((scores - scores.mean(axis=0, dtype=np.float64)) / spreads).astype(np.float32)
        squares, lagged, with_depth, raw_squares, depth_squares = np.sum([own.moments for own in found], axis=0)
        carrying = np.array([own[0] for own in _by_replicate(parts, (own.carrying for own in found)).values()])
        shares = np.clip(lagged / squares / _reliabilities(weights, correlations), 0, 1)

        programs = []
        for column, (place, is_member, _) in enumerate(kept):
            if _effective_cells(carrying[:, :, column].sum(axis=0)) < _FEWEST_CARRYING_CELLS:
                continue
            is_carried = _effective_cells(carrying[:, :, column].T) >= _FEWEST_SUPPORTING_CELLS
            support = np.full(self._n_replicates + 1, np.nan)  # the last is for the cells of no replicate
            support[list(whitened)] = np.maximum(evidence.support[place], ~is_carried)
            members = candidates[place].genes[is_member]
            programs.append(
                Program(
                    genes=genes[members],
                    weights=weights[members, column],
                    gene_q_values=evidence.gene_q_values[place, : len(is_member)][is_member],
                    p_value=float(np.exp(evidence.log_p_values[place])),
                    support=q_values(support[:-1]),
                    spatial_share=float(shares[column]),
                    depth_correlation=float((with_depth * inverse_root(raw_squares * depth_squares))[column]),
                    score_weights=slopes[members, column] / spreads[column],
                    scores=scores[:, column],
                )
            )
        return programs


def _add(one: tuple, other: tuple) -> tuple:
    return tuple(a + b for a, b in zip(one, other, strict=True))


def _replicates(section: Section) -> np.ndarray:
    return section.replicates


def _by_replicate(parts: list[np.ndarray], by_section: Iterable[list]) -> dict[int, tuple]:
    """Add up tuples of sums, one for each part of each section, whose replicates are `parts`."""
    totals: dict[int, tuple] = {}
    for replicates, section_sums in zip(parts, by_section, strict=True):
        for replicate, sums in zip(replicates.tolist(), section_sums, strict=True):
            totals[replicate] = _add(totals[replicate], sums) if replicate in totals else sums
    return totals


def _distinct(
    candidates: list[Candidate], log_p_values: np.ndarray, gene_q_values: np.ndarray, n_genes: int
) -> list[tuple[int, np.ndarray, np.ndarray]]:
    """Surest first: the candidate's place, which of its genes hold, and its weight for every gene."""
    kept: list[tuple[int, np.ndarray, np.ndarray]] = []
    for place in np.argsort(log_p_values, kind="stable")[: np.count_nonzero(log_p_values < 0)]:
        genes, loadings = candidates[place]
        is_member, weights = gene_q_values[place, : len(genes)] <= FDR, np.zeros(n_genes)
        if is_member.sum() >= FEWEST_GENES:
            weights[genes[is_member]] = loadings[is_member] / np.linalg.norm(loadings[is_member])
            if all(weights @ other < _MOST_ALIKE for _, _, other in kept):
                kept.append((place, is_member, weights))
    return kept


class _SectionScores(NamedTuple):
    scores: np.ndarray
    """Cells × programs: the residuals, plus the mean of the cell's replicate in the section."""
    moments: np.ndarray
    """5 × programs, weighted: the sums of the squared residuals and of their products with the neighbours' mean; then
    the three sums of the correlation between the plain score and log depth."""
    carrying: list[tuple[np.ndarray]]
    """For each part, 2 × programs: the sums of each cell's products of different genes, and of their squares."""


def _score_section(section: Section, *, slopes: np.ndarray, threads: Threads) -> _SectionScores:
    cells, moments = section.cells, np.zeros((5, slopes.shape[1]))
    scores, terms, weights = section.expression.times(slopes, threads.map), nuisance_terms(cells), cells.weights
    for ordering in section.orderings:
        own = ordering.sample.cells
        roots = np.sqrt(weights[own])[:, None]
        centered, design = (values[own] - weights[own] @ values[own] / weights[own].sum() for values in (scores, terms))
        norms = inverse_root(np.sum((roots * design) ** 2, axis=0) * (np.ptp(terms[own], axis=0) > 0))
        fitted = design * norms @ np.linalg.lstsq(roots * design * norms, roots * centered, rcond=1e-7)[0]
        scores[own] -= fitted
        residuals = (roots * (centered - fitted)).astype(np.float32)
        nearest = nearest_neighbors(ordering.sample.points, _N_SMOOTHING_NEIGHBORS, threads)[0]
        means = reduce(np.add, (residuals[column] for column in nearest.T)) / _N_SMOOTHING_NEIGHBORS
        moments[:2] += np.sum(residuals**2, axis=0, dtype=float), np.sum(residuals * means, axis=0, dtype=float)
        if cells.size_factors is not None:
            depths = np.log(cells.size_factors[own])
            depths -= weights[own] @ depths / weights[own].sum()
            moments[2:4] += weights[own] * depths @ centered, weights[own] @ centered**2
            moments[4] += weights[own] @ depths**2
    return _SectionScores(scores, moments, _carrying_sums(section, slopes, threads))


def _carrying_sums(section: Section, slopes: np.ndarray, threads: Threads) -> list[tuple[np.ndarray]]:
    def of_block(_: np.ndarray, values: np.ndarray) -> np.ndarray:
        products = ((values @ slopes) ** 2 - values**2 @ slopes**2).astype(np.float64)
        return np.array([products.sum(axis=0), np.sum(products**2, axis=0)])

    sums = np.zeros((len(section.orderings), 2, slopes.shape[1]))
    for part, _, block_sums in section.residuals.map_blocks(of_block, threads):
        sums[part] += block_sums
    return [(own,) for own in sums]


def _effective_cells(sums: np.ndarray) -> np.ndarray:
    """How many equal cells would give these sums. One doublet has many genes high together, and is no program."""
    return (np.maximum(sums[0], 0) * inverse_root(np.asarray(sums[1]))) ** 2


def _reliabilities(weights: np.ndarray, correlations: np.ndarray) -> np.ndarray:
    """The share of each score's variance that its genes have in common, as in Cronbach's alpha."""
    variances = np.einsum("gp,gp->p", weights, correlations @ weights)
    return np.maximum((1 - 1 / variances) / (1 - np.sum(weights**4, axis=0)), 1e-3)
