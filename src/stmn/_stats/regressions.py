"""Thousands of tiny Cholesky factorisations, 64 cells side by side so that the vector lanes run across cells.

Each cell has the matrix `[[G, h], [hᵀ, s]]`, with its neighbours first and itself last. The last row of the factor is
then `L⁻¹h`, and the last pivot is the residual `s − hᵀG⁻¹h`.
"""

from __future__ import annotations

import math

import numpy as np

from stmn._compute.jit import compiled, compiled_inner

_LANES = 64
_PIVOTS_PER_LOG = 12  # logarithms are slow, and a product of this many does not overflow
_SMALLEST_PIVOT = 1e-14  # of the diagonal entry: below this a pivot is only rounding error


class Regressions:
    """Each cell's ridge regression on its neighbours, from inner products.

    `products` holds one per pair, `slots` maps them to cells (see `Pairs`), and `center` and `ridge` are
    cells × neighbours: the weights to shrink toward, and how hard. Padded neighbours need a positive ridge.
    """

    def __init__(self, products: np.ndarray, slots: np.ndarray, center: np.ndarray, ridge: np.ndarray) -> None:
        self._n_cells, self._n_neighbors = center.shape
        self._slots = slots
        self._factors = np.empty((-(-self._n_cells // _LANES), slots.shape[1], _LANES))
        ratios = np.ones((1 + self._n_neighbors // _PIVOTS_PER_LOG, len(self._factors), _LANES))
        scratch = np.zeros((2 * self._n_neighbors + 2, _LANES))
        _factorize(np.concatenate([products, [0.0]]), slots, center, ridge, self._factors, ratios, scratch)
        self.log_determinants = np.log(ratios).sum(axis=0).ravel()[: self._n_cells]
        """`log |G| − Σ log ridge`, where a ridge of zero is left out."""
        self.residuals = 1 / self._factors[:, -1].ravel()[: self._n_cells] ** 2
        """The least penalised sum of squares."""

    def shifts(self, noise: np.ndarray | None = None) -> np.ndarray:
        """`G⁻¹h`, the weights less their centre. White `noise` adds a draw with covariance G⁻¹."""
        shifts = np.zeros((self._n_cells, self._n_neighbors)) if noise is None else noise.copy()
        _back_substitute(self._factors, shifts, np.zeros((self._n_neighbors, _LANES)))
        return shifts

    def inverses(self) -> np.ndarray:
        """The lower triangle of each G⁻¹, row by row."""
        return self._inverses(np.arange(self._n_neighbors * (self._n_neighbors + 1) // 2))

    def inverse_diagonals(self) -> np.ndarray:
        """The diagonal of each G⁻¹."""
        members = np.arange(self._n_neighbors)
        return self._inverses(members * (members + 3) // 2)

    def _inverses(self, entries: np.ndarray) -> np.ndarray:
        inverses = np.empty((self._n_cells, len(entries)))
        _invert(self._factors, self._n_neighbors, entries, inverses, np.empty(self._factors.shape[1:]))
        return inverses

    def project(self, table: np.ndarray) -> np.ndarray:
        """`L⁻¹ M e` for the matrix M in each column of `table`, where e is the last row of L⁻¹.

        `table` has a row for each pair and one of zeros for the padding. The result is cells × members × columns.
        """
        last_rows = np.column_stack([-self.shifts(), np.ones(self._n_cells)]) / np.sqrt(self.residuals)[:, None]
        projections = np.zeros((*last_rows.shape, table.shape[1]))
        _project(self._factors, self._slots, last_rows, table, projections)
        return projections


@compiled_inner
def _at(row: int, column: int) -> int:
    """The place of an entry, or of its mirror image, in a packed lower triangle."""
    high, low = (row, column) if row > column else (column, row)
    return np.uint64((high * (high + 1) >> 1) + low)  # type: ignore[return-value]


@compiled
def _factorize(
    products: np.ndarray,
    slots: np.ndarray,
    center: np.ndarray,
    ridge: np.ndarray,
    factors: np.ndarray,
    ratios: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """The diagonal of `factors` holds reciprocals, which turns every later division into a product.

    `ratios` starts as ones, and gets products of the pivots over their ridges. `scratch` starts as zeros.
    """
    m = center.shape[1]
    centers, ridges, total = scratch[:m], scratch[m:-1], scratch[-1]
    for tile in range(len(factors)):
        factor, has_center = factors[tile], False
        for lane in range(len(total)):
            cell = np.uint64(min(tile * _LANES + lane, len(slots) - 1))  # spare lanes repeat the last cell
            for entry in range(slots.shape[1]):
                factor[entry, lane] = products[np.uint32(slots[cell, entry])]  # unsigned, so not tested for wrapping
            for row in range(m):
                centers[row, lane], ridges[row, lane] = center[cell, row], ridge[cell, row]
                has_center |= center[cell, row] != 0
        # Turn the last row into what the centre b0 leaves over: `h = xy − xx·b0` and `s = yy − b0·(xy + h)`.
        for row in range(m if has_center else 0):
            for lane in range(_LANES):
                total[lane] = factor[_at(m, row), lane]
            for column in range(m):
                for lane in range(_LANES):
                    factor[_at(m, row), lane] -= centers[column, lane] * factor[_at(row, column), lane]
            for lane in range(_LANES):
                factor[_at(m, m), lane] -= centers[row, lane] * (total[lane] + factor[_at(m, row), lane])
        for row in range(m + 1):
            for column in range(row + 1):
                entry, diagonal = _at(row, column), _at(column, column)
                for lane in range(_LANES):
                    total[lane] = factor[entry, lane]
                for inner in range(column):
                    for lane in range(_LANES):
                        total[lane] -= factor[_at(row, inner), lane] * factor[_at(column, inner), lane]
                if column < row:
                    for lane in range(_LANES):
                        total[lane] *= factor[diagonal, lane]
                else:
                    ratio = ratios[row // _PIVOTS_PER_LOG, tile]
                    for lane in range(_LANES):
                        floor = _SMALLEST_PIVOT * (factor[entry, lane] + ridges[row, lane])
                        pivot = total[lane] + ridges[row, lane]
                        floor = 1e-200 if floor < 1e-200 else floor
                        pivot = floor if pivot < floor else pivot
                        ratio[lane] *= pivot / ridges[row, lane] if ridges[row, lane] > 0 else 1.0
                        total[lane] = 1 / math.sqrt(pivot)
                for lane in range(_LANES):
                    factor[entry, lane] = total[lane]


@compiled
def _back_substitute(factors: np.ndarray, shifts: np.ndarray, solution: np.ndarray) -> None:
    """Overwrite `shifts` with `L⁻ᵀ(L⁻¹h + shifts)`. `solution` is scratch space."""
    m = shifts.shape[1]
    for tile in range(len(factors)):
        factor, own = factors[tile], shifts[tile * _LANES : (tile + 1) * _LANES]
        for row in range(m - 1, -1, -1):
            total = solution[row]
            for lane in range(len(own)):
                total[lane] = factor[_at(m, row), lane] + own[lane, row]
            for later in range(row + 1, m):
                for lane in range(_LANES):
                    total[lane] -= factor[_at(later, row), lane] * solution[later, lane]
            for lane in range(len(own)):
                total[lane] = own[lane, row] = total[lane] * factor[_at(row, row), lane]


@compiled
def _invert(factors: np.ndarray, m: int, entries: np.ndarray, inverses: np.ndarray, inverse: np.ndarray) -> None:
    """These entries of the inverses by Takahashi's recursion, from the last row upward. `inverse` is scratch space."""
    for tile in range(len(factors)):
        factor, own = factors[tile], inverses[tile * _LANES : (tile + 1) * _LANES]
        for column in range(m - 1, -1, -1):
            for row in range(m - 1, column - 1, -1):
                total, is_diagonal = inverse[_at(row, column)], row == column
                for lane in range(_LANES):
                    total[lane] = factor[_at(row, row), lane] if is_diagonal else 0.0
                for later in range(column + 1, m):
                    for lane in range(_LANES):
                        total[lane] -= factor[_at(later, column), lane] * inverse[_at(row, later), lane]
                for lane in range(_LANES):
                    total[lane] *= factor[_at(column, column), lane]
        for place in range(len(entries)):
            for lane in range(len(own)):
                own[lane, place] = inverse[entries[place], lane]


@compiled
def _project(
    factors: np.ndarray, slots: np.ndarray, last_rows: np.ndarray, table: np.ndarray, projections: np.ndarray
) -> None:
    """The table's rows are too short for one to pay for its loop, so they are added three at a time."""
    last = last_rows.shape[1] - 1
    for cell in range(len(last_rows)):
        tile, lane = cell // _LANES, cell % _LANES
        for row in range(last + 1):
            scale, total = factors[tile, _at(row, row), lane], projections[cell, row]
            for a in range(0, last + 1, 3):
                b, c = min(a + 1, last), min(a + 2, last)
                row_a, share_a = table[slots[cell, _at(row, a)]], scale * last_rows[cell, a]
                row_b, share_b = table[slots[cell, _at(row, b)]], scale * last_rows[cell, b] * (b > a)
                row_c, share_c = table[slots[cell, _at(row, c)]], scale * last_rows[cell, c] * (c > b)
                for column in range(len(total)):
                    total[column] += share_a * row_a[column] + share_b * row_b[column] + share_c * row_c[column]
            for other in range(row):
                weight = scale * factors[tile, _at(row, other), lane]
                for column in range(len(total)):
                    total[column] -= weight * projections[cell, other, column]
