"""Whether a fit has converged."""

from __future__ import annotations

from typing import TYPE_CHECKING

from stmn._docs import doc_params
from stmn._input.dataset import unwrap
from stmn._model.inference.diagnostics import diagnose_chains, diagnose_rounds
from stmn._store.fit import read_gene_fit

if TYPE_CHECKING:
    import pandas as pd
    from anndata import AnnData
    from spatialdata import SpatialData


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
