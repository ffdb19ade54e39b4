"""The same genes under two sets of names."""

from __future__ import annotations

from itertools import product
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from collections.abc import Iterable

_LEAST_DISTINCT = 0.5  # of a column's entries, if it names genes


def namings(var: pd.DataFrame) -> list[pd.Index]:
    """The index of `var`, and each of its columns that may hold symbols or ids."""
    columns = (column.astype(object) for _, column in var.items())
    texts = [column.fillna("") for column in columns if pd.api.types.infer_dtype(column) == "string"]
    named = [own for own in texts if own.nunique() > _LEAST_DISTINCT * len(own) and not own.str.isdigit().all()]
    return [pd.Index(own, dtype=object) for own in (var.index.astype(str), *named)]


def match_genes(wanted: Iterable[pd.Index], available: Iterable[pd.Index]) -> np.ndarray:
    """For each wanted gene, its position among the available ones or -1, under the two namings that agree most.

    Letter case, the spellings of R and Seurat, and the versions of Ensembl ids are ignored, unless a name is there
    exactly. Of available genes with one name, the first is taken.
    """
    sides = ([(names, _plain(names)) for names in side] for side in (wanted, available))
    matches = []
    for (names, plain), (others, plain_others) in product(*sides):
        exact = _positions(names, others)
        matches.append(np.where(exact >= 0, exact, _positions(plain, plain_others)))
    return max(matches, key=lambda found: np.count_nonzero(found >= 0))


def _plain(names: pd.Index) -> pd.Index:
    names = names.str.strip().str.upper().str.replace(r"^(ENS[A-Z]*\d+)\.\d+$", r"\1", regex=True)
    return names.str.replace(r"^X(?=\d)", "", regex=True).str.replace(r"[\W_]", ".", regex=True)


def _positions(names: pd.Index, others: pd.Index) -> np.ndarray:
    first = np.flatnonzero(~others.duplicated() & (others != ""))
    return np.append(first, -1)[others[first].get_indexer(names)]
