"""The curves that a gene may follow along an axis, and which of them it does."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import stats

from stmn._stats.significance import q_values

if TYPE_CHECKING:
    from stmn._stats.replicates import Tests

_END_SHARE, _FEWEST_END_CELLS = 0.01, 10
_LEAST_SPAN = 0.25  # of a shape's height, that the cells must cover
_FOOT = 1.5  # in scales: a peak has fallen to a tenth here, and needs cells beyond it on both sides
_STEP_REACH, _PEAK_REACH = np.arctanh(0.8), np.sqrt(np.log(2))  # in scales: to 10% or 90% of a step, and half a peak
_NUMERIC_SCALES, _NUMERIC_KNOTS = 4, 16
_ALPHA = 0.05
_PEAK_WEIGHT = 0.5  # in the test, beside a step's 1: peaks are the rarer in the tissues of docs/benchmarks/gradients.md
_PEAK_MARGIN = 2.0  # by which a peak must fit better than a step: Akaike's price of its second flank
_VOTING_FDR, _FEWEST_IMAGINED_VOTES = 0.2, 20
_LEAST_LEVEL = 1 / 32  # of a gene's mean: a straight line can take it below zero
_SCALE_GROWTH = np.sqrt(2)  # with scales that double, a clear effect can be off by a fifth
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
    quantiles: np.ndarray | None = None
    """If there are any, the other fields are in ranks from 0 to 1, so that a skewed axis does as well as any."""

    @classmethod
    def at_border(cls, distances: np.ndarray, spacing: float) -> Shapes:
        """Centred on the border, with scales from the spacing of the cells to the furthest distance."""
        low, high = ends(distances)
        furthest = max(-low, high, spacing) / spacing
        scales = spacing * _SCALE_GROWTH ** np.arange(np.log(furthest) // np.log(_SCALE_GROWTH) + 1)
        knots = spacing / _KNOT_GROWTH * np.sinh(np.arange(_KNOT_GROWTH / 2, np.arcsinh(furthest), _KNOT_GROWTH))
        knots = np.concatenate([-knots[::-1], knots])
        is_reached = (min(low, -spacing) <= knots) & (knots <= max(high, spacing))
        is_peak = np.repeat([False, True], len(scales))
        return cls(np.zeros(len(is_peak)), np.tile(scales, 2), is_peak, knots[is_reached])

    @classmethod
    def anywhere(cls, values: np.ndarray) -> Shapes:
        """A nearly straight line, and steps and peaks all along the axis at scales that halve from a quarter of it."""
        counts, (low, high) = 2 ** np.arange(1, _NUMERIC_SCALES) + 1, ends(values)
        centers = np.concatenate([[0.5], *(np.linspace(0, 1, count + 2)[1:-1] for count in counts)])
        scales = np.append(1, np.repeat(0.5 / (counts - 1), counts))
        shares = np.quantile((values.clip(low, high) - low) / (high - low), np.linspace(0, 1, _NUMERIC_KNOTS))
        quantiles = low + (high - low) * np.unique(shares.round(12))  # values that tie, to within rounding, are one
        knots = np.linspace(0, 1, len(quantiles))
        return cls(np.tile(centers, 2), np.tile(scales, 2), np.repeat([False, True], len(scales)), knots, quantiles)

    def subset(self, chosen: np.ndarray) -> Shapes:
        """Only these."""
        return self._replace(centers=self.centers[chosen], scales=self.scales[chosen], is_peak=self.is_peak[chosen])

    def at(self, values: np.ndarray) -> np.ndarray:
        """Values × shapes."""
        scaled = (self._inward(values)[:, None] - self.centers) / self.scales
        return np.where(self.is_peak, np.exp(-(scaled**2)), (1 + np.tanh(scaled)) / 2)

    def broken_lines(self, values: np.ndarray) -> np.ndarray:
        """Values × segments: ramps from each knot to the next."""
        return np.clip((self._inward(values)[:, None] - self.knots[:-1]) / np.diff(self.knots), 0, 1)

    def extremes(self, values: np.ndarray) -> np.ndarray:
        """2 × shapes: the least and the greatest height between the ends of these values."""
        at_ends = self.at(np.array(ends(values)))
        return np.array([at_ends.min(axis=0), np.where(self.is_peak, 1, at_ends.max(axis=0))])

    def are_seen(self, values: np.ndarray) -> np.ndarray:
        """Whether cells at these values cover enough of each shape to tell it."""
        low, high = self._inward(np.array(ends(values)))
        has_both_feet = np.minimum(self.centers - low, high - self.centers) >= _FOOT * self.scales
        return (np.ptp(self.extremes(values), axis=0) >= _LEAST_SPAN) & (has_both_feet | ~self.is_peak)

    def extents(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each centre; and over what range of these values a step makes 80% of its change, or a peak its upper half."""
        reach = self.scales * np.where(self.is_peak, _PEAK_REACH, _STEP_REACH)
        limits = self._outward(np.array([self.centers - reach, self.centers + reach]))
        return self._outward(self.centers), np.ptp(limits.clip(*ends(values)), axis=0)

    def bin_edges(self) -> np.ndarray:
        """Midway between the knots, which puts one on a border."""
        return self._outward((self.knots[1:] + self.knots[:-1]) / 2)

    def _inward(self, values: np.ndarray) -> np.ndarray:
        return values if self.quantiles is None else np.interp(values, self.quantiles, self.knots)

    def _outward(self, places: np.ndarray) -> np.ndarray:
        return places if self.quantiles is None else np.interp(places, self.knots, self.quantiles)


