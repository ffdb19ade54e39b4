"""Blocks of cells. Each holds all that its regressions need, so blocks can be visited in any order and anywhere."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from stmn._compute import slices
from stmn._compute.block_sizes import FEWEST_BLOCK_CELLS, MOST_BLOCK_CELLS, MOST_BLOCK_VALUES
from stmn._geometry.frame import evenly_spread
from stmn._geometry.ordering import Pairs

if TYPE_CHECKING:
    from stmn._compute import Threads
    from stmn._geometry.ordering import Ordering
    from stmn._matrix import Rows
    from stmn._model.design import Design


@dataclass(frozen=True)
class Block:
    """Some cells of one sample. Its rows are these cells, followed by those of their neighbours that lie outside."""

    sample: int
    ranks: np.ndarray
    """Per cell, its place in the sample's maximin order."""
    neighbors: np.ndarray
    """Cells × neighbours: rows, or -1."""
    is_copy: np.ndarray
    is_coincident: np.ndarray
    pairs: Pairs
    cells: np.ndarray
    """Per row, its number in the tissue."""
    points: np.ndarray
    """Per row."""
    expression: Rows
    """Per row."""
    terms: np.ndarray
    term_values: np.ndarray
    """Rows × `terms` of the mean."""
    anatomy: np.ndarray
    """Rows × the further terms of the network's mean."""
    scales: np.ndarray
    """Per row, from `Design`."""
    weights: np.ndarray
    """Per cell, from `Design`, and 0 for a copy."""

    def load(self, coefficients: np.ndarray, dtype: type = np.float64) -> np.ndarray:
        """Rows × (genes + terms): the expression about its mean, then the terms, all times `scales`."""
        n_genes = self.expression.shape[1]
        values = self.expression.take(slice(None), n_spare_columns=len(self.terms), dtype=dtype)
        values[:, n_genes:] = self.term_values
        own_coefficients = coefficients[self.terms].astype(dtype)
        for rows in slices(len(values), 256):  # the temporary stays in the cache
            values[rows, :n_genes] -= np.dot(values[rows, n_genes:], own_coefficients)
            values[rows] *= self.scales[rows, None].astype(dtype)
        return values

    def with_anatomy(self, first_term: int) -> Block:
        """The same block with `anatomy` among its terms, numbered from `first_term`."""
        terms = np.append(self.terms, first_term + np.arange(self.anatomy.shape[1]))
        return replace(self, terms=terms, term_values=np.hstack([self.term_values, self.anatomy]))

    def working_bytes(self, dtype: type) -> int:
        """About the most memory that a round takes for this block, with its result."""
        n_rows, n_genes = self.expression.shape
        per_value = 3 * np.dtype(dtype).itemsize + 12
        return per_value * n_genes * (n_rows + n_genes) + 24 * self.pairs.slots.size

    def detached(self) -> Block:
        """A copy with its own expression, to send to another process."""
        return replace(self, expression=self.expression.detach(np.arange(len(self.points))))


def cut_into_blocks(
    orderings: list[Ordering],
    expression: Rows,
    design: Design,
    threads: Threads,
    *,
    share: float = 1.0,
    n_cells: int | None = None,
) -> list[Block]:
    """Blocks in the order of the layouts. With `share` below 1, they hold only that share of the cells.

    Their size depends on that of the tissue, so give its `n_cells` if `orderings` are only part of it.
    """
    n_used = share * (n_cells or sum(len(ordering.members) for ordering in orderings))
    pieces = []
    for ordering in orderings:
        values_per_cell = max(expression.shape[1], ordering.neighbors.shape[1] ** 2)
        size = int(
            min(np.clip(n_used / 8, FEWEST_BLOCK_CELLS, MOST_BLOCK_CELLS), MOST_BLOCK_VALUES // values_per_cell + 1)
        )
        positions = evenly_spread(len(ordering.members), int(np.ceil(share * len(ordering.members))))
        n_blocks = -(-len(positions) // size)
        n_blocks += n_blocks % 2 if n_blocks > 1 else 0  # with an odd number, the last block would run alone
        pieces += [(ordering, part) for part in np.array_split(positions, n_blocks)]
    return list(threads.map(lambda piece: _block(piece[0], piece[1], expression, design), pieces))


def count_cells(blocks: list[Block]) -> int:
    """How many cells have a say in Λ."""
    return sum(int(np.count_nonzero(~block.is_copy)) for block in blocks)


def _block(ordering: Ordering, positions: np.ndarray, expression: Rows, design: Design) -> Block:
    neighbors = ordering.neighbors[positions]
    row_at = np.zeros(len(ordering.members) + 1, dtype=np.int32)  # from 1, so that zeros need not be written
    row_at[positions] = np.arange(1, len(positions) + 1)
    outside = np.unique(neighbors[(row_at[neighbors] == 0) & (neighbors >= 0)])
    row_at[outside] = np.arange(1, len(outside) + 1) + len(positions)
    neighbors = row_at[neighbors] - 1
    members = ordering.members[np.append(positions, outside)]
    cliques = np.column_stack([neighbors, np.arange(len(positions), dtype=np.int32)])
    sample = ordering.sample
    cells, is_copy = sample.cells[members], sample.is_copy[members[: len(positions)]]
    terms, term_values = design.of_cells(cells)
    return Block(
        sample=sample.index,
        ranks=ordering.ranks[positions],
        neighbors=neighbors,
        is_copy=is_copy,
        is_coincident=ordering.is_coincident[positions],
        pairs=Pairs.of_cliques(cliques, len(members)),
        cells=cells.astype(np.int32),
        points=sample.points[members],
        expression=expression.subset(cells=cells),
        terms=terms,
        term_values=term_values,
        anatomy=design.anatomy[cells],
        scales=design.scales[cells],
        weights=design.weights[cells[: len(positions)]] * ~is_copy,
    )
