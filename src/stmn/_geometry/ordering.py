"""The maximin order of a sample, each cell's nearest earlier neighbours, and the pairs that meet in some regression.

A cell and its m neighbours form a clique, whose Gram matrix has 66 entries for m = 10. Cliques overlap so much that
only about 22 pairs per cell are distinct. Inner products, kernel values and the entries of Σ⁻¹ are held once per pair.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from stmn._compute import compiled
from stmn._geometry.frame import distances_to, evenly_spread
from stmn._geometry.kdtree import KDTree
from stmn._matrix.sparse_product import sparse_product

if TYPE_CHECKING:
    from stmn._compute import Threads
    from stmn._geometry.frame import Sample

_COINCIDENT = 1e-3  # in spacings
_METRIC_STEP = 2.0**-7


@dataclass(frozen=True)
class Ordering:
    """A sample's cells, laid out so that neighbours in space are close in memory."""

    sample: Sample
    members: np.ndarray
    """The sample's cells in this layout, by their positions in `sample`. The other arrays follow it."""
    ranks: np.ndarray
    """Places in the maximin order, from 0."""
    neighbors: np.ndarray
    """Cells × neighbours: the nearest earlier cells in this layout, nearest first, padded with -1."""
    is_coincident: np.ndarray
    """Whether the cell all but shares its position with an earlier one."""
    tree: KDTree
    """Over the positions of `sample`, in the metric of the search."""

    @property
    def cells(self) -> np.ndarray:
        """Row numbers in the tissue."""
        return self.sample.cells[self.members]


def order_sample(sample: Sample, metric: np.ndarray, n_neighbors: int, threads: Threads) -> Ordering:
    """Order and search with distances measured in `sample.points @ metric`."""
    # Rounded, so that noise in a learned metric does not decide the ties of a grid.
    points = sample.points @ (np.round(metric / _METRIC_STEP) * _METRIC_STEP)
    tree = KDTree(points)
    order = tree.maximin_order(_most_central(points))
    ranks = inverse_permutation(order)
    neighbors, distances = tree.nearest(max(min(n_neighbors, len(order) - 1), 1), ranks, threads, earlier=True)
    positions = depth_first_positions(neighbors[:, 0].astype(np.int64), order)
    members = inverse_permutation(positions)
    neighbors = np.append(positions, -1).astype(np.int32)[neighbors[members]]
    return Ordering(sample, members, ranks[members], neighbors, distances[members, 0] < _COINCIDENT, tree)


def inverse_permutation(permutation: np.ndarray) -> np.ndarray:
    """The place at which each number stands in `permutation`."""
    inverse = np.empty(len(permutation), dtype=np.int64)
    inverse[permutation] = np.arange(len(permutation))
    return inverse


