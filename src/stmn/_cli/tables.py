"""The results as CSV files."""

from __future__ import annotations

import re
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

import stmn
from stmn._input.cells.usual_columns import vendor_ids

if TYPE_CHECKING:
    from pathlib import Path

    from anndata import AnnData

_SPACE_RANGER_BARCODE = re.compile(r"([ACGT]{12,}|s_\d+um_\d+_\d+|cellid_\d+)-\d+")
_RESERVED_ON_WINDOWS = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.IGNORECASE)
_FORMULA_START = ("=", "+", "-", "@", "\t", "\r")


def result_tables(adata: AnnData, fdr: float, symbols: str | None) -> dict[str, pd.DataFrame]:
    """Each table under the name of its file."""
    tables = {
        "edges.csv": stmn.get.edges(adata, fdr=fdr, gene_symbols=symbols),
        "modules.csv": stmn.get.modules(adata, gene_symbols=symbols),
        **_by_cell(adata, "stmn_domain", "domains"),
    }
    if "stmn_coexpression" in adata.uns:
        tables["coexpression.csv"] = stmn.get.coexpression(adata, gene_symbols=symbols)
    if "stmn_spillover" in adata.uns:
        tables["spillover.csv"] = stmn.get.spillover(adata).reset_index(allow_duplicates=True)
    if "stmn_cell_type_networks" in adata.uns:
        tables |= _within_types(adata, fdr, symbols)
    if "stmn_neighbor_effects" in adata.uns:
        tables["neighbor_effects.csv"] = stmn.get.neighbor_effects(adata, fdr=fdr, gene_symbols=symbols)
    if "stmn_gene_comparison" in adata.uns:
        tables["gene_difference.csv"] = stmn.get.gene_difference(adata, fdr=fdr, gene_symbols=symbols)
    if "stmn_comparison" in adata.uns:
        tables["network_difference.csv"] = stmn.get.network_difference(adata, fdr=fdr, gene_symbols=symbols)
    if "stmn_domain_comparison" in adata.uns:
        tables["domain_difference.csv"] = stmn.get.domain_difference(adata)
    return tables


def _within_types(adata: AnnData, fdr: float, symbols: str | None) -> dict[str, pd.DataFrame]:
    types = stmn.get.cell_types(adata, fdr=fdr, gene_symbols=symbols)
    fitted = types.loc[types["left_out"] == "", "cell_type"]
    getters = {
        "edges": partial(stmn.get.edges, fdr=fdr),
        "modules": stmn.get.modules,
        "genes": stmn.get.cell_type_genes,
    }
    tables = {"cell_type_summary.csv": types}
    for name, getter in getters.items():
        by_type = {own: getter(adata, cell_type=own, gene_symbols=symbols) for own in fitted}  # type: ignore[operator]
        by_type = {own: table for own, table in by_type.items() if len(table)} or dict([by_type.popitem()])
        tables[f"cell_type_{name}.csv"] = pd.concat(by_type, names=["cell_type"]).reset_index(level=0)
    return tables | _by_cell(adata, adata.uns["stmn_cell_type_networks"]["params"]["cell_type_key"], "cell_types")


def _by_cell(adata: AnnData, key: str, name: str) -> dict[str, pd.DataFrame]:
    """All cells in one table. The vendors' viewers open one sample at a time, so each sample also gets its own."""
    cell_ids, labels = vendor_ids(adata), adata.obs[key].to_numpy()
    whole = _for_viewer(cell_ids, labels, key)
    if not len(library_key := adata.uns["stmn"]["params"]["library_key"]):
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
