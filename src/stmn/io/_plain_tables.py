"""A table of counts with a table of positions, as most older studies come."""

from __future__ import annotations

import os
import re
from typing import TYPE_CHECKING

import pandas as pd

from stmn._input.cells.positions import axis_pairs
from stmn._input.checks.messages import first_few
from stmn._notes import say
from stmn.io._files import UnreadableFileError
from stmn.io._tables import Table, add_positions, read_table

if TYPE_CHECKING:
    from pathlib import Path

    from anndata import AnnData

TEXT_TABLE = re.compile(r"\.(csv|tsv|txt)(\.gz)?$", re.IGNORECASE)
_COUNTS = re.compile(
    r"(?<![a-z])(raw[\W_]?)?(counts?|cnts|expr(ession)?|matrix|dge|umis?|stdata)(?![a-z])", re.IGNORECASE
)
_POSITIONS = re.compile(r"pos|loc|coord|centroid|spatial|xy|selection", re.IGNORECASE)
_GENES = re.compile(r"gene|feature", re.IGNORECASE)
_POSITION_AS_ID = r"X?(\d+(?:\.\d+)?)x(\d+(?:\.\d+)?)"  # as the first Spatial Transcriptomics names its spots
_MOST_OTHER_COLUMNS = 30


def open_tables(paths: list[Path]) -> list[Table]:
    """Those of the files that are tables of text."""
    return [Table.open(path) for path in paths if TEXT_TABLE.search(path.name) and path.stat().st_size]


def pair_tables(tables: list[Table]) -> dict[str, tuple[Table, Table | None, Table | None]]:
    """By sample: each table of counts, with those of positions and of genes that are named most like it."""
    placed = [
        table
        for table in tables
        if len(table.columns) <= _MOST_OTHER_COLUMNS and not _COUNTS.search(table.path.name) and _axes(table)
    ]
    counts = [
        own
        for own in tables
        if own not in placed
        and len(own.columns) > 2
        and (_COUNTS.search(own.path.name) or len(own.columns) > _MOST_OTHER_COLUMNS)
    ]
    if not counts and placed:
        counts = [
            own for own in tables if own not in placed and sum(not own.is_text(n) for n in range(len(own.columns))) > 2
        ]
    genes = [own for own in tables if own not in placed + counts and _GENES.search(own.path.name)]

    def partner(table: Table, others: list[Table]) -> Table | None:
        own = [other for other in others if max(counts, key=lambda one: _likeness(one, other)) is table]
        return max(
            own,
            key=lambda other: (_likeness(table, other), bool(re.search("selection", other.path.name))),
            default=None,
        )

    return {_sample_name(table): (table, partner(table, placed), partner(table, genes)) for table in counts}


def read_pair(counts: Table, positions: Table | None, genes: Table | None) -> AnnData:
    """The counts may have cells in rows or in columns. Without ids, the cells are matched in order."""
    labels = [n for n in range(len(counts.columns)) if counts.is_text(n) or (counts.has_header and counts.is_id(n))]
    own_axes = _own_axes(counts)
    adata = counts.counts(sorted({*labels, *map(counts.columns.index, own_axes or [])}))
    if labels:
        adata.obs_names = pd.Index(adata.obs[counts.columns[labels[0]]]).str.strip().rename(None)
    table = None if positions is None else next(positions.chunks())
    if own_axes and positions is None:
        table, axes = adata.obs.assign(**{axis: adata.obs[axis].str.replace(",", ".") for axis in own_axes}), own_axes
        ids = adata.obs_names.to_series()
    elif positions is None or table is None:
        adata = adata if adata.obs_names.str.fullmatch(_POSITION_AS_ID).all() else adata.T
        axes, ids = ["x", "y"], adata.obs_names.to_series()
        table = adata.obs_names.str.extract(f"^{_POSITION_AS_ID}$").set_axis(axes, axis=1)
        if table.isna().any(axis=None):
            msg = (
                f"{counts.path} has no positions. Give a table of them with it, with one row of headings, and with "
                "plain numbers in the columns 'x' and 'y': no units, and no separators of thousands."
            )
            raise UnreadableFileError(msg)
    else:
        axes = _axes(positions) or []
        adata, ids = _matched(adata, table, axes, counts, positions, has_ids=bool(labels))
    adata.var = adata.var[[]]
    if genes is not None and adata.var_names.str.fullmatch(r"[VX]?\d+").all():
        names = read_table(genes.path, has_header=False).iloc[:, -1].astype(str)
        if len(names) - adata.n_vars in (0, 1):
            adata.var_names = pd.Index(names.iloc[-adata.n_vars :]).rename(None)
    adata.X = adata.X.tocsr()
    add_positions(adata, table, ids, axes, (positions or counts).path)
    return adata


