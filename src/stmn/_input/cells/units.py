"""The unit of the positions, where it is known."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmn._geometry.graph import typical_distance

if TYPE_CHECKING:
    from collections.abc import Mapping

    from anndata import AnnData

MICRONS = "microns_per_unit"
"""The entry of `uns` that readers set for `obsm["spatial"]`, and that users may."""
_VISIUM_PITCH = 100.0  # microns between spots
_HEXAGONAL = 1.1  # the most by which a spot's fifth neighbour is further than its first; in a square grid it is 1.41


def microns_per_unit(
    adata: AnnData, spatial_key: str, positions: np.ndarray, slide: Mapping[str, Any] | None
) -> float | None:
    """For one sample: from `uns`, from its slide's scale factors, or from the spacing of Visium's spots."""
    stored, factors = adata.uns.get(MICRONS), dict((slide or {}).get("scalefactors", {}))
    found = factors.get("microns_per_pixel", stored if spatial_key == "spatial" else None)
    if isinstance(found, float | int | np.number) and 0 < found < np.inf:
        return float(found)
    if _is_visium(adata) and len(positions) > 6:
        pitch = typical_distance(positions, 1)
        if pitch and typical_distance(positions, 5) < _HEXAGONAL * pitch:
            return _VISIUM_PITCH / pitch
    return None


def _is_visium(adata: AnnData) -> bool:
    """Its array alternates: even rows have only even columns, and odd rows odd ones."""
    if not {"array_row", "array_col"} <= set(adata.obs.columns):
        return False
    places = adata.obs[["array_row", "array_col"]].astype(object).apply(pd.to_numeric, errors="coerce").dropna()
    return len(places) > 6 and bool((places.sum(axis=1) % 2 == 0).all())
