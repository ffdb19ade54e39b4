"""Noticing slides or fields of view that lie on top of each other within what is taken for one sample."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from stmn._input.cells.labels import read_labels, sample_columns
from stmn._input.cells.usual_columns import ANNOTATION_NAME, BATCH_NAME, FIELD_NAME, QUALITY_NAME, SAMPLE_NAME
from stmn._input.checks.messages import first_few, warn
from stmn._input.container import read_column

if TYPE_CHECKING:
    from anndata import AnnData

    from stmn._input.cells.labels import LibraryKey

_N_PROBES = 2_000
_MIN_CELLS_PER_SLIDE = 10
_LEAST_REPEATED_SHARE = 0.05
# A cell's name on its own slide: a vendor's barcode, or else all but the ending or the beginning that joining added.
# What stands around a barcode is known to be the slide, and the key says so. Elsewhere it may be a cell type.
_OWN_NAMES = {
    "slide of a barcode": re.compile(r"[ACGT]{14,}|s_\d+um_\d+_\d+|cellid_\d+"),
    "ending": re.compile(r"^.*(?=[-:][^-:]*$)|^[^-:]*$"),
    "last word": re.compile(r"^.*(?=_[^_]*$)|^[^_]*$"),
    "first word": re.compile(r"(?<=[_:]).*"),
}


def warn_of_overlap(
    adata: AnnData, coordinates: np.ndarray, samples: np.ndarray, library_key: LibraryKey, fitted_apart: str | None
) -> None:
    """Warn if columns of `obs` look like the slide or the field of view, and their groups share space in a sample."""
    given = sample_columns(library_key)
    keys = [key for key in adata.obs.columns if key not in given]
    candidates = {key: codes for key in keys if (codes := _groups(adata, key)) is not None}
    if candidates and fitted_apart is not None:
        samples = _combined(samples, read_labels(adata, fitted_apart, argument="groupby", allow_missing=True)[0] + 1)
    found: list[str] = []
    while (key := _most_overlapping(candidates, coordinates, samples, slides_known=bool(given or found))) is not None:
        found.append(key)
        samples = _combined(samples, candidates.pop(key))
    if not found:
        _warn_of_joined_slides(adata.obs_names, coordinates, samples)
        return
    columns = [*given, *sorted(found, key=lambda key: bool(FIELD_NAME.search(key)))]
    message = (
        f"The groups in {' and '.join(f'`adata.obs[{key!r}]`' for key in found)} overlap in space"
        f"{' within a sample' if given else ''}. If they are separate slides or fields of view, pass "
        f"`library_key={columns if len(columns) > 1 else columns[0]!r}`; without it, their cells are taken for "
        "neighbours."
    )
    if any(FIELD_NAME.search(key) for key in found):
        message += " Better still, use positions on the whole slide in place of those within each field."
    warn(message)


def _warn_of_joined_slides(names: pd.Index, coordinates: np.ndarray, samples: np.ndarray) -> None:
    """Where no column tells the slides, the cells' names may: the slides share them, bare or with an addition."""
    names = pd.Series(np.asarray(names, dtype=object))
    probes, candidates = names[:: 1 + len(names) // _N_PROBES], {}
    for kind, own_name in _OWN_NAMES.items():
        if 1 < probes.str.replace(own_name, "", n=1, regex=True).nunique() <= len(probes) / _MIN_CELLS_PER_SLIDE:
            candidates[kind] = pd.factorize(names.str.replace(own_name, "", n=1, regex=True))[0]
    if names.duplicated().mean() > _LEAST_REPEATED_SHARE:
        candidates["slide"] = names.groupby([names, samples]).cumcount().to_numpy()
    if (key := _most_overlapping(candidates, coordinates, samples, slides_known=False)) is None:
        return
    own_names = names.str.extract(f"({_OWN_NAMES[key].pattern})")[0] if key in _OWN_NAMES else names
    if pd.MultiIndex.from_arrays([own_names, samples]).duplicated().mean() > _LEAST_REPEATED_SHARE:
        first_of_each = names[np.unique(candidates[key], return_index=True)[1]]
        warn(
            f"The cells' names ({first_few(first_of_each, 3)}) repeat as they do after slides were joined, and these "
            "slides overlap in space. Put each cell's slide in a column of `obs`, and pass it as `library_key`; "
            "without it, the cells of different slides are taken for neighbours."
        )


def _most_overlapping(
    candidates: dict[str, np.ndarray], coordinates: np.ndarray, samples: np.ndarray, *, slides_known: bool
) -> str | None:
    """The column that most surely divides the samples into slides that overlap, if any does.

    Cell types share space too. A column is taken for the slide if its name says so, if each of its groups is one run
    of rows, as concatenation leaves them, or if cells lie closer to other groups than cells of one tissue could.
    """
    sample_sizes = np.bincount(samples)
    divided = {key: _combined(samples, codes) for key, codes in candidates.items()}
    divided = {key: groups for key, groups in divided.items() if groups.max() > samples.max()}
    if not divided:
        return None
    probes = np.unique(np.linspace(0, len(samples) - 1, _N_PROBES).astype(int))
    probes = probes[sample_sizes[samples[probes]] > 1]
    nearest = _nearest_in_sample(coordinates, samples, probes)
    spacing = float(np.median(np.linalg.norm(coordinates[probes] - coordinates[nearest], axis=1)))
    evidence = {}
    for key, groups in divided.items():
        sizes = np.bincount(groups)
        own_sizes = sizes[groups[probes]]
        by_chance = 1 - np.mean(own_sizes / sample_sizes[samples[probes]])
        mixed = np.mean(groups[probes] != groups[nearest])
        # Groups that lie side by side mix along their borders, which hold more of a small group's cells.
        by_borders = np.clip(2.5 / np.sqrt(np.median(own_sizes)), 0.15, 0.6)
        # Once the slides are known, a batch or donor that is mixed within them is more likely a covariate.
        named = bool(SAMPLE_NAME.search(key)) and not (slides_known and BATCH_NAME.search(key))
        in_runs = np.count_nonzero(np.diff(groups)) == len(sizes) - 1
        repelled = mixed > by_chance + 6 * np.sqrt(by_chance * (1 - by_chance) / len(probes))
        needed = by_borders if named else max(by_borders, 0.4) if in_runs else np.inf
        if np.median(own_sizes) >= _MIN_CELLS_PER_SLIDE and by_chance and (mixed > needed * by_chance or repelled):
            evidence[key] = (named, mixed)
    suspects = sorted(evidence, key=evidence.__getitem__, reverse=True)
    return next((key for key in suspects if not _are_lines(coordinates, divided[key], spacing)), None)


def _are_lines(coordinates: np.ndarray, groups: np.ndarray, spacing: float) -> bool:
    """Whether the groups are narrower than the cells' spacing, as the rows of an array are, and no slide is."""
    offsets = coordinates - pd.DataFrame(coordinates).groupby(groups).transform("mean").to_numpy()
    variances = np.linalg.eigvalsh(offsets.T @ offsets / len(offsets))
    return len(variances) > 1 and bool(variances[-2] < (spacing / 2) ** 2)


def _nearest_in_sample(coordinates: np.ndarray, samples: np.ndarray, probes: np.ndarray) -> np.ndarray:
    if samples.any():  # a further axis takes the samples out of each other's reach
        coordinates = np.column_stack([coordinates, 2 * np.ptp(coordinates, axis=0).max() * samples])
    pairs = KDTree(coordinates, balanced_tree=False, compact_nodes=False).query(coordinates[probes], k=2)[1]
    return np.where(pairs[:, 0] == probes, pairs[:, 1], pairs[:, 0])


def _combined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A number from 0 for each combination of two such numbers."""
    return pd.factorize(first * (second.max() + 1) + second)[0]


def _groups(adata: AnnData, key: object) -> np.ndarray | None:
    """The groups of a column, if they could be slides."""
    if not isinstance(key, str) or list(adata.obs.columns).count(key) > 1:
        return None
    named = SAMPLE_NAME.search(key)
    if QUALITY_NAME.search(key) or (not named and ANNOTATION_NAME.search(key)):
        return None
    column = read_column(adata, "obs", key, argument="library_key")
    if not named and pd.api.types.is_float_dtype(column.dtype):
        return None
    try:
        codes, groups = pd.factorize(column, use_na_sentinel=False)
    except TypeError:  # lists or other things that are not labels
        return None
    return codes if 2 <= len(groups) <= adata.n_obs / _MIN_CELLS_PER_SLIDE else None