def _combine(p_values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """One p-value for each column (Simes 1986), or NaN if all are infinite.

    Changes at one border are often of one width, so a shape weighs more if other responses clearly have it.
    """
    order, columns = np.argsort(p_values, axis=0), np.arange(p_values.shape[1])

    def weighted(weights: np.ndarray) -> np.ndarray:
        shares = np.cumsum((weights * np.isfinite(p_values))[order, columns], axis=0) + 1e-30
        least = np.min(p_values[order, columns] * shares[-1] / shares, axis=0)
        return np.where(np.isfinite(least), np.minimum(least, 1), np.nan)

    votes = (np.arange(len(p_values))[:, None] == order[0]) & (q_values(weighted(weights)) <= _VOTING_FDR)
    n_imagined = max(_FEWEST_IMAGINED_VOTES, votes.sum() / 3)  # so that a rare shape keeps a quarter of its weight
    return weighted(n_imagined * weights / weights.sum() + votes.sum(axis=1, keepdims=True) - votes)


def describe(
    shapes: Shapes, axis: np.ndarray, tests: Tests, gains: np.ndarray, levels: np.ndarray, base: np.ndarray | None
) -> dict[str, np.ndarray]:
    """For each response, one test over all shapes, and the size and place of the change.

    `tests` and `gains` are shapes × responses, from the cells at `axis`. `levels` are the responses' means over their
    units, or NaN for what is no count. If the tests are of differences, `base` has the first group's slopes. The
    interval spans the shapes that fit about as well as the best, and reaches 0 unless the test rejects it.
    """
    p_values, responses = np.nan_to_num(tests.p_values, nan=np.inf).clip(1e-300), np.arange(gains.shape[1])
    p_values[(tests.n_units < 2) & (tests.n_units.max(axis=0) > 1)] = np.inf  # one replicate must not pass for several
    combined = _combine(p_values, np.where(shapes.is_peak, _PEAK_WEIGHT, 1)[:, None])
    gains = gains - _PEAK_MARGIN * shapes.is_peak[:, None]
    best = np.where(p_values <= np.fmax(_ALPHA / combined, 1) * p_values.min(axis=0), gains, -np.inf).argmax(axis=0)

    # A gain takes the errors as independent, so it is scaled to the evidence that the test found.
    trust = (tests.estimates / tests.errors)[best, responses] ** 2 / np.maximum(gains[best, responses], 1e-9)
    losses = np.maximum(gains[best, responses] - gains, 0) * np.minimum(trust, 1) / stats.chi2.isf(_ALPHA, 1)
    is_alike = (losses < 1) & (shapes.is_peak[:, None] == shapes.is_peak[best]) & np.isfinite(p_values)
    reach = tests.reach * np.sqrt(np.maximum(1 - losses, 0))

    centers, widths = shapes.extents(axis)
    heights = (shapes.extremes(axis) - shapes.at(axis[:: len(axis) // 10_000 + 1]).mean(axis=0))[:, :, None]

    def fold_change(slopes: np.ndarray) -> np.ndarray:
        """The mean of a log-normalised gene is about its rate to the power of one over its level."""
        rates = levels * np.log2(np.maximum(1 + slopes * heights / levels, _LEAST_LEVEL))
        return np.where(np.isnan(levels), slopes * (heights[1] - heights[0]), rates[1] - rates[0])

    start = np.zeros(p_values.shape) if base is None else base
    first = fold_change(start)
    effect, lower, upper = (fold_change(start + tests.estimates + side * reach) - first for side in (0, -1, 1))
    shares = is_alike * np.exp(-2 * losses.clip(max=1))
    shares /= np.maximum(shares.sum(axis=0), 1e-9)
    return {
        **({} if base is None else {"effect_1": first[best, responses]}),
        "effect": effect[best, responses],
        "lower": np.minimum(np.where(is_alike, lower, np.inf).min(axis=0), np.where(combined > _ALPHA, 0, np.inf)),
        "upper": np.maximum(np.where(is_alike, upper, -np.inf).max(axis=0), np.where(combined > _ALPHA, 0, -np.inf)),
        "is_peak": shapes.is_peak[best],
        "p_value": combined,
        "center": centers @ shares,
        "width": np.exp(np.log(np.maximum(widths, 1e-30)) @ shares),
        "n_replicates": tests.n_units[best, responses],
    }
