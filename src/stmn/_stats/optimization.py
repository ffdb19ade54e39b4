"""Ways to the optimum in few passes over the cells: Newton ascent, and extrapolation of a slow iteration.

SciPy's optimisers either ignore the Fisher information, which comes almost free here, or trust it as the Hessian.
Both need several times as many passes.
"""

from __future__ import annotations

from collections import deque
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from collections.abc import Callable

_LONGEST_STEP = 2.0  # parameters are on log scales


class Quadratic(NamedTuple):
    """An objective to second order at one point. The curvature is positive definite and close to minus the Hessian."""

    value: float
    gradient: np.ndarray
    curvature: np.ndarray

    def plus(self, other: Quadratic) -> Quadratic:
        """The expansion of the sum of two objectives."""
        return Quadratic(self.value + other.value, self.gradient + other.gradient, self.curvature + other.curvature)


def newton_maximize(
    objective: Callable[[np.ndarray], Quadratic], start: np.ndarray, *, tolerance: float, max_steps: int
) -> tuple[np.ndarray, Quadratic]:
    """Damped Newton ascent, until the next step promises to gain less than `tolerance`."""
    point, local = start, objective(start)
    curvature, damping = local.curvature, 0.0
    for _ in range(max_steps):
        while np.abs(step := _newton_step(local.gradient, curvature, damping)).max() > _LONGEST_STEP:
            damping = max(2 * damping, 0.01)
        if step @ local.gradient / 2 < tolerance:
            break
        ahead = objective(point + step)
        if not ahead.value > local.value:
            damping = max(4 * damping, step @ local.gradient / (step @ step))
            continue
        curvature = _corrected(ahead.curvature, step, local.gradient - ahead.gradient)
        point, local, damping = point + step, ahead, damping / 8
    return point, local


def _newton_step(gradient: np.ndarray, curvature: np.ndarray, damping: float) -> np.ndarray:
    """Damped at least enough to outweigh the rounding errors of the curvature."""
    return np.linalg.solve(curvature + (damping + 1e-13 * np.trace(curvature)) * np.eye(len(gradient)), gradient)


def _corrected(curvature: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """A BFGS update with Powell's damping, so that the curvature agrees with the last change of the gradient."""
    expected = curvature @ step
    if step @ change < 0.2 * (step @ expected):
        change = expected + 0.8 * (step @ expected) / (step @ (expected - change)) * (change - expected)
    return curvature - np.outer(expected, expected) / (step @ expected) + np.outer(change, change) / (step @ change)


class AndersonAcceleration:
    """Anderson acceleration of a fixed-point iteration, from its last few steps."""

    def __init__(self) -> None:
        self._past: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=2)

    def ahead(self, result: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The mix of recent results whose steps come closest to cancelling, or `result` itself if there is none."""
        if self._past and np.linalg.norm(step) > np.linalg.norm(self._past[-1][1]):
            self._past.clear()  # the last extrapolation did harm
        ahead = result
        if self._past:
            changes = np.array([(step - past_step).ravel() for _, past_step in self._past])
            products = changes @ changes.T
            shares = np.linalg.solve(products + np.diag(1e-3 * np.diag(products) + 1e-30), changes @ step.ravel())
            ahead = result + sum(share * (past - result) for share, (past, _) in zip(shares, self._past, strict=True))
        self._past.append((result, step))
        return ahead
