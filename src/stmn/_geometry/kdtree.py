"""A k-d tree for the two searches that SciPy's cannot do: the maximin order, and the nearest *earlier* points.

Splits at the median also give nested groups of nearby points that are equal in number.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stmn._compute import slices, split_by_sample
from stmn._compute.block_sizes import TASK_CELLS
from stmn._compute.jit import compiled, compiled_inner

if TYPE_CHECKING:
    from stmn._compute import Threads

_LEAF_SIZE = 16
_STACK_SIZE = 128


class KDTree:
    """A balanced tree over points in up to three dimensions.

    Node k has the children 2k and 2k + 1, and the root is node 1. All searches are exact.
    """

    def __init__(self, points: np.ndarray) -> None:
        self._points = np.zeros((len(points), 3))
        self._points[:, : points.shape[1]] = points
        self._rows = np.arange(len(points))
        n_leaves = 1 << int(np.ceil(np.log2(max(len(points) / _LEAF_SIZE, 1))))
        self._spans = np.zeros((2 * n_leaves, 2), dtype=np.int64)
        self._boxes = np.zeros((2 * n_leaves, 2, 3))
        _build(self._points, self._rows, self._spans, self._boxes)

    def maximin_order(self, first: int) -> np.ndarray:
        """From row `first` on, always the row furthest from those taken. Ties go to the lower row."""
        start = int(np.flatnonzero(self._rows == first)[0])
        gaps, furthest = np.full(len(self._rows), np.inf), self._spans[:, 0].copy()
        order, visited = np.empty_like(self._rows), np.empty_like(furthest)
        tree = self._points, self._rows, self._spans, self._boxes
        order[0] = start
        for steps in slices(len(order), 1 << 18):  # in pieces, so that Ctrl-C is heard
            _maximin(*tree, gaps, furthest, visited, order, steps.start, steps.stop)
        return self._rows[order]

    def nearest(self, k: int, ranks: np.ndarray, threads: Threads, *, earlier: bool) -> tuple[np.ndarray, np.ndarray]:
        """Each row's k nearest other rows and their distances, nearest first, padded with -1 and infinity.

        Ties go to the lower of the distinct `ranks`. With `earlier`, only rows of lower rank count.
        """
        ranks = ranks[self._rows].astype(np.int64)
        n_leaves = len(self._spans) // 2
        lowest = np.zeros(2 * n_leaves, dtype=np.int64)
        lowest[n_leaves:] = np.minimum.reduceat(ranks, self._spans[n_leaves:, 0])
        while n_leaves > 1:
            lowest[n_leaves // 2 : n_leaves] = lowest[n_leaves : 2 * n_leaves].reshape(-1, 2).min(axis=1)
            n_leaves //= 2
        neighbors = np.full((len(ranks), k), -1, dtype=np.int32)
        distances = np.full((len(ranks), k), np.inf)

        def search(queries: slice) -> None:
            tree = (self._points, self._rows, self._spans, self._boxes, ranks, lowest)
            stack = np.empty(_STACK_SIZE, dtype=np.int64), np.empty(_STACK_SIZE)
            _nearest(*tree, earlier, queries.start, queries.stop, neighbors, distances, *stack)

        list(threads.map(search, slices(len(ranks), TASK_CELLS)))
        return np.append(self._rows, -1).astype(np.int32)[neighbors], np.sqrt(distances, out=distances)


def nearest_neighbors(points: np.ndarray, k: int, threads: Threads) -> tuple[np.ndarray, np.ndarray]:
    """Each point's k nearest others and their distances, padded with -1 and infinity. Coordinates break ties."""
    ranks = np.empty(len(points), dtype=np.int64)
    ranks[np.lexsort(points.T)] = np.arange(len(points))
    return KDTree(points).nearest(k, ranks, threads, earlier=False)


