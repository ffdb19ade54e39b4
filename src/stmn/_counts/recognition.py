"""What was done to the counts, as far as the values of a few cells show it.

Normalising multiplies a cell's counts by one number. Once the logarithm is undone, the cell's values are therefore
whole multiples of a *unit*, the value of one count. Where that cannot be seen, equal totals still show normalising.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

N_SMALLEST = 12
"""How many of a cell's smallest distinct values are used to find its unit."""
LEAST_SHARE = 0.9
"""Of the cells, for a claim about all of them."""

_USUAL_LOG_SCALES = (1.0, np.log(2), np.log(10))
_LARGEST_LOGARITHM = 40.0  # even in base 2, that is a million millions
_LARGEST_TYPICAL_COUNT = 500  # whole numbers above it are intensities
_LEAST_SIZE_VARIATION = 1.7  # chance gives the probed cells' sums up to 1.5 times the variance of independent genes
_LEAST_SKEWNESS = 0.5  # four times what chance gives the median gene of symmetric values
_LEAST_SPREAD = 0.1  # of the mean value
_DISTORTION = 1.137 ** np.arange(N_SMALLEST)  # any factor will do that is not near a ratio of small whole numbers
# Fractional counts: a tenth of the values are next to nothing, and the others are small, as no intensities are.
_NEXT_TO_NOTHING, _LEAST_EMPTY_SHARE, _LARGEST_FRACTIONAL_COUNT = 0.05, 0.1, 20
_LEAST_COUNT_SKEWNESS = 1.5  # of those others. On the public tissues, counts have over 2 and logarithms about 1.
_LEAST_BLOWUP = 2.5  # of the spread of the cells' totals under `expm1`. For logarithms of counts it stays under 2.


@dataclass(frozen=True)
class Precision:
    """How close to a whole number a recovered count must be, and the largest count that may be a cell's smallest."""

    relative: float
    absolute: float
    most_counts: int

    def is_whole(self, counts: np.ndarray) -> np.ndarray:
        """Whether each number is whole."""
        return np.abs(counts - np.rint(counts)) <= np.minimum(self.relative * counts, self.absolute)


_SINGLE = Precision(2e-5, 0.02, 200)
_ROUNDED = Precision(4e-3, 0.5, 2)  # half precision, or text with three decimals


@dataclass(frozen=True)
class Form:
    """How the values came about. The default knows nothing of them."""

    log_scale: float = 0.0
    """The natural logarithm of the base in which `log1p` was taken, or 0 if it was not."""
    precision: Precision | None = None
    """Set if counts can be recovered."""
    is_raw: bool = False
    is_fractional: bool = False
    """Whether raw counts need not be whole, as after molecules were shared out between cells."""
    has_fixed_total: bool = False
    """Set only if counts cannot be recovered."""
    is_unlogged: bool = False
    """Set only if nothing else is known: the values look like intensities."""
    has_fixed_length: bool = False
    """Set only if nothing else is known: each cell's squares have the same sum, as do roots of proportions."""

    @property
    def is_known(self) -> bool:
        """Whether the values can be brought to the log-normalised scale."""
        return self.precision is not None or self.has_fixed_total


RAW_COUNTS = Form(precision=_SINGLE, is_raw=True)
LOGGED, NOT_LOGGED = "normalised values", "values that are not logged"
"""What `scale_of` calls the logarithms of normalised counts, and large values that are no counts."""


def undo_log(values: np.ndarray, log_scale: float) -> np.ndarray:
    """The values before `log1p`."""
    if not log_scale:
        return values
    with np.errstate(over="ignore"):
        return np.expm1(values if log_scale == 1 else values * values.dtype.type(log_scale))


def recognize(probe: np.ndarray, log_base: float | None = None) -> Form:
    """The form of a dense sample of cells × genes. `log_base` is one more base to try."""
    probe = probe[probe.any(axis=1)]
    if probe.size == 0 or probe.min() < 0:
        return Form()
    if (probe == np.rint(probe)).all():
        return RAW_COUNTS if np.median(probe[probe > 0]) <= _LARGEST_TYPICAL_COUNT else Form(is_unlogged=True)

    smallest = smallest_distinct(probe[probe > 0], np.count_nonzero(probe, axis=1))
    smallest = smallest[np.isfinite(smallest[:, 1])]  # one value is a multiple of anything
    log_scales = [] if probe.max() > _LARGEST_LOGARITHM else [*_USUAL_LOG_SCALES, *_other_scales(smallest, log_base)]
    for precision in (_SINGLE, _ROUNDED) if len(smallest) else ():
        for log_scale in [*log_scales, 0.0]:
            units = find_units(undo_log(smallest, log_scale), precision)
            if np.isfinite(units).mean() < LEAST_SHARE or _fit_by_chance(undo_log(smallest, log_scale), precision):
                continue
            # One unit for all cells, with no logarithm, is only the last decimal place of rounded values.
            if log_scale or not _are_mostly_equal(units):
                # Whoever did not normalise cells that are all of one size was right, and normalising would cost power.
                is_unnormalized = np.isclose(units, 1, rtol=1e-2).mean() >= LEAST_SHARE
                return Form() if is_unnormalized and not _sizes_vary(probe) else Form(log_scale, precision)
    for log_scale in [*log_scales, 0.0]:
        if _has_fixed_total(undo_log(probe, log_scale)):
            return Form(log_scale, has_fixed_total=True)
    if _has_fixed_total(probe**2):
        return Form(has_fixed_length=True)
    if _are_fractional_counts(probe):
        return Form(precision=_SINGLE, is_raw=True, is_fractional=True)
    return Form(is_unlogged=bool(probe.max() > _LARGEST_LOGARITHM and _typical_skewness(probe) > _LEAST_SKEWNESS))


