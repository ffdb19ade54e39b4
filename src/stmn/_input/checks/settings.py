"""The arguments that say how to fit."""

from __future__ import annotations

from typing import Literal

import numpy as np

from stmn._input.checks.arguments import MAX_NEIGHBORS, check_choice, check_count, check_fits_in_memory
from stmn._model.types import Settings

_TRACED_QUANTITIES = 10  # an upper bound


def read_settings(
    *,
    prior: Literal["kernel", "paper"] = "kernel",
    method: Literal["vi", "gibbs", "map"] = "vi",
    center: bool = True,
    n_neighbors: int = 10,
    n_iter: int | None = None,
    n_burnin: int | None = None,
    n_chains: int = 1,
    spatial_mean: bool,
    store_obsp: bool = True,
) -> Settings:
    """Check the arguments of `tl.fit` that do not concern the data."""
    check_choice("prior", prior, ("kernel", "paper"))
    check_choice("method", method, ("vi", "gibbs", "map"))
    for name, flag in (("center", center), ("store_obsp", store_obsp), ("spatial_mean", spatial_mean)):
        if not isinstance(flag, bool | np.bool_):
            msg = f"`{name}` must be True or False, not {flag!r}."
            raise TypeError(msg)
    check_count("n_neighbors", n_neighbors, least=1, most=MAX_NEIGHBORS)
    check_count("n_chains", n_chains, least=1)
    for name, value, least in (("n_iter", n_iter, 1), ("n_burnin", n_burnin, 0)):
        if value is not None:
            check_count(name, value, least=least)
    settings = Settings(
        prior,
        method,
        bool(center),
        n_neighbors,
        n_iter,
        n_burnin,
        n_chains,
        bool(store_obsp),
        bool(spatial_mean) and method != "map",
    )
    if method == "gibbs":
        _check_sampler(settings)
    return settings


def _check_sampler(settings: Settings) -> None:
    if settings.burnin >= settings.iterations:
        msg = f"`n_burnin` ({settings.burnin}) must be below `n_iter` ({settings.iterations}), which includes it."
        raise ValueError(msg)
    shape = (int(settings.n_chains) * int(settings.iterations), _TRACED_QUANTITIES)
    check_fits_in_memory(shape, what="The trace", remedy="Lower `n_iter` or `n_chains`.")
