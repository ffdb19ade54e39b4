"""What changes with the distance from a border, or along any other axis."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from stmn._compute import Threads, progress_bar, split_by_sample
from stmn._counts.depth import scales_and_weights
from stmn._docs import doc_params
from stmn._effects.gradients import FEWEST_CELLS, gradient_slopes, subtract_spillover
from stmn._effects.shapes import Shapes, describe
from stmn._effects.slopes import Cells, Slopes
from stmn._geometry.borders import count_structures
from stmn._geometry.kdtree import spatial_order
from stmn._input.cells.axis import CLUSTER_NAME, Along, axis_column, read_axis
from stmn._input.cells.labels import read_covariates
from stmn._input.checks.arguments import check_count
from stmn._input.checks.messages import first_few, recording_warnings, warn
from stmn._input.expression.gene_checks import count_detections, survey
from stmn._input.genes.choice import refuse_non_finite, refuse_repeated
from stmn._input.tissue import make_tissue, read_layout
from stmn._kinds import GRADIENTS
from stmn._matrix.by_sample import rows_by_sample
from stmn._model.fit import fit_model
from stmn._model.types import Settings
from stmn._notes import Refusal
from stmn._store.records import Result, owned_slots
from stmn._study.call import Call
from stmn._study.effects import LEAST_DETECTED_SHARE, Features, Programs, Replicated
from stmn._study.segmented import N_FITTED_GENES, Segmented
from stmn._study.spillover import basis_in_types, stored_or_new

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData
    from distributed import Client
    from spatialdata import SpatialData

    from stmn._cell_types.spillover import Spillover
    from stmn._input.cells.axis import Axis
    from stmn._matrix import Rows
    from stmn._model.types import Tissue
    from stmn._stats.replicates import Tests

ALL_CELLS = "all"
_ENOUGH_DETECTIONS = 300  # however small a share of the cells they are
_METRIC_GENES, _METRIC_CELLS, _FEWEST_METRIC_CELLS = 100, 5000, 400  # the last is for each sample
_FEWEST_STRUCTURES = 3
_MOST_FOREIGN = 0.5  # of a gene's molecules, or it would not be the type's own


@doc_params
@recording_warnings()
def gradients(
    adata: AnnData | SpatialData,
    along: str | tuple[str, object],
    *,
    cell_type_key: str | None = None,
    replicate_key: str | None = None,
    groupby: str | None = None,
    min_cells: int = 100,
    library_key: str | Sequence[str] | None = None,
    covariates: str | Sequence[str] | None = None,
    layer: str | None = None,
    use_raw: bool = False,
    values: Literal["auto", "counts", "log_normalized", "as_is"] = "auto",
    depth_key: str | None = None,
    spatial_key: str = "spatial",
    table_key: str | None = None,
    n_jobs: int | None = None,
    client: Client | None = None,
    progress: bool | None = None,
    key_added: str = "stmn_gradients",
    copy: bool = False,
) -> AnnData | None:
    """Test which genes rise, fall, peak or dip with the distance from a border, or along any numeric column.

    Each gene is judged against its own smoothness, so a pattern that lines up with the axis by chance does not count.
    With several replicates, a gradient must hold across them. Many small structures, such as vessels, are good
    evidence, and one long border in one section is little: a warning says so.

    No earlier fit is needed. Stored programs of :func:`stmn.tl.gene_programs` are tested beside the genes, if they
    were found with the same `cell_type_key`.

    Parameters
    ----------
    adata
        Expression with positions. Genes are tested if they are detected in 3% of the cells, or in 300.
    along
        A numeric column of `obs`; or a column and one or more of its labels, such as `("region", "tumour")`, for the
        signed distance from the border of those cells. That is negative inside, stays within a sample, and is in
        microns if the unit is known. The edge of the section is no border. Cells with no value are left out, unless
        they are most of those outside the labels, as around marked regions.
    cell_type_key
        A column of `obs` with cell types, to test each type's own genes free of spill-over. This needs counts. Without
        it all cells are tested together, and a gradient may be a change in which types are there.
    replicate_key
        The column of `obs` that names each cell's patient or animal. By default, each sample is a replicate.
    groupby
        A column of `obs` with conditions. Each pair of them is also tested for a difference in each gradient, within
        the replicates that have both.
    min_cells
        Smaller types are not tested.
    $library_key
    $covariates
    $layer
    $use_raw
    $values
    $depth_key
    $spatial_key
    $table_key
    $n_jobs
    $client
    $progress
    key_added
        The key of the result in `uns`.
    $copy

    Returns
    -------
    The copy if `copy`, and else nothing. Read the result with :func:`stmn.get.gradients`. The axis is stored in
    `obs["stmn_distance"]`, or with another `key_added` in `obs[key_added + "_distance"]`.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.segmented_cells(n_cells=1500, n_genes=60, n_types=2, n_samples=2)
    >>> adata.obs["x"] = adata.obsm["spatial"][:, 0]
    >>> stmn.tl.gradients(adata, "x", library_key="sample")
    >>> list(stmn.get.gradients(adata))[:6]
    ['cell_type', 'gene', 'effect', 'lower', 'upper', 'shape']
    """
    call = Call.open(adata, table_key, GRADIENTS, key_added, n_jobs=n_jobs, client=client, progress=progress, copy=copy)
    check_count("min_cells", min_cells, least=10)
    basis = None if cell_type_key is None else basis_in_types(call, cell_type_key)
    call = call.reading(
        basis,
        finds_samples=basis is None,
        library_key=library_key,
        layer=layer,
        use_raw=use_raw,
        spatial_key=spatial_key,
        values=values,
        depth_key=depth_key,
        covariates=covariates,
    )
    design = {"replicate_key": replicate_key, "groupby": groupby}
    return call.store(run_gradients(call, along, cell_type_key, min_cells, key_added, **design))


@dataclass(frozen=True)
class _Population:
    """All cells or those of one type, with the genes that are tested."""

    cells: np.ndarray
    genes: np.ndarray
    tissue: Tissue
    metrics: np.ndarray


@dataclass(frozen=True)
class _Measured:
    """The slopes of one population."""

    features: Features
    parts: np.ndarray
    slopes: Slopes
    levels: np.ndarray


def run_gradients(
    call: Call,
    along: object,
    cell_type_key: str | None = None,
    min_cells: int = 100,
    key: str = GRADIENTS.key,
    *,
    replicate_key: str | None = None,
    groupby: str | None = None,
) -> list[Result]:
    """`gradients`, up to storing."""
    adata, source = call.adata, call.source
    coordinates, samples, sample_names = read_layout(call.dataset, source.spatial_key, source.library_key)
    asked = Along.read(adata, along)
    if asked.column in source.covariates:
        msg = f"{asked.column!r} is both `along` and one of the `covariates`, which would take its gradients out."
        raise Refusal(msg)
    design, programs = Replicated.read(call, replicate_key, groupby), Programs.read(call, cell_type_key)
    axis = read_axis(adata, asked, source, coordinates, samples, sample_names)
    known = axis.values[np.isfinite(axis.values)]
    shapes = Shapes.anywhere(known) if axis.spacing is None else Shapes.at_border(known, axis.spacing)
    shapes = shapes.subset(shapes.are_seen(known))

    spillover, earlier = None, list[Result]()
    if cell_type_key is None:
        populations, names, reasons = {0: _all_cells(call, coordinates, samples)}, pd.Index([ALL_CELLS]), [""]
    else:
        study = Segmented.open(call, cell_type_key)
        spillover, earlier = stored_or_new(study)
        (populations, reasons), names = _types(study, spillover, min_cells), study.names

    measured = {}
    with (
        Threads(call.n_jobs) as threads,
        progress_bar("Testing gradients", total=len(populations), show=call.progress) as bar,
    ):
        for number, population in populations.items():
            reasons[number] = f"no sample has {FEWEST_CELLS} such cells spread along the axis"
            if len(shapes.scales) and (found := _measure(population, axis, shapes, design, programs, threads)):
                measured[number] = found
            bar.update()
        if spillover is not None:
            measured = _without_spillover(measured, populations, spillover)
        for number, found in measured.items():
            places = axis.values[populations[number].cells]
            is_seen = shapes.are_seen(places := places[np.isfinite(places)])
            slopes = Slopes(*(own[:, is_seen] for own in found.slopes))
            described = partial(_describe, shapes=shapes.subset(is_seen), axis=places, levels=found.levels)
            if design.test(number, names[number], found.features, found.parts, slopes, described):
                reasons[number] = ""

    params = {"along": asked.column, "labels": asked.labels, "unit": axis.unit, "cell_type_key": cell_type_key}
    record = {
        "params": asdict(source) | design.params | params | {"min_cells": min_cells, "programs_key": programs.key},
        "genes": call.expression().genes,
        "bin_edges": shapes.bin_edges(),
        **design.entries("gradients", names, reasons, "Check `along`, or use broader types or larger samples."),
        "is_one_structure": _warn_of_one_structure(axis, coordinates, samples, design),
    }
    _warn_of_markers(adata, asked, cell_type_key)
    return [*earlier, Result(GRADIENTS, key, record, obs={axis_column(key): axis.values}, derived_from=programs.slots)]


def _are_detected(n_detected: np.ndarray, n_cells: int) -> np.ndarray:
    return n_detected >= min(LEAST_DETECTED_SHARE * n_cells, _ENOUGH_DETECTIONS, n_detected.max())


def _all_cells(call: Call, coordinates: np.ndarray, samples: np.ndarray) -> _Population:
    """The model is fitted to some of the cells and the most detected genes, as only its metric is needed."""
    expression, n_cells = call.expression(), len(samples)
    detections = count_detections(expression.matrix, samples, expression.client)
    genes = np.flatnonzero(_are_detected(detections.sum(axis=0), n_cells))
    refuse_repeated(expression.genes, expression.genes[genes], kind="var")
    rows, detections = expression.stored(genes), detections[:, genes]
    found = survey(rows, samples, n_jobs=call.n_jobs)
    refuse_non_finite(expression.genes[genes[~found.finite & detections.all(axis=0)]])
    covariates = read_covariates(call.adata, call.source.covariates)[0]
    tissue = make_tissue(rows, coordinates, samples, covariates, expression.normalization)

    usable = np.flatnonzero(found.finite & found.varies)
    fitted = np.sort(usable[np.argsort(-found.n_detected[usable], kind="stable")[:_METRIC_GENES]])
    if tissue.has_counts:
        tissue = replace(tissue, detection_rate=float(detections.sum() / (n_cells * len(genes))))
    step = max(n_cells // max(_METRIC_CELLS, _FEWEST_METRIC_CELLS * (samples.max() + 1)), 1)
    cells = np.sort(
        np.concatenate([own[::step] for own in split_by_sample(samples, spatial_order(coordinates, samples))])
    )
    some = replace(
        tissue,
        expression=tissue.expression.subset(cells=cells, genes=fitted),
        coordinates=coordinates[cells],
        samples=samples[cells],
        covariates=covariates[cells],
        size_factors=None if tissue.size_factors is None else tissue.size_factors[cells],
    )
    metrics = np.tile(np.eye(coordinates.shape[1]), (samples.max() + 1, 1, 1))
    if len(fitted) > 1 and n_cells >= FEWEST_CELLS:
        settings, rng = Settings(store_obsp=False), np.random.default_rng(0)
        metrics = fit_model(some, settings, rng=rng, n_jobs=call.n_jobs, progress=False).metrics
    return _Population(np.arange(n_cells), genes, tissue, metrics)


def _types(study: Segmented, spillover: Spillover, min_cells: int) -> tuple[dict[int, _Population], list[str]]:
    """Each type that can be fitted, and for each type the reason why it cannot, or nothing."""
    (fits, reasons), populations = study.fit_types(spillover, min_cells, N_FITTED_GENES), {}
    for cell_type, (own, fitted) in fits.items():
        assert own.tissue is not None
        tested = np.flatnonzero(_are_detected(spillover.n_detected[cell_type, own.own_genes], len(own.cells)))
        tissue = replace(own.tissue, expression=own.tissue.expression.subset(genes=tested))
        populations[cell_type] = _Population(own.cells, own.own_genes[tested], tissue, fitted.posterior.metrics)
    return populations, reasons


def _measure(
    population: _Population, axis: Axis, shapes: Shapes, design: Replicated, programs: Programs, threads: Threads
) -> _Measured | None:
    tissue, places = population.tissue, axis.values[population.cells]
    sizes, weights = tissue.size_factors if tissue.has_counts else None, np.ones(len(places))
    if sizes is not None and tissue.detection_rate is not None:
        scales, weights = scales_and_weights(sizes, tissue.detection_rate)
        weights *= scales**2
    parts, members = design.split(population.cells, tissue.samples, np.isfinite(places) & (weights > 0))
    if not len(parts):
        return None
    numbers, scores = programs.among(population.cells)
    positions = np.einsum("cd,cde->ce", tissue.coordinates, population.metrics[tissue.samples])
    cells, in_sample = (
        Cells(positions, sizes, tissue.covariates, places[:, None], scores),
        split_by_sample(tissue.samples),
    )
    rows = rows_by_sample(tissue.expression, tissue.samples, threads)
    own = map(cells.subset, in_sample), (weights[rows] for rows in in_sample), members
    by_sample = rows.gather(_slopes_in_sample, *own, shapes=shapes, threads=rows.threads)
    slopes, levels = zip(*(found for own_parts in by_sample for found in own_parts), strict=True)
    features = Features.of(population.genes, numbers)
    return _Measured(features, parts, Slopes.stack(list(slopes)), pd.DataFrame(np.array(levels)).mean().to_numpy())


def _slopes_in_sample(
    genes: Rows, cells: Cells, weights: np.ndarray, members: list[np.ndarray], *, shapes: Shapes, threads: Threads
) -> list[tuple[Slopes, np.ndarray]]:
    return [
        gradient_slopes(genes.subset(cells=own), cells.subset(own), weights[own], shapes, threads) for own in members
    ]


def _without_spillover(
    measured: dict[int, _Measured], populations: dict[int, _Population], spillover: Spillover
) -> dict[int, _Measured]:
    """The slopes of the types' own molecules: others dilute a gradient, and bring their own type's."""
    corrected = {number: Slopes(*map(np.copy, found.slopes)) for number, found in measured.items()}
    profiles = spillover.counts / np.maximum(spillover.counts.sum(axis=1, keepdims=True), 1e-9)
    for number, slopes in corrected.items():
        # From whole types' molecules, as the mixture cannot tell well whose those of a shared gene are.
        genes = populations[number].genes
        expected = spillover.received[number, :-1, None] * profiles[:, genes]
        expected[number] = 0
        shares = expected / np.maximum(spillover.counts[number, genes], expected.sum(axis=0) / _MOST_FOREIGN)
        for source in sorted(measured.keys() - {number}):
            _, columns, theirs = np.intersect1d(genes, populations[source].genes, return_indices=True)
            _, *parts = np.intersect1d(measured[number].parts, measured[source].parts, return_indices=True)
            for part, their_part in zip(*parts, strict=True):
                other = Slopes(*(values[their_part][:, theirs] for values in measured[source].slopes))
                subtract_spillover(slopes.of_parts(part), columns, other, shares[source, columns])
        slopes.estimates[..., : len(genes)] /= 1 - shares.sum(axis=0)
        slopes.variances[..., : len(genes)] /= (1 - shares.sum(axis=0)) ** 2
    return {number: replace(found, slopes=corrected[number]) for number, found in measured.items()}


def _describe(tests: Tests, slopes: Slopes, base: np.ndarray | None, **where: Any) -> dict[str, np.ndarray]:
    return describe(tests=tests, gains=slopes.gains.sum(axis=0), base=base, **where)


def _warn_of_one_structure(axis: Axis, coordinates: np.ndarray, samples: np.ndarray, design: Replicated) -> bool:
    """Whether the whole evidence is a border or two of one replicate. A numeric axis is cut at its median."""
    is_used = np.isfinite(axis.values) & (design.parts >= 0)
    if len(np.unique(design.replicates[design.parts[is_used]])) > 1:
        return False
    values = axis.values[is_used]
    is_low = values < 0 if axis.spacing else values < np.median(values) + 1e-9 * np.ptp(values)
    members = split_by_sample(np.unique(samples[is_used], return_inverse=True)[1])
    if max(count_structures(coordinates[is_used][own], is_low[own]) for own in members) >= _FEWEST_STRUCTURES:
        return False
    warn(
        "There is only one replicate, with about one long border or sweep of the axis. That is little evidence: "
        "whatever else lies along it looks the same, and broad gradients cannot be told from chance. Add more "
        "replicates, in `library_key` or `replicate_key`."
    )
    return True


def _warn_of_markers(adata: AnnData, along: Along, cell_type_key: str | None) -> None:
    is_ours = f"obs/{along.column}" in owned_slots(adata) or CLUSTER_NAME.search(along.column)
    if along.labels is not None and (is_ours or (cell_type_key is None and "type" in along.column.lower())):
        warn(
            f"The labels of {along.column!r} seem to have been found from these same genes, so the markers of "
            f"{first_few(along.labels)} must differ across its border. Their p-values are no evidence, though their "
            "curves still tell how sharp the border is."
        )
