"""Tables that name some cells: marks for regions, or cell types."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from stmn._input.cells.usual_columns import find_sample_column, vendor_ids
from stmn._input.checks.messages import first_few, warn
from stmn._notes import count, say
from stmn.io import _cosmx
from stmn.io._tables import Table, column_named, is_number, plain_heading

if TYPE_CHECKING:
    import os
    from collections.abc import Sequence

    from anndata import AnnData

# Headings, as `plain_heading` gives them.
_ID = re.compile(r"(cell|spot|entity|instance|original)?(ids?|barcodes?)|cells?|spots?|cellnames?")
_SAMPLE = re.compile(r"(sample|library|slide|section|slice)(id|name)?|origident")
_NO_NAME = re.compile(
    r"|unnamed\d*|index|fov|[xyz]|.*(colou?r|centroid|counts?|comments?|notes?)|array(row|col)|intissue"
)
_MEANT = {  # the surest first
    "region": ("selection(name)?", "region|domain", ".*(region|domain|layer|niche|zone|patholog).*"),
    "cell_type": ("celltypes?", ".*(type|class|lineage|predictedid).*"),
    None: ("selection(name)?", "region|domain|celltypes?"),
}
_ANY_KIND = ("group", "annotation|label|name", ".*(annotation|label|ident).*", ".*")
_SHAPES = r"\w*(circles|boundaries|labels|shapes|polygons)"  # what the column `region` of a SpatialData holds
_SELECTION = re.compile(r"#\s*Selection names?\s*:\s*(.*?)[\s,;\"]*$", re.IGNORECASE)
_UNNAMED = ("", "NA", "<NA>", "#N/A", "nan", "NaN")
_NEARLY_ALL, _MOST_CLUSTERS = 0.9, 1000


def read_labels(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    adata: AnnData,
    *,
    kind: Literal["region", "cell_type"] | None = None,
    column: str | None = None,
) -> pd.Series:
    """Read a table of cells' ids and names, as Loupe Browser, Xenium Explorer and the report export it.

    Parameters
    ----------
    path
        The table, or several. It has a column of ids and one of names. If the same id occurs in several samples, it
        needs a column `sample` too. Xenium Explorer's table of one selection names its cells after that selection.
    adata
        The data that the ids belong to, before any cell is dropped.
    kind
        What the names are. It decides between columns such as `region` and `cell_type`.
    column
        The heading of the names, if several columns could be meant.

    Returns
    -------
    A categorical for `adata.obs`, which is missing for the cells that are not named.
    """
    if kind not in _MEANT:
        msg = f"`kind` must be 'region', 'cell_type' or None, not {kind!r}."
        raise ValueError(msg)
    paths = [Path(one) for one in (path if isinstance(path, list | tuple) else [path])]  # type: ignore[arg-type]
    names = pd.concat([_read_one(one.expanduser(), adata, kind, column) for one in paths])
    names = names[~names.reset_index().duplicated().to_numpy()]
    if len(twice := adata.obs_names[names.index[names.index.duplicated()]]):
        msg = f"{first_few(paths)}: the cells {first_few(twice)} have two different names. Keep one for each."
        raise ValueError(msg)
    return pd.Series(pd.Categorical(names.reindex(range(adata.n_obs)), names.unique()), adata.obs_names)


def _read_one(path: Path, adata: AnnData, kind: str | None, column: str | None) -> pd.Series:
    """The names, by the cells' rows."""
    spellings = [adata.obs_names, vendor_ids(adata), *_cosmx.other_ids(adata)]
    every_id = pd.Index(np.concatenate(spellings)).unique()
    first = [_unquoted(cell) for cell in Table.open(path, has_header=False).rows[0]]
    is_header = not every_id.isin(first).any() or any(_ID.fullmatch(plain_heading(cell)) for cell in first)
    form = Table.open(path, has_header=is_header)
    table = next(form.chunks(as_text=True)).fillna("").map(_unquoted)
    table = table.loc[:, ~table.columns.duplicated()]

    ids = _cosmx.ids_in_fields(table, path, adata)
    if ids is not None:
        spellings = [vendor_ids(adata)]
    else:
        usual = [name for name in table if _ID.fullmatch(plain_heading(name))]
        # Numbers of rows or of clusters would pass for ids that are numbers.
        others = [name for name in table if not (usual and table[name].str.isdigit().all())]
        ids = table[max([*usual, *others], key=lambda name: table[name].isin(every_id).sum())]
    samples, own_samples = _samples(table, ids, adata, path)
    taken = [ids.name, getattr(samples, "name", None)]
    names = _names(table.loc[:, ~table.columns.isin(taken)], form, kind, column, adata.n_obs)
    is_kept = ~names.isin(_UNNAMED)
    if not is_kept.any():
        msg = f"{path} gives no cell a name. Fill in a column of names beside the ids."
        raise ValueError(msg)
    if samples is None or own_samples is None:
        return names[is_kept].set_axis(_rows(pd.Index(ids[is_kept]), spellings, path))
    if len(foreign := samples[is_kept & ~samples.isin(own_samples)].unique()):
        warn(f"{path.name}: left out the rows of the samples {first_few(foreign)}, which are not in the data.")
    is_kept &= samples.isin(own_samples)
    asked = pd.MultiIndex.from_arrays([samples[is_kept], ids[is_kept]])
    return names[is_kept].set_axis(
        _rows(asked, [pd.MultiIndex.from_arrays([own_samples, own]) for own in spellings], path)
    )


