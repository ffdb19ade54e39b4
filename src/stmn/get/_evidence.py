"""The values behind the tests, which the report draws: each replicate of a comparison, and genes by nearness."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from stmn._compute.per_sample import are_one_sided
from stmn._input.cells.labels import read_labels
from stmn._input.dataset import open_dataset
from stmn._matrix.sums import group_sums
from stmn._store.gene_comparison import read_gene_comparison
from stmn.get._effects import gene_values, program_values
from stmn.get._modules import module_scores

if TYPE_CHECKING:
    from collections.abc import Iterator, Mapping, Sequence

    from anndata import AnnData

_N_DISTANCES, _FEWEST_BIN_CELLS = 7, 5
_MOST_CURVE_VALUES = 20_000_000


@dataclass(frozen=True)
class ComparedCells:
    """One contrast of `compare_genes` in one set of cells."""

    key: tuple[str, ...]
    """Its `within_key`, `within`, `group_1` and `group_2`, and any `level_1` and `level_2`."""
    lanes: dict[str, pd.DataFrame]
    """For each group, or each group at each level, its replicates × genes or programs."""
    test: str
    reason: str
    """Why there is no test, or nothing."""


def compared_cells(adata: AnnData, key: str, kind: str) -> Iterator[ComparedCells]:
    """All of a comparison, tested or not. Each has only the replicates that have enough of its own cells."""
    found = read_gene_comparison(adata, key, kind)
    design, (strata, groups, replicates) = found.design, found.rows.T
    is_trend = bool(adata.uns[key]["params"].get("trend"))
    for contrast, stratum in np.ndindex(len(found.contrasts), len(found.strata)):
        sides, is_own = found.contrasts[contrast], strata == stratum
        test, reason, levels = "", "", {"": True}
        if design is not None:
            test, reason = str(design.names[stratum, contrast]), str(design.reasons[stratum, contrast])
            is_own &= design.is_used[contrast] | bool(reason)
            levels = {design.levels[own]: design.rows[:, 3] == own for own in design.level_pairs[contrast]} or levels
        lanes = {
            f"{level}: " * bool(level) + found.groups[group]: is_own & is_level & (groups == group)
            for level, is_level in levels.items()
            for group in (range(len(found.groups)) if is_trend else sides)
        }
        if design is None and np.isnan(found.p_values[stratum, contrast]).all():
            reason = "a condition has too few replicates with enough cells"
        yield ComparedCells(
            (found.stratum_keys[stratum], found.strata[stratum], *found.groups[sides], *filter(None, levels)),
            {
                name: pd.DataFrame(found.expression[own], found.replicates[replicates[own]], found.genes)
                for name, own in lanes.items()
            },
            "" if reason else test,
            reason,
        )


def one_sided_types(adata: AnnData, cell_type_key: str, groupby: str) -> list[str]:
    """The types that lie almost wholly in one group."""
    if not {cell_type_key, groupby} <= set(adata.obs.columns):
        return []
    types, names = read_labels(adata, cell_type_key, argument="cell_type_key", allow_missing=True)
    groups = read_labels(adata, groupby, argument="groupby", allow_missing=True)[0]
    types, groups = types[groups >= 0], groups[groups >= 0]
    return list(names[np.flatnonzero(are_one_sided(types, groups))]) if (types >= 0).any() else []


def nearness_curves(
    adata: AnnData, params: Mapping[str, Any], effects: pd.DataFrame, kind: str, samples: Sequence[Any]
) -> Iterator[tuple[Any, pd.DataFrame]]:
    """For these rows of `neighbor_effects`, by their index: the mean `value` by the `distance` to the neighbour.

    Genes are free of spill-over, and each sample is moved to the common level. There is a curve for each `group` of any
    `groupby`. Of very many cells, an even part is taken.
    """
    dataset = open_dataset(adata)
    types, names = read_labels(adata, params["cell_type_key"], argument="cell_type_key", allow_missing=True)
    groups, group_names = np.zeros(adata.n_obs, dtype=np.int64), pd.Index([""])
    if "group_1" in effects:
        groups, group_names = read_labels(adata, params["groupby"], argument="groupby", allow_missing=True)
    sample_of = np.full(adata.n_obs, -1)
    for number, sample in enumerate(samples):
        sample_of[sample.cells] = number
    trees: dict[str, list[KDTree]] = {}

    for cell_type, own in effects[effects["cell_type"].isin(names) & effects["neighbor"].isin(names)].groupby(
        "cell_type"
    ):
        features = pd.Index(own[kind].unique())
        cells = np.flatnonzero((types == names.get_loc(cell_type)) & (sample_of >= 0) & (groups >= 0))
        cells = cells[:: 1 + len(cells) * len(features) // _MOST_CURVE_VALUES]
        if kind == "program":
            values = np.nan_to_num(program_values(adata, params, list(features), None)[cells])
        elif kind == "module":  # which earlier releases tested
            numbers, key = features.str.removeprefix("module ").astype(int), params["networks_key"]
            values = np.column_stack([module_scores(adata, n, "", str(cell_type), key, None)[cells] for n in numbers])
        else:
            rows = gene_values(dataset, params, list(features), None)[0]
            values = np.expm1(np.nan_to_num(rows.subset(cells=cells).take(slice(None))))
        for neighbor, asked in own.groupby("neighbor"):
            is_neighbor = types == names.get_loc(neighbor)
            if neighbor not in trees:
                trees[str(neighbor)] = [KDTree(one.positions[is_neighbor[one.cells]]) for one in samples]
            distances = np.full(len(cells), np.inf)
            for number, (sample, tree) in enumerate(zip(samples, trees[str(neighbor)], strict=True)):
                if (here := sample_of[cells] == number).any():
                    positions = sample.positions[np.searchsorted(sample.cells, cells[here])]
                    distances[here] = tree.query(positions)[0] * (sample.microns or 1)
            columns = values[:, features.get_indexer(asked[kind])]
            parts = []
            for group, name in enumerate(group_names):
                if (used := np.isfinite(distances) & (groups[cells] == group)).sum() >= 2 * _FEWEST_BIN_CELLS:
                    parts.append((name, *_binned(distances[used], columns[used], sample_of[cells][used])))
            for column, index in enumerate(asked.index if parts else []):
                curves = [pd.DataFrame({"group": name, "distance": x, "value": y[:, column]}) for name, x, y in parts]
                yield index, pd.concat(curves)


def _binned(distances: np.ndarray, values: np.ndarray, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The median distance and the mean values of each bin. Those of near cells, where an effect lies, are small."""
    samples = np.unique(samples, return_inverse=True)[1]
    levels = group_sums(values, samples, samples.max() + 1) / np.bincount(samples)[:, None]
    values = values - levels[samples] + values.mean(axis=0)
    ends = np.unique(np.rint(len(distances) * np.linspace(0, 1, _N_DISTANCES + 1)[1:] ** 2).astype(int))
    bins = np.split(np.argsort(distances, kind="stable"), ends[ends >= _FEWEST_BIN_CELLS][:-1])
    return np.array([np.median(distances[own]) for own in bins]), np.array([values[own].mean(axis=0) for own in bins])
