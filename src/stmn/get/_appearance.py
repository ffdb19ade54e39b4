"""How figures show genes and categories: by which symbols, and in which colours."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from stmn._input.checks.messages import closest, first_few
from stmn._input.dataset import unwrap
from stmn._input.genes.symbols import to_names, to_symbols
from stmn._store.colors import category_colors, complete_colors, read_group_colors, write_colors

if TYPE_CHECKING:
    from collections.abc import Collection

    from anndata import AnnData
    from spatialdata import SpatialData

__all__ = ["category_colors", "group_colors", "remember_colors"]


@dataclass(frozen=True)
class ShownGenes:
    """The genes of a result, and those among them that the user asked for."""

    symbols: dict[str, str]
    """How each gene is shown, by its name."""
    chosen: list[str]
    """Names, without repeats. Empty if `genes` was `None`."""


def shown_genes(
    adata: AnnData | SpatialData,
    fitted: Collection[str],
    genes: str | Collection[str] | None = None,
    *,
    gene_symbols: str | None,
    table_key: str | None,
) -> ShownGenes:
    """Resolve a figure's `genes` and `gene_symbols` for a result that covers the genes `fitted`."""
    adata = unwrap(adata, table_key)
    symbols = dict(zip(fitted, to_symbols(adata, fitted, gene_symbols), strict=True))
    if genes is None:
        return ShownGenes(symbols, [])
    wanted = [genes] if isinstance(genes, str) else list(genes)
    if not wanted:
        msg = "`genes` is empty. Name at least one gene, or pass `None` for all."
        raise ValueError(msg)
    known = {name: name for name in symbols} | {symbol: name for name, symbol in symbols.items()}
    if missing := [gene for gene in wanted if gene not in known]:
        to_names(adata, missing, gene_symbols, argument="genes")  # which refuses unknown and ambiguous symbols
        msg = f"`genes`: {first_few(missing)} not among the fitted genes.{closest(missing, symbols.values())}"
        raise KeyError(msg)
    return ShownGenes(symbols, list(dict.fromkeys(known[gene] for gene in wanted)))


def group_colors(adata: AnnData | SpatialData, key: str, groups: list[str], *, table_key: str | None) -> dict[str, str]:
    """The colour of each group of the comparison under `key`: that of its label, if the labels have colours."""
    return dict(zip(groups, complete_colors(groups, read_group_colors(unwrap(adata, table_key), key)), strict=True))


def remember_colors(adata: AnnData | SpatialData, key: str, colors: dict[str, str], *, table_key: str | None) -> None:
    """Leave the colours that were drawn for later figures of any package, as Scanpy's figures do."""
    write_colors(unwrap(adata, table_key), key, colors)
