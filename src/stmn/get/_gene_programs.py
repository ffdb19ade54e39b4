"""Gene programs, their genes, and their scores."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from stmn._docs import doc_params
from stmn._input.checks.messages import closest, first_few
from stmn._input.dataset import unwrap
from stmn._input.genes.gene_sets import as_table, best_matches, check_any_spelling
from stmn._stats.residuals import inverse_root
from stmn._store.cell_types import find_type
from stmn._store.programs import read_programs, read_scores
from stmn._store.records import as_strings
from stmn._store.renaming import present_names

if TYPE_CHECKING:
    from collections.abc import Iterable

    from anndata import AnnData
    from spatialdata import SpatialData

    from stmn._input.genes.gene_sets import GeneSets
    from stmn._store.programs import StoredPrograms

SUPPORTED = 0.05
"""The largest q-value at which a replicate supports a program, and a gene set names one."""
_COMPOSITION = "stmn_composition"
_LEAST_CARRIER_CORRELATION = 0.2


@doc_params
def gene_programs(
    adata: AnnData | SpatialData,
    *,
    cell_type: str | None = None,
    gene_sets: GeneSets | None = None,
    gene_symbols: str | None = None,
    key: str = "stmn_gene_programs",
    table_key: str | None = None,
) -> pd.DataFrame:
    """The programs, by type and then surest first.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.gene_programs`.
    cell_type
        Give the programs of this type only.
    gene_sets
        Sets to name the programs by: a dict of lists of genes such as :func:`stmn.datasets.meta_programs`, the path of
        a GMT file, or a table with the columns `source` and `target`. Letter case does not matter.
    $gene_symbols
    key
        The `key_added` of the programs.
    $table_key

    Returns
    -------
    A row for each program, with the columns

    `program`
        A unique name, from its type and its three leading genes.
    `cell_type`
        Missing for the programs of all cells or spots.
    `genes`
        Strongest first, joined by commas.
    `q_value`
        Against genes that are independent, however smooth.
    `n_replicates`
        In how many replicates its genes rise together too.
    `spatial_share`
        From 0 for a program that varies from cell to cell only, to 1 for one that neighbours share wholly.
    `caution`
        Why it may be technical or background, or else empty.
    `gene_set`, `gene_set_q_value`
        If gene sets were given here or to the tool: the set that overlaps most by Fisher's test among the tested genes,
        and its q-value, which allows for the choice. The name is missing unless that is at most 0.05.
    `carried_by`
        For spots, after :func:`stmn.tl.deconvolve`: the type whose share the score follows most, if it follows any.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.segmented_cells(n_cells=1500, n_genes=60, n_types=2)
    >>> stmn.tl.gene_programs(adata, "cell_type")
    >>> programs = stmn.get.gene_programs(adata, gene_sets={"first": adata.var_names[:10]})
    """
    adata = unwrap(adata, table_key)
    found = read_programs(adata, key, gene_symbols)
    stored, types = found.record["programs"], np.asarray(found.record["programs"]["type"], dtype=np.int64)
    has_types = found.cell_type_key is not None
    table = pd.DataFrame(
        {
            "program": found.names,
            "cell_type": pd.Categorical.from_codes(
                types if has_types else types - 1, found.type_names[: None if has_types else 0]
            ),
            "genes": found.members.groupby("program")["gene"].agg(", ".join).to_numpy(dtype=object),
            "q_value": np.asarray(stored["q_value"]),
            "n_replicates": np.count_nonzero(np.asarray(stored["support"]) <= SUPPORTED, axis=1),
            "spatial_share": np.asarray(stored["spatial_share"]),
            "caution": np.array(as_strings(stored["caution"]), dtype=object),
        }
    )
    matches = found.record.get("matches")
    if gene_sets is not None:
        check_any_spelling(gene_sets := as_table(gene_sets), found.genes, as_strings(found.record["genes"]))
        matches = best_matches(gene_sets, found.genes, found.record)
    if matches is not None:
        q_values = np.asarray(matches["q_value"])
        table["gene_set"] = pd.Series(as_strings(matches["gene_set"]), dtype=object).where(q_values <= SUPPORTED)
        table["gene_set_q_value"] = q_values
    if not has_types and isinstance(adata.obsm.get(_COMPOSITION), pd.DataFrame):
        table["carried_by"] = _carriers(read_scores(adata, key), adata.obsm[_COMPOSITION])
    return table if cell_type is None else table[types == _searched_type(found, cell_type)].reset_index(drop=True)


def _searched_type(found: StoredPrograms, cell_type: str) -> int:
    if found.cell_type_key is None:
        msg = "`cell_type`: these are the programs of all cells. Run `stmn.tl.gene_programs` with `cell_type_key`."
        raise KeyError(msg)
    position = find_type(found.type_names, cell_type)
    if reason := as_strings(found.record["types"]["reasons"])[position]:
        msg = f"The cell type {str(cell_type)!r} was not searched for programs: {reason}."
        raise ValueError(msg)
    return position


def _carriers(scores: np.ndarray, shares: pd.DataFrame) -> pd.Series:
    scores, values = (own - own.mean(axis=0) for own in (scores, shares.to_numpy(dtype=float)))
    correlations = scores.T @ values * inverse_root(np.outer(np.sum(scores**2, axis=0), np.sum(values**2, axis=0)))
    names = pd.Series(shares.columns[correlations.argmax(axis=1)], dtype=object)
    return names.where(correlations.max(axis=1) >= _LEAST_CARRIER_CORRELATION)


@doc_params
def program_genes(
    adata: AnnData | SpatialData,
    program: str | Iterable[str] | None = None,
    *,
    gene_symbols: str | None = None,
    key: str = "stmn_gene_programs",
    table_key: str | None = None,
) -> pd.DataFrame:
    """The genes of each program, strongest first. A program lists at most 50.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.gene_programs`.
    program
        One name or several, from :func:`stmn.get.gene_programs`. By default, all.
    $gene_symbols
    key
        The `key_added` of the programs.
    $table_key

    Returns
    -------
    The columns `program`, `gene`, `weight` and `q_value`. Weights are positive, and a program's squares sum to 1. The
    q-value is against a gene that is independent of the program's other genes.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.segmented_cells(n_cells=1500, n_genes=60, n_types=2)
    >>> stmn.tl.gene_programs(adata, "cell_type")
    >>> list(stmn.get.program_genes(adata))
    ['program', 'gene', 'weight', 'q_value']
    """
    adata = unwrap(adata, table_key)
    found = read_programs(adata, key, gene_symbols)
    members = found.members.set_index("program").loc[find_programs(adata, key, gene_symbols, program)]
    return members[["gene", "weight", "q_value"]].set_index(found.names[members.index].rename("program")).reset_index()


@doc_params
def program_scores(
    adata: AnnData | SpatialData,
    program: str | Iterable[str] | None = None,
    *,
    gene_symbols: str | None = None,
    key: str = "stmn_gene_programs",
    table_key: str | None = None,
) -> pd.DataFrame:
    """Cells × programs, by name: how high each program is in each cell, and missing outside its type.

    A score is a weighted sum of the cell's log-normalised genes, with mean 0 and variance 1 in the type. The effects
    of depth, spill-over and covariates are taken out within each sample. Differences between samples stay.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.gene_programs`. Cells may have been removed since, and types renamed.
    program
        One name or several, from :func:`stmn.get.gene_programs`. By default, all.
    $gene_symbols
    key
        The `key_added` of the programs.
    $table_key

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.segmented_cells(n_cells=1500, n_genes=60, n_types=2)
    >>> stmn.tl.gene_programs(adata, "cell_type")
    >>> adata.obs["first"] = stmn.get.program_scores(adata).iloc[:, 0]
    """
    adata = unwrap(adata, table_key)
    positions = find_programs(adata, key, gene_symbols, program)
    names = read_programs(adata, key, gene_symbols).names[positions]
    return pd.DataFrame(read_scores(adata, key, positions), adata.obs_names, names)


def find_programs(
    adata: AnnData, key: str, gene_symbols: str | None, wanted: str | Iterable[str] | None, argument: str = "program"
) -> np.ndarray:
    """The positions of these programs, or of all. Names with and without `gene_symbols` are both known."""
    names = read_programs(adata, key, gene_symbols).names
    if wanted is None:
        return np.arange(len(names))
    asked = pd.Index(list(wanted) if pd.api.types.is_list_like(wanted) else [wanted], dtype=object)  # type: ignore[arg-type]
    positions = np.maximum(names.get_indexer(asked), read_programs(adata, key).names.get_indexer(asked))
    if len(missing := asked[positions < 0]):
        msg = f"`{argument}`: there is no program {first_few(missing)}. The programs are {first_few(names, 10)}."
        raise KeyError(msg + closest(missing, names))
    return positions


def program_support(adata: AnnData, key: str = "stmn_gene_programs", gene_symbols: str | None = None) -> pd.DataFrame:
    """Programs × replicates: q-values, with NaN where the replicate has too few cells or lacks the genes."""
    found = read_programs(adata, key, gene_symbols)
    replicates = present_names(
        adata, found.record, found.record["params"].get("replicate_key"), found.record["replicates"]
    )
    return pd.DataFrame(np.asarray(found.record["programs"]["support"]), found.names, replicates)


def program_search(adata: AnnData, key: str = "stmn_gene_programs", gene_symbols: str | None = None) -> pd.DataFrame:
    """By type: `cell_type`, `n_cells`, the `genes` that were tested, and any reason why it was `left_out`."""
    found = read_programs(adata, key, gene_symbols)
    types = found.record["types"]
    return pd.DataFrame(
        {
            "cell_type": found.type_names,
            "n_cells": np.asarray(types["n_cells"]),
            "genes": [list(found.genes[row]) for row in np.asarray(types["is_tested"])],
            "left_out": as_strings(types["reasons"]),
        }
    )


class ShownProgram(NamedTuple):
    """What a figure needs of one program."""

    weights: pd.Series
    """By gene, under the program's name."""
    scores: np.ndarray
    support: pd.Series
    caution: str


def shown_programs(
    adata: AnnData | SpatialData,
    wanted: str | Iterable[str] | None,
    n_default: int,
    *,
    cell_type: str | None,
    gene_symbols: str | None,
    key: str,
    table_key: str | None,
) -> tuple[list[ShownProgram], int]:
    """These programs, or else the surest of each type in turn; and how many there were to choose from."""
    adata = unwrap(adata, table_key)
    found, support = read_programs(adata, key, gene_symbols), program_support(adata, key, gene_symbols)
    table = pd.DataFrame(
        {"type": found.record["programs"]["type"], "caution": as_strings(found.record["programs"]["caution"])}
    )
    table["is_doubtful"] = table["caution"] != ""
    table["turn"] = table.groupby(["type", "is_doubtful"]).cumcount()
    among = table if cell_type is None else table[table["type"] == _searched_type(found, cell_type)]
    positions = among.sort_values(["is_doubtful", "turn"], kind="stable").index[:n_default].sort_values().to_numpy()
    if not len(
        positions := positions if wanted is None else find_programs(adata, key, gene_symbols, wanted, "programs")
    ):
        msg = "There is no program to draw. More cells, or broader types, may show some."
        raise ValueError(msg)
    weights = found.members.set_index(["program", "gene"])["weight"]
    shown = [
        ShownProgram(weights[place].rename(support.index[place]), scores, support.iloc[place], table["caution"][place])
        for place, scores in zip(positions, read_scores(adata, key, positions).T, strict=True)
    ]
    return shown, len(among)
