"""The cell types, their spill-over, which genes are in their networks, and their shares of spots."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from stmn._cell_types.lineages import N_MARKERS, marker_genes, smoothed
from stmn._cell_types.own_genes import FEWEST_CELLS, Verdict
from stmn._docs import doc_params
from stmn._input.checks.arguments import check_choice
from stmn._input.container import read_column
from stmn._input.dataset import unwrap
from stmn._input.genes.symbols import to_symbols
from stmn._keywords import NETWORKS_KEY
from stmn._kinds import COMPOSITION, NETWORKS, SPILLOVER
from stmn._store.cell_types import find_type, read_spillover, type_names
from stmn._store.records import as_strings, read_record
from stmn.get._edges import edges

if TYPE_CHECKING:
    from anndata import AnnData
    from spatialdata import SpatialData

_REASONS = {
    Verdict.FITTED: "",
    Verdict.NOT_CHOSEN: "other genes vary more in this type",
    Verdict.FOREIGN: "too many of its molecules here are from other cells",
    Verdict.RARE: f"it is seen in under {FEWEST_CELLS} cells of this type",
    Verdict.UNMEASURED: "some samples did not measure it",
}


@doc_params
def composition(
    adata: AnnData | SpatialData, *, key: str = "stmn_composition", table_key: str | None = None
) -> pd.DataFrame:
    """Each cell type's share of each spot's molecules.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.deconvolve`.
    key
        The `key_added` of :func:`stmn.tl.deconvolve`.
    $table_key

    Returns
    -------
    A row for each spot, with a column for each type. The last column, `(explained)`, is the share of the spot's
    molecules that the reference accounts for.
    """
    adata = unwrap(adata, table_key)
    names = as_strings(read_record(adata, key, COMPOSITION)["types"])
    if key not in adata.obsm:
        msg = f"`adata.obsm[{key!r}]` has been removed. Run `stmn.tl.deconvolve` again."
        raise KeyError(msg)
    stored, column = adata.obsm[key], f"{key}_explained"
    shares = (stored if isinstance(stored, pd.DataFrame) else stored.to_memory()).rename_axis("spot")
    if [re.sub(r"[/\\]", "_", name) for name in names] == list(shares.columns):  # unless the user has renamed them
        shares = shares.set_axis(names, axis="columns")
    explained = read_column(adata, "obs", column, argument="key").to_numpy() if column in adata.obs.columns else np.nan
    return shares.assign(**{"(explained)": explained})


@doc_params
def spillover(
    adata: AnnData | SpatialData,
    *,
    by: Literal["type", "gene"] = "type",
    gene_symbols: str | None = None,
    key: str = "stmn_spillover",
    table_key: str | None = None,
) -> pd.DataFrame:
    """Where the molecules of each cell type came from.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.spillover`.
    by
        What the columns are.
    $gene_symbols
    key
        The `key_added` of :func:`stmn.tl.spillover`.
    $table_key

    Returns
    -------
    A row for each type. With `"type"`, the share of its molecules that came from each type, itself included, and from
    the `background`. With `"gene"`, the share of each gene's molecules that are the type's own, or NaN if it has none.
    """
    adata = unwrap(adata, table_key)
    check_choice("by", by, ("type", "gene"))
    record = read_record(adata, key, SPILLOVER)
    found, types = read_spillover(record, np.empty(0)), type_names(adata, record).rename("cell_type")
    if by == "gene":
        genes = to_symbols(adata, pd.Index(as_strings(record["genes"])), gene_symbols)
        return pd.DataFrame(np.where(found.counts > 0, found.own_shares, np.nan), types, genes)
    shares = found.received / np.maximum(found.received.sum(axis=1, keepdims=True), 1e-9)
    return pd.DataFrame(shares, types, [*types, "(background)" if "background" in types else "background"])


@doc_params
def cell_types(
    adata: AnnData | SpatialData,
    *,
    fdr: float = 0.05,
    gene_symbols: str | None = None,
    networks_key: str = NETWORKS_KEY,
    table_key: str | None = None,
) -> pd.DataFrame:
    """What was found in each cell type.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.cell_type_networks`.
    fdr
        The largest q-value of an edge that is counted.
    $gene_symbols
    $networks_key
    $table_key

    Returns
    -------
    A row for each type, with the columns

    `cell_type`, `n_cells`, `markers`
        The type, its cells, and the genes that set it apart most, joined by commas.
    `spillover`
        The share of its molecules that are not its own.
    `n_genes`, `n_edges`, `n_modules`
        The size of its network.
    `left_out`
        Why it has no network, or nothing if it has one.
    """
    adata = unwrap(adata, table_key)
    record = read_record(adata, networks_key, NETWORKS, argument="networks_key")
    names, reasons = list(type_names(adata, record)), as_strings(record["types"]["reasons"])
    genes = to_symbols(adata, pd.Index(as_strings(record["genes"])), gene_symbols)
    counts, own_counts = np.asarray(record["counts"]), np.asarray(record["own_counts"])
    n_cells, sizes = np.asarray(record["types"]["n_cells"]), np.zeros((len(names), 3), dtype=np.int64)
    markers = marker_genes(counts, n_cells) if record["format_version"] > 3 else _markers_of_format_3(own_counts)
    for position, own in record["networks"].items():
        found = edges(adata, fdr=fdr, cell_type=names[int(position)], networks_key=networks_key)
        sizes[int(position)] = len(own["genes"]), len(found), np.max(own["modules"]["labels"]) + 1
    return pd.DataFrame(
        {
            "cell_type": names,
            "n_cells": n_cells,
            "markers": [", ".join(genes[own]) for own in markers],
            "spillover": 1 - own_counts.sum(axis=1) / np.where(counts.any(axis=1), counts.sum(axis=1), np.nan),
            **dict(zip(("n_genes", "n_edges", "n_modules"), sizes.T, strict=True)),
            "left_out": reasons,
        }
    )


@doc_params
def cell_type_genes(
    adata: AnnData | SpatialData,
    cell_type: str,
    *,
    gene_symbols: str | None = None,
    networks_key: str = NETWORKS_KEY,
    table_key: str | None = None,
) -> pd.DataFrame:
    """Which genes are in a cell type's network, and why the others are not.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.cell_type_networks`.
    cell_type
        The type.
    $gene_symbols
    $networks_key
    $table_key

    Returns
    -------
    A row for each `gene`, with the `own_share` of its molecules in this type, and why it was `left_out`, or nothing.
    """
    adata = unwrap(adata, table_key)
    record = read_record(adata, networks_key, NETWORKS, argument="networks_key")
    own = find_type(type_names(adata, record), cell_type)
    counts, own_counts, verdicts = (np.asarray(record[name])[own] for name in ("counts", "own_counts", "verdicts"))
    reason = as_strings(record["types"]["reasons"])[own]
    reasons = _REASONS | ({Verdict.FITTED: f"the type has no network: {reason}"} if reason else {})
    return pd.DataFrame(
        {
            "gene": to_symbols(adata, pd.Index(as_strings(record["genes"])), gene_symbols),
            "own_share": own_counts / np.where(counts > 0, counts, np.nan),
            "left_out": [reasons[verdict] for verdict in verdicts],
        }
    )


def _markers_of_format_3(sums: np.ndarray) -> list[np.ndarray]:
    """The genes that set each type apart most, however faint, so that an old result keeps its table."""
    profiles = smoothed(sums)
    others = np.array([np.delete(profiles, own, axis=0).max(axis=0, initial=1e-12) for own in range(len(profiles))])
    return list(np.argsort(-np.sqrt(profiles) * np.log(profiles / others), axis=1, kind="stable")[:, :N_MARKERS])
