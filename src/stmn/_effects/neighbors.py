"""How each gene of a cell type changes with the share of each other type among a cell's neighbours.

Both sides are whitened by the type's own cell covariance, and lose what depth and spill-over explain. Three things keep
regions from passing for neighbours. Only cells of one small patch of tissue are compared with each other. Errors are
summed over patches. And at least half of the evidence must be left once the type's own regions are taken out: taking
them out altogether would remove real effects too, since cells that respond to a neighbour form a region.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from stmn._effects.slopes import CELLS_PER_TERM, Patches, Regression, Responses, Slopes
from stmn._matrix.sums import group_sums
from stmn._stats.residuals import orthonormal, project_out
from stmn._stats.significance import two_sided_p

if TYPE_CHECKING:
    from scipy import sparse

    from stmn._compute import Threads
    from stmn._effects.slopes import Cells
    from stmn._matrix import Rows
    from stmn._stats.replicates import Tests

_HALF_OF_NEIGHBORS = np.sqrt(0.5)
"""Where an effect is reported. Exposure is the root of the share, as the first neighbour counts most."""
FEWEST_EXPOSED_CELLS = 20
# Chosen on the three tissues of docs/benchmarks/neighbor_effects.md, with their neighbourhoods moved.
_COMPARED_PATCHES, _LEAST_SHARE_LEFT = 4, 0.5


def neighbor_slopes(
    genes: Rows, cells: Cells, whitening: sparse.csr_matrix, regions: np.ndarray, threads: Threads
) -> Slopes:
    """The slopes in one sample, where the exposures are the types' shares of the neighbours.

    The first half of the rows are those of the types, and the second half the same with the `regions` taken out.
    """
    n_cells, n_types = cells.exposures.shape
    slopes = Slopes.unknown(2 * n_types, genes.shape[1] + cells.scores.shape[1])
    is_seen = np.count_nonzero(cells.exposures, axis=0) >= FEWEST_EXPOSED_CELLS
    if not is_seen.any():
        return slopes
    basis = orthonormal(whitening @ cells.terms())
    with_regions = orthonormal(np.hstack([basis, whitening @ regions]))
    if n_cells < CELLS_PER_TERM * with_regions.shape[1]:
        return slopes
    responses, patches = Responses(genes, cells, np.ones(n_cells)), Patches(cells.positions)
    exposures, compared = (
        project_out(whitening @ (np.sqrt(cells.exposures) * is_seen), basis),
        patches.numbers // _COMPARED_PATCHES,
    )
    exposures -= (group_sums(exposures, compared, compared.max() + 1) / np.bincount(compared)[:, None])[compared]
    regression = Regression(np.hstack([exposures, project_out(exposures, with_regions)]), basis, patches)
    single = whitening.astype(np.float32)

    def fit(columns: np.ndarray) -> None:
        regression.fill(slopes, columns, single @ responses.take(columns))

    list(threads.map(fit, responses.blocks(responses.tested)))
    return slopes


def describe(tests: Tests, slopes: Slopes, base: np.ndarray | None, *, is_gene: np.ndarray) -> dict[str, np.ndarray]:
    """Neighbouring types × responses: the effects, from the tests of both halves of the slopes.

    If the tests are of differences, `base` has the first group's slopes.
    """
    statistics = -np.sign(tests.estimates) * special.ndtri(np.maximum(tests.p_values / 2, 1e-300))
    plain, within_regions = np.split(statistics, 2)
    evidence = np.clip(np.sign(plain) * np.nan_to_num(within_regions) / _LEAST_SHARE_LEFT, 0, np.abs(plain))
    types, units = slice(len(plain)), _HALF_OF_NEIGHBORS / np.where(is_gene, np.log(2), 1)
    return {
        **({} if base is None else {"effect_1": base[types] * units}),
        "neighbor": np.arange(len(plain))[:, None],
        "effect": tests.estimates[types] * units,
        "reach": tests.reach[types] * units,
        "p_value": two_sided_p(evidence),
        "n_samples": np.isfinite(slopes.variances[:, types]).sum(axis=0),
        "n_replicates": tests.n_units[types],
    }
