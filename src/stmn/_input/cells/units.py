"""The unit of the positions, where it is known."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from stmn._geometry.graph import typical_distance

if TYPE_CHECKING:
    from collections.abc import Mapping

    from anndata import AnnData

MICRONS = "microns_per_unit"
"""The entry of `uns` that readers set for `obsm["spatial"]`, and that users may."""
_VISIUM_PITCH, _VISIUM_SPOTS = 100.0, (0.5, 0.75)  # microns between spots, and a spot's diameter as a share of that


def microns_per_unit(
    adata: AnnData, spatial_key: str, positions: np.ndarray, slide: Mapping[str, Any] | None
) -> float | None:
    """For one sample: from `uns`, from its slide's scale factors, or from the spacing of Visium's spots."""
    stored, factors = adata.uns.get(MICRONS), dict((slide or {}).get("scalefactors", {}))
    found = factors.get("microns_per_pixel", stored if spatial_key == "spatial" else None)
    if isinstance(found, float | int | np.number) and 0 < found < np.inf:
        return float(found)
    if (
        {"array_row", "array_col"} <= set(adata.obs.columns)
        and "spot_diameter_fullres" in factors
        and len(positions) > 6
    ):
        pitch = typical_distance(positions, 1)
        if pitch and _VISIUM_SPOTS[0] < float(factors["spot_diameter_fullres"]) / pitch < _VISIUM_SPOTS[1]:
            return _VISIUM_PITCH / pitch
    return None
