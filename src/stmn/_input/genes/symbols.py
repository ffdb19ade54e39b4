"""The `gene_symbols` argument: the symbols by which genes are shown, and by which the user names them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, cast

import pandas as pd

from stmn._input.checks.messages import closest, first_few, warn
from stmn._input.container import read_column
from stmn._input.genes.choice import gene_names

if TYPE_CHECKING:
    from anndata import AnnData

    from stmn._input.genes.choice import GeneChoice

_NO_SYMBOL = ("", "nan", "NaN", "NA", "<NA>", "None")  # what a gap becomes in a column of strings


def to_symbols(adata: AnnData, genes: Iterable[str], gene_symbols: str | None) -> pd.Index:
    """How these `var_names` are shown, in the same order. Different genes never look the same.

    A gene with no symbol, or one that is no longer in `adata`, keeps its name. Genes that share a symbol are shown as
    `symbol (name)`. With `gene_symbols=None`, the names are returned.
    """
    names = genes if isinstance(genes, pd.Index) else pd.Index(list(genes))
    if gene_symbols is None:
        return names
    distinct = pd.Index(names.unique().tolist(), dtype=object)
    shown = _symbol_table(adata, gene_symbols, distinct)["shown"]
    return pd.Index(shown.loc[distinct].tolist(), name=names.name)[distinct.get_indexer(names)]


def to_names(adata: AnnData, genes: str | Iterable[str], gene_symbols: str | None, *, argument: str) -> pd.Index:
    """The `var_names` of genes that the user gave by symbol, as they are shown, or by name.

    With `gene_symbols=None` they are returned unchecked. `argument` is the keyword by which they were given.
    """
    wanted = [genes] if isinstance(genes, str) else list(genes)
    if gene_symbols is None:
        return pd.Index(wanted)
    table = _symbol_table(adata, gene_symbols, pd.Index([], dtype=object))
    known = dict(zip(table.index, table.index, strict=True)) | dict(zip(table["shown"], table.index, strict=True))
    missing = [gene for gene in wanted if gene not in known]
    if len(shared := table["shown"][table["symbol"].isin(missing)]):
        msg = f"`{argument}`: several genes have the same symbol. Choose among {first_few(shared, 10)}."
        raise ValueError(msg)
    if missing:
        msg = (
            f"`{argument}`: {first_few(missing)} not found in `adata.var[{gene_symbols!r}]`."
            f"{closest(missing, table['shown'])}"
        )
        raise KeyError(msg)
    return pd.Index([known[gene] for gene in wanted])


def mask_by_name(adata: AnnData, mask_var: GeneChoice, gene_symbols: str | None) -> GeneChoice:
    """`mask_var` with names in place of symbols. Masks and columns of `var` are returned as they are."""
    if gene_symbols is None:
        return mask_var
    read_column(adata, "var", gene_symbols, argument="gene_symbols")  # a wrong column is refused in any case
    if (
        isinstance(mask_var, str)
        or not isinstance(mask_var, Iterable)
        or not all(isinstance(gene, str) for gene in mask_var)
    ):
        return mask_var
    return to_names(adata, cast("Iterable[str]", mask_var), gene_symbols, argument="mask_var")


def with_gene_names(raw: pd.DataFrame, var: pd.DataFrame) -> pd.DataFrame:
    """The `raw.var` of a file that was converted from R, which may only number its genes, by their names."""
    if not raw.index.astype(str).str.isdigit().all() or var.index.astype(str).isin(raw.index.astype(str)).any():
        return raw
    columns = {name: pd.Index(own.astype(str)).rename(None) for name, own in raw.items() if own.dtype.kind == "O"}
    shared = {name: own.isin(var.index).sum() for name, own in columns.items()}
    if any(shared.values()):
        return raw.set_axis(columns[max(shared, key=shared.__getitem__)]).drop(columns="_index", errors="ignore")
    warn(
        "`adata.raw` only numbers its genes, as after a conversion from R, and no column of `raw.var` has their names. "
        "Convert the object again with the counts in `X` or a layer."
    )
    return raw


def _symbol_table(adata: AnnData, gene_symbols: str, further: pd.Index) -> pd.DataFrame:
    """The `symbol` and what is `shown`, indexed by the names of the genes in `adata` and by `further` ones."""
    column = read_column(adata, "var", gene_symbols, argument="gene_symbols").astype(object)
    texts = [text.decode(errors="replace") if isinstance(text, bytes) else str(text) for text in column]
    symbols = pd.Series(texts, index=gene_names(adata).astype(object), dtype=object)
    symbols = symbols[~symbols.index.duplicated()]
    symbols = symbols.reindex(symbols.index.union(further, sort=False), fill_value="")
    names = symbols.index.to_series()
    symbols = symbols.mask(symbols.str.strip().isin(_NO_SYMBOL), names)
    is_shared = symbols.duplicated(keep=False) & (symbols != names)
    return pd.DataFrame({"symbol": symbols, "shown": symbols.mask(is_shared, symbols + " (" + names + ")")})
