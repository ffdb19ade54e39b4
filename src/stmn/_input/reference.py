"""The user's knowledge of types: a dissociated reference, or lists of markers."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData

from stmn._cell_types.cells import MOST_TYPES, take_counts, with_entries
from stmn._cell_types.reference import Reference
from stmn._compute import evenly_chosen, split_by_sample
from stmn._input.cells.labels import read_labels
from stmn._input.cells.segmentation import is_placeholder, without_labels
from stmn._input.checks.messages import first_few, warn
from stmn._input.expression.matrix import take_cells
from stmn._input.expression.normalization import scan_matrix, stored_log_base
from stmn._input.genes.matching import match_genes, namings
from stmn._notes import say

if TYPE_CHECKING:
    from scipy import sparse

_N_CELLS, _CELLS_OF_A_TYPE = 20_000, (100, 1000)  # that are read. More would hardly change a profile.
_FEWEST_OF_A_TYPE = 3
_FEWEST_SHARED, _LEAST_SHARED = 10, 0.02  # genes, and their share of the smaller set


def read_reference(reference: AnnData, reference_key: str | None, var: pd.DataFrame) -> Reference:
    """The profiles of the reference's types, on the genes that it shares with `var`."""
    if not isinstance(reference, AnnData):
        msg = f"`reference` must be an AnnData of dissociated cells, or its path, not {type(reference).__name__}."
        raise TypeError(msg)
    labels, names = _read_types(reference, reference_key)
    count = int(np.clip(_N_CELLS // len(names), *_CELLS_OF_A_TYPE))
    cells = np.sort(np.concatenate([evenly_chosen([own], count) for own in split_by_sample(labels + 1)[1:]]))
    own_names, tables = namings(var), [(reference.layers.get("counts"), reference.var), (reference.X, reference.var)]
    tables += [] if reference.raw is None else [(reference.raw.X, reference.raw.var)]
    matched = [(matrix, own, match_genes(own_names, namings(own))) for matrix, own in tables if matrix is not None]
    for matrix, own_var, columns in sorted(matched, key=lambda table: -np.count_nonzero(table[2] >= 0)):
        if (counts := _as_counts(matrix, cells, stored_log_base(reference))) is None:
            continue
        genes = np.flatnonzero(columns >= 0)
        if len(genes) < max(_FEWEST_SHARED, _LEAST_SHARED * min(len(var), len(own_var))):
            msg = (
                f"The reference ({first_few(own_var.index, 3)}) and the tissue ({first_few(var.index, 3)}) have only "
                f"{len(genes):,} genes in common, which is too few. If one has Ensembl ids and the other symbols, add "
                "the other names to either `var` as a column."
            )
            raise ValueError(msg)
        return Reference.of_cells(list(names), genes, counts[:, columns[genes]], labels[cells])
    msg = (
        "The reference has no counts or log-normalised counts in `X`, `raw` or `layers['counts']`. Scaled values "
        "cannot be used."
    )
    raise ValueError(msg)


def read_marker_lists(markers: Mapping[str, Collection[str]], var: pd.DataFrame) -> Reference:
    """The lists that have any gene in `var`."""
    if not isinstance(markers, Mapping) or not all(map(pd.api.types.is_list_like, markers.values())):
        msg = "`markers` must be a dict with a list of genes for each type, such as {'T cell': ['CD3E', 'TRAC']}."
        raise TypeError(msg)
    listed = pd.DataFrame(
        [(str(name), str(gene)) for name, genes in markers.items() for gene in genes], columns=["type", "gene"]
    )
    found = listed.assign(at=match_genes([pd.Index(listed["gene"], dtype=object)], namings(var))).query("at >= 0")
    if found.empty:
        msg = (
            f"None of the genes in `markers` ({first_few(listed['gene'], 3)}) is in the tissue "
            f"({first_few(var.index, 3)}). If they go by other names, add those to `var` as a column."
        )
        raise ValueError(msg)
    table = pd.crosstab(found["type"], found["at"])
    if absent := [name for name in map(str, markers) if name not in table.index]:
        warn(f"The tissue has none of the markers of {first_few(absent, 20)}, so no cell can get that name.")
    return Reference.of_lists(list(table.index), table.columns.to_numpy(), table.to_numpy() > 0)


def _read_types(reference: AnnData, key: str | None) -> tuple[np.ndarray, pd.Index]:
    """Each cell's type from 0, or -1 if its label names no type or has too few cells."""
    if key is None or key not in reference.obs.columns:
        msg = (
            f"Set `reference_key` to the column of the reference's `obs` with its cell types, not {key!r}. "
            f"The columns are {first_few(reference.obs.columns, 20)}."
        )
        raise ValueError(msg) if key is None else KeyError(msg)
    labels, names = read_labels(reference, key, argument="reference_key", allow_missing=True)
    is_unknown, is_rare = is_placeholder(names), np.bincount(labels + 1)[1:] < _FEWEST_OF_A_TYPE
    is_kept = ~is_unknown & ~is_rare
    if not 2 <= is_kept.sum() <= MOST_TYPES:
        msg = (
            f"`reference_key`: {key!r} has {is_kept.sum():,} types with at least {_FEWEST_OF_A_TYPE} cells, and 2 to "
            f"{MOST_TYPES} are needed. Name a column of cell types."
        )
        raise ValueError(msg)
    if is_unknown.any():
        say(f"Left out the reference's cells labelled {first_few(names[is_unknown])}, which is no type.")
    if is_rare.any():
        warn(f"Left out the reference's types {first_few(names[is_rare])}, with under {_FEWEST_OF_A_TYPE} cells.")
    return without_labels(labels, names, ~is_kept)


def _as_counts(matrix: Any, cells: np.ndarray, log_base: float | None) -> sparse.csr_matrix | None:
    """These cells, with any logarithm undone and a normalised cell's smallest value as 1. `None` if they are scaled."""
    values = take_counts(take_cells(matrix, cells), np.arange(len(cells)))
    if not values.nnz or values.data.min() < 0 or np.isinf(values.data).any():
        return None
    form = scan_matrix(values, None, log_base, 1, None).form
    if form.is_raw:
        return values
    log_scale = form.log_scale if form.is_known else 0 if form.is_unlogged else np.log(log_base or np.e)
    entries, lengths = np.expm1(log_scale * values.data) if log_scale else values.data, np.diff(values.indptr)
    smallest = np.minimum.reduceat(entries, values.indptr[:-1][lengths > 0])
    return with_entries(values, (entries / np.repeat(smallest, lengths[lengths > 0])).astype(np.float32))