def _unquoted(cell: str) -> str:
    return cell.strip().removeprefix("'")


def _samples(
    table: pd.DataFrame, ids: pd.Series, adata: AnnData, path: Path
) -> tuple[pd.Series | None, pd.Series | None]:
    """The sample of each row and of each cell, if the table and the data both name them."""
    key = find_sample_column(adata)
    headings = [name for name in table if _SAMPLE.fullmatch(plain_heading(name)) and (table[name] != "").any()]
    own_keys = [name for name in adata.obs if name == key or _SAMPLE.fullmatch(plain_heading(str(name)))]
    if headings and len(named := set(table[headings[0]])) > 1:  # the report calls any `library_key` Sample
        labels = {name: own.unique() for name, own in adata.obs.select_dtypes(exclude="float").items()}
        own_keys += [name for name, own in labels.items() if len(own) < 10_000 and named <= set(map(str, own))]
    own = {name: adata.obs[name].astype(str) for name in own_keys}
    shared = {
        (heading, name): table[heading][table[heading].isin(own[name])].nunique()
        for heading in [*headings, *[key] * (key in table)]
        for name in own_keys
    }
    # The finest division counts, as one slide may hold several samples.
    headings.sort(key=lambda name: table[name].nunique(), reverse=True)
    pair = max(shared, key=lambda pair: (shared[pair], table[pair[0]].nunique()), default=None)
    if pair is not None and shared[pair]:
        return table[pair[0]], own[pair[1]]
    is_whole = ids.is_unique and len(ids) >= _NEARLY_ALL * adata.n_obs  # then the column divides these very cells
    # The report names a sample as in "slide_1, 4" if several columns were the `library_key`.
    if headings and not is_whole and not table[headings[0]].str.contains(", ").all():
        named, known = set(table[headings[0]]), own.get(key or column_named(own_keys, headings[0]) or "")
        if len(named) > 1 or known is not None:
            found = "does not say which it is" if known is None else f"has {first_few(known.unique())}"
            msg = (
                f"{path} names the samples {first_few(sorted(named))} in its column {headings[0]!r}, but the data "
                f"{found}. Use the data's names for the samples, or keep only its rows and remove that column."
            )
            raise ValueError(msg)
    return None, None


