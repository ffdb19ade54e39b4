"""The design of a comparison: each cell's group and replicate, and each group as a tissue of its own."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmn._compute import split_by_sample
from stmn._geometry.graph import find_pieces
from stmn._input.cells.labels import read_covariates, read_labels, read_samples, sample_columns
from stmn._input.cells.usual_columns import OWN_SAMPLE, SAMPLE
from stmn._input.checks.messages import closest, first_few, warn
from stmn._input.container import read_column
from stmn._input.expression.gene_checks import survey
from stmn._input.tissue import check_group_layout
from stmn._matrix.sums import group_sums
from stmn._model.types import Tissue
from stmn._notes import Refusal
from stmn._stats.contrasts import plan_contrast

if TYPE_CHECKING:
    from collections.abc import Collection, Mapping, Sequence

    from anndata import AnnData

    from stmn._input.dataset import Dataset
    from stmn._input.expression.expression import Expression
    from stmn._input.source import Source
    from stmn._stats.contrasts import Contrast

_MAX_LABELS = 1_000
_MAX_FRACTIONAL_LABELS = 50  # fewer are doses or ages, and more are measurements
_MOST_LEVELS = 12  # of an interaction, whose every two levels are compared
_MOST_SWITCHED_OFF, _MOST_SWITCHED_OFF_SHARE = 3, 0.001  # a sample that lacks more genes has another panel
DONOR_NAME = re.compile(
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
    rows: np.ndarray
    """For each set of cells that gives one value: its group, its replicate and its level of any interaction."""
    cell_rows: np.ndarray
    """Each cell's position in `rows`, or -1."""
    covariates: np.ndarray
    """Rows × numbers."""
    covariate_keys: list[str]
    amounts: np.ndarray | None
    """For a trend, each group's number. The one contrast is then from the least to the greatest."""
    level_names: pd.Index
    level_pairs: list[tuple[int, int]]
    """One for each contrast, if there is an interaction."""

    def plans(self, rows: np.ndarray | slice = np.s_[:]) -> list[Contrast]:
        """Each contrast as a regression on these rows. Other conditions play no part in it."""
        (groups, replicates, levels), plans = self.rows[rows].T, []
        for number, pair in enumerate(self.contrasts):
            plans.append(
                plan_contrast(
                    replicates,
                    _sides(groups, pair) if self.amounts is None else self.amounts[groups],
                    covariates=self.covariates[rows],
                    levels=_sides(levels, self.level_pairs[number]) if self.level_pairs else None,
                    trend=self.amounts is not None,
                )
            )
        return plans

    def sides(self, *, whole_trend: bool = False) -> np.ndarray:
        """Contrasts × 2 × rows: those of each group. A trend has its two ends, or all rows if `whole_trend`."""
        groups, _, levels = self.rows.T
        sides = (groups == np.array(self.contrasts)[..., None]) | (whole_trend and self.amounts is not None)
        for own, pair in zip(sides, self.level_pairs, strict=False):
            own &= np.isin(levels, pair)
        return sides

    def describe(self, contrast: int) -> str:
        """Such as `'treated' against 'control'`."""
        first, second = (list(self.groups)[group] for group in self.contrasts[contrast])
        text = f"{second!r} against {first!r}" if self.amounts is None else "the trend"
        if self.level_pairs:
            text += " between {!r} and {!r}".format(*self.level_names[list(self.level_pairs[contrast])])
        return text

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

    def missing_genes(self, expression: Expression) -> np.ndarray:
        """Rows × genes: whether a sample of the row did not measure the gene. Warnings name these genes.

        A few genes that a whole condition lacks are not missing: they are switched off, as after a knock-out.
        """
        cells, is_absent = self.cells, expression.unmeasured()
        rows, samples = np.unique([self.cell_rows[cells], expression.samples[cells]], axis=1)
        is_absent = group_sums(is_absent[samples].astype(np.float32), rows, len(self.rows)) > 0
        is_off = np.any([is_absent[self.rows[:, 0] == group].all(axis=0) for group in range(len(self.groups))], axis=0)
        n_lacked = np.max(is_absent * is_absent.sum(axis=1, keepdims=True, dtype=np.int32), axis=0)
        is_off &= n_lacked <= max(_MOST_SWITCHED_OFF, _MOST_SWITCHED_OFF_SHARE * len(is_off))
        if is_off.any():
            warn(
                f"A whole condition has no trace of {first_few(expression.genes[is_off])}. These are compared as genes "
                "that are switched off. If its panel lacked them, remove them from the data."
            )
        if len(missing := expression.genes[is_absent.any(axis=0) & ~is_off]):
            warn(
                f"Some samples have no trace of {first_few(missing)}, as if they did not measure them. These are "
                "compared among the other samples, where those are enough."
            )
        return is_absent & ~is_off


