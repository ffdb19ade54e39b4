"""What a report is made from."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    from collections.abc import Callable, Iterator, Mapping, Sequence

    import numpy as np
    import pandas as pd
    from anndata import AnnData
    from scipy import sparse


class Step(Protocol):
    """One stored result."""

    @property
    def kind(self) -> str:
        """The function of `tl` that made it."""

    @property
    def key(self) -> str:
        """Its `key_added`."""

    @property
    def params(self) -> Mapping[str, Any]:
        """Its settings, as plain numbers, strings and lists."""

    @property
    def genes(self) -> Sequence[str]:
        """The genes that it covers, if it is about genes."""

    @property
    def warnings(self) -> Sequence[str]:
        """What the function warned of."""

    @property
    def version(self) -> str | None:
        """That of stmn, or `None` for 0.1.0."""


class Sample(Protocol):
    """One sample in space."""

    @property
    def name(self) -> str:
        """Empty if the cells are not divided into samples."""

    @property
    def cells(self) -> np.ndarray:
        """Its rows of the AnnData."""

    @property
    def positions(self) -> np.ndarray:
        """Cells × one to three coordinates."""

    @property
    def image(self) -> Any:
        """`None`, or `pixels` with their `pixel_size` and the `spot_diameter`, both in the unit of the positions."""

    @property
    def microns(self) -> float | None:
        """In one unit of the positions, if that is known."""


class Expression(Protocol):
    """Every gene of the AnnData, on the scale on which it was fitted."""

    @property
    def genes(self) -> pd.Index:
        """The names of the columns."""

    @property
    def unit(self) -> str:
        """What the values are, for a legend."""

    def blocks(self, genes: np.ndarray) -> Iterator[tuple[slice, np.ndarray | sparse.csr_matrix]]:
        """Consecutive runs of cells, each with its values of these columns."""


@dataclass(frozen=True)
class Labels:
    """Each cell's domain or type."""

    values: pd.Categorical
    colors: Sequence[str]
    confidence: np.ndarray | None


@dataclass(frozen=True)
class Contents:
    """The results to show. Any of them may be missing."""

    adata: AnnData
    title: str
    notes: Sequence[str]
    warnings: Sequence[str]
    cleaning: Sequence[str]
    """What was done to the data before the analysis."""
    left_out: Sequence[str]
    """Which steps were left out, and why."""
    fdr: float
    steps: Sequence[Step]
    samples: Sequence[Sample]
    domains: Labels | None
    cell_types: Labels | None
    cell_type_key: str | None
    guide: Labels | None
    """The marks that guided the domains."""
    expression: Expression | None
    genes: pd.Index
    """The columns of the expression, followed by any other genes of the results."""
    gene_labels: pd.Index
    """How `genes` are shown."""
    gene_symbols: str | None
    wording: Callable[[str], str]
    """Turns a message of the Python functions into the reader's terms, such as the command's flags."""

    def warnings_of(self, *kinds: str) -> list[str]:
        """Those of these functions' results."""
        return list(dict.fromkeys(self.wording(text) for step in self.steps_of(*kinds) for text in step.warnings))

    def steps_of(self, *kinds: str) -> list[Step]:
        """The results of these functions."""
        return [step for step in self.steps if step.kind in kinds]

    def step(self, kind: str, cell_type: str | None = None) -> Step | None:
        """The result of this function for all cells, or within a type."""
        return next((step for step in self.steps_of(kind) if step.params.get("cell_type") == cell_type), None)
