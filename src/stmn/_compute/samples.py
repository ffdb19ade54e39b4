"""Cells by sample."""

from collections.abc import Iterable

import numpy as np

_ONE_SIDED = 0.9


def split_by_sample(samples: np.ndarray, order: np.ndarray | None = None) -> list[np.ndarray]:
    """Each sample's cells: in the order of the rows, or in `order`, which must list the cells sample by sample."""
    if order is None:
        order = np.argsort(samples, kind="stable")
    return np.split(order, np.cumsum(np.bincount(samples))[:-1])


def in_cell_order(by_sample: Iterable[np.ndarray], samples: np.ndarray) -> np.ndarray:
    """One array with a row for every cell, from each sample's own rows in turn."""
    parts = list(by_sample)
    return parts[0] if len(parts) == 1 else np.concatenate(parts)[np.argsort(np.argsort(samples, kind="stable"))]


def evenly_chosen(orders: list[np.ndarray], count: int) -> np.ndarray:
    """About `count` cells, or all if there are no more, at even steps through each of `orders`.

    Unlike a random draw, the choice does not depend on the order of the rows.
    """
    share = min(count / sum(map(len, orders)), 1)
    sizes = [int(np.ceil(share * len(order))) for order in orders]
    return np.concatenate(
        [order[np.arange(size) * len(order) // size] for order, size in zip(orders, sizes, strict=True)]
    )


def are_one_sided(labels: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each label from 0, whether nine tenths of its cells lie in one group. Never so if that holds of all cells."""
    counts = np.zeros((labels.max() + 1, groups.max() + 1))
    np.add.at(counts, (labels[labels >= 0], groups[labels >= 0]), 1)
    is_spread = counts.sum(axis=0).max() < _ONE_SIDED * counts.sum()
    return is_spread & (counts.max(axis=1) > _ONE_SIDED * counts.sum(axis=1))
