"""The cells' positions."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import sparse

from stmn._input.cells.centroids import centroids_key
from stmn._input.checks.arguments import MAX_MAGNITUDE
from stmn._input.checks.messages import first_few, warn

if TYPE_CHECKING:
    from anndata import AnnData

_COORDINATE_NAME = re.compile(r"(^|[\W_])([xyz]|row|col)($|[\W_\d])|cent(er|re|roid)|coord|image(row|col)", re.I)
_ID_NAME = re.compile(r"(^|[\W_])(id|index|cell|spot|barcode|label|name)s?$|^unnamed", re.I)
_FEWEST_EXPECTED_TIES = 10  # chance would then give no tie once in 20,000 times
_SPACINGS_TO_A_PLANE = 2  # at which the nearest cells all lie in the own plane
_ORDINALS = ("first", "second", "third", "fourth")
_X_TO_Y = {"x": "y", "X": "Y", "col": "row", "Col": "Row", "COL": "ROW", "column": "row", "Column": "Row"}
# Many genes differ only as x does from y, such as H2AFX and H2AFY. Beside genes, an axis has no other words than these.
_AXIS_WORDS = re.compile(
    r"([xy12]|row|col(umn)?|cent(er|re|roid)s?|coord(inate)?s?|pos(ition)?|loc(ation|al)?|spatial|global|abs|pi?xe?l?s?|"
    r"[uµμm]m|microns?|image|array|cell|spot|bead|new|adj|raw|slide|fullres|in|s?dim|axis|[\W_]){1,12}",
    re.I,
)
_WHOLE_SLIDE = re.compile(r"global|slide|fullres|image|cent(er|re|roid)", re.I)
_NOT_ON_THE_SLIDE = re.compile(r"local|fov|array|min|max|umap|tsne|pca", re.I)
_MAX_RELATIVE_DISTANCE = 1e10  # beyond it, rounding blurs the positions of the sample's other cells
_MIN_CELLS_AT_PLACEHOLDER = 20


def read_coordinates(adata: AnnData, spatial_key: str = "spatial") -> np.ndarray:
    """The positions in `obsm`, which may be centroids that an earlier tool left there."""
    for key in (spatial_key, centroids_key(spatial_key)):
        if key in adata.obsm:
            return as_coordinates(adata.obsm[key], adata.obs_names, f"`adata.obsm[{key!r}]`")
    raise KeyError(_no_coordinates(adata, spatial_key))


def as_coordinates(stored: object, cells: pd.Index, where: str) -> np.ndarray:
    """Finite float64 positions, cells × 1, 2 or 3. A constant axis is dropped if two others remain.

    `cells` and `where` name the cells and the positions in messages.
    """
    coordinates = _as_numbers(stored, where)
    coordinates = _without_ids(coordinates, list(getattr(stored, "columns", [])), where)
    unusable = ~(np.abs(coordinates) <= MAX_MAGNITUDE).all(axis=1)
    if unusable.any():
        msg = (
            f"{where} has missing, NaN, infinite or non-numeric positions for the cells "
            f"{first_few(cells[unusable])}. Correct the positions or remove these cells."
        )
        raise ValueError(msg)
    constant = np.flatnonzero((coordinates == coordinates[:1]).all(axis=0))
    spare = max(coordinates.shape[1] - 2, 0)
    coordinates = np.delete(coordinates, constant[::-1][:spare], axis=1)
    if coordinates.shape[1] > 3:
        msg = f"{where} has {coordinates.shape[1]} columns that vary. Keep only the 2 or 3 that are coordinates."
        raise ValueError(msg)
    if coordinates.shape[1] == 3:
        _warn_of_plane_numbers(coordinates, where)
    return np.ascontiguousarray(coordinates)


def _warn_of_plane_numbers(coordinates: np.ndarray, where: str) -> None:
    """Numbers of planes do no harm beside microns or pixels, but beside millimetres they tear the planes apart."""
    for axis in np.flatnonzero(~(coordinates % 1).any(axis=0)):
        planes, extents = np.unique(coordinates[:, axis]), np.ptp(np.delete(coordinates, axis, axis=1), axis=0)
        spacing = np.sqrt(extents.prod() * len(planes) / len(coordinates))
        if len(planes) > 1 and 0 < _SPACINGS_TO_A_PLANE * spacing < np.diff(planes).min() == 1:
            warn(
                f"The {_ORDINALS[axis]} column of {where} seems to hold the numbers of {len(planes)} planes, and not "
                f"their depth: a step of 1 is {1 / spacing:.0f} times the distance between cells, so no cell has a "
                "neighbour in another plane. Give the depth in the unit of the other axes, or leave the column out."
            )


def bounding_boxes(coordinates: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Samples × 2 × axes: the lowest and the highest coordinates of each sample."""
    by_sample = pd.DataFrame(coordinates).groupby(samples)
    return np.stack([by_sample.min(), by_sample.max()], axis=1)


def _without_ids(coordinates: np.ndarray, names: list[object], where: str) -> np.ndarray:
    """Leave out a column that numbers or names the cells, as long as two axes remain."""
    n_cells, n_columns = coordinates.shape
    if n_columns < 3:
        return coordinates
    is_id = np.zeros(n_columns, dtype=bool)
    for axis, values in enumerate(coordinates.T):
        is_named = bool(names and _ID_NAME.search(str(names[axis])) and not _COORDINATE_NAME.search(str(names[axis])))
        # Positions in whole numbers over so short a range would have ties.
        is_dense = not (values % 1).any() and n_cells**2 / 2 >= _FEWEST_EXPECTED_TIES * np.ptp(values) > 0
        is_id[axis] = is_named or (is_dense and pd.Index(values).is_unique)
    if not 0 < is_id.sum() <= n_columns - 2:
        return coordinates
    which = [repr(names[axis]) if names else _ORDINALS[axis] if axis < 4 else "last" for axis in np.flatnonzero(is_id)]
    warn(f"The {' and the '.join(which)} column of {where} holds ids and not positions, so it is left out.")
    return coordinates[:, ~is_id]