def scale_of(probe: np.ndarray) -> str | None:
    """In words, the scale of a dense sample of cells × genes, if it can be told. Samples must share it."""
    probe = np.nan_to_num(probe, posinf=0, neginf=0)
    form = recognize(probe)
    if form.is_raw:
        return "raw counts"
    if probe.min(initial=0) < 0:
        return "scaled values"
    if form.log_scale:
        return LOGGED
    return NOT_LOGGED if form.is_known or probe.max(initial=0) > _LARGEST_LOGARITHM / 2 else None


def smallest_distinct(values: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Cells × `N_SMALLEST`, rising and padded with NaN, from the cells' values one after the other."""
    cells = np.repeat(np.arange(len(lengths)), lengths)
    values = values[np.lexsort((values, cells))].astype(np.float64)
    is_new = np.append(True, (np.diff(values) > 1e-6 * values[1:]) | (np.diff(cells) != 0))
    values, cells = values[is_new], cells[is_new]
    places = np.arange(len(cells)) - np.searchsorted(cells, cells)
    table, is_kept = np.full((len(lengths), N_SMALLEST), np.nan), places < N_SMALLEST
    table[cells[is_kept], places[is_kept]] = values[is_kept]
    return table


def find_units(smallest: np.ndarray, precision: Precision) -> np.ndarray:
    """The greatest common divisor of each row of `smallest_distinct`, or NaN."""
    units, waiting = np.full(len(smallest), np.nan), np.arange(len(smallest))
    with np.errstate(invalid="ignore"):
        ratios = smallest / smallest[:, :1]
        for count in range(1, precision.most_counts + 1):
            if count == 6:  # from here on, two values would fit by chance
                waiting = waiting[np.isfinite(smallest[waiting, 2])]
            counts = count * ratios[waiting]
            fits = (precision.is_whole(counts) | np.isnan(smallest[waiting])).all(axis=1)
            fits &= (np.diff(np.rint(counts)) != 0).all(axis=1)
            units[waiting[fits]] = smallest[waiting[fits], 0] / count
            if not len(waiting := waiting[~fits]):
                break
    return units


def _fit_by_chance(smallest: np.ndarray, precision: Precision) -> bool:
    """Whether distorted values have units too, as when a cell's values are so far apart that any ratio is whole."""
    return bool(np.isfinite(find_units(smallest * _DISTORTION, precision)).mean() > 0.5)


def _other_scales(smallest: np.ndarray, log_base: float | None) -> list[float]:
    """That of `log_base`, and that under which a typical cell's two smallest values are one count and two."""
    scales = [float(np.log(log_base))] if log_base and log_base > 1 else []
    if not len(smallest):
        return scales
    ones, twos = smallest[:, 0], smallest[:, 1]
    low, high = np.full(len(ones), 1e-3), np.full(len(ones), 10.0)
    for _ in range(40):  # bisection
        middle = (low + high) / 2
        is_above = np.expm1(middle * twos) > 2 * np.expm1(middle * ones)
        low, high = np.where(is_above, low, middle), np.where(is_above, middle, high)
    solved = low[(low > 0.05) & (low < 9.9)]
    return [*scales, round(float(np.median(solved)), 6)] if len(solved) else scales


def _are_mostly_equal(values: np.ndarray) -> bool:
    return bool(np.isclose(values, np.nanmedian(values), rtol=1e-3, atol=0).mean() > 0.5)


def _sizes_vary(probe: np.ndarray) -> bool:
    """Whether the cells' sums vary clearly more than independent genes would make them."""
    return bool(probe.sum(axis=1).var() > _LEAST_SIZE_VARIATION * probe.var(axis=0).sum())


def _has_fixed_total(values: np.ndarray) -> bool:
    """Whether nearly every cell's total equals another's. Samples may have been normalised to different ones."""
    totals = np.sort(values.sum(axis=1))
    if np.ptp(values, axis=0).max() < _LEAST_SPREAD * totals[-1] / values.shape[1]:
        return False  # values that hardly differ have equal totals anyway
    is_tie = np.diff(totals) <= 2e-6 * totals[1:]
    return bool((np.append(is_tie, False) | np.append(False, is_tie)).mean() >= LEAST_SHARE)


def _are_fractional_counts(probe: np.ndarray) -> bool:
    """Whether values that are not negative are as sparse and as small as counts, and too skewed to be logarithms."""
    is_empty = probe < _NEXT_TO_NOTHING
    if not _LEAST_EMPTY_SHARE <= is_empty.mean() < 1 or probe.all():
        return False
    seen = probe[~is_empty, None]
    if np.median(seen) > _LARGEST_FRACTIONAL_COUNT or _typical_skewness(seen) < _LEAST_COUNT_SKEWNESS:
        return False
    if probe.max() > _LARGEST_LOGARITHM:
        return True
    plain, unlogged = probe.sum(axis=1), np.expm1(probe).sum(axis=1)
    return bool(unlogged.std() / unlogged.mean() > _LEAST_BLOWUP * plain.std() / plain.mean())


def _typical_skewness(probe: np.ndarray) -> float:
    centered = (probe - probe.mean(axis=0))[:, np.ptp(probe, axis=0) > 0]
    return float(np.median((centered**3).mean(axis=0) / centered.std(axis=0) ** 3)) if centered.size else 0.0
