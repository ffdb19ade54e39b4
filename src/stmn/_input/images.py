"""The images in `uns["spatial"]`, and which sample lies on which."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmn._input.cells.labels import read_labels
from stmn._input.cells.usual_columns import SAMPLE_NAME
from stmn._input.checks.messages import first_few
from stmn._input.container import read_column

if TYPE_CHECKING:
    from collections.abc import Collection

    from anndata import AnnData

_MOST_SHARED_AREA = 0.5  # of the smaller bounding box, for samples that lie side by side
_PREFERRED = ("hires", "lowres")
_MOST_PIXELS_ACROSS = 4096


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
