"""The colours of a categorical column, in `uns["<key>_colors"]`, where Scanpy and squidpy look for them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stmn._input.container import read_column

if TYPE_CHECKING:
    from collections.abc import Collection

    from anndata import AnnData

# Okabe and Ito's colours, then more that are mostly Paul Tol's. One pink is enough: more cannot be told apart.
_PALETTE = (
    *("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442"),
    *("#332288", "#882255", "#999933", "#9933ff", "#663300"),
    *("#44aa99", "#ddcc77", "#117733", "#cc0000", "#555555", "#bbcc33", "#99ddff", "#66ee88"),
)
_RESERVED = ("#ffffff", "#d9d9d9", "#000000")  # the page, cells with no label, and text
# From RGB to lightness, blue against yellow, and red against green, which colour-blind readers see least.
_OPPONENT_AXES = np.array([[0.3, 0.6, 0.1], [-0.25, -0.25, 0.5], [0.25, -0.25, 0.0]])
_LEVELS = np.arange(0, 256, 17)


def colors_entry(key: str, categories: Collection[object], *, keep: Mapping[str, str] | None = None) -> dict:
    """The entry of `uns` that colours `obs[key]`, for `Result.uns`. The categories in `keep` get those colours."""
    return {f"{key}_colors": np.array(complete_colors(categories, keep or {}), dtype=object)}


def read_colors(adata: AnnData, key: str) -> dict[str, str]:
    """The stored colour of each category of `obs[key]`, or nothing if they have none."""
    categories, colors = _categories(adata, key), _stored_colors(adata, key)
    if isinstance(by_name := adata.uns.get(f"{key}_colors"), Mapping):
        return dict(
            zip(categories, complete_colors(categories, {str(name): own for name, own in by_name.items()}), strict=True)
        )
    if len(colors) > len(categories) and (numbers := _as_numbers(categories)) and max(numbers) < len(colors):
        colors = [colors[number] for number in numbers]  # categories were removed, and their colours were not
    return dict(zip(categories, colors, strict=False)) if len(colors) >= len(categories) else {}


def read_group_colors(adata: AnnData, key: str) -> dict[str, str]:
    """The stored colours of the column by which the result under `key` groups the cells, if it is still there."""
    groupby = adata.uns[key]["params"].get("groupby")
    return read_colors(adata, groupby) if groupby in adata.obs.columns else {}


def label_colors(adata: AnnData, key: str, labels: Collection[str]) -> dict[str, str]:
    """A colour for each category of `obs[key]`, or for each of its `labels` if it has no categories.

    Where none are stored, as after concatenating, the label `"3"` still gets the colour that it first had.
    """
    names = _categories(adata, key) or list(labels)
    if stored := read_colors(adata, key):
        return stored
    numbers = _as_numbers(names) or range(len(names))
    colors = category_colors(max(numbers, default=0) + 1)
    return {name: colors[number] for name, number in zip(names, numbers, strict=True)}


def write_colors(adata: AnnData, key: str, colors: Mapping[str, str]) -> None:
    """Store the colours of a categorical column. A view is left alone, since writing to it would copy it."""
    listed = [colors[name] for name in _categories(adata, key)]
    if listed and not adata.is_view and listed != _stored_colors(adata, key):
        adata.uns[f"{key}_colors"] = np.array(listed, dtype=object)


def _categories(adata: AnnData, key: str) -> list[str]:
    dtype = read_column(adata, "obs", key, argument="key").dtype
    return [str(name) for name in dtype.categories] if isinstance(dtype, pd.CategoricalDtype) else []


def _stored_colors(adata: AnnData, key: str) -> list[str]:
    stored = adata.uns.get(f"{key}_colors", [])
    return list(stored) if isinstance(stored, list | tuple) else np.atleast_1d(np.asarray(stored)).tolist()


def _as_numbers(names: list[str]) -> list[int]:
    """The numbers that the names stand for, if all are small and distinct ones."""
    is_numbered = all(re.fullmatch(r"0|[1-9][0-9]{0,2}", name) for name in names)
    return [int(name) for name in names] if is_numbered else []


def complete_colors(categories: Collection[object], known: Mapping[str, str]) -> list[str]:
    """A colour for each category: the known one, or else one that no other category has."""
    names = [str(name) for name in categories]
    taken = {str(known[name]) for name in names if name in known}
    unused = (color for color in category_colors(len(names)) if color not in taken)
    return [known[name] if name in known else next(unused, _PALETTE[0]) for name in names]


def category_colors(count: int) -> list[str]:
    """Distinct colours, safe for colour-blind readers as long as there are few. More only add to the list.

    After the fixed ones, each is the colour furthest from all earlier ones (Glasbey's method).
    """
    colors = list(_PALETTE[:count])
    if count <= len(colors):
        return colors
    candidates = np.stack(np.meshgrid(_LEVELS, _LEVELS, _LEVELS), axis=-1).reshape(-1, 3)

    def distances(color: str) -> np.ndarray:
        return np.linalg.norm((candidates - list(bytes.fromhex(color[1:]))) @ _OPPONENT_AXES.T, axis=1)

    nearest = np.min([distances(color) for color in (*_PALETTE, *_RESERVED)], axis=0)
    while len(colors) < count and nearest.any():
        colors.append("#" + bytes(candidates[nearest.argmax()].tolist()).hex())
        nearest = np.minimum(nearest, distances(colors[-1]))
    return [colors[category % len(colors)] for category in range(count)]
