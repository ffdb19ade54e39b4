"""Columns of `obs` that describe the cells: samples, other groups, covariates, and the labels of `restrict_to`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
from anndata.utils import make_index_unique
from natsort import index_natsorted

from stmn._input.cells.usual_columns import ANNOTATION_NAME, QUALITY_NAME, SAMPLE_NAME
from stmn._input.checks.arguments import MAX_COVARIATES, MAX_MAGNITUDE, check_fits_in_memory
from stmn._input.checks.messages import first_few, warn
from stmn._input.container import read_column
from stmn._notes import log

if TYPE_CHECKING:
    from collections.abc import Collection, Sequence

    from anndata import AnnData

ONLY_SAMPLE = "all"
_MOST_CODES = 200  # as many cell types as a fine annotation has

LibraryKey: TypeAlias = "str | Sequence[str] | None"


def read_labels(adata: AnnData, key: str, *, argument: str, allow_missing: bool = False) -> tuple[np.ndarray, pd.Index]:
    """Each cell's group, from 0 (-1 for a missing label), and the names of the groups in use, as strings.

    Groups are in the order of the categories, or else in natural order, as they would be after saving.
    """
    column = read_column(adata, "obs", key, argument=argument)
    codes, names = _factorize(column, keep_order=isinstance(column.dtype, pd.CategoricalDtype))
    if not allow_missing:
        _refuse_missing(adata, codes < 0, key, argument)
    return codes, names


def sample_columns(library_key: LibraryKey) -> list[str]:
    """The columns of `obs` that `library_key` names."""
    if library_key is None or isinstance(library_key, str):
        return [] if library_key is None else [library_key]
    is_list = isinstance(library_key, list | tuple | pd.Index | np.ndarray)
    if not is_list or not all(isinstance(key, str) for key in library_key):
        msg = (
            "`library_key` must name a column of `adata.obs`, or be a list of such names, "
            f"not a {type(library_key).__name__}{' of other things' if is_list else ''}."
        )
        raise TypeError(msg)
    return [str(key) for key in dict.fromkeys(library_key)]


def resolve_library_key(adata: AnnData, library_key: LibraryKey) -> str | list[str] | None:
    """`library_key` as it is stored: one column, or a list of any other number.

    `None` becomes the `region_key` of a SpatialData's table, if that holds several regions.
    """
    if library_key is not None:
        columns = sample_columns(library_key)
        return columns[0] if len(columns) == 1 else columns
    region_key = adata.uns.get("spatialdata_attrs", {}).get("region_key")
    if region_key is None or region_key not in adata.obs.columns:
        return None
    return str(region_key) if read_column(adata, "obs", region_key, argument="library_key").nunique() > 1 else None


def read_samples(
    adata: AnnData, library_key: LibraryKey, *, allow_missing: bool = False
) -> tuple[np.ndarray, pd.Index]:
    """Each cell's sample, from 0, and the samples' names.

    With several columns, each combination is a sample, named as in `"slide_1, 4"`. With none, there is one, `"all"`.
    With `allow_missing`, cells with no label are the sample `"NA"`.
    """
    columns = sample_columns(resolve_library_key(adata, library_key))
    if not columns:
        return np.zeros(adata.n_obs, dtype=np.int64), pd.Index([ONLY_SAMPLE])
    samples, names = np.zeros(adata.n_obs, dtype=np.int64), pd.Index([""], dtype=object)
    for position, key in enumerate(columns):
        codes, levels = read_labels(adata, key, argument="library_key", allow_missing=allow_missing)
        if not position and codes.min(initial=0) == 0:
            samples, names = codes, levels
            continue
        levels = levels.append(pd.Index(["NA"], dtype=object))  # where the code -1 leads
        combinations, samples = np.unique(samples * len(levels) + codes % len(levels), return_inverse=True)
        names = names[combinations // len(levels)] + (", " if position else "") + levels[combinations % len(levels)]
    return samples, make_index_unique(names)  # ("a, b", "c") and ("a", "b, c") read the same


def read_covariates(
    adata: AnnData, keys: Sequence[str], *, fitted: Collection[str] | None = None
) -> tuple[np.ndarray, pd.Index]:
    """Cells × covariates and their names, with an indicator for each level of a column that is not a quantity.

    A key of `obsm` gives all of its columns. `fitted` are the names that a stored fit got from here, so that each
    column is read as it was then.
    """
    blocks = [np.empty((adata.n_obs, 0))]
    names: list[str] = []
    for key in keys:
        if isinstance(key, str) and key in adata.obsm and key not in adata.obs.columns:
            table = pd.DataFrame(adata.obsm[key]).astype(np.float64)
            _refuse_missing(adata, ~(np.abs(table.to_numpy()) <= MAX_MAGNITUDE).all(axis=1), key, "covariates")
            blocks.append(table.to_numpy())
            names.extend(f"{key}={column}" for column in table.columns)
            if (blocks[-1] >= 0).all() and np.allclose(blocks[-1].sum(axis=1), 1, atol=1e-3):
                blocks.append(np.sqrt(blocks[-1]))  # the logarithm of a marker is not straight in its type's share
                names.extend(f"{key}=root of {column}" for column in table.columns)
            continue
        column = read_column(adata, "obs", key, argument="covariates").infer_objects()
        if pd.api.types.is_any_real_numeric_dtype(column.dtype) or pd.api.types.is_bool_dtype(column.dtype):
            values = column.to_numpy(dtype=np.float64, na_value=np.nan)
            _refuse_missing(adata, ~(np.abs(values) <= MAX_MAGNITUDE), key, "covariates")
            if key in fitted if fitted is not None else not _are_codes(key, values):
                blocks.append(values[:, None])
                names.append(key)
                continue
        codes, levels = _factorize(column, keep_order=False)
        _refuse_missing(adata, codes < 0, key, "covariates")
        names.extend(f"{key}={level}" for level in levels[: MAX_COVARIATES + 1])
        remedy = "Merge rare levels, or convert the column with `.astype(float)` if it holds numbers."
        if len(names) > MAX_COVARIATES or len(levels) == adata.n_obs:
            msg = (
                f"The covariate {key!r} has {len(levels):,} levels for {adata.n_obs:,} cells. There must be fewer "
                f"levels than cells, and at most {MAX_COVARIATES:,} in all covariates together. {remedy}"
            )
            raise ValueError(msg)
        check_fits_in_memory((adata.n_obs, len(names)), what="The covariates", remedy=remedy)
        blocks.append(codes[:, None] == np.arange(len(levels)))
    return np.hstack(blocks, dtype=np.float64), pd.Index(names, dtype=object)


def _are_codes(key: str, values: np.ndarray) -> bool:
    """Whether these numbers are labels, as factors are after a file was converted. Says so where they could be."""
    levels = pd.unique(values)
    if not 2 < len(levels) <= min(_MOST_CODES, len(values) / 2) or (levels % 1).any() or QUALITY_NAME.search(key):
        return False
    found = f"The covariate {key!r} holds {len(levels)} different whole numbers, which are taken as"
    if ANNOTATION_NAME.search(key) or SAMPLE_NAME.search(key):
        log(f"{found} labels, each with an effect of its own.")
        return True
    if np.ptp(levels) < 2 * len(levels):
        warn(f"{found} a quantity, with a straight line for its effect. If they are labels, make it categorical.")
    return False


def _factorize(column: pd.Series, *, keep_order: bool) -> tuple[np.ndarray, pd.Index]:
    try:
        codes, values = pd.factorize(column, sort=keep_order)
    except TypeError as error:
        msg = f"`adata.obs[{column.name!r}]` must hold one label per cell, such as a string or a number."
        raise TypeError(msg) from error
    # Labels that read the same, such as 1 and "1" after joining two tables, are one group.
    texts = [value.decode(errors="replace") if isinstance(value, bytes) else str(value) for value in values]
    names = pd.Index(texts, dtype=object).unique()
    if not keep_order:
        names = names.sort_values()
        names = names[index_natsorted(names)]
    return np.append(names.get_indexer(pd.Index(texts, dtype=object)), -1)[codes].astype(np.int64), names


def _refuse_missing(adata: AnnData, missing: np.ndarray, key: str, argument: str) -> None:
    if missing.any():
        msg = (
            f"`{argument}`: `adata.obs[{key!r}]` is missing (NaN) or infinite for the cells "
            f"{first_few(adata.obs_names[missing])}. Fill in the values or remove these cells."
        )
        raise ValueError(msg)


@dataclass(frozen=True)
class Restriction:
    """Some labels of the column `key`."""

    key: str
    chosen: list[str]
    labels: np.ndarray
    """Each cell's place in `names`, or -1."""
    names: pd.Index

    @property
    def is_inside(self) -> np.ndarray:
        """Whether each cell has one of the chosen labels."""
        return np.isin(self.labels, self.names.get_indexer(self.chosen))

    def split(self, parts: np.ndarray) -> tuple[np.ndarray, pd.Index]:
        """The labels of all cells and their names, once those inside are in `parts`. Names are made as in Scanpy."""
        new = [f"{'-'.join(self.chosen)},{part}" for part in range(parts.max() + 1)]
        is_chosen = self.names.isin(self.chosen)
        if len(taken := self.names[~is_chosen & self.names.isin(new)]):
            msg = f"`restrict_to`: the parts would be named like the labels {first_few(taken)}. Rename those first."
            raise ValueError(msg)
        kept, first = list(self.names[~is_chosen]), int(is_chosen.argmax())
        names = pd.Index([*kept[:first], *new, *kept[first:]])
        labels = np.append(names.get_indexer(self.names), -1)[self.labels]
        labels[self.is_inside] = first + parts
        return labels, names


def read_restriction(adata: AnnData, restrict_to: object) -> Restriction:
    """Check a pair of a column of `obs` and one or more of its labels."""
    if not isinstance(restrict_to, tuple | list) or len(restrict_to) != 2:
        msg = (
            "`restrict_to` must be a column of `adata.obs` and a list of its labels, such as "
            f"`('stmn_domain', ['0'])`, not {restrict_to!r}."
        )
        raise TypeError(msg)
    key, wanted = restrict_to
    labels, names = read_labels(adata, key, argument="restrict_to", allow_missing=True)
    chosen = list(dict.fromkeys(map(str, wanted if pd.api.types.is_list_like(wanted) else [wanted])))
    if (missing := [name for name in chosen if name not in names]) or not chosen:
        msg = f"`restrict_to`: choose among the labels {first_few(names, 20)} of {key!r}, not {first_few(missing)}."
        raise ValueError(msg)
    return Restriction(key, chosen, labels, names)
