"""Positions for a table of a SpatialData, from the shapes, labels or points that it annotates."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmn._input.checks.messages import first_few
from stmn._input.container import read_column

if TYPE_CHECKING:
    from anndata import AnnData
    from spatialdata import SpatialData


def has_centroids(table: AnnData, data: SpatialData | None, spatial_key: str) -> bool:
    """Whether the table annotates elements of `data`, and `spatial_key` is the default or their coordinate system."""
    regions, known = np.asarray(table.uns.get("spatialdata_attrs", {}).get("region", [])).ravel(), _elements(data)
    elements = [known[region] for region in regions if region in known]
    return any(spatial_key == "spatial" or spatial_key in _coordinate_systems(element) for element in elements)


def read_centroids(table: AnnData, data: SpatialData | None, spatial_key: str) -> np.ndarray:
    """The centroid of the instance that each row of the table annotates."""
    attributes, elements = table.uns["spatialdata_attrs"], _elements(data)
    regions, ids = (read_column(table, "obs", attributes[key], argument=key) for key in ("region_key", "instance_key"))
    rows = regions.groupby(regions.to_numpy(dtype=str)).indices
    if absent := [region for region in rows if region not in elements]:
        msg = f"The table annotates {first_few(absent)}, which the SpatialData lacks. Remove these rows of the table."
        raise KeyError(msg)
    systems = _choose_systems({str(region): elements[str(region)] for region in rows}, spatial_key)
    parts = [_centroids(elements[region], region, system, ids.iloc[rows[region]]) for region, system in systems.items()]
    centroids = np.zeros((table.n_obs, max(part.shape[1] for part in parts)))
    for members, part in zip(rows.values(), parts, strict=True):
        centroids[members, : part.shape[1]] = part
    return centroids


def centroids_key(spatial_key: str) -> str:
    """Where in `obsm` a tool leaves the centroids, for a table that is copied, subset or saved on its own."""
    return f"stmn_{spatial_key}"


def _elements(data: SpatialData | None) -> dict[str, Any]:
    return {} if data is None else {**data.shapes, **data.labels, **data.points}


def _coordinate_systems(element: Any) -> list[str]:
    """The likeliest to be in physical units first: `"global"`, then `"slide"` before `"slide_downscaled_hires"`."""
    from spatialdata.transformations import get_transformation

    return sorted(get_transformation(element, get_all=True), key=lambda name: (name != "global", len(name), name))


def _choose_systems(elements: dict[str, Any], spatial_key: str) -> dict[str, str]:
    """A coordinate system for each element: the one asked for, or one that all share, or else each one's own."""
    own = {region: _coordinate_systems(element) for region, element in elements.items()}
    shared = [system for system in next(iter(own.values())) if all(system in systems for systems in own.values())]
    if spatial_key in shared:
        return dict.fromkeys(own, spatial_key)
    if spatial_key != "spatial":
        lacking = [region for region, systems in own.items() if spatial_key not in systems]
        msg = f"{first_few(lacking)} are not in the coordinate system {spatial_key!r}. Choose another `spatial_key`."
        raise KeyError(msg)
    return {region: (shared or systems)[0] for region, systems in own.items()}


def _centroids(element: Any, region: str, system: str, ids: pd.Series) -> np.ndarray:
    from spatialdata import get_centroids

    found = get_centroids(element, coordinate_system=system).compute()
    known, wanted = found.index, pd.Index(ids.to_numpy())
    if known.dtype.kind not in "iuf" or wanted.dtype.kind not in "iuf":  # 7 on one side may be "7" on the other
        known, wanted = known.astype(str), wanted.astype(str)
    if not known.is_unique:
        msg = f"The ids {first_few(known[known.duplicated()])} are repeated in {region!r}. Give it a unique index."
        raise ValueError(msg)
    matches = known.get_indexer(wanted)
    if (matches < 0).any():
        msg = (
            f"The ids {first_few(wanted[matches < 0])} in `obs[{ids.name!r}]` are not in {region!r}, so these cells "
            "have no position. Remove them from the table, as `spatialdata.match_table_to_element` does."
        )
        raise ValueError(msg)
    return found[[axis for axis in "xyz" if axis in found.columns]].to_numpy(dtype=np.float64)[matches]
