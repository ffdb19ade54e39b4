"""The gradients, as a table and as curves."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from stmn._compute import slices, split_by_sample
from stmn._compute.block_sizes import TASK_VALUES
from stmn._docs import doc_params
from stmn._geometry.kdtree import median_splits
from stmn._input.cells.axis import axis_column
from stmn._input.cells.labels import read_labels, read_samples, sample_columns
from stmn._input.checks.messages import closest, first_few
from stmn._input.container import read_column
from stmn._input.dataset import open_dataset, unwrap
from stmn._input.genes.symbols import to_symbols
from stmn._kinds import GRADIENTS
from stmn._matrix.rows import Rows
from stmn._matrix.sums import group_sums
from stmn._store.cell_types import find_type
from stmn._store.fit import stored_source
from stmn._store.records import read_record
from stmn._store.renaming import as_strings, present_names
from stmn.get._effects import gene_values, group_columns, program_values, stored_tests, stored_types

if TYPE_CHECKING:
    from collections.abc import Mapping, Sequence

    from anndata import AnnData
    from spatialdata import SpatialData

    from stmn._input.dataset import Dataset

_FEWEST_BIN_CELLS = 5
_FEWEST_REPLICATES, _N_SPLITS = 3, 5  # with fewer replicates, a band is over patches, from so many splits of a sample


@doc_params
def gradients(
    adata: AnnData | SpatialData,
    *,
    fdr: float = 0.05,
    kind: Literal["gene", "program"] = "gene",
    differences: bool = False,
    gene_symbols: str | None = None,
    key: str = "stmn_gradients",
    table_key: str | None = None,
) -> pd.DataFrame:
    """The genes that change along the axis.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.gradients`.
    fdr
        Keep the gradients with a q-value up to this. `1` gives every test.
    kind
        `"program"` gives the programs of :func:`stmn.tl.gene_programs`, in a column `program` in place of `gene`.
    differences
        Whether to give how the gradients differ between the conditions of `groupby`. Then `effect` is `effect_2`, that
        in `group_2`, less `effect_1`, that in `group_1`; and `test` says whether they were paired.
    $gene_symbols
    key
        The `key_added` of :func:`stmn.tl.gradients`.
    $table_key

    Returns
    -------
    A row for each gradient, surest first, with the columns

    `cell_type`, `gene`
        The type, or `"all"`, and its gene.
    `effect`
        The log2 fold change across a rise or fall, or from the foot of a peak or dip to its tip. A slow drift on
        either side may not be counted, and beyond about 3 it is rough. A program's is in standard deviations, and
        values that are not counts keep their unit.
    `lower`, `upper`
        A 95% interval.
    `shape`
        `"rise"`, `"fall"`, `"peak"` or `"dip"`. A rise at a border is higher outside.
    `p_value`, `q_value`
        The test for no change of any shape, and its Benjamini-Hochberg correction over all types and genes.
    `center`, `width`
        Where on the axis the change happens, and over what distance: that of 80% of a rise or fall, or of a peak's
        upper half. The width is good to about a factor of two, and no finer than the spacing of the cells.
    `n_replicates`
        Those in which the gradient could be measured.
    `caution`
        Empty, or why the evidence is thin.
    """
    adata = unwrap(adata, table_key)
    record = read_record(adata, key, GRADIENTS)
    tests = stored_tests(adata, record, fdr, kind, differences, gene_symbols)
    caution = "one replicate, with one long border" if record["is_one_structure"] else "one replicate"
    tests = tests.assign(
        shape=pd.Index(["fall", "rise", "dip", "peak"])[2 * tests["is_peak"] + (tests["effect"] > 0)],
        caution=pd.Index(["", caution])[(tests["n_replicates"] == 1).astype(int)],
    )
    columns = ["effect", "lower", "upper", "shape", "p_value", "q_value", "center", "width", "n_replicates", "caution"]
    return tests[["cell_type", kind, *columns, *group_columns(differences)]]


@doc_params
def gradient_curves(
    adata: AnnData | SpatialData,
    genes: str | Sequence[str] | None = None,
    *,
    cell_type: str | None = None,
    by_replicate: bool = False,
    fdr: float = 0.05,
    kind: Literal["gene", "program"] = "gene",
    gene_symbols: str | None = None,
    key: str = "stmn_gradients",
    table_key: str | None = None,
) -> pd.DataFrame:
    """The mean of genes in bins along the axis, which are finest at a border.

    The curves are of the cells as they are now, free of spill-over within a type, and with each replicate moved to the
    common level. Unlike the test, they are not adjusted for covariates or for a gene's other patterns.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.gradients`.
    genes
        Genes or programs that were tested. By default, those with a q-value up to `fdr`.
    cell_type
        Only this type.
    by_replicate
        Whether to give each replicate's own curve, with `replicate` and `group` in place of the band.
    fdr
        The largest q-value, if no `genes` are named.
    kind
        Whether the curves are of genes or of programs.
    $gene_symbols
    key
        The `key_added` of :func:`stmn.tl.gradients`.
    $table_key

    Returns
    -------
    A row for each `cell_type`, `gene` and bin, with its mean `distance` and its `n_cells`. The `value` is in counts per
    typical cell, or a program's score. `lower` and `upper` are a 95% band over the replicates, or over patches of
    tissue if there are under three.
    """
    dataset = open_dataset(adata, table_key)
    record = read_record(dataset.adata, key, GRADIENTS)
    tests = choose(dataset.adata, genes, cell_type, fdr, kind, gene_symbols, key)
    band = ["replicate", "group"] if by_replicate else ["lower", "upper"]
    tables = [pd.DataFrame(columns=["cell_type", kind, "distance", "value", *band, "n_cells"])]
    for name, own in tests.groupby("cell_type", sort=False):
        found = profile(dataset, key, str(name), list(own[kind]), kind, gene_symbols)
        curves = _curves(dataset, record, found, by_replicate)
        tables.append(
            curves.assign(cell_type=name, **{kind: own[kind].to_numpy()[curves["column"]]})[tables[0].columns]
        )
    return pd.concat(tables[1:] or tables, ignore_index=True)


def choose(
    adata: AnnData,
    genes: str | Sequence[str] | None,
    cell_type: str | None,
    fdr: float,
    kind: Literal["gene", "program"],
    gene_symbols: str | None,
    key: str,
) -> pd.DataFrame:
    """The rows of these genes, or else the significant ones; or an error that says what was not tested."""
    record = read_record(adata, key, GRADIENTS)
    tests = gradients(adata, fdr=fdr if genes is None else 1, kind=kind, gene_symbols=gene_symbols, key=key)
    if cell_type is not None:
        if reason := as_strings(record["types"]["reasons"])[find_type(stored_types(adata, record), cell_type)]:
            msg = f"`cell_type`: {str(cell_type)!r} was not tested, as {reason}."
            raise KeyError(msg)
        tests = tests[tests["cell_type"] == str(cell_type)]
    if genes is None:  # genes may have been dropped since
        is_complete = kind == "program" or record["params"]["use_raw"]
        return tests if is_complete else tests[tests[kind].isin(to_symbols(adata, adata.var_names, gene_symbols))]
    wanted = [genes] if isinstance(genes, str) else list(genes)
    if missing := sorted(set(wanted) - set(tests[kind]), key=str):
        msg = f"{first_few(missing)} was not tested here: it is absent, rare, or mostly from cells of other types."
        raise KeyError(msg + closest(missing, tests[kind]))
    return tests[tests[kind].isin(wanted)]


class Profile(NamedTuple):
    """What the gradients of one type rest on."""

    axis: np.ndarray
    """Of every cell."""
    cells: np.ndarray
    """Those of the type that have a place on the axis."""
    rows: Rows
    """Their values."""
    is_logarithm: bool

    def take(self, run: slice) -> np.ndarray:
        """In counts per typical cell, if they are counts."""
        values = np.nan_to_num(self.rows.take(run))
        return np.expm1(values) if self.is_logarithm else values


def profile(
    dataset: Dataset, key: str, cell_type: str, names: list[str], kind: str, gene_symbols: str | None
) -> Profile:
    """These genes or programs, in the present cells of one type."""
    adata = dataset.adata
    params = read_record(adata, key, GRADIENTS)["params"]
    axis = read_column(adata, "obs", axis_column(key), argument="key").to_numpy(dtype=float, na_value=np.nan)
    is_used = np.isfinite(axis)
    if "cell_type_key" in params:
        types, type_names = read_labels(adata, params["cell_type_key"], argument="cell_type_key", allow_missing=True)
        is_used &= types == type_names.get_indexer([cell_type])[0] if cell_type in type_names else False
    if kind == "program":
        rows, is_logarithm = Rows(program_values(adata, params, names, gene_symbols), np.arange(len(names))), False
    else:
        rows, is_logarithm = gene_values(dataset, params, names, gene_symbols)
    return Profile(axis, np.flatnonzero(is_used), rows.subset(cells=np.flatnonzero(is_used)), is_logarithm)


def axis_label(adata: AnnData, key: str) -> tuple[str, bool]:
    """What the axis is, and whether it is the distance from a border."""
    record = read_record(adata, key, GRADIENTS)
    if "labels" not in (params := record["params"]):
        return str(params["along"]), False
    labels = ", ".join(present_names(adata, record, params["along"], params["labels"]))
    return f"Distance from {labels}" + (f" ({params['unit']})" if params["unit"] else ""), True


def _curves(dataset: Dataset, record: Mapping[str, Any], found: Profile, by_replicate: bool) -> pd.DataFrame:
    """A row for each `column` of the profile and each bin that has enough cells."""
    adata, params, source, cells = dataset.adata, record["params"], stored_source(record["params"]), found.cells
    columns = sample_columns(params.get("replicate_key") or source.library_key)
    replicates, names = read_samples(adata, [own for own in columns if own in adata.obs.columns], allow_missing=True)
    groups, group_names = np.zeros(adata.n_obs, dtype=int), pd.Index([""])
    if by_replicate and params.get("groupby") in adata.obs.columns:
        groups, group_names = read_samples(adata, params["groupby"], allow_missing=True)
    labels, owners = np.unique((replicates * len(group_names) + groups)[cells], return_inverse=True)
    patches = np.zeros(len(cells), dtype=np.int64)
    if not by_replicate and 0 < len(labels) < _FEWEST_REPLICATES:
        positions = dataset.coordinates(source.spatial_key)[cells]
        for own in split_by_sample(owners):
            patches[own] = median_splits(positions[own], min(_N_SPLITS, int(np.log2(len(own)))))

    edges = np.asarray(record["bin_edges"])
    bins, shape = np.searchsorted(edges, found.axis[cells]), (len(labels), patches.max(initial=0) + 1, len(edges) + 1)
    boxes, n_boxes, n_columns = (
        np.ravel_multi_index((owners, patches, bins), shape),
        np.prod(shape),
        found.rows.shape[1],
    )
    sums = np.zeros((n_boxes, n_columns))
    for run in slices(len(cells), 8 * TASK_VALUES // n_columns + 1):
        sums += group_sums(found.take(run), boxes[run], n_boxes)
    sums, sizes = sums.reshape(*shape, n_columns), np.bincount(boxes, minlength=n_boxes).reshape(*shape, 1)
    distances = np.bincount(bins, found.axis[cells], shape[2]) / np.maximum(np.bincount(bins, minlength=shape[2]), 1)
    curves: dict[str, np.ndarray]
    if by_replicate:
        n_cells, (owner, group) = sizes[:, 0], np.divmod(labels, len(group_names))
        curves = {"value": sums[:, 0] / np.maximum(n_cells, 1)}
        curves |= {"replicate": names.to_numpy()[owner, None, None], "group": group_names.to_numpy()[group, None, None]}
    else:
        n_cells, curves = sizes.sum(axis=(0, 1)), _common_curve(sums, sizes)
        curves = {name: np.maximum(own, 0) for name, own in curves.items()} if found.is_logarithm else curves
    curves |= {"distance": distances[:, None], "n_cells": n_cells, "column": np.arange(n_columns)}
    table = pd.DataFrame({name: np.broadcast_to(own, curves["value"].shape).ravel() for name, own in curves.items()})
    return table[table["n_cells"] >= _FEWEST_BIN_CELLS].sort_values("column", kind="stable")


def _common_curve(sums: np.ndarray, sizes: np.ndarray) -> dict[str, np.ndarray]:
    """Bins × columns, from replicates × patches × bins × columns. Replicates may cover different parts of the axis."""
    counts, totals = sizes.sum(axis=(1, 3)), sums.sum(axis=1)
    n_cells = np.maximum(counts.sum(axis=0), 1)[:, None]
    # The replicates' levels, by least squares given a mean for each bin.
    gram = np.diag(counts.sum(axis=1)) - counts @ (counts.T / n_cells)
    levels = np.linalg.pinv(gram, 1e-9) @ (totals.sum(axis=1) - counts @ (totals.sum(axis=0) / n_cells))
    levels -= counts.sum(axis=1) @ levels / max(counts.sum(), 1)
    sums = sums - sizes * levels[:, None, None]
    values, n_parts = sums.sum(axis=(0, 1)) / n_cells, np.count_nonzero(sizes, axis=(0, 1))
    variances = np.sum((sums - sizes * values) ** 2, axis=(0, 1)) * n_parts / np.maximum(n_parts - 1, 1)
    reach = special.stdtrit(np.where(n_parts > 1, n_parts - 1, np.nan), 0.975) * np.sqrt(variances) / n_cells
    return {"value": values, "lower": values - reach, "upper": values + reach}


class Drawn(NamedTuple):
    """What a figure of gradients shows."""

    tests: pd.DataFrame
    label: str
    has_border: bool
    axis: np.ndarray | None = None
    values: np.ndarray | None = None
    """Of the first test's gene, for every cell, with NaN outside its type."""
    unit: str = ""


def drawn(
    adata: AnnData | SpatialData,
    gene: str | None,
    cell_type: str | None,
    fdr: float,
    kind: Literal["gene", "program"],
    gene_symbols: str | None,
    key: str,
    table_key: str | None,
) -> Drawn:
    """All significant tests, or those of one gene with its values."""
    dataset = open_dataset(adata, table_key)
    tests = choose(dataset.adata, gene, cell_type, fdr, kind, gene_symbols, key)
    if gene is None:
        return Drawn(tests, *axis_label(dataset.adata, key))
    found = profile(dataset, key, tests["cell_type"].iloc[0], [gene], kind, gene_symbols)
    values = np.full(len(found.axis), np.nan)
    values[found.cells] = found.take(slice(None))[:, 0]
    unit = "Score" if kind == "program" else "Counts per typical cell" if found.is_logarithm else "Expression as given"
    return Drawn(tests, *axis_label(dataset.adata, key), found.axis, values, unit)