def _as_numbers(stored: object, where: str) -> np.ndarray:
    """A float64 matrix, with NaN for whatever is not a number."""
    if sparse.issparse(stored):
        stored = stored.toarray()  # type: ignore[attr-defined]
    elif hasattr(stored, "to_memory"):
        stored = stored.to_memory()
    if isinstance(stored, np.ma.MaskedArray):
        stored = np.where(np.ma.getmaskarray(stored), None, stored.data)  # type: ignore[call-overload]
    values = np.asarray(stored)
    if values.ndim > 2 or values.size == 0 or values.dtype.kind not in "biufOSUT":
        msg = f"{where} must be real numbers, cells × 2 or 3, not {values.dtype} of shape {values.shape}."
        raise ValueError(msg)
    values = values.reshape(len(values), -1)
    try:
        return values.astype(np.float64)
    except (TypeError, ValueError):
        numbers = pd.to_numeric(pd.Series(values.ravel(), dtype=object), errors="coerce")
        return numbers.to_numpy(dtype=np.float64, na_value=np.nan).reshape(values.shape)


def _no_coordinates(adata: AnnData, spatial_key: str) -> str:
    message = (
        f"There is no `adata.obsm[{spatial_key!r}]`. The keys of `obsm` are {first_few(list(adata.obsm), 20)}: "
        "set `spatial_key` to the one with the cells' positions, or add them."
    )
    names = [name for name in adata.obs.columns if isinstance(name, str)]
    pairs = axis_pairs(names)
    if columns := [name for name in names if _COORDINATE_NAME.search(name) or any(name in pair for pair in pairs)]:
        message += f" These columns of `obs` look like coordinates: {first_few(columns, 10)}."
    if pairs:
        message += f" For example, `adata.obsm[{spatial_key!r}] = adata.obs[{pairs[0]}].to_numpy()`."
    if "spatialdata_attrs" in adata.uns:
        message += (
            " For a table with no positions of its own, pass the whole SpatialData, with the shapes, labels or points "
            "that the table annotates. `spatial_key` may then name a coordinate system."
        )
    return message


def axis_pairs(names: list[str], *, among_genes: bool = False) -> list[list[str]]:
    """Names that differ only as x does from y, or a column from a row. The likeliest positions come first."""
    known = {
        name for name in names if _AXIS_WORDS.fullmatch(name) or (not among_genes and _COORDINATE_NAME.search(name))
    }
    pairs = [
        [name, partner]
        for name in sorted(known)
        for x, y in (_X_TO_Y | ({"1": "2"} if re.search("spatial|coord", name, re.I) else {})).items()
        for found in re.finditer(x, name)
        if (partner := name[: found.start()] + y + name[found.end() :]) in known
    ]
    return sorted(pairs, key=lambda pair: (bool(_NOT_ON_THE_SLIDE.search(pair[0])), not _WHOLE_SLIDE.search(pair[0])))


def check_placeholders(coordinates: np.ndarray, samples: np.ndarray, cells: pd.Index, spatial_key: str) -> None:
    """Refuse cells that are absurdly far from their sample, and warn of many cells at a point like (0, 0)."""
    where = f"`adata.obsm[{spatial_key!r}]`"
    if (outliers := _is_far_outlier(coordinates, samples)).any():
        msg = (
            f"{where} puts the cells {first_few(cells[outliers])} absurdly far from the rest, as a placeholder for a "
            "missing position does. Correct the positions or remove these cells."
        )
        raise ValueError(msg)
    if len(cells_there := _cells_at_placeholder(coordinates)):
        warn(
            f"{len(cells_there):,} cells ({first_few(cells[cells_there], 3)}) share the position "
            f"{coordinates[cells_there[0]].tolist()} in {where}. If it stands for a missing position, remove them: "
            "they are taken for each other's neighbours."
        )


def _is_far_outlier(coordinates: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Whether each cell is many orders of magnitude further from its sample's median than the upper quartile is."""
    centers = pd.DataFrame(coordinates).groupby(samples).median().to_numpy()
    distances = pd.Series(np.linalg.norm(coordinates - centers[samples], axis=1))
    typical = distances.where(distances > 0).groupby(samples).quantile(0.75, interpolation="lower").to_numpy()
    return distances.to_numpy() > _MAX_RELATIVE_DISTANCE * typical[samples]


def _cells_at_placeholder(coordinates: np.ndarray) -> np.ndarray:
    """The cells at the commonest point (v, v) with v ≤ 0, if far more share it than share other positions."""
    first = coordinates[:, 0]
    suspects = np.flatnonzero((first <= 0) & (first == coordinates[:, min(1, coordinates.shape[1] - 1)]))
    if len(suspects) < _MIN_CELLS_AT_PLACEHOLDER:
        return suspects[:0]
    values, counts = np.unique(first[suspects], return_counts=True)
    usual = pd.DataFrame(coordinates).value_counts().median()
    return suspects[(first[suspects] == values[counts.argmax()]) & (counts.max() >= _MIN_CELLS_AT_PLACEHOLDER * usual)]
