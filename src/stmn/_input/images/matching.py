"""Which slide of `uns["spatial"]` a sample lies on. In doubt it is none, since another slide's image would mislead."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stmn._input.cells.column_names import SAMPLE_NAME
from stmn._input.cells.labels import read_labels
from stmn._input.container import read_column

if TYPE_CHECKING:
    from collections.abc import Collection

    from anndata import AnnData

_MOST_SHARED_AREA = 0.5  # of the smaller bounding box, for samples that lie side by side


def slide_column(adata: AnnData, slides: Collection[str], sample_columns: list[str]) -> str | None:
    """The column of `obs` that holds the name of any of these slides."""
    names = [name for name in adata.obs.columns if isinstance(name, str) and list(adata.obs.columns).count(name) == 1]
    likely = [*sample_columns, *sorted(filter(SAMPLE_NAME.search, names), key=lambda name: name != "library_id")]
    # Any column may hold a number by chance, but not a slide's name.
    others = [] if all(slide.isdigit() for slide in slides) else [name for name in names if _is_text(adata, name)]
    for name in dict.fromkeys(likely + others):
        if any(_find(label, slides) is not None for label in _labels(adata, name)):
            return name
    return None


def slides_by_column(adata: AnnData, slides: Collection[str], column: str, samples: np.ndarray) -> list[str | None]:
    """For each sample, the slide that all its cells name in this column."""
    codes, labels = read_labels(adata, column, argument="library_key", allow_missing=True)
    extremes = pd.Series(codes).groupby(samples).agg(["min", "max"]).to_numpy()
    return [_find(labels[first], slides) if first == last >= 0 else None for first, last in extremes]


def names_another_slide(adata: AnnData, slide: str, sample_columns: list[str]) -> bool:
    """Whether `obs` puts the cells on a slide of another name: in `library_id`, or as `"151508"` beside `"151507"`."""
    if slide and "library_id" in adata.obs.columns:
        return True
    columns = [*sample_columns, *(name for name in adata.obs.columns if SAMPLE_NAME.search(str(name)))]
    return any(_form(label) == _form(slide) for name in columns for label in _labels(adata, name))


def lie_side_by_side(boxes: np.ndarray) -> bool:
    """Whether samples with these bounding boxes, samples × 2 × axes, could be pieces of tissue on one slide."""
    lows, highs = boxes[:, 0], boxes[:, 1]
    areas = np.prod(highs - lows, axis=1)
    shared = np.prod(np.maximum(np.minimum(highs[:, None], highs) - np.maximum(lows[:, None], lows), 0), axis=2)
    np.fill_diagonal(shared, 0)
    return bool((shared <= _MOST_SHARED_AREA * np.minimum(areas[:, None], areas)).all())


def _find(label: str, slides: Collection[str]) -> str | None:
    """The slide of this name, which R's `make.names` may have changed from `"1-A"` to `"X1.A"`."""
    in_r = re.sub(r"^(?=\d)", "X", re.sub(r"\W", ".", label))
    return next((name for name in (label, in_r, in_r.replace("_", ".")) if name and name in slides), None)


def _form(name: str) -> str:
    """A name without what tells the slides of one series apart: its digits, and a single letter at its end."""
    return re.sub(r"\d|(?<![A-Za-z])[A-Za-z](?=\d*$)", "#", name)


def _labels(adata: AnnData, name: str) -> list[str]:
    """Distinct values as text, with categories that are no longer used. A column with one per cell has none."""
    column = read_column(adata, "obs", name, argument="library_key")
    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column.astype(str).unique()
    return [str(value) for value in values] if len(values) < max(adata.n_obs, 1000) else []


def _is_text(adata: AnnData, name: str) -> bool:
    return adata.obs[name].dtype.kind in "OUT"
