"""Sizes that are refused before anything large is allocated."""

from __future__ import annotations

from stmn._compute.resources import memory_limit

MAX_GENES = 5_000
MAX_NEIGHBORS = 200
MAX_COVARIATES = 1_000
"""Columns, with one for each level of a categorical covariate."""
MAX_MAGNITUDE = 1e30
"""Of expression, positions and covariates. Beyond it lie only placeholders such as the largest float32."""


def check_fits_in_memory(shape: tuple[int, int], *, what: str, remedy: str) -> None:
    """Refuse a float64 array that would take over a quarter of the memory, since working on it takes copies."""
    needed, memory = 8 * int(shape[0]) * int(shape[1]), memory_limit()
    if needed > memory / 4:
        msg = (
            f"{what} would be a dense {shape[0]:,} × {shape[1]:,} matrix of {needed / 1e9:,.1f} GB, which is too large "
            f"for the {memory / 1e9:,.1f} GB of memory here. {remedy}"
        )
        raise ValueError(msg)
