"""The results as CSV files."""

from __future__ import annotations

import re
from inspect import signature
from typing import TYPE_CHECKING, Any

import pandas as pd

import stmn
from stmn._input.cells.usual_columns import vendor_ids
from stmn._kinds import FIT, KINDS, Table

if TYPE_CHECKING:
    from pathlib import Path

    from anndata import AnnData

_SPACE_RANGER_BARCODE = re.compile(r"([ACGT]{12,}|s_\d+um_\d+_\d+|cellid_\d+)-\d+")
_RESERVED_ON_WINDOWS = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.IGNORECASE)
_FORMULA_START = ("=", "+", "-", "@", "\t", "\r")


def result_tables(adata: AnnData, fdr: float, symbols: str | None) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """Each table of each result under its default key, by the name of its file; and the lines that sum them up."""
    tables: dict[str, pd.DataFrame] = {}
    lines = []
    for kind in (kind for kind in KINDS.values() if kind.key in adata.uns):
        for table in (table for table in kind.tables if table.when(adata.uns)):
            if table.rows == "cells":
                tables |= _by_cell(adata, adata.uns[kind.key]["params"].get("cell_type_key", kind.key), table.name)
            else:
                tables[f"{table.name}.csv"] = _from_getter(adata, table, fdr, symbols)
            lines += [table.summary(tables[f"{table.name}.csv"])] if table.summary else []
    return tables, lines


def _from_getter(adata: AnnData, table: Table, fdr: float, symbols: str | None) -> pd.DataFrame:
    getter = getattr(stmn.get, table.getter or table.name)
    offered: dict[str, Any] = {"fdr": 1 if table.rows == "all" else fdr, "gene_symbols": symbols}
    options = {name: value for name, value in offered.items() if name in signature(getter).parameters} | dict(
        table.options
    )
    if table.rows != "by type":
        found = getter(adata, **options)
        return found.reset_index(allow_duplicates=True) if found.index.name else found
    fitted = stmn.get.cell_types(adata).query("left_out == ''")["cell_type"]
    by_type = {name: getter(adata, cell_type=name, **options) for name in fitted}
    by_type = {name: rows for name, rows in by_type.items() if len(rows)} or dict([by_type.popitem()])
    return pd.concat(by_type, names=["cell_type"]).reset_index(level=0)


def _by_cell(adata: AnnData, key: str, name: str) -> dict[str, pd.DataFrame]:
    """All cells in one table. The vendors' viewers open one sample at a time, so each sample also gets its own."""
    cell_ids, labels = vendor_ids(adata), adata.obs[key].to_numpy()
    whole = _for_viewer(cell_ids, labels, key)
    if not len(library_key := adata.uns[FIT.key]["params"]["library_key"]):
        return {f"{name}.csv": whole}

    samples = adata.obs[library_key].astype(str).to_numpy()
    tables = {f"{name}.csv": whole.assign(sample=samples)}
    for sample, cells in whole.groupby(samples, sort=False).indices.items():
        stem = f"{name}_by_sample/" + re.sub(r"[^\w-]+", "_", sample)[:60]
        if _RESERVED_ON_WINDOWS.fullmatch(sample):
            stem += "_"
        while f"{stem}.csv".casefold() in map(str.casefold, tables):
            stem += "_"
        tables[f"{stem}.csv"] = _for_viewer(cell_ids[cells], labels[cells], key)
    return tables


def _for_viewer(cell_ids: pd.Index, labels: object, key: str) -> pd.DataFrame:
    """Loupe Browser's columns for Space Ranger's barcodes, and Xenium Explorer's for any other ids."""
    if all(_SPACE_RANGER_BARCODE.fullmatch(name) for name in cell_ids):
        return pd.DataFrame({"Barcode": cell_ids, key: labels})
    return pd.DataFrame({"cell_id": cell_ids, "group": labels})


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table whose text stays text in a spreadsheet."""
    table = (
        table.apply(lambda own: own if pd.api.types.is_numeric_dtype(own) else own.astype(object).map(_as_text))
        if len(table)
        else table
    )
    table = table.rename(columns=_as_text)
    content = table.to_csv(index=False, lineterminator="\n", float_format="%.7g")
    # Excel needs a byte-order mark to see UTF-8, and a viewer might take one for a part of the first heading.
    is_for_viewer = table.columns[0] in ("Barcode", "cell_id")
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content.encode("utf-8" if content.isascii() or is_for_viewer else "utf-8-sig"))


def _as_text(value: object) -> object:
    """An apostrophe keeps a spreadsheet from running the text as a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_START) else value
