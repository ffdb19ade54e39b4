"""The cells that the maps draw, and the images under them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial import KDTree

from stmn._report.packing import jpeg_url, pack

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence

    from stmn._report.contents import Sample

MOST_CELLS = 100_000
_IMAGE_BYTES = 2_000_000
_LONGEST_IMAGE_SIDE = 2000
_IMAGE_MARGIN = 0.04


@dataclass(frozen=True)
class Tissue:
    """All cells, with each sample centred and scaled so that its longest side is 1."""

    positions: np.ndarray
    """Cells × two or three coordinates."""
    sample: np.ndarray
    """-1 for a cell whose sample is missing, which is not drawn."""
    spacing: np.ndarray
    """For each sample, the distance between neighbouring cells."""
    shown: np.ndarray
    """The cells that are drawn: sample by sample, and in random order within each."""

    @classmethod
    def of(cls, samples: Sequence[Sample], n_cells: int) -> Tissue:
        """Thin the largest samples at random, until at most `MOST_CELLS` are left."""
        positions = np.zeros((n_cells, max(2, samples[0].positions.shape[1])), dtype=np.float32)
        codes = np.full(n_cells, -1)
        rng, limit = np.random.default_rng(0), _size_limit([len(sample.cells) for sample in samples])
        shown, spacings = [], []
        for code, sample in enumerate(samples):
            center, extent = _frame(sample)
            positions[sample.cells, : len(center)] = (sample.positions - center) / extent
            codes[sample.cells] = code
            shown.append(rng.permutation(sample.cells)[:limit])
            thinning = (len(shown[-1]) / len(sample.cells)) ** (1 / positions.shape[1])
            spacings.append(_spacing(positions[shown[-1]]) * thinning)
        return cls(positions, codes, np.array(spacings), np.concatenate(shown))

    def bins(self, most: int) -> np.ndarray:
        """Each cell's square (or cube) of a grid that is as fine as it can be with `most` squares on the map.

        A cell in a square with no drawn cell gets -1. Each sample has at least one square.
        """
        fine, coarse = 1.0, 2 / self.spacing.min()  # sides, in units of each sample's spacing
        for _ in range(12):
            side = np.sqrt(fine * coarse)
            fine, coarse = (side, coarse) if len(np.unique(self._squares(self.shown, side))) > most else (fine, side)
        drawn, squares = np.unique(self._squares(self.shown, coarse)), self._squares(slice(None), coarse)
        found = np.minimum(np.searchsorted(drawn, squares), len(drawn) - 1)
        return np.where(drawn[found] == squares, found, -1)

    def _squares(self, cells: np.ndarray | slice, side: float) -> np.ndarray:
        keys = self.sample[cells]
        sides = np.maximum(side * self.spacing[keys], 2**-14)
        for coordinate in self.positions[cells].T:
            keys = keys * 2**15 + ((coordinate + 0.5).clip(0) / sides).astype(np.int64)
        return keys


def tissue_data(tissue: Tissue, samples: Sequence[Sample], conditions: Mapping[str, str]) -> dict[str, Any]:
    """What page/tissue.js draws. `conditions` has those of the samples that have one."""
    n_images = sum(sample.image is not None for sample in samples)
    ends = np.cumsum(np.bincount(tissue.sample[tissue.shown]))
    described = []
    for sample, start, end in zip(samples, [0, *ends[:-1]], ends, strict=True):
        diameter = _spacing(tissue.positions[tissue.shown[start:end]])
        image = None if sample.image is None else _image(sample, _IMAGE_BYTES // n_images)
        side = {"length": _frame(sample)[1] * (sample.microns or 1), "unit": "µm" if sample.microns else "units"}
        place = {"start": start, "end": end, "diameter": diameter, "image": image, "side": side}
        described.append({"name": sample.name, "condition": conditions.get(sample.name), **place})
    axes = np.rint((tissue.positions[tissue.shown].T.clip(-0.5, 0.5) + 0.5) * 65535)
    return {"samples": described, "axes": [pack(axis, np.uint16) for axis in axes]}


def _frame(sample: Sample) -> tuple[np.ndarray, float]:
    """The centre of a sample, and its longest side."""
    low, high = sample.positions.min(axis=0), sample.positions.max(axis=0)
    return (low + high) / 2, float((high - low).max()) or 1.0


def _size_limit(sizes: list[int]) -> int:
    """The most cells of one sample. Small samples are drawn whole, and the large ones share what is left."""
    left = MOST_CELLS
    for position, size in enumerate(sorted(sizes)):
        if size > (share := left // (len(sizes) - position)):
            return max(share, 1)
        left -= size
    return max(sizes)


def _spacing(positions: np.ndarray) -> float:
    """The distance to a typical cell's third neighbour, at which discs nearly fill a grid or a scatter."""
    distinct = np.unique(positions, axis=0)
    distances, _ = KDTree(distinct).query(distinct[:: 1 + len(distinct) // 1000], k=[4])
    return float(np.clip(np.median(distances), 1e-4, 1 / 12))


def _image(sample: Sample, most_bytes: int) -> dict[str, Any] | None:
    """The part of the image around the cells, and its left, top, right and bottom in the frame of the sample."""
    from PIL import Image

    center, extent = _frame(sample)
    pixels, pixel_size = sample.image.pixels, sample.image.pixel_size
    margin = _IMAGE_MARGIN * extent
    corners = np.array([sample.positions.min(axis=0) - margin, sample.positions.max(axis=0) + margin])
    (left, top), (right, bottom) = corners = np.rint(corners / pixel_size).clip(0, pixels.shape[1::-1]).astype(int)
    if right <= left or bottom <= top:
        return None
    picture = Image.fromarray(_as_bytes(pixels[top:bottom, left:right]))
    picture.thumbnail((_LONGEST_IMAGE_SIDE, _LONGEST_IMAGE_SIDE))
    while len(url := jpeg_url(picture)) > most_bytes and max(picture.size) > 16:
        side = max(int(0.9 * max(picture.size) * np.sqrt(most_bytes / len(url))), 16)
        picture.thumbnail((side, side))
    return {"url": url, "box": ((corners * pixel_size - center) / extent).ravel().tolist()}


def _as_bytes(pixels: np.ndarray) -> np.ndarray:
    """Grey or RGB bytes, from fractions, bytes or deeper values."""
    if pixels.ndim == 3:
        pixels = pixels[..., :3] if pixels.shape[2] >= 3 else pixels[..., 0]
    if pixels.dtype == np.uint8:
        return pixels
    pixels = np.nan_to_num(pixels.astype(np.float32))
    brightest = pixels.max()
    white = 1 if brightest <= 1 else max(brightest, 255)
    return np.rint((pixels / white).clip(0, 1) * 255).astype(np.uint8)
