"""The groups of cells whose networks are compared."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stmn._input.cells.labels import read_labels
from stmn._input.checks.messages import closest, first_few, warn
from stmn._input.expression.gene_checks import survey
from stmn._input.tissue import check_group_layout
from stmn._model.types import Tissue

if TYPE_CHECKING:
    from collections.abc import Collection

    from anndata import AnnData


@dataclass(frozen=True)
class Group:
    """The cells of one group, as a tissue of their own."""

    name: str
    cells: np.ndarray
    varies: np.ndarray
    """For each compared gene, whether it varies in this group. `tissue` holds only those that do."""
    tissue: Tissue


def choose_groups(
    adata: AnnData,
    groupby: str,
    groups: Collection[object] | None,
    reference: object | None,
    *,
    min_cells: int,
    among: np.ndarray | None = None,
) -> dict[str, np.ndarray]:
    """The cells of each group that is large enough, with any `reference` first. Unlabelled cells are in no group."""
    codes, names = read_labels(adata, groupby, argument="groupby", allow_missing=True)
    if among is not None:
        codes = np.where(np.isin(np.arange(len(codes)), among), codes, -1)
    if groups is not None and not pd.api.types.is_list_like(groups):
        groups = [groups]
    wanted = [*([] if reference is None else [reference]), *(names if groups is None else groups)]
    cells = {name: np.flatnonzero(codes == find_group(names, name)) for name in map(str, wanted)}
    small = {name: len(members) for name, members in cells.items() if len(members) < min_cells}
    if reference is not None and str(reference) in small:
        msg = f"The reference {str(reference)!r} has under {min_cells} cells. Choose another, or lower `min_cells`."
        raise ValueError(msg)
    kept = {name: members for name, members in cells.items() if name not in small}
    if len(kept) < 2:
        msg = (
            f"At least two groups of {min_cells} cells or more are needed, but `adata.obs[{groupby!r}]` gives "
            f"{first_few(kept)}; too small: {first_few(small)}. Check `groupby` and `groups`, or lower `min_cells`."
        )
        raise ValueError(msg)
    if small:
        warn(f"Left out groups that are too small, with under {min_cells} cells: {first_few(small, 30)}.")
    return kept


def find_group(names: pd.Index, name: object) -> int:
    """The position of a group."""
    if str(name) not in names:
        msg = f"There is no group {str(name)!r}. The groups are {first_few(names, 20)}.{closest([name], names)}"
        raise KeyError(msg)
    return names.get_loc(str(name))


def read_group(tissue: Tissue, genes: pd.Index, name: str, cells: np.ndarray, *, n_jobs: int | None) -> Group:
    """These cells of a validated tissue, without the genes that are constant among them."""
    expression = tissue.expression.subset(cells=cells)
    samples = np.unique(tissue.samples[cells], return_inverse=True)[1]
    check_group_layout(tissue.coordinates[cells], samples, name)
    varies = survey(expression.with_scaling(None), samples, n_jobs=n_jobs).varies
    if varies.sum() < 2:
        msg = f"Fewer than two genes vary within the samples of the group {name!r}. Leave it out of `groups`."
        raise ValueError(msg)
    if not varies.all():
        warn(f"The genes {first_few(genes[~varies])} are constant in {name!r}, so their edges are not compared there.")
    expression = expression.subset(genes=np.flatnonzero(varies))
    sizes = None if tissue.size_factors is None else tissue.size_factors[cells]
    own = replace(
        tissue,
        expression=expression,
        coordinates=tissue.coordinates[cells],
        samples=samples,
        covariates=tissue.covariates[cells],
        size_factors=sizes,
    )
    return Group(name, cells, varies, own)