@compiled
def _build(points: np.ndarray, rows: np.ndarray, spans: np.ndarray, boxes: np.ndarray) -> None:
    """Reorder `points` and `rows` so that each node is a span of them, halved across its widest axis."""
    spans[1, 1] = len(points)
    for node in range(1, len(spans)):
        start, stop = spans[node, 0], spans[node, 1]
        widest, width = 0, -1.0
        for axis in range(3):
            low, high = np.inf, -np.inf
            for point in range(np.uint64(start), np.uint64(stop)):
                low, high = min(low, points[point, axis]), max(high, points[point, axis])
            boxes[node, 0, axis], boxes[node, 1, axis] = low, high
            if high - low > width:
                widest, width = axis, high - low
        if 2 * node < len(spans):
            middle = (start + stop) // 2
            _partition(points, rows, widest, start, stop - 1, middle)
            spans[2 * node, 0], spans[2 * node, 1] = start, middle
            spans[2 * node + 1, 0], spans[2 * node + 1, 1] = middle, stop


@compiled_inner
def _partition(points: np.ndarray, rows: np.ndarray, axis: int, low: int, high: int, middle: int) -> None:
    """Hoare's selection, which stays linear when many values are equal."""
    while low < high:
        pivot = points[low + int(0.382 * (high - low)), axis]  # off centre, as sorted input is often symmetric
        left, right = low, high
        while left <= right:
            while points[left, axis] < pivot:
                left += 1
            while points[right, axis] > pivot:
                right -= 1
            if left <= right:
                for other in range(3):
                    points[left, other], points[right, other] = points[right, other], points[left, other]
                rows[left], rows[right] = rows[right], rows[left]
                left, right = left + 1, right - 1
        if right < middle:
            low = left
        if middle < left:
            high = right


@compiled_inner
def _squared_distance(points: np.ndarray, point: int, x: float, y: float, z: float) -> float:
    along_x, along_y, along_z = points[point, 0] - x, points[point, 1] - y, points[point, 2] - z
    return along_x * along_x + along_y * along_y + along_z * along_z


@compiled_inner
def _squared_distance_to_box(boxes: np.ndarray, node: int | np.uint32, x: float, y: float, z: float) -> float:
    along_x = max(max(boxes[node, 0, 0] - x, x - boxes[node, 1, 0]), 0.0)
    along_y = max(max(boxes[node, 0, 1] - y, y - boxes[node, 1, 1]), 0.0)
    along_z = max(max(boxes[node, 0, 2] - z, z - boxes[node, 1, 2]), 0.0)
    return along_x * along_x + along_y * along_y + along_z * along_z


@compiled
def _maximin(
    points: np.ndarray,
    rows: np.ndarray,
    spans: np.ndarray,
    boxes: np.ndarray,
    gaps: np.ndarray,
    furthest: np.ndarray,
    visited: np.ndarray,
    order: np.ndarray,
    first_step: int,
    last_step: int,
) -> None:
    """Fill these steps of `order`.

    `gaps` holds each point's squared distance to those taken (-1 once it is taken itself), and `furthest` the point of
    each node with the largest gap. A step only enters nodes in which some gap can shrink.
    """
    n_leaves = len(spans) // 2
    for step in range(first_step, last_step):
        if step > 0:
            order[step] = furthest[1]
        taken = order[step]
        x, y, z = points[taken, 0], points[taken, 1], points[taken, 2]
        gaps[taken] = -1.0
        visited[0], n_visited, n_expanded = 1, 1, 0
        while n_expanded < n_visited and visited[n_expanded] < n_leaves:
            for child in range(2 * visited[n_expanded], 2 * visited[n_expanded] + 2):
                holds_taken = spans[child, 0] <= taken < spans[child, 1]
                if holds_taken or _squared_distance_to_box(boxes, child, x, y, z) < gaps[furthest[child]]:
                    visited[n_visited] = child
                    n_visited += 1
            n_expanded += 1
        for index in range(n_visited - 1, -1, -1):  # children before their parents
            node = visited[index]
            if node >= n_leaves:
                best = spans[node, 0]
                for point in range(spans[node, 0], spans[node, 1]):
                    gaps[point] = min(gaps[point], _squared_distance(points, point, x, y, z))
                    if gaps[point] > gaps[best] or (gaps[point] == gaps[best] and rows[point] < rows[best]):
                        best = point
            else:
                best, point = furthest[2 * node], furthest[2 * node + 1]
                if gaps[point] > gaps[best] or (gaps[point] == gaps[best] and rows[point] < rows[best]):
                    best = point
            furthest[node] = best


