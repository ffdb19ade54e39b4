"""The argument `restrict_to`: the domains that are to be split further, and the labels that come of it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stmn._input.cells.labels import read_labels
from stmn._input.checks.messages import first_few

if TYPE_CHECKING:
    from anndata import AnnData


@dataclass(frozen=True)
class Restriction:
    """Some labels of the column `key`."""

    key: str
    chosen: list[str]
    labels: np.ndarray
    """Each cell's place in `names`, or -1."""
    names: pd.Index

    @property
    def is_inside(self) -> np.ndarray:
        """Whether each cell has one of the chosen labels."""
        return np.isin(self.labels, self.names.get_indexer(self.chosen))

    def split(self, parts: np.ndarray) -> tuple[np.ndarray, pd.Index]:
        """The labels of all cells and their names, once those inside are in `parts`. Names are made as in Scanpy."""
        new = [f"{'-'.join(self.chosen)},{part}" for part in range(parts.max() + 1)]
        is_chosen = self.names.isin(self.chosen)
        if len(taken := self.names[~is_chosen & self.names.isin(new)]):
            msg = f"`restrict_to`: the parts would be named like the labels {first_few(taken)}. Rename those first."
            raise ValueError(msg)
        kept, first = list(self.names[~is_chosen]), int(is_chosen.argmax())
        names = pd.Index([*kept[:first], *new, *kept[first:]])
        labels = np.append(names.get_indexer(self.names), -1)[self.labels]
        labels[self.is_inside] = first + parts
        return labels, names


def read_restriction(adata: AnnData, restrict_to: object) -> Restriction:
    """Check a pair of a column of `obs` and one or more of its labels."""
    if not isinstance(restrict_to, tuple | list) or len(restrict_to) != 2:
        msg = (
            "`restrict_to` must be a column of `adata.obs` and a list of its labels, such as "
            f"`('stmn_domain', ['0'])`, not {restrict_to!r}."
        )
        raise TypeError(msg)
    key, wanted = restrict_to
    labels, names = read_labels(adata, key, argument="restrict_to", allow_missing=True)
    chosen = list(dict.fromkeys(map(str, wanted if pd.api.types.is_list_like(wanted) else [wanted])))
    if (missing := [name for name in chosen if name not in names]) or not chosen:
        msg = f"`restrict_to`: choose among the labels {first_few(names, 20)} of {key!r}, not {first_few(missing)}."
        raise ValueError(msg)
    return Restriction(key, chosen, labels, names)
