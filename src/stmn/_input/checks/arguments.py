"""Checks of single arguments, and of sizes that are refused before anything large is allocated."""

from __future__ import annotations

from numbers import Integral, Real
from typing import TYPE_CHECKING

import numpy as np

from stmn._compute.resources import memory_limit
from stmn._input.checks.messages import first_few
from stmn._notes import Refusal

if TYPE_CHECKING:
    from collections.abc import Collection

MAX_GENES = 5_000
MAX_NEIGHBORS = 200
MAX_COVARIATES = 1_000
"""Columns, with one for each level of a categorical covariate."""
MAX_MAGNITUDE = 1e30
"""Of expression, positions and covariates. Beyond it lie only placeholders such as the largest float32."""


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse an argument that is not one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        msg = f"`{name}` must be one of {first_few(choices)}, not {value!r}."
        raise ValueError(msg)


def check_count(name: str, value: object, *, least: int, most: int | None = None) -> None:
    """Refuse an argument that is not a whole number in this range."""
    if isinstance(value, bool | np.bool_) or not isinstance(value, Integral):
        msg = f"`{name}` must be a whole number, not {value!r}."
        raise TypeError(msg)
    if int(value) < least or (most is not None and int(value) > most):
        allowed = f"at least {least:,}" if most is None else f"between {least:,} and {most:,}"
        msg = f"`{name}` must be {allowed}, not {value}."
        raise ValueError(msg)


def check_positive(name: str, value: object) -> None:
    """Refuse an argument that is not a finite number above 0."""
    if not isinstance(value, Real) or not 0 < float(value) < np.inf:
        msg = f"`{name}` must be a positive number, not {value!r}."
        raise ValueError(msg)


def check_fraction(name: str, value: object) -> None:
    """Refuse an argument that is not a number from 0 to 1."""
    if not isinstance(value, Real) or not 0 <= float(value) <= 1:
        msg = f"`{name}` must be a number from 0 to 1, not {value!r}."
        raise ValueError(msg)


def check_n_jobs(n_jobs: object) -> None:
    """Refuse a number of threads that is not whole, or below -1. `None`, 0 and -1 mean every core."""
    if n_jobs is not None:
        check_count("n_jobs", n_jobs, least=-1)


def check_client(client: object) -> None:
    """Refuse anything but a Dask client or `None`."""
    if client is not None and not (hasattr(client, "submit") and hasattr(client, "scatter")):
        msg = f"`client` must be a `dask.distributed.Client`, not {type(client).__name__}."
        raise TypeError(msg)


def check_fits_in_memory(shape: tuple[int, int], *, what: str, remedy: str) -> None:
    """Refuse a float64 array that would take over a quarter of the memory, since working on it takes copies."""
    needed, memory = 8 * int(shape[0]) * int(shape[1]), memory_limit()
    if needed > memory / 4:
        msg = (
            f"{what} would be a dense {shape[0]:,} × {shape[1]:,} matrix of {needed / 1e9:,.1f} GB, which is too large "
            f"for the {memory / 1e9:,.1f} GB of memory here. {remedy}"
        )
        raise Refusal(msg)
