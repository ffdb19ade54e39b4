"""Tables that name some cells: marks for regions, or cell types."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from stmn._input.cells.usual_columns import find_sample_column, vendor_ids
from stmn._input.checks.messages import first_few
from stmn._notes import count
from stmn.io._tables import Table, column_named

if TYPE_CHECKING:
    import os
    from collections.abc import Sequence

    from anndata import AnnData

_IDS = ("cell_id", "barcode", "cell", "spot", "id")
_NAMES = ("selection", "selection_name", "group", "region", "cell_type", "annotation", "label", "name", "domain")
_SELECTION = re.compile(r"#\s*Selection names?\s*:\s*(.*?)[\s,;\"]*$", re.IGNORECASE)


def read_labels(path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]], adata: AnnData) -> pd.Series:
    """Read a table of cells' ids and names, as Loupe Browser, Xenium Explorer and the report export it.

    Parameters
    ----------
    path
        The table, or several. It has a column of ids and one of names. If the same id occurs in several samples, it
        needs a column `sample` too. Xenium Explorer's table of one selection names its cells after that selection.
    adata
        The data that the ids belong to, before any cell is dropped.

    Returns
    -------
    A categorical for `adata.obs`, which is missing for the cells that are not named.
    """
    paths = [Path(one) for one in (path if isinstance(path, list | tuple) else [path])]  # type: ignore[arg-type]
    names = pd.concat([_read_one(one.expanduser(), adata) for one in paths])
    names = names[~names.reset_index().duplicated().to_numpy()]
    if len(twice := adata.obs_names[names.index[names.index.duplicated()]]):
        msg = f"{first_few(paths)}: the cells {first_few(twice)} have two different names. Keep one for each."
        raise ValueError(msg)
    return pd.Series(pd.Categorical(names.reindex(range(adata.n_obs)), names.unique()), adata.obs_names)


def _read_one(path: Path, adata: AnnData) -> pd.Series:
    """The names, by the cells' rows."""
    own_ids, first = vendor_ids(adata), Table.open(path, has_header=False).rows[0][:1]
    form = Table.open(path, has_header=not (own_ids.isin(first).any() or adata.obs_names.isin(first).any()))
    table = next(form.chunks(as_text=True)).apply(lambda column: column.str.strip().str.removeprefix("'"))
    fullest = max(table.columns, key=lambda name: table[name].isin(own_ids).sum())
    id_column, sample_column = column_named(table.columns, *_IDS) or fullest, column_named(table.columns, "sample")
    names = _names(table, [name for name in table.columns if name not in (id_column, sample_column)], form)
    is_named = names.notna() & (names != "")
    if not is_named.any():
        msg = f"{path} gives no cell a name. Fill in a column of names beside the ids."
        raise ValueError(msg)
    table, names = table[is_named], names[is_named]

    ids, key = table[id_column], find_sample_column(adata)
    known, asked = adata.obs_names, pd.Index(ids)
    if sample_column is not None and key is not None and ids.isin(own_ids).all():
        known = pd.MultiIndex.from_arrays([adata.obs[key].astype(str), own_ids])
        asked = pd.MultiIndex.from_arrays([table[sample_column], ids])
    elif not ids.isin(adata.obs_names).all():
        known = own_ids
    if (is_shared := asked.isin(known[known.duplicated()])).any():
        msg = (
            f"{path}: several samples have the ids {first_few(ids[is_shared], 3)}. Add a column 'sample' that says "
            "which is meant."
        )
        raise ValueError(msg)
    rows = pd.Series(range(len(known)), known)[~known.duplicated()].reindex(asked)
    if (is_unknown := rows.isna().to_numpy()).any():
        msg = (
            f"{path}: {count(is_unknown.sum(), 'id')} of {len(ids):,} are not in the data, such as "
            f"{first_few(ids[is_unknown], 3)}. "
            f"The data's ids look like {first_few(own_ids, 2)}. Check that the file belongs to this sample."
        )
        raise ValueError(msg)
    return names.set_axis(rows.to_numpy(dtype=int))


def _names(table: pd.DataFrame, candidates: list[str], form: Table) -> pd.Series:
    """A column with a usual heading, else the selection that a comment names, else the first of the `candidates`."""
    selections = [match[1] for line in form.comments if (match := _SELECTION.search(line))]
    if (column := column_named(candidates, *_NAMES[: 2 if selections else None])) is not None:
        return table[column]
    if selections:
        return pd.Series(selections[0], table.index)
    if not candidates:
        msg = f"{form.path} needs a column of ids and a column of names, but has only {first_few(table.columns)}."
        raise ValueError(msg)
    return table[candidates[0]]
