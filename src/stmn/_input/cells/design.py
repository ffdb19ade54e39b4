"""The design of a comparison: each cell's group and replicate, and each group as a tissue of its own."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stmn._compute import split_by_sample
from stmn._geometry.graph import find_pieces
from stmn._input.cells.labels import read_labels, read_samples, sample_columns
from stmn._input.cells.usual_columns import OWN_SAMPLE, SAMPLE
from stmn._input.checks.messages import closest, first_few, warn
from stmn._input.container import read_column
from stmn._input.expression.gene_checks import survey
from stmn._input.tissue import check_group_layout
from stmn._model.types import Tissue
from stmn._notes import Refusal

if TYPE_CHECKING:
    from collections.abc import Collection

    from anndata import AnnData

    from stmn._input.dataset import Dataset
    from stmn._input.expression.expression import Expression
    from stmn._input.source import Source

_MAX_LABELS = 1_000
_MAX_FRACTIONAL_LABELS = 50  # fewer are doses or ages, and more are measurements
_DONOR_NAME = re.compile(
    rf"({OWN_SAMPLE}|mouse|animal|donor|patient|subject|individual)([\W_]?(id|name|number))?", re.IGNORECASE
)


@dataclass(frozen=True)
class StudyDesign:
    """Which cells are compared, and which of them are independent."""

    groups: dict[str, np.ndarray]
    """The cells of each group, with any reference first."""
    contrasts: list[tuple[int, int]]
    replicates: np.ndarray
    """Each cell's replicate, as a position in `replicate_names`."""
    replicate_names: pd.Index
    samples: np.ndarray

    @property
    def cells(self) -> np.ndarray:
        """Those of all groups."""
        return np.concatenate(list(self.groups.values()))

    @property
    def n_replicates(self) -> np.ndarray:
        """Of each group."""
        return np.array([len(np.unique(self.replicates[cells])) for cells in self.groups.values()])

    def measured_genes(self, expression: Expression, is_wanted: np.ndarray | bool = True) -> np.ndarray:
        """Whether every compared sample measured each gene. A warning names the wanted genes that some did not."""
        is_missing = expression.unmeasured()[np.unique(expression.samples[self.cells])].any(axis=0)
        if len(missing := expression.genes[is_missing & is_wanted]):
            warn(
                f"Some samples have no trace of {first_few(missing)}, as if they did not measure them. These are not "
                "compared."
            )
        return ~is_missing


@dataclass(frozen=True)
class Grouping:
    """The arguments that say what a comparison compares."""

    groupby: str
    replicate_key: str | None = None
    reference: object | None = None
    groups: Collection[object] | None = None


def read_design(
    dataset: Dataset, source: Source, grouping: Grouping, min_cells: int, among: np.ndarray | None = None
) -> StudyDesign:
    """Check and extract the design, for the cells `among` if they are given.

    Without a `replicate_key`, each sample is a replicate. One that holds several groups in separate pieces of tissue,
    as a tissue microarray does, is a replicate for each piece.
    """
    adata, groupby, replicate_key, reference = (
        dataset.adata,
        grouping.groupby,
        grouping.replicate_key,
        grouping.reference,
    )
    codes = read_categories(adata, groupby, argument="groupby")[0] if adata.n_obs else np.empty(0, dtype=int)
    members = choose_groups(adata, groupby, grouping.groups, reference, min_cells=min_cells, among=among)
    samples, names = read_samples(adata, source.library_key)
    if replicate_key == SAMPLE and OWN_SAMPLE in adata.obs.columns:
        replicate_key = OWN_SAMPLE
    if replicate_key is not None:
        replicates, names = read_labels(adata, replicate_key, argument="replicate_key", allow_missing=True)
        if len(unknown := np.concatenate([cells[replicates[cells] < 0] for cells in members.values()])):
            msg = (
                f"`replicate_key`: `adata.obs[{replicate_key!r}]` is missing for the cells "
                f"{first_few(adata.obs_names[unknown])}. Fill in the values or remove these cells."
            )
            raise ValueError(msg)
    else:
        if len(columns := sample_columns(source.library_key)) > 1 and groupby not in columns:
            warn(
                f"Each combination of {first_few(columns)} is taken as a replicate. Fields of view of one section are "
                "not replicates: set `replicate_key` to the column of sections or donors."
            )
        replicates, names = _with_pieces(dataset, source.spatial_key, samples, names, codes)
        _warn_of_donors(adata, replicates, groupby)
    contrasts = [pair for pair in combinations(range(len(members)), 2) if reference is None or pair[0] == 0]
    return StudyDesign(members, contrasts, replicates, names, samples)


