"""The present names of the labels that a result was made from, which the user may have renamed since."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmn._compute import split_by_sample
from stmn._input.cells.labels import read_labels
from stmn._input.container import read_column

if TYPE_CHECKING:
    from collections.abc import Collection, Mapping

    from anndata import AnnData

_ENTRIES = ("column", "label", "cell")
_N_EXAMPLES, _MOST_LABELS = 16, 500


def label_examples(adata: AnnData, columns: Collection[str]) -> dict[str, list[str]] | None:
    """The `column`, `label` and name of a few `cell`s of each label, spread over its rows so that a subset has some."""
    rows = []
    for column in (name for name in columns if name in adata.obs.columns):
        if read_column(adata, "obs", column, argument="key").nunique() <= _MOST_LABELS:
            codes, names = read_labels(adata, column, argument="key", allow_missing=True)
            labelled = np.flatnonzero(codes >= 0)
            for name, own in zip(names, split_by_sample(codes[labelled]) if len(names) else [], strict=True):
                cells = adata.obs_names[labelled[own[:: -(-len(own) // _N_EXAMPLES)]]]
                rows += [(column, name, str(cell)) for cell in cells]
    return dict(zip(_ENTRIES, map(list, zip(*rows, strict=True)), strict=True)) if rows else None


def present_names(adata: AnnData, record: Mapping[str, Any], column: str | None, names: Any) -> pd.Index:
    """These stored labels of `obs[column]`, as they are called now. Labels that were split or merged keep theirs."""
    stored = pd.Index(as_strings(names), dtype=object)
    if not column or column not in adata.obs.columns:
        return stored
    codes, present = read_labels(adata, column, argument="key", allow_missing=True)
    if "label_examples" not in record or not adata.obs_names.is_unique:  # the cells of each label can still tell
        sizes = np.asarray(record.get("types", {}).get("n_cells", []))
        is_alike = np.array_equal(np.bincount(codes + 1)[1:], sizes) and len(sizes) == len(stored)
        return present if is_alike and set(present) != set(stored) else stored
    columns, labels, cells = (np.asarray(record["label_examples"][name], dtype=object) for name in _ENTRIES)
    rows = adata.obs_names.get_indexer(cells)
    is_found = (columns == column) & (rows >= 0) & (codes[rows] >= 0 if len(codes) else False)
    pairs = set(zip(labels[is_found], codes[rows[is_found]], strict=True))
    n_present = Counter(label for label, _ in pairs)
    renamed = {label: present[code] for label, code in pairs if n_present[label] == 1}
    distinct = stored.unique()
    followed = pd.Index([renamed.get(name, name) for name in distinct], dtype=object)
    followed = followed.where(~followed.duplicated(keep=False), distinct)
    return followed[distinct.get_indexer(stored)] if followed.is_unique else stored


def as_strings(stored: Any) -> list[str]:
    """Stored names, whichever kind of array the reader made of them."""
    return [str(name) for name in np.asarray(stored)]
