"""The stages from one tissue, or the cells of one type, to its programs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from stmn._compute import in_cell_order, split_by_sample
from stmn._matrix.by_sample import rows_by_sample
from stmn._notes import Refusal
from stmn._programs.candidates import FEWEST_GENES, Candidate, find_candidates, gene_weights
from stmn._programs.evidence import PairLayout, ties_to_total, weigh_evidence
from stmn._programs.pair_sums import PairSums, pair_sums
from stmn._programs.scores import effective_cells, reliabilities, score_section
from stmn._programs.sections import FEWEST_SECTION_CELLS, Cells, GeneSums, Section, scatter, sum_genes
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
TOO_FEW_GENES = f"under {FEWEST_GENES} of its genes are seen in {FEWEST_DETECTIONS} cells and vary"
_MOST_ALIKE = 0.75  # the cosine between two programs' weights, beyond which they are one
_FEWEST_CARRYING_CELLS, _FEWEST_SUPPORTING_CELLS = 9, 2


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
        """The distinct programs among these genes with a p-value below 1, surest first.

        If nothing can be tested, the message of a `Refusal` is the reason.
        """
        if len(genes) < FEWEST_GENES:
            raise Refusal(TOO_FEW_GENES)
        threads, sums = self._rows.threads, GeneSums(*(values[genes] for values in self.sums))
        sections = self._rows.then(Section.of, self._cells, genes=genes, threads=threads)
        products, n_cells = reduce(_add, sections.gather(scatter, threads=threads))
        scales = inverse_root(products.diagonal())
        correlations = products * scales * scales[:, None]
        if np.count_nonzero(scales) < FEWEST_GENES:
            raise Refusal(TOO_FEW_GENES if n_cells else f"no replicate has {FEWEST_SECTION_CELLS} cells in one sample")
        if not (candidates := find_candidates(correlations, n_cells)):
            return []

        layout = PairLayout.of(candidates, sums.detections * (scales > 0))
        parts = list(sections.gather(_replicates))
        by_replicate = _by_replicate(parts, sections.gather(pair_sums, pairs=layout.pairs, threads=threads))
        ties = ties_to_total(correlations, sums.sensitivities * scales)
        evidence = weigh_evidence(layout, [PairSums(*own) for own in by_replicate.values()], sums, ties)
        kept = _distinct(candidates, evidence.log_p_values, evidence.gene_q_values, correlations)
        if not kept:
            return []

        weights = np.column_stack([own for _, _, own in kept])
        slopes = weights * scales[:, None]
        found = list(sections.gather(score_section, slopes=slopes.astype(np.float32), threads=threads))
        scores = in_cell_order((own.scores for own in found), self._samples)
        spreads = scores.std(axis=0, dtype=np.float64)
        scores = ((scores - scores.mean(axis=0, dtype=np.float64)) / spreads).astype(np.float32)
        squares, lagged, with_depth, raw_squares, depth_squares = np.sum([own.moments for own in found], axis=0)
        carrying = np.array([own[0] for own in _by_replicate(parts, (own.carrying for own in found)).values()])
        shares = np.clip(lagged / squares / reliabilities(weights, correlations), 0, 1)

        programs = []
        for column, (place, held, _) in enumerate(kept):
            if effective_cells(carrying[:, :, column].sum(axis=0)) < _FEWEST_CARRYING_CELLS:
                continue
            is_carried = effective_cells(carrying[:, :, column].T) >= _FEWEST_SUPPORTING_CELLS
            support = np.full(self._n_replicates + 1, np.nan)  # the last is for the cells of no replicate
            support[list(by_replicate)] = np.maximum(evidence.support[place], ~is_carried)
            members = candidates[place].genes[held]
            programs.append(
                Program(
                    genes=genes[members],
                    weights=weights[members, column],
                    gene_q_values=evidence.gene_q_values[place, held],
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
    candidates: list[Candidate], log_p_values: np.ndarray, gene_q_values: np.ndarray, correlations: np.ndarray
) -> list[tuple[int, np.ndarray, np.ndarray]]:
    """Surest first: the candidate's place; the places of its genes that hold, strongest first; every gene's weight."""
    kept: list[tuple[int, np.ndarray, np.ndarray]] = []
    for place in np.argsort(log_p_values, kind="stable")[: np.count_nonzero(log_p_values < 0)]:
        genes, loadings, _ = candidates[place]
        held, weights = np.flatnonzero(gene_q_values[place] <= FDR), np.zeros(len(correlations))
        if len(held) >= FEWEST_GENES:
            weights[genes[held]] = gene_weights(genes[held], loadings[held], correlations)
            if not any(_repeats(weights, other) for _, _, other in kept):
                kept.append((place, held[np.argsort(-weights[genes[held]], kind="stable")], weights))
    return kept


def _repeats(weights: np.ndarray, stronger: np.ndarray) -> bool:
    """Whether a program is much like a stronger one, or has no gene that this one lacks."""
    return bool(weights @ stronger >= _MOST_ALIKE or stronger[weights > 0].all())
