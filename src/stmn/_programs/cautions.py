"""Why a program may be technical or background. Nothing here knows the name of a gene."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stmn._compute import Threads, split_by_sample
from stmn._geometry.kdtree import nearest_neighbors

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence

    from stmn._programs.search import Program

# Read from the programs of the tissues in docs/benchmarks/programs.md. docs/methods/programs.md lists the rules.
_LEAST_OWN_SHARE = 0.72
_FOREIGN_RATIO = 3.0
_N_NEAREST = 4
_FEWEST_SHARING_TYPES = 3
_FEWEST_SHARED, _N_LEADING = 2, 4  # genes, for two programs to be alike
_NOT_SPATIAL, _HARDLY_SPATIAL, _MOSTLY_SPATIAL = 0.15, 0.3, 0.55
_WITH_DEPTH, _WITH_SIZE, _WITH_ROOM, _WITH_SHARED = 0.6, 0.35, 0.4, 0.45  # correlations


def of_measurements(program: Program, sizes: Mapping[str, np.ndarray], *, are_spots: bool) -> list[str]:
    """`sizes` are such things as the areas of the program's cells, by their names."""
    reasons = []
    if are_spots and program.spatial_share < _NOT_SPATIAL:
        reasons.append("It has almost no spatial pattern, which in spots points to a technical cause.")
    if abs(program.depth_correlation) >= _WITH_DEPTH and program.spatial_share < _HARDLY_SPATIAL:
        reasons.append(f"Its genes follow the total count (r = {program.depth_correlation:.2f}).")
    correlations = {name: _correlation(program.scores, values) for name, values in sizes.items()}
    if (
        correlations
        and abs(correlations[name := max(correlations, key=lambda own: abs(correlations[own]))]) >= _WITH_SIZE
    ):
        reasons.append(f"It follows {name} (r = {correlations[name]:.2f}), so it may come from the segmentation.")
    return reasons


def of_background(program: Program, own_shares: np.ndarray, ratios: np.ndarray, room: np.ndarray) -> list[str]:
    """`own_shares` are the type's, by gene, and `ratios` each type's profile over this one's.

    `room` is from `room_around`, for the program's cells. A segment that could grow far holds more of what lies between
    the cells.
    """
    weights = program.weights**2
    if (share := weights @ own_shares[program.genes]) < _LEAST_OWN_SHARE:
        return [f"It may be background: about {1 - share:.0%} of its genes' molecules here are from other cells."]
    ratio = np.exp(np.log(np.maximum(ratios[:, program.genes], 1e-3)) @ weights).max()
    if ratio >= _FOREIGN_RATIO and program.spatial_share >= _HARDLY_SPATIAL:
        return [f"It may be background: its genes are {ratio:.0f} times as high in another type."]
    if (correlation := _correlation(program.scores, room)) >= _WITH_ROOM:
        return [f"It may be background: it rises with the empty space around a cell (r = {correlation:.2f})."]
    return []


def room_around(coordinates: np.ndarray, samples: np.ndarray, threads: Threads) -> np.ndarray:
    """The log of each cell's mean distance to its nearest cells, less the sample's median. NaN if it has none."""
    room = np.full(len(samples), np.nan)
    for cells in split_by_sample(samples):
        distances = nearest_neighbors(coordinates[cells], _N_NEAREST, threads)[1].mean(axis=1)
        if (is_known := np.isfinite(distances) & (distances > 0)).any():
            room[cells[is_known]] = np.log(distances[is_known] / np.median(distances[is_known]))
    return room


def of_sharing(programs: Sequence[Program], types: np.ndarray) -> list[list[str]]:
    """For the programs of all types, whose genes are positions in one list.

    A response that many types share, as to interferon, is spatial. The nucleus's share of a segment is not.
    """
    leading = [set(program.genes[:_N_LEADING]) for program in programs]
    is_alike = np.array([[len(own & other) >= _FEWEST_SHARED for other in leading] for own in leading])
    n_types = np.array([len(np.unique(types[row])) for row in is_alike], dtype=int)
    is_shared = n_types >= max(_FEWEST_SHARING_TYPES, len(np.unique(types)) / 2)
    shares = np.array([program.spatial_share for program in programs])
    is_shared &= np.array([np.median(shares[row]) for row in is_alike]) < _HARDLY_SPATIAL
    reasons: list[list[str]] = [[] for _ in programs]
    for place, program in enumerate(programs):
        marked = np.flatnonzero(is_shared & (types == types[place])).tolist()
        if program.spatial_share >= _MOSTLY_SPATIAL:
            continue
        if is_shared[place]:
            reasons[place] = [
                f"It is found in {n_types[place]} types and is hardly spatial, so it may come from the segmentation, "
                "as the nucleus's share of a cell does."
            ]
        elif any(abs(_correlation(program.scores, programs[own].scores)) >= _WITH_SHARED for own in marked):
            reasons[place] = ["It follows or opposes a program that many types share, and that may be technical."]
    return reasons


def _correlation(scores: np.ndarray, values: np.ndarray) -> float:
    """Over the cells with a value, or 0 if these do not vary."""
    known = np.isfinite(values)
    return float(np.corrcoef(scores[known], values[known])[0, 1]) if len(np.unique(values[known])) > 2 else 0.0
