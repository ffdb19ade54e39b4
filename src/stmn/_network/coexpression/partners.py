"""Each gene's strongest partners: screened with the factor model, then measured and tested pair by pair."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr

from stmn._compute import begin_stage, compiled, slices
from stmn._network.coexpression.pair_tests import measure_pairs, row_products
from stmn._network.coexpression.types import Partners
from stmn._stats.residuals import inverse_root
from stmn._stats.significance import q_values

if TYPE_CHECKING:
    from tqdm import tqdm

    from stmn._compute import Threads
    from stmn._network.coexpression.null import GeneSummaries
    from stmn._stats.components import Factors
    from stmn._stats.residuals import Residuals

_SPARE_CANDIDATES = 10
_DIRECT_VARIANCE = 0.05  # the prior sum of a gene's squared correlations beyond the factors
_LEAST_SCALE = 0.3  # the chance correlations of rarer genes would crowd out the other candidates
_SCREEN_VALUES = 1 << 22


def find_partners(
    residuals: Residuals,
    genes: GeneSummaries,
    factors: Factors,
    n_partners: int,
    rng: np.random.Generator,
    threads: Threads,
    bar: tqdm,
) -> Partners:
    """The partners of the genes that vary, as positions among those genes."""
    kept = np.flatnonzero(genes.squares.any(axis=0))
    n_genes, least_variance = len(kept), 1 / max(residuals.degrees_of_freedom, 1)
    prior_variance = _DIRECT_VARIANCE / n_genes
    roots = factors.partial_roots[kept].astype(np.float32)
    direct_weight = prior_variance / (prior_variance + least_variance)
    candidates = _screen(roots, factors, kept, direct_weight, n_partners, threads, bar)

    own = np.arange(n_genes)[:, None]
    codes, where = np.unique(np.minimum(own, candidates) * n_genes + np.maximum(own, candidates), return_inverse=True)
    (first, second), where = np.divmod(codes, n_genes), where.reshape(candidates.shape)
    tests = measure_pairs(residuals, genes, kept[[first, second]], rng, threads, bar)
    # The posterior mean of a pair's own correlation, under a normal prior
    direct = tests.excesses * prior_variance / (prior_variance + np.maximum(tests.variances, least_variance))
    scores = row_products(roots, roots, first, second) + direct
    p_values = ndtr(-tests.excesses * inverse_root(tests.variances))
    adjusted = q_values(p_values, n_tests=n_genes * (n_genes - 1) // 2)

    order = np.argsort(-scores[where], axis=1, kind="stable")[:, :n_partners]
    best = np.take_along_axis(where, order, axis=1)
    return Partners(
        np.take_along_axis(candidates, order, axis=1).astype(np.int32),
        scores[best].astype(np.float32),
        tests.correlations[best].astype(np.float32),
        p_values[best].astype(np.float32),
        adjusted[best],
    )


def _screen(
    roots: np.ndarray, factors: Factors, kept: np.ndarray, direct_weight: float, count: int, threads: Threads, bar: tqdm
) -> np.ndarray:
    """Genes × candidates, by the score that a pair would have if the eigenpairs at hand gave its correlation."""
    n_genes = len(roots)
    count = min(count + _SPARE_CANDIDATES, n_genes - 1)
    sketch = (
        factors.vectors[kept]
        * np.sqrt(direct_weight * factors.eigenvalues)
        / np.maximum(factors.scales[kept, None], _LEAST_SCALE)
    )
    points = np.hstack([roots, sketch], dtype=np.float32)

    def best_of(genes: slice) -> np.ndarray:
        scores = points[genes] @ points.T
        np.fill_diagonal(scores[:, genes], -np.inf)
        return _largest_in_rows(scores, count)

    found = []
    begin_stage(bar, "Screening pairs", n_genes, share=0.4)
    for block in threads.map(best_of, slices(n_genes, int(np.clip(_SCREEN_VALUES // n_genes, 64, 256)))):
        found.append(block)
        bar.update(len(block))
    return np.vstack(found)


@compiled
def _largest_in_rows(values: np.ndarray, count: int) -> np.ndarray:
    """The columns of each row's largest values, by insertion into a sorted list: few values need a place in it."""
    columns, largest = np.zeros((len(values), count), dtype=np.int64), np.empty(count, dtype=values.dtype)
    for row in range(len(values)):
        largest[:] = -np.inf
        for column in range(values.shape[1]):
            value, place = values[row, column], count - 1
            if value > largest[place]:
                while place > 0 and value > largest[place - 1]:
                    largest[place], columns[row, place] = largest[place - 1], columns[row, place - 1]
                    place -= 1
                largest[place], columns[row, place] = value, column
    return columns