def read_categories(adata: AnnData, key: str, *, argument: str) -> tuple[np.ndarray, pd.Index]:
    """`read_labels`, for a column that must hold neither measurements nor the names of cells."""
    column = read_column(adata, "obs", key, argument=argument)
    if pd.api.types.is_float_dtype(column.dtype) and column[column % 1 > 0].nunique() > _MAX_FRACTIONAL_LABELS:
        msg = f"`{argument}`: `adata.obs[{key!r}]` holds measurements, not labels. Bin it first, as with `pandas.cut`."
        raise TypeError(msg)
    codes, names = read_labels(adata, key, argument=argument, allow_missing=True)
    most = min(_MAX_LABELS, max(len(codes) // 2, 2))
    if not 0 < len(names) <= most:
        msg = (
            f"`{argument}`: `adata.obs[{key!r}]` has {len(names):,} different labels, and must have from 1 to "
            f"{most:,}. Choose another column."
        )
        raise Refusal(msg)
    return codes, names


def warn_of_few_replicates(groups: pd.Index, counts: np.ndarray) -> None:
    """For a comparison that tests nothing without replicates."""
    if len(single := groups[counts == 1]):
        warn(
            f"Too few replicates: there is only one in {first_few(single)}, so a difference between conditions cannot "
            "be told from one between samples. These comparisons are described but not tested, and their p-values are "
            "NaN. If there are more samples or donors, set `replicate_key` to their column."
        )
    if len(double := groups[counts == 2]):
        warn(
            f"Few replicates: there are only two in {first_few(double)}. The tests hold, but can find only very large "
            "differences, so finding none says little."
        )


def _with_pieces(
    dataset: Dataset, spatial_key: str, samples: np.ndarray, names: pd.Index, groups: np.ndarray
) -> tuple[np.ndarray, pd.Index]:
    mixed = [cells for cells in split_by_sample(samples) if len(np.unique(groups[cells][groups[cells] >= 0])) > 1]
    if not mixed or not dataset.has_positions(spatial_key):
        return samples, names
    coordinates, pieces = dataset.coordinates(spatial_key), np.zeros(len(samples), dtype=np.int64)
    for cells in mixed:
        pieces[cells] = find_pieces(coordinates[cells])
    if not pieces.any():
        return samples, names
    found, replicates = np.unique(samples * (width := pieces.max() + 1) + pieces, return_inverse=True)
    warn(
        f"The tissue lies in {len(found)} separate pieces, and each is taken as a replicate. If several come from one "
        "animal or patient, set `replicate_key` to the column that names these."
    )
    prefixes = [f"{name}, " * (len(names) > 1) for name in names]
    return replicates, pd.Index([f"{prefixes[number // width]}piece {number % width + 1}" for number in found])


def _warn_of_donors(adata: AnnData, replicates: np.ndarray, groupby: str) -> None:
    for key in (key for key in adata.obs.columns if key != groupby and _DONOR_NAME.fullmatch(str(key))):
        donors, names = read_labels(adata, key, argument="replicate_key", allow_missing=True)
        n_both = len(np.unique(replicates * (len(names) + 1) + donors + 1))
        if len(names) > 1 and not len(names) == n_both == replicates.max() + 1:
            warn(
                f"`adata.obs[{key!r}]` seems to name {len(names)} animals or patients, who are not the replicates of "
                f"this comparison. If it does, pass `replicate_key={key!r}`."
            )


@dataclass(frozen=True)
class Group:
    """The cells of one group, as a tissue of their own."""

    name: str
    cells: np.ndarray
    varies: np.ndarray
    """For each compared gene, whether it varies in this group. `tissue` holds only those that do."""
    tissue: Tissue


def choose_groups(
    adata: AnnData,
    groupby: str,
    groups: Collection[object] | None,
    reference: object | None,
    *,
    min_cells: int,
    among: np.ndarray | None = None,
) -> dict[str, np.ndarray]:
    """The cells of each group that is large enough, with any `reference` first. Unlabelled cells are in no group."""
    codes, names = read_labels(adata, groupby, argument="groupby", allow_missing=True)
    if among is not None:
        codes = np.where(np.isin(np.arange(len(codes)), among), codes, -1)
    if groups is not None and not pd.api.types.is_list_like(groups):
        groups = [groups]
    wanted = [*([] if reference is None else [reference]), *(names if groups is None else groups)]
    cells = {name: np.flatnonzero(codes == find_group(names, name)) for name in map(str, wanted)}
    small = {name: len(members) for name, members in cells.items() if len(members) < min_cells}
    if reference is not None and str(reference) in small:
        msg = f"The reference {str(reference)!r} has under {min_cells} cells. Choose another, or lower `min_cells`."
        raise Refusal(msg)
    kept = {name: members for name, members in cells.items() if name not in small}
    if len(kept) < 2:
        msg = (
            f"At least two groups of {min_cells} cells or more are needed, but `adata.obs[{groupby!r}]` gives "
            f"{first_few(kept)}; too small: {first_few(small)}. Check `groupby` and `groups`, or lower `min_cells`."
        )
        raise Refusal(msg)
    if small:
        warn(f"Left out groups that are too small, with under {min_cells} cells: {first_few(small, 30)}.")
    return kept


def find_group(names: pd.Index, name: object) -> int:
    """The position of a group."""
    if str(name) not in names:
        msg = f"There is no group {str(name)!r}. The groups are {first_few(names, 20)}.{closest([name], names)}"
        raise KeyError(msg)
    return names.get_loc(str(name))


def read_group(tissue: Tissue, genes: pd.Index, name: str, cells: np.ndarray, *, n_jobs: int | None) -> Group:
    """These cells of a validated tissue, without the genes that are constant among them."""
    expression = tissue.expression.subset(cells=cells)
    samples = np.unique(tissue.samples[cells], return_inverse=True)[1]
    check_group_layout(tissue.coordinates[cells], samples, name)
    varies = survey(expression.with_scaling(None), samples, n_jobs=n_jobs).varies
    if varies.sum() < 2:
        msg = f"Fewer than two genes vary within the samples of the group {name!r}. Leave it out of `groups`."
        raise Refusal(msg)
    if not varies.all():
        warn(f"The genes {first_few(genes[~varies])} are constant in {name!r}, so their edges are not compared there.")
    expression = expression.subset(genes=np.flatnonzero(varies))
    sizes = None if tissue.size_factors is None else tissue.size_factors[cells]
    own = replace(
        tissue,
        expression=expression,
        coordinates=tissue.coordinates[cells],
        samples=samples,
        covariates=tissue.covariates[cells],
        size_factors=sizes,
    )
    return Group(name, cells, varies, own)