def _matched(
    adata: AnnData, table: pd.DataFrame, axes: list[str], counts: Table, positions: Table, *, has_ids: bool
) -> tuple[AnnData, pd.Series]:
    """The counts as cells × genes, and the id of each row of positions."""
    candidates = [table.iloc[:, n].astype(str).str.strip() for n, name in enumerate(table.columns) if name not in axes]
    if {"x", "y"} <= set(table.columns):
        candidates.append((table["x"].astype(str) + "x" + table["y"].astype(str)).rename(None))
    sides = [
        (side, names)
        for side, (names, is_named) in enumerate([(adata.obs_names, has_ids), (adata.var_names, counts.has_header)])
        if is_named
    ]
    shares = [(names.isin(ids).mean(), side, ids) for side, names in sides for ids in candidates if ids.is_unique]
    share, side, ids = max(shares, key=lambda found: found[0], default=(0, 0, None))
    if share > 0.5:
        return adata.T if side else adata, ids
    if len(table) not in adata.shape or (
        has_ids
        and counts.has_header
        and any(positions.is_text(n) and table.iloc[:, n].is_unique for n in range(table.shape[1]))
    ):
        msg = (
            f"{positions.path} does not fit {counts.path}: they share no ids, and its {len(table):,} rows cannot be "
            f"matched in order to {adata.n_obs:,} rows ({first_few(adata.obs_names, 2)}) or {adata.n_vars:,} columns."
        )
        raise UnreadableFileError(msg)
    adata = adata if len(table) == adata.n_obs else adata.T
    say(f"{positions.path.name} and {counts.path.name} share no ids, so their cells are matched in order.")
    return adata, adata.obs_names.to_series()


def _own_axes(counts: Table) -> list[str] | None:
    """The positions among the counts. Genes that are named as axes have the same values in many cells."""
    if counts.has_header and (axes := _axes(counts, is_counts=True)):
        columns = list(map(counts.columns.index, axes))
        places = {tuple(row[n] for n in columns if n < len(row)) for row in counts.rows}
        return axes if len(places) >= 0.9 * len(counts.rows) else None
    return None


def _axes(table: Table, *, is_counts: bool = False) -> list[str] | None:
    """The columns with the positions."""
    numeric = [
        name
        for n, name in enumerate(table.columns)
        if not table.is_text(n) and not (table.has_header and table.is_id(n))
    ]
    if pairs := axis_pairs(numeric, among_genes=is_counts) if table.has_header else []:
        depth = pairs[0][0].replace("x", "z").replace("X", "Z")
        return pairs[0] + [depth] * (depth in numeric and depth not in pairs[0])
    return numeric[-3:] if not is_counts and _POSITIONS.search(table.path.name) and 2 <= len(numeric) <= 3 else None


def _likeness(first: Table, second: Table) -> int:
    names = [TEXT_TABLE.sub("", table.path.name) for table in (first, second)]
    shared = set(re.split(r"[\W_]+", names[0])) & set(re.split(r"[\W_]+", names[1]))
    return 100 * len(shared) + len(os.path.commonprefix(names))


def _sample_name(table: Table) -> str:
    return re.sub(r"[_.-]{2,}", "_", _COUNTS.sub("", TEXT_TABLE.sub("", table.path.name))).strip("_.-")
