"""What a fit holds beside its edges: the correlations of genes, the kernel, and the course of the inference."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stmn._docs import doc_params
from stmn._input.dataset import unwrap
from stmn._input.genes.symbols import to_symbols
from stmn._keywords import NETWORKS_KEY
from stmn._model.inference.diagnostics import diagnose_chains, diagnose_rounds
from stmn._model.prior.kernel import kernel_correlation
from stmn._network.edges.network import latent_correlation
from stmn._store.fit import read_gene_fit
from stmn.get._edges import read_network, require_new_fit
from stmn.get._sections import choose

if TYPE_CHECKING:
    from collections.abc import Iterable

    from anndata import AnnData
    from numpy.typing import ArrayLike
    from spatialdata import SpatialData

    from stmn._store.fit import GeneFit

_N_DISTANCES = 60
_MAX_LAG = 50


@doc_params
def gene_correlation(
    adata: AnnData | SpatialData,
    *,
    partial: bool = False,
    fit_key: str = "stmn",
    table_key: str | None = None,
    latent: bool = False,
    gene_symbols: str | None = None,
    cell_type: str | None = None,
    networks_key: str = NETWORKS_KEY,
) -> pd.DataFrame:
    """The posterior correlation between genes, with space accounted for.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.fit`.
    partial
        Whether to give each pair's correlation given all other fitted genes. Those that are not clearly edges are
        shrunk toward zero, the more so the more genes there are for the cells. :func:`stmn.get.edges` tests them.
    $fit_key
    $table_key
    latent
        Whether to take counting noise out, so that values can be compared between tissues of different depth. They are
        rough for rarely seen genes, and the matrix need not be positive definite. Not with `partial`.
    $gene_symbols
    $cell_type
    $networks_key

    Returns
    -------
    Genes × genes, with ones on the diagonal. It has every fitted gene in the order at the time of the fit, even if
    `adata` has been subset or reordered since.
    """
    if partial and latent:
        msg = "There are no latent partial correlations. Leave out one, or see `direct` in `stmn.get.edges`."
        raise ValueError(msg)
    adata = unwrap(adata, table_key)
    names, fit = read_network(adata, fit_key, None, "", cell_type, networks_key)
    if latent:
        require_new_fit(fit, "`latent=True`")
    values = latent_correlation(fit) if latent else fit.shown_size if partial else fit.gene_correlation
    genes = to_symbols(adata, names, gene_symbols)
    return pd.DataFrame(values, index=genes, columns=genes.copy(), copy=True)


@doc_params
def kernel(
    adata: AnnData | SpatialData,
    *,
    distances: ArrayLike | None = None,
    fit_key: str = "stmn",
    table_key: str | None = None,
) -> pd.DataFrame:
    """How the correlation between two cells falls with their distance, in each sample.

    This is the kernel that the prior is centred on. The posterior of any one pair departs from it as far as the data
    ask; see :func:`stmn.get.cell_correlation`.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.fit` with `prior="kernel"`.
    distances
        In the unit of the positions. By default, from half the spacing of the cells to about the size of the sample.
    $fit_key
    $table_key

    Returns
    -------
    A row for each `sample` and `distance`, with the columns

    `correlation`
        In a direction of average reach.
    `along`, `across`
        In the directions in which correlation reaches furthest and least far.
    `anisotropy`
        The ratio of these two reaches, 1 if there is no preferred direction.
    `angle`
        The direction of `along`, in degrees from the first axis toward the second, from 0 to 180.
    """
    fit = read_gene_fit(unwrap(adata, table_key), fit_key)
    if fit.settings.prior != "kernel":
        msg = (
            f"The fit {fit_key!r} used `prior='paper'`, which has no kernel. Run `stmn.tl.fit` with `prior='kernel'`, "
            "or see the posterior correlations with `stmn.pl.correlation_by_distance`."
        )
        raise ValueError(msg)
    if distances is not None:
        distances = np.asarray(distances, dtype=np.float64).ravel()
        if not (np.isfinite(distances) & (distances >= 0)).all():
            msg = "`distances` must be finite and not negative."
            raise ValueError(msg)
    table = pd.concat([_curves(fit, sample, distances) for sample in range(len(fit.samples))], ignore_index=True)
    return table.astype({"sample": pd.CategoricalDtype(fit.samples)})


def _curves(fit: GeneFit, sample: int, distances: np.ndarray | None) -> pd.DataFrame:
    ranges, weights, spacing = fit.kernel_ranges[sample], fit.kernel_weights[sample], fit.spacings[sample]
    if distances is None:
        distances = np.geomspace(spacing / 2, max(ranges.max() / 4, 4 * spacing), _N_DISTANCES)
    # The metric shortens distances most in the direction in which correlation reaches furthest.
    stretches, directions = np.linalg.eigh(fit.metrics[sample])
    x, y, *_ = *directions[:, 0], 0.0
    return pd.DataFrame(
        {
            "sample": fit.samples[sample],
            "distance": distances,
            "correlation": kernel_correlation(distances, ranges, weights),
            "along": kernel_correlation(distances * stretches[0], ranges, weights),
            "across": kernel_correlation(distances * stretches[-1], ranges, weights),
            "anisotropy": stretches[-1] / stretches[0],
            "angle": np.degrees(np.arctan2(y, x)) % 180,
        }
    )


@doc_params
def diagnostics(adata: AnnData | SpatialData, *, fit_key: str = "stmn", table_key: str | None = None) -> pd.DataFrame:
    """Convergence of the log-likelihood and of each hyperparameter.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.fit`.
    $fit_key
    $table_key

    Returns
    -------
    A row for each traced quantity, with the columns

    `estimate`, `sd`
        The mean and standard deviation of the Gibbs draws after the burn-in, or the value in the last round.
    `r_hat`
        Rank-normalised split R-hat. A single chain is cut into halves that count as two.
    `ess_bulk`, `ess_tail`
        Effective sample sizes.
    `n_iter`
        Sweeps per chain, with the burn-in, or rounds.
    `converged`
        For Gibbs, whether `r_hat` is at most 1.05 and `ess_bulk` at least 100. Else whether the rounds met their
        tolerance.

    Only `method="gibbs"` has draws, so `sd`, `r_hat` and the sample sizes are NaN for the other methods.
    """
    fit = read_gene_fit(unwrap(adata, table_key), fit_key)
    if fit.settings.method == "gibbs":
        return diagnose_chains(fit.trace, fit.settings.burnin)
    return diagnose_rounds(fit.trace, converged=fit.converged)


@dataclass(frozen=True)
class Trace:
    """One quantity in every chain."""

    name: str
    values: np.ndarray
    """Chains × iterations, with the burn-in."""
    n_burnin: int
    autocorrelation: np.ndarray | None
    """Chains × lags from 0, after the burn-in. `None` if the iterations are rounds of an optimiser, not draws."""


def traces(
    adata: AnnData | SpatialData, quantities: str | Iterable[str] | None, *, fit_key: str, table_key: str | None
) -> list[Trace]:
    """These quantities, or all for `None`."""
    fit = read_gene_fit(unwrap(adata, table_key), fit_key)
    names, burnin, sampled = pd.Index(fit.trace), fit.settings.burnin, fit.settings.method == "gibbs"
    return [
        Trace(name, fit.trace[name], burnin, _autocorrelation(fit.trace[name][:, burnin:]) if sampled else None)
        for name in names[choose(names, quantities, argument="quantities")]
    ]


def _autocorrelation(draws: np.ndarray) -> np.ndarray:
    """A chain that never moves is perfectly correlated with itself."""
    centered = draws - draws.mean(axis=1, keepdims=True)
    length = draws.shape[1]
    lags = range(min(_MAX_LAG, length - 1) + 1)
    products = np.column_stack([np.sum(centered[:, lag:] * centered[:, : length - lag], axis=1) for lag in lags])
    moves = np.ptp(draws, axis=1, keepdims=True) > 0
    return np.divide(products, products[:, :1], out=np.ones_like(products), where=moves)
