"""The one way from a checked tissue to its network, for every tool that fits the model."""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from math import prod
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from stmn._compute import Threads
from stmn._domains.anatomy import anatomy_terms
from stmn._domains.spatial_expression import SpatialExpression
from stmn._input.checks.messages import first_few, warn
from stmn._matrix.rows import Rows
from stmn._model.fit import fit_model
from stmn._model.inference.diagnostics import MAX_R_HAT, MIN_SAMPLE_SIZE, diagnose_chains
from stmn._network.edges.network import estimate_network, independent_network
from stmn._notes import Refusal
from stmn._stats.correlations import pair_values

if TYPE_CHECKING:
    from distributed import Client

    from stmn._compute.per_sample import PerSample
    from stmn._input.cells.design import Group
    from stmn._model.types import Posterior, Settings, Tissue
    from stmn._network.edges.network import Network

_BREAKDOWN = (
    "The fit{of} broke down numerically, and nothing was stored. This happens if the expression has no noise of its "
    "own: set `layer` to values that are not imputed or smoothed, and remove samples in which all cells are alike."
)
_FEWEST_DENSE_VALUES, _MOST_DENSE_VALUES = 1 << 21, 40_000_000
_FEWEST_COUNTS = 10  # in the benchmarks, a cell with this many shows next to no planted edge
_FEWEST_PAIRS, _LARGEST_COMMON_Z = 45, 0.75  # chance moves the median of so many standard normal values by 0.2


class Fitted(NamedTuple):
    """The model as it was fitted, and what is made of it for the user."""

    posterior: Posterior
    network: Network
    gene_covariance: np.ndarray
    """The covariance that `network` was made from: that of `posterior`, corrected for normalising."""
    anatomy: PerSample[np.ndarray] | None
    """The terms of any spatial mean."""


def fit_network(
    tissue: Tissue,
    settings: Settings,
    *,
    rng: np.random.Generator,
    n_jobs: int | None,
    progress: bool | None,
    client: Client | None = None,
    group: str | None = None,
    is_one_of_many: bool = False,
) -> Fitted:
    """Fit the model, refuse an unsound result, and test the edges. Messages name any `group`."""
    of = "" if group is None else f" of the group {group!r}"
    try:
        with Threads(n_jobs) as threads:
            if client is None and _is_worth_holding_dense(tissue.expression, is_one_of_many=is_one_of_many):
                tissue = replace(tissue, expression=tissue.expression.densified(threads.map))
            anatomy = cache(lambda: _anatomy(tissue, threads) if settings.spatial_mean else None)
            posterior = fit_model(
                tissue,
                settings,
                rng=rng,
                n_jobs=n_jobs,
                client=client,
                progress=progress,
                find_anatomy=anatomy,
                is_one_of_many=is_one_of_many,
            )
            _check_sound(posterior, of)
            if settings.method == "map":
                return Fitted(
                    posterior, independent_network(posterior, tissue, threads), posterior.gene_covariance, None
                )
            network, covariance = estimate_network(posterior, tissue, threads, has_spatial_mean=settings.spatial_mean)
        return Fitted(posterior, network, covariance, anatomy())
    except np.linalg.LinAlgError as error:
        raise Refusal(_BREAKDOWN.format(of=of)) from error


def fit_group(group: Group, settings: Settings, *, rng: np.random.Generator, n_jobs: int | None) -> Fitted:
    """Fit one group of cells as a tissue of its own. Errors and warnings name the group."""
    fitted = fit_network(group.tissue, settings, rng=rng, n_jobs=n_jobs, progress=False, group=group.name)
    warn_of_doubts(fitted.posterior, settings, group.name)
    return fitted


def warn_of_doubts(posterior: Posterior, settings: Settings, group: str | None = None) -> None:
    """Warn of copied cells, and of a fit that has not converged."""
    of = "" if group is None else f" of the group {group!r}"
    if posterior.n_copies:
        warn(
            f"{posterior.n_copies:,} cells{of} are exact copies of another cell, in position and in expression. "
            "These duplicates were given no weight in the gene covariance."
        )
    if not posterior.converged:
        remedy = "Raise `n_iter`." if group is None else "Its edges may be off."
        warn(f"The fit{of} did not converge in {settings.iterations} rounds. {remedy}")
    if settings.method == "gibbs":
        table = diagnose_chains(posterior.trace, settings.burnin)
        if len(doubtful := table.index[~table["converged"]]):
            warn(
                f"The Gibbs sampler has not converged for {first_few(doubtful)}: R-hat should be at most {MAX_R_HAT} "
                f"and the effective sample size at least {MIN_SAMPLE_SIZE}. Raise `n_iter`, and see "
                "`stmn.get.diagnostics` and `stmn.pl.trace`."
            )


def warn_of_weak_values(tissue: Tissue, network: Network, *, guessed_values: bool) -> None:
    """Warn if the cells are too shallow for a network, or if values taken as is tie all genes together."""
    statistics = pair_values(network.fisher_z / network.standard_error)
    if tissue.has_counts and tissue.target_sum <= _FEWEST_COUNTS and not np.any(network.direct):
        warn(
            f"A typical cell has too few counts ({tissue.target_sum:.0f}) to show which genes vary together, so "
            "finding no edge says nothing. Sum the cells or spots into larger bins."
        )
    is_tied = len(statistics) >= _FEWEST_PAIRS and np.median(statistics) < -_LARGEST_COMMON_Z
    if tissue.values == "as_is" and guessed_values and is_tied:
        warn(
            "Most pairs of genes are negatively linked, as when values were normalised within each cell: Pearson "
            "residuals, roots of proportions or centred logarithms. These edges are artefacts. Give the raw counts, "
            "with `layer` or `use_raw`."
        )


def _is_worth_holding_dense(expression: Rows, *, is_one_of_many: bool) -> bool:
    """Every round reads the values again, so those of a tissue of middling size in memory are unpacked only once."""
    if not isinstance(expression, Rows) or isinstance(expression.matrix, np.memmap):
        return False
    needs_unpacking = sparse.issparse(expression.matrix) or expression.scaling is not None
    fewest = 0 if is_one_of_many else _FEWEST_DENSE_VALUES
    is_exact = expression.precision is np.float32
    return needs_unpacking and is_exact and fewest <= prod(expression.shape) < _MOST_DENSE_VALUES


def _anatomy(tissue: Tissue, threads: Threads) -> PerSample[np.ndarray] | None:
    cells = SpatialExpression.from_positions(
        tissue.expression, tissue.coordinates, tissue.samples, threads, is_log_normalized=tissue.values != "as_is"
    )
    return anatomy_terms(cells, threads)


def _check_sound(posterior: Posterior, of: str) -> None:
    if posterior.degrees_of_freedom < 2:
        msg = (
            f"Too few cells{of} are left to estimate a covariance, once exact copies, the samples' means and "
            "`covariates` are taken out. Use more cells or fewer covariates."
        )
        raise Refusal(msg)
    results = (
        posterior.gene_covariance,
        posterior.pair_inflation,
        posterior.factor.data,
        posterior.cell_correlations.data,
    )
    if not all(np.isfinite(values).all() for values in results):
        raise Refusal(_BREAKDOWN.format(of=of))
