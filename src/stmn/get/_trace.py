"""The course of a fit, for `pl.trace`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stmn._input.dataset import unwrap
from stmn._store.fit import read_gene_fit
from stmn.get._sections import choose

if TYPE_CHECKING:
    from collections.abc import Iterable

    from anndata import AnnData
    from spatialdata import SpatialData

_MAX_LAG = 50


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
