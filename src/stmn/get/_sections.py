"""The cells of each sample and their labels, for maps."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmn._input.cells.design import DONOR_NAME
from stmn._input.cells.labels import read_labels, read_samples, resolve_library_key, sample_columns
from stmn._input.cells.positions import bounding_boxes
from stmn._input.cells.units import microns_per_unit
from stmn._input.cells.usual_columns import FIELD_NAME
from stmn._input.checks.messages import closest, first_few, warn
from stmn._input.container import read_column
from stmn._input.dataset import open_dataset, unwrap
from stmn._input.images import (
    Image,
    lie_side_by_side,
    names_another_slide,
    read_image,
    read_slides,
    slide_column,
    slides_by_column,
)
from stmn._store.colors import label_colors
from stmn._store.history import read_input

if TYPE_CHECKING:
    from collections.abc import Collection, Iterable, Mapping

    from anndata import AnnData
    from spatialdata import SpatialData

    from stmn._input.cells.labels import LibraryKey
    from stmn._store.history import StoredInput


@dataclass(frozen=True)
class Section:
    """One sample in space."""

    name: str
    """Empty if the cells are not divided into samples."""
    cells: np.ndarray
    positions: np.ndarray
    image: Image | None = None
    microns: float | None = None
    """In one unit of the positions, if that is known."""


def sections(
    adata: AnnData | SpatialData,
    key: str,
    *,
    samples: str | Iterable[str] | None = None,
    library_key: LibraryKey = None,
    spatial_key: str | None = None,
    img_key: str | None = "auto",
    library_id: str | Iterable[str] | None = None,
    table_key: str | None = None,
) -> list[Section]:
    """The cells as they are now. Keys that are not given are those behind the result `key`.

    `img_key=None` reads no images. `library_id` chooses slides of `uns["spatial"]`, or samples.
    """
    dataset = open_dataset(adata, table_key)
    if not (adata := dataset.adata).n_obs:
        msg = "There are no cells to draw. Check the filters that were applied."
        raise ValueError(msg)
    layout = read_input(adata, key)
    spatial_key = spatial_key or (
        layout.source.spatial_key if dataset.has_positions(layout.source.spatial_key) else "spatial"
    )
    remaining = [column for column in sample_columns(layout.source.library_key) if column in adata.obs.columns]
    coordinates = dataset.coordinates(spatial_key)
    slides = read_slides(adata, spatial_key) if spatial_key in adata.obsm and coordinates.shape[1] == 2 else {}
    columns = sample_columns(resolve_library_key(adata, (remaining or None) if library_key is None else library_key))
    column = slide_column(adata, slides, columns) if slides else None
    if library_key is None and not columns and column is not None and len(slides) > 1:
        columns = [column]
    codes, names = read_samples(adata, columns, allow_missing=True)
    boxes = bounding_boxes(coordinates, codes)
    if column is None:
        own_slides = [_only_slide(adata, slides, columns, layout, boxes)] * len(names)
    else:
        own_slides = slides_by_column(adata, slides, column, codes)
        if FIELD_NAME.search(column):  # field 1 of one slide is not field 1 of another
            own_slides = [slide if own_slides.count(slide) == 1 else None for slide in own_slides]

    chosen = choose(names, samples, argument="samples")
    if library_id is not None:
        known = pd.Index([*names, *slides]).unique()
        wanted = list(known[choose(known, library_id, argument="library_id")])
        if column is None and len(wanted) == 1 and wanted[0] in slides:  # only the user knows the slide
            own_slides = [wanted[0]] * len(names)
        chosen = chosen[[names[sample] in wanted or own_slides[sample] in wanted for sample in chosen]]
        if not len(chosen):
            msg = f"No sample lies on {first_few(wanted)} alone. Check `library_id`, `samples` and `library_key`."
            raise ValueError(msg)
    return [
        Section(
            name=names[sample] if columns else "",
            cells=np.flatnonzero(codes == sample),
            positions=(positions := coordinates[codes == sample]),
            image=_image_under(positions, slides, own_slides[sample], img_key),
            microns=microns_per_unit(adata, spatial_key, positions, slides.get(own_slides[sample] or "")),
        )
        for sample in chosen
    ]


def spread_over_cohort(
    adata: AnnData | SpatialData, available: list[Section], most: int, table_key: str | None
) -> list[Section]:
    """Samples from all through the list, and of different patients or animals if a column names them."""
    obs, places = unwrap(adata, table_key).obs, np.arange(len(available))
    columns = [obs.iloc[:, place] for place, name in enumerate(obs.columns) if DONOR_NAME.fullmatch(str(name))]
    donors = [pd.Series([str(column.iloc[own.cells[0]]) for own in available]) for column in columns]
    donor = min((own for own in donors if own.nunique() > 1), key=pd.Series.nunique, default=pd.Series(places))
    turns = donor.groupby(donor).cumcount().to_numpy()
    chosen: list[int] = []
    for turn in np.unique(turns):
        own = places[turns == turn]
        chosen += list(own[np.linspace(0, len(own) - 1, min(most - len(chosen), len(own))).round().astype(int)])
    return [available[place] for place in sorted(chosen)]


def _only_slide(
    adata: AnnData, slides: Collection[str], columns: list[str], layout: StoredInput, boxes: np.ndarray
) -> str | None:
    """The one slide, which no column names, unless anything suggests that some of the cells lie on another."""
    if len(slides) != 1:
        return None
    (slide,) = slides
    lost_samples = len(layout.samples) > len(boxes)  # and the slide may be that of one of them
    if lost_samples and (slide in layout.samples or layout.boxes is None or not lie_side_by_side(layout.boxes)):
        return None
    return slide if lie_side_by_side(boxes) and not names_another_slide(adata, slide, columns) else None


def _image_under(
    positions: np.ndarray, slides: Mapping[str, Any], slide: str | None, img_key: str | None
) -> Image | None:
    image = None if slide is None or img_key is None else read_image(slides[slide], img_key)
    if image is not None and ((positions >= 0) & (positions <= image.size)).all(axis=1).mean() < 0.5:
        warn(f"Most cells of a sample lie outside the image of {slide!r}, so it is left out. Check its scale factors.")
        return None
    return image


def labels(
    adata: AnnData | SpatialData, key: str, *, table_key: str | None = None
) -> tuple[pd.Categorical, dict[str, str]]:
    """Each cell's label in `obs[key]`, and the colour of every category."""
    adata = unwrap(adata, table_key)
    if key not in adata.obs.columns:
        msg = (
            f"There is no `adata.obs[{key!r}]`. Run `stmn.tl.spectral_domains` first, or set `key` to a column of "
            f"labels.{closest([key], adata.obs.columns)}"
        )
        raise KeyError(msg)
    codes, names = read_labels(adata, key, argument="key", allow_missing=True)
    column = read_column(adata, "obs", key, argument="key")
    if pd.api.types.is_float_dtype(column.dtype) and (column % 1 > 0).any():
        msg = f"`adata.obs[{key!r}]` holds measurements, not labels. Draw it with `squidpy.pl.spatial_scatter`."
        raise TypeError(msg)
    return pd.Categorical.from_codes(codes, names), label_colors(adata, key, names)


def choose(names: pd.Index, wanted: object, *, argument: str) -> np.ndarray:
    """The positions of one name or of several, or of all for `None`."""
    if wanted is None:
        return np.arange(len(names))
    asked = pd.Index(wanted if pd.api.types.is_list_like(wanted) else [wanted]).astype(str)
    positions = names.get_indexer(asked)
    if not len(asked) or (positions < 0).any():
        msg = f"`{argument}` must be one or more of {first_few(names, 20)}, not {first_few(asked[positions < 0])}."
        raise KeyError(msg)
    return positions
