"""Which genes to use."""

from __future__ import annotations

from enum import Enum
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
import pandas as pd

from stmn._input.checks.arguments import MAX_GENES
from stmn._input.checks.messages import closest, first_few
from stmn._input.container import read_column
from stmn._notes import Refusal

if TYPE_CHECKING:
    from collections.abc import Collection

    from anndata import AnnData

SPATIALLY_VARIABLE = "spatially_variable"
N_TOP_GENES = 300


class _Default(Enum):
    AUTO = "auto"

    def __repr__(self) -> str:
        return "auto"


AUTO = _Default.AUTO
"""The default of `mask_var`, which differs from `None`."""

GeneChoice: TypeAlias = "str | Collection[str] | Collection[bool] | _Default | None"


def gene_names(adata: AnnData) -> pd.Index:
    """`var_names` as strings. Set from a column of symbols, they may be categorical or have gaps."""
    names = getattr(adata.var, "true_index", adata.var_names)  # a lazily read table may not have loaded its index
    if names.inferred_type == "string" and not names.hasnans:
        return names
    return pd.Index([str(name) for name in names])


def requested_genes(adata: AnnData, mask_var: GeneChoice) -> np.ndarray | None:
    """The columns that `mask_var` stands for, in rising order, or `None` if they have yet to be picked."""
    if mask_var is AUTO and SPATIALLY_VARIABLE in adata.var.columns:
        mask_var = SPATIALLY_VARIABLE
    if mask_var is AUTO:
        return np.arange(adata.n_vars) if adata.n_vars <= N_TOP_GENES else None
    genes = masked_genes(adata, mask_var)
    if len(genes) > MAX_GENES:
        msg = (
            f"{len(genes):,} genes were chosen, and the limit is {MAX_GENES:,}. Choose fewer with `mask_var` or "
            "`stmn.pp.spatially_variable_genes`. For the partners and modules of all genes, fit a few hundred and "
            "then run `stmn.tl.coexpression`."
        )
        raise ValueError(msg)
    return genes


def masked_genes(adata: AnnData, mask_var: GeneChoice) -> np.ndarray:
    """The columns of a mask, of a column of `var` or of names, in rising order. With no choice made, all of them."""
    if mask_var is None or mask_var is AUTO:
        return np.arange(adata.n_vars)
    chosen = _read_mask(adata, mask_var) if isinstance(mask_var, str) else mask_var
    return np.unique(find(gene_names(adata), chosen, kind="var", argument="mask_var"))


def refuse_non_finite(genes: pd.Index) -> None:
    """Raise if there are any such genes."""
    if len(genes):
        msg = (
            f"The expression is NaN, infinite or absurdly large for the genes {first_few(genes)}. "
            "Replace these values, or remove the genes or cells that have them."
        )
        raise Refusal(msg)


def find(names: pd.Index, wanted: Collection, *, kind: Literal["obs", "var"], argument: str) -> np.ndarray:
    """Positions in `names` of what is given by name, by position or as a boolean mask, in the order given."""
    if not pd.api.types.is_list_like(wanted) or getattr(wanted, "ndim", 1) != 1:
        msg = f"`{argument}` must be a list of names or a boolean mask, not {wanted!r}."
        raise TypeError(msg)
    values = wanted if isinstance(wanted, pd.Series) else pd.Series(list(wanted))
    if _is_mask(values):
        return _from_mask(names, values, argument)
    if pd.api.types.is_integer_dtype(values.dtype):
        return _from_positions(names, values.to_numpy(dtype=np.int64), argument)
    chosen = pd.Index(values.to_numpy(dtype=object))
    if len(missing := chosen[~chosen.isin(names)]):
        msg = f"`{argument}`: {first_few(missing)} not found in `adata.{kind}_names`.{closest(missing, names)}"
        raise KeyError(msg)
    refuse_repeated(names, chosen, kind=kind)
    positions = np.flatnonzero(names.isin(chosen))
    return positions[names[positions].get_indexer(chosen)]


def refuse_repeated(names: pd.Index, chosen: pd.Index, *, kind: Literal["obs", "var"]) -> None:
    """Raise if a chosen name stands for more than one row."""
    if not names.is_unique and len(repeated := chosen[chosen.isin(names[names.duplicated()])].unique()):
        msg = (
            f"{first_few(repeated)} occur more than once in `adata.{kind}_names`. "
            f"Call `adata.{kind}_names_make_unique()` first."
        )
        raise Refusal(msg)


def _read_mask(adata: AnnData, key: str) -> np.ndarray:
    column = read_column(adata, "var", key, argument="mask_var")
    if not _is_mask(column):
        msg = (
            f"`mask_var`: `adata.var[{key!r}]` must be true or false for every gene. "
            "Fill in what is missing and convert it with `.astype(bool)`."
        )
        raise ValueError(msg)
    return column.to_numpy(dtype=bool)


def _is_mask(values: Collection) -> bool:
    array = np.asarray(values, dtype=object)
    return pd.api.types.infer_dtype(array, skipna=False) == "boolean"


def _from_mask(names: pd.Index, mask: pd.Series, argument: str) -> np.ndarray:
    if len(mask) != len(names):
        msg = f"`{argument}` is a mask of length {len(mask):,}, but must have {len(names):,} values."
        raise ValueError(msg)
    if not mask.index.equals(names) and mask.index.is_unique and names.isin(mask.index).all():
        mask = mask.loc[names]  # a Series in another order says by its index what it means
    return np.flatnonzero(mask.to_numpy(dtype=bool))


def _from_positions(names: pd.Index, positions: np.ndarray, argument: str) -> np.ndarray:
    if len(positions) == len(names) > 2 and np.isin(positions, (0, 1)).all():
        msg = f"`{argument}` holds only 0 and 1. If it is a mask, convert it with `.astype(bool)`."
        raise TypeError(msg)
    if len(outside := positions[(positions < -len(names)) | (positions >= len(names))]):
        msg = f"`{argument}`: the positions {first_few(outside)} are not below {len(names):,}. Give names as strings."
        raise ValueError(msg)
    return positions % len(names)
