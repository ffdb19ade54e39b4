"""The design of a study: each cell's group, replicate and domain."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stmn._input.cells.groups import choose_groups
from stmn._input.cells.labels import read_labels, read_samples
from stmn._input.checks.messages import first_few, warn
from stmn._input.container import read_column

if TYPE_CHECKING:
    from collections.abc import Collection

    from anndata import AnnData

    from stmn._input.cells.labels import LibraryKey

_MAX_LABELS = 1_000
_MAX_FRACTIONAL_LABELS = 50  # fewer are doses or ages, and more are measurements


@dataclass(frozen=True)
class Design:
    """Each cell's replicate and domain as a position among their names, and the cells of each group."""

    replicates: np.ndarray
    replicate_names: pd.Index
    domains: np.ndarray
    domain_names: pd.Index
    groups: dict[str, np.ndarray]
    """Only cells that have a domain. Any reference comes first."""


def read_design(
    adata: AnnData,
    groupby: str,
    *,
    labels: str,
    replicate_key: str | None,
    library_key: LibraryKey,
    groups: Collection[object] | None,
    reference: object | None,
    min_cells: int,
) -> Design:
    """Check and extract the design, with the arguments of `tl.compare_domains`."""
    if isinstance(labels, str) and labels == "stmn_domain" and labels not in adata.obs.columns:
        msg = (
            "There is no `adata.obs['stmn_domain']`. Run `stmn.tl.spectral_domains` or `stmn.tl.transfer_domains` "
            "first, or set `labels` to a column of labels."
        )
        raise KeyError(msg)
    domains, domain_names = _read_categories(adata, labels, argument="labels")
    _read_categories(adata, groupby, argument="groupby")
    if labels in [key for key in (groupby, replicate_key) if isinstance(key, str)]:
        argument, holds = ("groupby", "conditions") if groupby == labels else ("replicate_key", "samples or donors")
        msg = f"`{argument}` and `labels` are both {labels!r}. Set `{argument}` to the column of {holds}."
        raise ValueError(msg)
    members = choose_groups(adata, groupby, groups, reference, min_cells=min_cells)
    if replicate_key is None:
        replicates, names = read_samples(adata, library_key)
    else:
        replicates, names = read_labels(adata, replicate_key, argument="replicate_key", allow_missing=True)
    for cells in members.values():
        if len(unknown := cells[replicates[cells] < 0]):
            msg = (
                f"`replicate_key`: `adata.obs[{replicate_key!r}]` is missing for the cells "
                f"{first_few(adata.obs_names[unknown])}. Fill in the values or remove these cells."
            )
            raise ValueError(msg)
    labelled = {group: cells[domains[cells] >= 0] for group, cells in members.items()}
    study = Design(replicates, names, domains, domain_names, labelled)
    _check_replicate_sizes(study, members, labels, min_cells)
    return study


def _read_categories(adata: AnnData, key: str, *, argument: str) -> tuple[np.ndarray, pd.Index]:
    """`read_labels`, for a column that must hold neither measurements nor the names of cells."""
    column = read_column(adata, "obs", key, argument=argument)
    if pd.api.types.is_float_dtype(column.dtype) and column[column % 1 > 0].nunique() > _MAX_FRACTIONAL_LABELS:
        msg = f"`{argument}`: `adata.obs[{key!r}]` holds measurements, not labels. Bin it first, as with `pandas.cut`."
        raise TypeError(msg)
    codes, names = read_labels(adata, key, argument=argument, allow_missing=True)
    if not 0 < len(names) <= _MAX_LABELS:
        msg = (
            f"`{argument}`: `adata.obs[{key!r}]` has {len(names):,} different labels, and must have from 1 to "
            f"{_MAX_LABELS:,}. Choose another column."
        )
        raise ValueError(msg)
    return codes, names


def _check_replicate_sizes(study: Design, members: dict[str, np.ndarray], labels: str, min_cells: int) -> None:
    small: list[str] = []
    for group, cells in members.items():
        sizes = np.bincount(study.replicates[study.groups[group]], minlength=len(study.replicate_names))
        if sizes.max() < min_cells:
            msg = (
                f"No replicate of the group {group!r} has {min_cells} cells with a label in `adata.obs[{labels!r}]`. "
                "Check `labels`, and that `replicate_key` names samples or donors and not cells, or lower `min_cells`."
            )
            raise ValueError(msg)
        present = np.unique(study.replicates[cells])
        small.extend(f"{name} in {group}" for name in study.replicate_names[present[sizes[present] < min_cells]])
    if small:
        warn(f"Left out replicates that have under {min_cells} labelled cells: {first_few(small, 10)}.")