@dataclass(frozen=True)
class Grouping:
    """The arguments that say what a comparison compares."""

    groupby: str
    replicate_key: str | None = None
    reference: object | None = None
    groups: Collection[object] | None = None
    covariates: str | Sequence[str] | None = None
    trend: bool = False
    interaction: str | None = None
    skips_cell_covariates: bool = False
    """Whether to pass over the covariates that vary within samples, which were given for a fit."""

    def params(self, design: StudyDesign) -> dict[str, object]:
        """To store with a result."""
        return {
            "groupby": self.groupby,
            "replicate_key": self.replicate_key,
            "sample_covariates": design.covariate_keys or None,
            "trend": bool(self.trend) or None,
            "interaction": self.interaction,
        }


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
    _check_arguments(grouping)
    read = _read_amounts if grouping.trend else read_categories
    codes = read(adata, groupby, argument="groupby")[0] if adata.n_obs else np.empty(0, dtype=int)
    levels, level_names = np.zeros(adata.n_obs, dtype=np.int64), pd.Index([], dtype=object)
    if grouping.interaction is not None:
        levels, level_names = _read_levels(adata, grouping.interaction)
        among = np.flatnonzero(levels >= 0) if among is None else among[levels[among] >= 0]
    members = choose_groups(adata, groupby, grouping.groups, reference, min_cells=min_cells, among=among)
    if grouping.trend:
        members = dict(sorted(members.items(), key=lambda item: float(item[0])))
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
        warn_of_donors(adata, replicates, groupby)
    contrasts = [pair for pair in combinations(range(len(members)), 2) if reference is None or pair[0] == 0]
    amounts = np.array([float(name) for name in members]) if grouping.trend else None
    contrasts = [(0, len(members) - 1)] if grouping.trend else contrasts
    level_pairs: list[tuple[int, int]] = []
    if len(level_names):
        contrasts, level_pairs = map(
            list, zip(*product(contrasts, combinations(range(len(level_names)), 2)), strict=True)
        )

    shape, cell_rows = (len(members), len(names), max(len(level_names), 1)), np.full(adata.n_obs, -1)
    for group, cells in enumerate(members.values()):
        cell_rows[cells] = np.ravel_multi_index((group, replicates[cells], levels[cells]), shape)
    found, cell_rows[cell_rows >= 0] = np.unique(cell_rows[cell_rows >= 0], return_inverse=True)
    rows, covariates = (
        np.column_stack(np.unravel_index(found, shape)),
        _read_covariates(adata, grouping, cell_rows, samples),
    )
    values = np.hstack([np.empty((len(rows), 0)), *covariates.values()])
    return StudyDesign(
        members,
        contrasts,
        replicates,
        names,
        samples,
        rows,
        cell_rows,
        values,
        list(covariates),
        amounts,
        level_names,
        level_pairs,
    )


def are_conditions(adata: AnnData, grouping: Grouping, samples: np.ndarray) -> bool:
    """Whether each sample lies in one group. Refuses a mistake in `grouping`, for callers that compare only later."""
    _check_arguments(grouping)
    codes, groups = (_read_amounts if grouping.trend else read_categories)(adata, grouping.groupby, argument="groupby")
    if len(groups) < 2:
        msg = f"`groupby`: the column '{grouping.groupby}' needs two groups or more, but has {first_few(groups)}."
        raise ValueError(msg)
    if grouping.reference is not None and grouping.reference not in groups:
        msg = f"`reference`: there is no group '{grouping.reference}' among {first_few(groups, 20)}."
        raise ValueError(msg + closest([grouping.reference], groups))
    if grouping.interaction is not None:
        _read_levels(adata, grouping.interaction)
    return codes.min() >= 0 and len(np.unique(samples * len(groups) + codes)) == samples.max() + 1


def _sides(codes: np.ndarray, pair: tuple[int, int]) -> np.ndarray:
    return np.select([codes == pair[0], codes == pair[1]], [0, 1], np.nan)


def _check_arguments(grouping: Grouping) -> None:
    if not isinstance(grouping.trend, bool | np.bool_):
        msg = f"`trend` must be True or False, not {grouping.trend!r}. Name the column of numbers in `groupby`."
        raise TypeError(msg)
    if grouping.trend and grouping.reference is not None:
        msg = "A trend is one slope over all conditions, and has no `reference`. Leave out one of the two."
        raise ValueError(msg)
    if grouping.interaction is not None and grouping.interaction in (grouping.groupby, grouping.replicate_key):
        msg = "`interaction` must name another column than `groupby` and `replicate_key`, such as the response."
        raise ValueError(msg)