@compiled
def _nearest(
    points: np.ndarray,
    rows: np.ndarray,
    spans: np.ndarray,
    boxes: np.ndarray,
    ranks: np.ndarray,
    lowest_ranks: np.ndarray,
    earlier: bool,
    first_query: int,
    last_query: int,
    neighbors: np.ndarray,
    distances: np.ndarray,
    nodes: np.ndarray,
    bounds: np.ndarray,
) -> None:
    """Gives places in the tree and squared distances, into arrays of -1 and infinity. The last two are a stack."""
    k, n_leaves = neighbors.shape[1], len(spans) // 2
    for query in range(first_query, last_query):
        x, y, z = points[query, 0], points[query, 1], points[query, 2]
        rank_limit = ranks[query] if earlier else len(ranks)
        found, squares = neighbors[rows[query]], distances[rows[query]]
        nodes[0], bounds[0], depth, reach, n_found = 1, 0.0, 1, np.inf, 0
        while depth > 0:
            depth -= 1
            node, bound = np.uint32(nodes[depth]), bounds[depth]  # unsigned, so not tested for wrapping
            if lowest_ranks[node] >= rank_limit or bound > reach:
                continue
            if bound == reach and lowest_ranks[node] > ranks[found[k - 1]]:
                continue  # without this, a pile of equal points would take quadratic time
            if node < n_leaves:
                near, far = np.uint32(2 * node), np.uint32(2 * node + 1)
                to_near = _squared_distance_to_box(boxes, near, x, y, z)
                to_far = _squared_distance_to_box(boxes, far, x, y, z)
                if to_far < to_near or (to_far == to_near and lowest_ranks[far] < lowest_ranks[near]):
                    near, far, to_near, to_far = far, near, to_far, to_near
                nodes[depth], bounds[depth], nodes[depth + 1], bounds[depth + 1] = far, to_far, near, to_near
                depth += 2
                continue
            for point in range(np.uint64(spans[node, 0]), np.uint64(spans[node, 1])):
                square, rank = _squared_distance(points, point, x, y, z), ranks[point]
                if (square > reach) | (rank >= rank_limit) | (point == np.uint64(query)):
                    continue
                if square == reach and rank > ranks[found[k - 1]]:
                    continue
                slot, n_found = min(n_found, k - 1), n_found + 1
                while slot > 0:
                    before = np.uint32(slot - 1)
                    if square > squares[before] or (square == squares[before] and rank > ranks[found[before]]):
                        break
                    found[np.uint32(slot)], squares[np.uint32(slot)], slot = found[before], squares[before], slot - 1
                found[slot], squares[slot] = point, square
                reach = squares[k - 1]


def median_splits(points: np.ndarray, depth: int) -> np.ndarray:
    """Each point's node after `depth` median splits along the widest axis. A node's parent has half its number."""
    nodes, places = np.zeros(len(points), dtype=np.int64), np.arange(len(points))
    for _ in range(depth):
        offsets = points - node_centers(points, nodes)[nodes]
        spreads = np.column_stack([np.bincount(nodes, axis**2) for axis in offsets.T])
        spreads *= 1 + 1e-6 * np.arange(points.shape[1])  # on a grid, rounding must not choose the axis
        order = np.lexsort((points[places, spreads.argmax(axis=1)[nodes]], nodes))
        sizes = np.bincount(nodes)
        in_upper_half = places - (np.cumsum(sizes) - sizes)[nodes[order]] >= sizes[nodes[order]] // 2
        nodes[order] = 2 * nodes[order] + in_upper_half
    return nodes


def node_centers(points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """The mean position of each node's points."""
    return np.column_stack([np.bincount(nodes, axis) for axis in points.T]) / np.bincount(nodes)[:, None]


def spatial_order(coordinates: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """The cells by sample, such that any run of them lies close together. The order of the rows does not matter."""
    orders = []
    for cells in split_by_sample(samples, np.lexsort((*coordinates.T, samples))):
        nodes = median_splits(coordinates[cells] - coordinates[cells[0]], int(np.log2(len(cells))))
        orders.append(cells[np.argsort(nodes, kind="stable")])
    return np.concatenate(orders)