def depth_first_positions(parents: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Number a forest so that each subtree is one run. `order` has parents before children; roots have parent -1.

    With a near earlier cell as the parent, subtrees are compact patches, whichever way the tissue is turned.
    """
    # The last entries stand for the parent of all roots.
    sizes, ends = np.ones(len(order) + 1, dtype=np.int64), np.full(len(order) + 1, len(order), dtype=np.int64)
    positions = np.empty(len(order), dtype=np.int64)
    _number_subtrees(parents, order, sizes, ends, positions)
    return positions


@compiled
def _number_subtrees(
    parents: np.ndarray, order: np.ndarray, sizes: np.ndarray, ends: np.ndarray, positions: np.ndarray
) -> None:
    for index in range(len(order) - 1, -1, -1):
        sizes[parents[order[index]]] += sizes[order[index]]
    for cell in order:
        ends[cell] = ends[parents[cell]]
        ends[parents[cell]] -= sizes[cell]
        positions[cell] = ends[parents[cell]]


def _most_central(points: np.ndarray) -> int:
    """The point with the least summed distance to the others, among those nearest the geometric median."""
    others = np.asfortranarray(points[evenly_spread(len(points), 4096)])
    median = others.mean(axis=0)
    for _ in range(15):  # Weiszfeld's iteration
        weights = 1 / np.maximum(distances_to(median, others), _COINCIDENT)
        median = weights @ others / weights.sum()
    distances = distances_to(median, points)
    reach = np.partition(distances, min(32, len(points) - 1))[min(32, len(points) - 1)]
    candidates = np.flatnonzero(distances <= reach)[:64]
    sums = distances_to(points[candidates].T[:, :, None], others).sum(axis=1)
    return int(candidates[np.argmax(sums <= sums.min() * (1 + 1e-12))])


@dataclass(frozen=True)
class Pairs:
    """The distinct pairs, as the lower triangle of a CSR pattern."""

    indptr: np.ndarray
    partners: np.ndarray
    slots: np.ndarray
    """Cliques × entries: the pair behind each entry of the lower triangle, row by row. Padding is `len(self)`."""

    @classmethod
    def of_cliques(cls, cliques: np.ndarray, n_rows: int) -> Pairs:
        """Find the pairs in cliques × members, which are rows below `n_rows` or -1."""
        n_members = cliques.shape[1]
        slots = np.full((len(cliques), n_members * (n_members + 1) // 2), -1, dtype=np.int32)
        indptr, partners = np.zeros(n_rows + 1, dtype=np.int64), np.empty(slots.size, dtype=np.int32)
        latest, pair_with = np.full((2, n_rows + 1), -1)
        _find_pairs(cliques, indptr, partners, slots, latest, np.empty(cliques.size, dtype=np.int64), pair_with)
        slots[slots < 0] = indptr[-1]
        return cls(indptr, partners[: indptr[-1]].copy(), slots)

    @classmethod
    def stack(cls, parts: list[Pairs]) -> Pairs:
        """The pairs of several sets of rows, one after the other. All cliques must have one size."""
        first_pairs = np.cumsum([0, *map(len, parts)]).tolist()
        first_rows = np.cumsum([0, *(len(part.indptr) - 1 for part in parts)]).tolist()
        indptr, partners, slots = [np.zeros(1, dtype=np.int64)], [], []
        for part, first_pair, first_row in zip(parts, first_pairs, first_rows, strict=False):
            indptr.append(part.indptr[1:] + first_pair)
            partners.append(part.partners + first_row)
            slots.append(np.where(part.slots < len(part), part.slots + first_pair, first_pairs[-1]))
        return cls(np.concatenate(indptr), np.concatenate(partners), np.concatenate(slots))

    def __len__(self) -> int:
        return len(self.partners)

    @cached_property
    def own(self) -> np.ndarray:
        """The pairs of a cell with itself."""
        return np.flatnonzero(np.repeat(np.arange(len(self.indptr) - 1), np.diff(self.indptr)) == self.partners)

    def offsets(self, points: np.ndarray) -> np.ndarray:
        """Axes × pairs: the vector between the two points of each pair."""
        counts = np.diff(self.indptr)
        return np.array([np.repeat(axis, counts) - axis.take(self.partners) for axis in points.T.copy()])

    def distances(self, points: np.ndarray) -> np.ndarray:
        """The distance between the two points of each pair."""
        offsets = self.offsets(points)
        return np.sqrt(np.einsum("ij,ij->j", offsets, offsets))

    def inner_products(self, values: np.ndarray) -> np.ndarray:
        """The inner product of the two rows of each pair, summed in double precision."""
        products = np.empty(len(self))
        _inner_products(self.indptr, self.partners, values, products)
        return products

    def quadratic_form(self, entries: np.ndarray, values: np.ndarray, *, n_smooth_columns: int = 0) -> np.ndarray:
        """`valuesᵀ Q values` for the symmetric Q with these entries at the pairs, at the precision of `values`.

        Q nearly annihilates a smooth column, such as an intercept. It meets the last `n_smooth_columns` in double
        precision, where the cancellation does no harm.
        """
        lower_half = entries.copy()
        lower_half[self.own] /= 2
        half = values.T @ sparse_product(self.indptr, self.partners, lower_half, values)
        form = half + half.T
        if n_smooth_columns and values.dtype != np.float64:
            triangle = sparse.csr_array((lower_half, self.partners, self.indptr), shape=(len(values), len(values)))
            smooth = values[:, -n_smooth_columns:].astype(np.float64)
            mixed = (triangle @ smooth + triangle.T @ smooth).T
            form[-n_smooth_columns:] = mixed.astype(values.dtype) @ values
            form[-n_smooth_columns:, -n_smooth_columns:] = mixed @ smooth
            form[:, -n_smooth_columns:] = form[-n_smooth_columns:].T
        return form


@compiled
def _find_pairs(
    cliques: np.ndarray,
    indptr: np.ndarray,
    partners: np.ndarray,
    slots: np.ndarray,
    latest: np.ndarray,
    previous: np.ndarray,
    pair_with: np.ndarray,
) -> None:
    """The last three are scratch space, of which `latest` and `pair_with` start at -1."""
    n_rows, n_members = len(indptr) - 1, cliques.shape[1]
    # Chain together the places at which each row occurs.
    for clique in range(len(cliques)):
        for member in range(n_members):
            previous[clique * n_members + member] = latest[cliques[clique, member]]
            latest[cliques[clique, member]] = clique * n_members + member
    n_pairs = 0
    for row in range(n_rows):
        place = latest[row]
        while place >= 0:
            clique, member = place // n_members, place % n_members
            for other in range(n_members):
                partner = cliques[clique, other]
                if 0 <= partner <= row:
                    if pair_with[partner] < indptr[row]:
                        pair_with[partner], partners[n_pairs] = n_pairs, partner
                        n_pairs += 1
                    high, low = (member, other) if member > other else (other, member)
                    slots[clique, high * (high + 1) // 2 + low] = pair_with[partner]
            place = previous[place]
        indptr[row + 1] = n_pairs


@compiled
def _inner_products(indptr: np.ndarray, partners: np.ndarray, values: np.ndarray, products: np.ndarray) -> None:
    for row in range(len(indptr) - 1):
        own, last = values[row], indptr[row + 1] - 1
        for pair in range(indptr[row], last + 1, 4):  # four at a time share the loads of `own`
            second, third, fourth = min(pair + 1, last), min(pair + 2, last), min(pair + 3, last)
            a = values[partners[pair]]
            b = values[partners[second]]
            c = values[partners[third]]
            d = values[partners[fourth]]
            with_a = with_b = with_c = with_d = 0.0
            for gene in range(len(own)):
                value = np.float64(own[gene])
                with_a += value * a[gene]
                with_b += value * b[gene]
                with_c += value * c[gene]
                with_d += value * d[gene]
            products[pair], products[second], products[third], products[fourth] = with_a, with_b, with_c, with_d