def _read_amounts(adata: AnnData, key: str, *, argument: str) -> tuple[np.ndarray, pd.Index]:
    """`read_labels`, for the numbers of a trend."""
    codes, names = read_labels(adata, key, argument=argument, allow_missing=True)
    if len(others := names[~np.isfinite(pd.to_numeric(names, errors="coerce").astype(float))]):
        msg = f"A trend needs numbers, but `adata.obs[{key!r}]` holds {first_few(others)}. Convert it, or drop `trend`."
        raise TypeError(msg)
    if len(names) > min(_MAX_LABELS, max(len(codes) // 2, 2)):
        msg = (
            f"A trend needs one number for each sample, but `adata.obs[{key!r}]` has {len(names):,} different ones. "
            "For a number that varies within samples, use `stmn.tl.gradients`."
        )
        raise Refusal(msg)
    return codes, names


def _read_levels(adata: AnnData, key: str) -> tuple[np.ndarray, pd.Index]:
    levels, names = read_categories(adata, key, argument="interaction")
    if not 2 <= len(names) <= _MOST_LEVELS:
        msg = (
            f"`interaction`: `adata.obs[{key!r}]` has {len(names):,} different labels, and must have from 2 to "
            f"{_MOST_LEVELS}. Choose another column, or bin this one."
        )
        raise Refusal(msg)
    return levels, names


def _read_covariates(
    adata: AnnData, grouping: Grouping, cell_rows: np.ndarray, samples: np.ndarray
) -> dict[str, np.ndarray]:
    """By key, rows × numbers: the mean over each row's cells. Sections of one replicate may be of several batches."""
    keys: Any = [] if grouping.covariates is None else grouping.covariates
    cells, found = np.flatnonzero(cell_rows >= 0), {}
    _, first, parts = np.unique(cell_rows[cells] * (samples.max() + 1) + samples[cells], True, True)
    for key in dict.fromkeys(keys if pd.api.types.is_list_like(keys) else [keys]):
        values = read_covariates(adata, [key])[0][cells]
        if (values != values[first[parts]]).any():
            if grouping.skips_cell_covariates:
                continue
            warn(f"The covariate {key!r} varies within samples, so each replicate is adjusted for its mean.")
        sizes = np.bincount(cell_rows[cells])
        found[key] = group_sums(values - values[0], cell_rows[cells], len(sizes)) / sizes[:, None]
    return found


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


def refuse_inestimable(design: StudyDesign) -> None:
    """Refuse covariates, or an interaction, that leave nothing to test even in all cells together."""
    plans = design.plans()
    if all(plan.is_confounded for plan in plans):
        msg = (
            f"With the covariates {first_few(design.covariate_keys)} the design cannot be estimated, as "
            f"{plans[0].reason}: they are confounded. Leave one out, and its effect will count as the condition's."
        )
        raise Refusal(msg)
    if not any(plan.terms.any() for plan in plans):
        msg = (
            f"The interaction cannot be estimated, as not every condition occurs in each of "
            f"{first_few(design.level_names)}. Choose another `interaction`, or leave it out."
        )
        raise Refusal(msg)


def warn_of_untested(design: StudyDesign, strata: Mapping[str, Sequence[Contrast]], rows: np.ndarray) -> None:
    """Name what has no test, and why. `strata` are by their names, with none for all cells.

    `rows` are those of the design that gave a value in any of them.
    """
    groups = pd.Index(list(design.groups))
    present = np.unique(design.rows[rows, :2], axis=0)[:, 0]
    counts = np.bincount(present, minlength=len(groups)) * (design.amounts is None)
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
    for number, pair in enumerate(design.contrasts):
        reasons = pd.Series({name: plans[number].reason for name, plans in strata.items()})
        for reason in reasons[reasons != ""].unique() if 1 not in counts[list(pair)] else []:
            names = reasons.index[(reasons == reason) & (reasons.index != "")]
            place = f" in {first_few(names, 30)}" if len(names) and reasons.get("") != reason else ""
            warn(f"Not tested{place}: {design.describe(number)}, as {reason}. That is not the same as no difference.")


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


def warn_of_donors(adata: AnnData, replicates: np.ndarray, groupby: str | None = None) -> None:
    """Point to a column that seems to name animals or patients, if they are not the replicates."""
    for key in (key for key in adata.obs.columns if key != groupby and DONOR_NAME.fullmatch(str(key))):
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
