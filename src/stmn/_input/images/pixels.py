"""The images of slides in `uns["spatial"]`, as Space Ranger, squidpy, CELLxGENE and converters from R write them."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmn._input.checks.messages import first_few

if TYPE_CHECKING:
    from anndata import AnnData

_PREFERRED = ("hires", "lowres")
_MOST_PIXELS_ACROSS = 4096


@dataclass(frozen=True)
class Image:
    """A picture of a slide, with the origin of the coordinates at its top left."""

    pixels: np.ndarray
    """Grey, or RGB or RGBA as uint8 or as floats from 0 to 1."""
    pixel_size: float
    """In the units of the coordinates."""
    spot_diameter: float | None

    @property
    def size(self) -> np.ndarray:
        """The width and the height, in the units of the coordinates."""
        return np.multiply(self.pixels.shape[1::-1], self.pixel_size)


def read_slides(adata: AnnData, spatial_key: str) -> dict[str, Mapping[str, Any]]:
    """The entry of each slide whose images go with these positions, without flags such as CELLxGENE's `is_single`."""
    slides = adata.uns.get(spatial_key.removeprefix("X_"))
    if not isinstance(slides, Mapping):
        return {}
    if "images" in slides:  # one slide with no name
        return {"": slides}
    return {str(name): slide for name, slide in slides.items() if isinstance(slide, Mapping)}


def read_image(slide: Mapping[str, Any], img_key: str = "auto") -> Image | None:
    """One image of a slide. `"auto"` takes `"hires"`, `"lowres"` or else any whose scale is known."""
    images, factors = slide.get("images"), _scale_factors(slide)
    images = images if isinstance(images, Mapping) else {}
    scales = {key: _scale(factors, key) for key, pixels in images.items() if _is_picture(pixels)}
    usable = [key for key in dict.fromkeys([*_PREFERRED, *scales]) if scales.get(key)]
    if not usable:
        return None
    if img_key != "auto" and img_key not in usable:
        msg = f"`img_key` must be an image of the slide with a scale factor ({first_few(usable)}), not {img_key!r}."
        raise KeyError(msg)
    key = usable[0] if img_key == "auto" else img_key
    step = -(-max(np.shape(images[key])) // _MOST_PIXELS_ACROSS) if img_key == "auto" else 1
    return Image(
        _pixels(images[key], step), step / scales[key], factors.get("spot_diameter_fullres", factors.get("spot"))
    )


def _is_picture(stored: Any) -> bool:
    return np.ndim(stored) >= 2 and all(np.shape(stored))


def _scale_factors(slide: Mapping[str, Any]) -> dict[str, float]:
    """The positive numbers among the scale factors. From R, each is a vector of length one."""
    stored = next((slide[key] for key in ("scalefactors", "scale.factors", "scale_factors") if key in slide), None)
    entries = stored.items() if isinstance(stored, Mapping | pd.DataFrame | pd.Series) else []
    numbers = {key: pd.to_numeric(np.asarray(value).ravel(), errors="coerce") for key, value in entries}
    return {str(key): float(value[0]) for key, value in numbers.items() if len(value) == 1 and 0 < value[0] < np.inf}


def _scale(factors: dict[str, float], key: str) -> float:
    """Pixels to one unit of the coordinates, under Space Ranger's name or Seurat's, or 0 if that is unknown."""
    return factors.get(f"tissue_{key}_scalef", factors.get(key, float(key == "fullres")))


def _pixels(stored: Any, step: int) -> np.ndarray:
    """Every `step`th pixel, as Matplotlib takes them. squidpy finds which axis holds the channels."""
    with warnings.catch_warnings(action="ignore"):  # importing squidpy warns about its own docstrings
        from squidpy.im import ImageContainer

    image = ImageContainer(stored if hasattr(stored, "compute") else np.asarray(stored), copy=False)["image"]
    pixels = image[::step, ::step, 0].to_numpy()
    if pixels.shape[2] < 3:
        return pixels[..., 0]
    pixels = pixels if pixels.shape[2] == 4 else pixels[..., :3]
    brightest = np.nanmax(pixels)
    if pixels.dtype == np.uint8 or (pixels.dtype.kind == "f" and brightest <= 1):
        return pixels
    return pixels.astype(np.float32) / (1 if brightest <= 1 else max(float(brightest), 255))