def _rows(asked: pd.Index, spellings: Sequence[pd.Index], path: Path) -> np.ndarray:
    """The cells that are meant, by the spelling of their ids that has them all."""
    ids, n_found = asked.get_level_values(-1), [asked.isin(known).sum() for known in spellings]
    readings: list[np.ndarray] = []
    for known in (known for known, found in zip(spellings, n_found, strict=True) if found == max(n_found)):
        if (is_unknown := ~asked.isin(known)).any():
            msg = (
                f"{path}: {count(is_unknown.sum(), 'id')} of {len(ids):,} are not in the data, such as "
                f"{first_few(ids[is_unknown], 3)}. The data's ids look like "
                f"{first_few(spellings[:2][-1].get_level_values(-1), 2)}. Check that the file belongs to this sample."
            )
            raise ValueError(msg)
        if (is_shared := asked.isin(known[known.duplicated()])).any():
            if readings:
                continue
            msg = (
                f"{path}: several samples have the ids {first_few(ids[is_shared], 3)}. Add a column 'sample' that says "
                "which is meant."
            )
            raise ValueError(msg)
        readings.append(np.flatnonzero(~known.duplicated())[known.unique().get_indexer(asked)])
    if (readings[-1] != readings[0]).any() and ids.str.fullmatch(r"\d+_\d+").all():
        msg = (
            f"{path}: the ids {first_few(ids, 2)} may be field_cell, as stmn writes them, or cell_field, as Seurat and "
            "squidpy do. Give the columns 'fov' and 'cell_ID' in their place."
        )
        raise ValueError(msg)
    return readings[0]


def _names(table: pd.DataFrame, form: Table, kind: str | None, column: str | None, n_cells: int) -> pd.Series:
    """The column that is meant, or the selection that a comment names."""
    if column is not None:
        if (heading := column_named(table.columns, column)) is None:
            msg = f"{form.path} has no column {column!r} of names. Choose among {first_few(table.columns, 20)}."
            raise ValueError(msg)
        return table[heading]
    selections = [match[1] for line in form.comments if (match := _SELECTION.search(line))]
    if selections and column_named(table.columns, "selection", "selection_name") is None:
        return pd.Series(selections[0], table.index)
    table = table.loc[:, [not _is_measure(pd.Series(own.unique())) for _, own in table.items()]]
    if table.columns.empty:
        msg = f"{form.path} needs a column of ids and a column of names, but has only {first_few(form.columns)}."
        raise ValueError(msg)

    def holds_names(heading: str) -> bool:
        plain, values = plain_heading(heading), pd.Series(table[heading].unique())
        is_constant = len(values) == 1 and (len(table) >= _NEARLY_ALL * n_cells or values[0] in _UNNAMED)
        is_known = any(pattern.fullmatch(plain) for pattern in (_NO_NAME, _ID, _SAMPLE))
        return not (is_constant or is_known or values.str.fullmatch(_SHAPES).all())

    candidates = list(filter(holds_names, table.columns)) or list(table.columns)
    meant = next(
        found
        for pattern in (*_MEANT[kind], *_ANY_KIND)
        if (found := [name for name in candidates if re.fullmatch(pattern, plain_heading(name))])
    )
    if len(meant) > 1:
        msg = (
            f"{form.path} has several columns that could hold the names: {first_few(meant, 10)}. Keep only one of "
            "them, or choose it with the `column` of `stmn.io.read_labels`."
        )
        raise ValueError(msg)
    if len(candidates) > 1:
        say(f"Took the names in the column {meant[0]!r} of {form.path.name}.")
    return table[meant[0]]


def _is_measure(values: pd.Series) -> bool:
    """Whether distinct values are quantities. Clusters are few, and may be numbered as in 3.1."""
    return bool(
        values.map(is_number).all()
        and (len(values) > _MOST_CLUSTERS or values.str.contains(r"[.,]\d*[1-9]\d*[1-9]|[.,]0+[1-9]").any())
    )
