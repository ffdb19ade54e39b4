"""The axis of a gradient: a numeric column, or the signed distance from the border of some labels."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stmn._compute import split_by_sample
from stmn._geometry.borders import signed_distances
from stmn._geometry.graph import typical_distance
from stmn._input.cells.labels import read_labels, sample_columns
from stmn._input.cells.units import microns_per_unit
from stmn._input.checks.arguments import MAX_MAGNITUDE
from stmn._input.checks.messages import closest, first_few, warn
from stmn._input.container import read_column
from stmn._input.images import read_slides, slide_column, slides_by_column
from stmn._kinds import GRADIENTS
from stmn._notes import Refusal, say

if TYPE_CHECKING:
    from anndata import AnnData

    from stmn._input.source import Source

CLUSTER_NAME = re.compile(r"stmn|leiden|louvain|cluster|k.?means", re.I)
"""Of a column whose labels were found from the expression."""


@dataclass(frozen=True)
class Along:
    """The user's argument, checked against `obs`."""

    column: str
    labels: list[str] | None
    """Those inside a border."""

    @classmethod
    def read(cls, adata: AnnData, along: object) -> Along:
        """Refuse anything but a numeric column, or a column and some of its labels."""
        if isinstance(along, str):
            column = read_column(adata, "obs", along, argument="along").infer_objects()
            if not pd.api.types.is_any_real_numeric_dtype(column.dtype):
                example = next(iter(read_labels(adata, along, argument="along", allow_missing=True)[1]), "label")
                msg = (
                    f"`along`: `adata.obs[{along!r}]` holds labels, not numbers. For the distance from the border of "
                    f"one, name it too, as in `({along!r}, {example!r})`."
                )
                raise TypeError(msg)
            return cls(along, None)
        if not isinstance(along, tuple | list) or len(along) != 2 or not isinstance(along[0], str):
            msg = (
                "`along` must be a numeric column of `adata.obs`, or a column and one or more of its labels, such as "
                f"`('stmn_domain', ['0'])`, not a {type(along).__name__}."
            )
            raise TypeError(msg)
        key, wanted = along
        names = read_labels(adata, key, argument="along", allow_missing=True)[1]
        labels = list(dict.fromkeys(map(str, wanted if pd.api.types.is_list_like(wanted) else [wanted])))
        if (missing := [name for name in labels if name not in names]) or not labels:
            msg = f"`along`: choose among the labels {first_few(names, 20)} of {key!r}, not {first_few(missing)}."
            raise KeyError(msg + closest(missing, names))
        return cls(key, labels)


@dataclass(frozen=True)
class Axis:
    """Where each cell lies."""

    values: np.ndarray
    """NaN for a cell with no place on it."""
    spacing: float | None = None
    """Between neighbouring cells, if the values are distances from a border."""
    unit: str = ""


def axis_column(key: str) -> str:
    """The column of `obs` that goes with the gradients under `key`."""
    return "stmn_distance" if key == GRADIENTS.key else f"{key}_distance"


def read_axis(
    adata: AnnData, along: Along, source: Source, coordinates: np.ndarray, samples: np.ndarray, names: pd.Index
) -> Axis:
    """The axis, for cells at these `coordinates` in the samples with these `names`."""
    if along.labels is None:
        values = read_column(adata, "obs", along.column, argument="along").to_numpy(dtype=float, na_value=np.nan)
        values = np.where(np.abs(values) <= MAX_MAGNITUDE, values, np.nan)
        if not (pd.Series(values).groupby(samples).nunique() > 1).any():
            msg = (
                f"`along`: `adata.obs[{along.column!r}]` does not vary within any sample. For a number that describes "
                "whole samples, such as age, use `stmn.tl.compare_genes` with `trend=True`."
            )
            raise Refusal(msg)
        return Axis(values)

    codes, labels = read_labels(adata, along.column, argument="along", allow_missing=True)
    is_inside, is_known = np.isin(codes, labels.get_indexer(along.labels)), codes >= 0
    if np.count_nonzero(~is_known) > np.count_nonzero(is_known & ~is_inside):  # regions were marked, and the rest left
        say(f"The cells with no label in {along.column!r} are taken to be outside {first_few(along.labels)}.")
        is_known[:] = True
    microns = _microns(adata, source, coordinates, samples)
    values, spacings = np.full(adata.n_obs, np.nan), []
    for sample, cells in enumerate(split_by_sample(samples)):
        positions = coordinates[cells := cells[is_known[cells]]] * (1 if microns is None else microns[sample])
        values[cells] = signed_distances(positions, is_inside[cells])
        spacings.append(_spacing(positions) if np.isfinite(values[cells]).any() else np.nan)
    has_border = np.array(spacings) > 0
    if not has_border.any():
        msg = f"`along`: no sample has cells both inside and outside {first_few(along.labels)}, so there is no border."
        raise Refusal(msg)
    if not has_border.all():
        warn(f"The samples {first_few(names[~has_border])} have no such border, and are left out.")
    return Axis(values, float(np.median(np.array(spacings)[has_border])), "" if microns is None else "µm")


def _spacing(positions: np.ndarray) -> float:
    """Positions may repeat."""
    return typical_distance(positions, 1) or typical_distance(np.unique(positions, axis=0), 1)


def _microns(adata: AnnData, source: Source, coordinates: np.ndarray, samples: np.ndarray) -> list[float] | None:
    """In a unit of each sample's positions, if that is known for all."""
    slides, members = read_slides(adata, source.spatial_key), split_by_sample(samples)
    own: list[str | None] = [next(iter(slides)) if len(slides) == 1 else None] * len(members)
    if len(slides) > 1 and (column := slide_column(adata, slides, sample_columns(source.library_key))) is not None:
        own = slides_by_column(adata, slides, column, samples)
    found = [
        microns_per_unit(adata, source.spatial_key, coordinates[cells], slides.get(slide or ""))
        for cells, slide in zip(members, own, strict=True)
    ]
    return [size for size in found if size] if all(found) else None
