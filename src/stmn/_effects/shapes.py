"""The curves that a gene may follow along an axis."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_END_SHARE, _FEWEST_END_CELLS = 0.01, 10
_LEAST_SPAN = 0.25  # of a shape's height, that the cells must cover
_FOOT = 1.5  # in scales: a peak has fallen to a tenth here, and needs cells beyond it on both sides
_STEP_REACH, _PEAK_REACH = np.arctanh(0.8), np.sqrt(np.log(2))  # in scales: to 10% or 90% of a step, and half a peak
_NUMERIC_SCALES, _NUMERIC_KNOTS = 4, 16
_KNOT_GROWTH = 0.45  # knots are one cell apart at a border, and each gap is half as wide again further out


def ends(values: np.ndarray) -> tuple[float, float]:
    """The lowest and the highest values of an axis, but for a few outlying cells."""
    share = min(max(_END_SHARE, _FEWEST_END_CELLS / len(values)), 0.25)
    low, high = np.quantile(values, [share, 1 - share])
    return (float(low), float(high)) if low < high else (float(values.min()), float(values.max()))


class Shapes(NamedTuple):
    """Steps and peaks of height 1."""

    centers: np.ndarray
    scales: np.ndarray
    is_peak: np.ndarray
    knots: np.ndarray
    """Of a broken line that can follow any curve along the axis."""

    @classmethod
    def at_border(cls, distances: np.ndarray, spacing: float) -> Shapes:
        """Centred on the border, with scales that double from the spacing of the cells to the furthest distance."""
        low, high = ends(distances)
        furthest = max(-low, high, spacing) / spacing
        scales = spacing * 2.0 ** np.arange(int(np.log2(furthest)) + 1)
        knots = spacing / _KNOT_GROWTH * np.sinh(np.arange(_KNOT_GROWTH / 2, np.arcsinh(furthest), _KNOT_GROWTH))
        knots = np.concatenate([-knots[::-1], knots])
        is_peak = np.repeat([False, True], len(scales))
        return cls(np.zeros(len(is_peak)), np.tile(scales, 2), is_peak, knots[(low <= knots) & (knots <= high)])

    @classmethod
    def anywhere(cls, values: np.ndarray) -> Shapes:
        """A nearly straight line, and steps and peaks all along the axis at scales that halve from a quarter of it."""
        low, high = ends(values)
        counts = 2 ** np.arange(1, _NUMERIC_SCALES) + 1
        centers = np.concatenate([[0.5], *(np.linspace(0, 1, count + 2)[1:-1] for count in counts)])
        scales = np.append(1, np.repeat(0.5 / (counts - 1), counts))
        return cls(
            low + (high - low) * np.tile(centers, 2),
            (high - low) * np.tile(scales, 2),
            np.repeat([False, True], len(scales)),
            np.linspace(low, high, _NUMERIC_KNOTS),
        )

    def at(self, values: np.ndarray) -> np.ndarray:
        """Values × shapes."""
        scaled = (values[:, None] - self.centers) / self.scales
        return np.where(self.is_peak, np.exp(-(scaled**2)), (1 + np.tanh(scaled)) / 2)

    def broken_lines(self, values: np.ndarray) -> np.ndarray:
        """Values × segments: ramps from each knot to the next."""
        return np.clip((values[:, None] - self.knots[:-1]) / np.diff(self.knots), 0, 1)

    def extremes(self, low: float, high: float) -> np.ndarray:
        """2 × shapes: the least and the greatest height between these ends."""
        at_ends = self.at(np.array([low, high]))
        return np.array([at_ends.min(axis=0), np.where(self.is_peak, 1, at_ends.max(axis=0))])

    def are_seen(self, values: np.ndarray) -> np.ndarray:
        """Whether cells at these values cover enough of each shape to tell it."""
        low, high = ends(values)
        has_both_feet = np.minimum(self.centers - low, high - self.centers) >= _FOOT * self.scales
        return (np.ptp(self.extremes(low, high), axis=0) >= _LEAST_SPAN) & (has_both_feet | ~self.is_peak)

    def widths(self, low: float, high: float) -> np.ndarray:
        """The distance between these ends over which a step makes 80% of its change, or a peak has half its height."""
        reach = self.scales * np.where(self.is_peak, _PEAK_REACH, _STEP_REACH)
        return np.ptp(np.clip([self.centers - reach, self.centers + reach], low, high), axis=0)

    def subset(self, chosen: np.ndarray) -> Shapes:
        """Only these."""
        return Shapes(self.centers[chosen], self.scales[chosen], self.is_peak[chosen], self.knots)
