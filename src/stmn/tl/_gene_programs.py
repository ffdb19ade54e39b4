"""The programs of each cell type, or of all cells or spots."""

from __future__ import annotations

import re
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from stmn._compute import Threads, progress_bar
from stmn._docs import doc_params
from stmn._input.cells.labels import read_covariates, read_labels, read_samples
from stmn._input.cells.segmentation import why_not_cells
from stmn._input.checks.arguments import check_count
from stmn._input.checks.messages import recording_warnings
from stmn._input.container import read_column
from stmn._input.genes.choice import masked_genes, refuse_non_finite, refuse_repeated
from stmn._input.genes.gene_sets import as_table, best_matches, check_any_spelling
from stmn._input.genes.symbols import to_symbols
from stmn._input.tissue import check_enough_genes, make_tissue, read_layout
from stmn._kinds import PROGRAMS
from stmn._notes import Refusal
from stmn._programs import cautions
from stmn._programs.search import FDR, FEWEST_DETECTIONS, TOO_FEW_GENES, Program, Search
from stmn._stats.significance import q_values
from stmn._store.programs import pack_scores
from stmn._store.records import Result
from stmn._study.call import Call
from stmn._study.segmented import Segmented
from stmn._study.spillover import basis_in_types, stored_or_new

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData
    from distributed import Client
    from spatialdata import SpatialData

    from stmn._cell_types.spillover import Spillover
    from stmn._input.genes.choice import GeneChoice
    from stmn._input.genes.gene_sets import GeneSets
    from stmn._model.types import Tissue

_SIZE_NAME = re.compile(r"((cell|nucleus|nuclear|nuc)[\W_]?)?(area|volume)([\W_]?(um|µm|px)\d?)?", re.I)


@doc_params
@recording_warnings()
def gene_programs(
    adata: AnnData | SpatialData,
    cell_type_key: str | None = None,
    *,
    replicate_key: str | None = None,
    covariates: str | Sequence[str] | None = None,
    gene_sets: GeneSets | None = None,
    mask_var: GeneChoice = None,
    gene_symbols: str | None = None,
    min_cells: int = 100,
    library_key: str | Sequence[str] | None = None,
    layer: str | None = None,
    use_raw: bool = False,
    values: Literal["auto", "counts", "log_normalized", "as_is"] = "auto",
    depth_key: str | None = None,
    spatial_key: str = "spatial",
    table_key: str | None = None,
    n_jobs: int | None = None,
    client: Client | None = None,
    progress: bool | None = None,
    key_added: str = "stmn_gene_programs",
    copy: bool = False,
) -> AnnData | None:
    """Find the sets of genes that rise together, inside each cell type or among all cells or spots.

    A gene may be in several programs, and their number comes from the data. Programs and their genes are kept at a
    false discovery rate of 5%, against genes that are independent however smooth they are. Differences between samples
    or replicates make no program.

    No earlier fit is needed. Within types, only a type's own genes are used, and :func:`stmn.tl.spillover` is run if
    its result is not stored. See :doc:`/methods/programs`.

    Parameters
    ----------
    adata
        Counts or log-normalised counts, with positions. Without types, other values will do.
    cell_type_key
        The column of `obs` with each cell's type. Cells with no label are left out. Without it, all cells or spots are
        taken together.
    replicate_key
        The column of `obs` with each cell's patient or animal, in each of which every program is tested again. By
        default, each sample is a replicate.
    $covariates
    gene_sets
        As in :func:`stmn.get.gene_programs`, to store each program's best match. They play no part in finding programs.
    mask_var
        The genes to choose among: a boolean column of `var`, a boolean mask or gene names. In each type, the 2,000 of
        these that vary most are tested.
    $gene_symbols
    min_cells
        Smaller types are left out.
    $library_key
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
        The key of the result. An earlier result under this key is replaced, with all that used its scores.
    $copy

    Returns
    -------
    The copy if `copy`, and else nothing. The result is in `uns[key_added]` and `obsm[f"{key_added}_scores"]`. Read it
    with :func:`stmn.get.gene_programs`, :func:`stmn.get.program_genes` and :func:`stmn.get.program_scores`.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.segmented_cells(n_cells=1500, n_genes=60, n_types=2)
    >>> stmn.tl.gene_programs(adata, "cell_type")
    >>> list(stmn.get.gene_programs(adata))
    ['program', 'cell_type', 'genes', 'q_value', 'n_replicates', 'spatial_share', 'caution']
    """
    call = Call.open(adata, table_key, PROGRAMS, key_added, n_jobs=n_jobs, client=client, progress=progress, copy=copy)
    check_count("min_cells", min_cells, least=FEWEST_DETECTIONS)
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
    return call.store(
        run_gene_programs(call, cell_type_key, replicate_key, gene_sets, gene_symbols, mask_var, min_cells, key_added)
    )


@dataclass(frozen=True)
class _Group:
    """The cells of one type, or all cells. Genes are positions in the expression."""

    cells: np.ndarray
    reason: str = ""
    """Why no programs were sought."""
    tested: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    programs: list[Program] = field(default_factory=list)


def run_gene_programs(
    call: Call,
    cell_type_key: str | None = None,
    replicate_key: str | None = None,
    gene_sets: GeneSets | None = None,
    gene_symbols: str | None = None,
    mask_var: GeneChoice = None,
    min_cells: int = 100,
    key: str = PROGRAMS.key,
) -> list[Result]:
    """`gene_programs`, up to storing."""
    adata, source = call.adata, call.source
    gene_sets = None if gene_sets is None else as_table(gene_sets)
    if replicate_key is None:
        replicates, replicate_names = read_samples(adata, source.library_key)
    else:
        replicates, replicate_names = read_labels(adata, replicate_key, argument="replicate_key", allow_missing=True)
    study = None if cell_type_key is None else Segmented.open(call, cell_type_key)
    expression = call.expression() if study is None else study.expression
    wanted = masked_genes(expression.table, expression.resolve_mask(mask_var, gene_symbols))
    check_enough_genes(expression.genes[wanted], "were chosen")
    refuse_repeated(expression.genes, expression.genes[wanted], kind="var")

    if gene_sets is not None:
        check_any_spelling(gene_sets, to_symbols(expression.table, expression.genes, gene_symbols), expression.genes)
    search = partial(_search, replicates, len(replicate_names), expression.genes, wanted)

    earlier: list[Result] = []
    with (
        Threads(call.n_jobs) as threads,
        progress_bar("Finding programs", total=adata.n_obs, show=call.progress) as bar,
    ):
        if study is None:
            coordinates, samples, _ = read_layout(call.dataset, source.spatial_key, source.library_key)
            terms = read_covariates(adata, source.covariates)[0]
            tissue = make_tissue(expression.stored(wanted), coordinates, samples, terms, expression.normalization)
            names, groups = pd.Index([""]), [search(tissue, np.arange(adata.n_obs), wanted, threads)]
            background, are_spots = None, why_not_cells(adata, coordinates, samples, has_types=False) is not None
        else:
            (spillover, earlier), names = stored_or_new(study), study.names

            def of_type(cell_type: int) -> _Group:
                if len(cells := np.flatnonzero(study.types == cell_type)) < min_cells:
                    group = _Group(cells, f"it has {len(cells):,} cells, and {min_cells:,} are needed")
                elif (own := study.within(spillover, cell_type)).tissue is None:
                    group = _Group(cells, TOO_FEW_GENES)
                else:
                    group = search(own.tissue, own.cells, own.own_genes, threads)
                bar.update(len(cells))
                return group

            groups = study.map_types(of_type, list(range(len(names))))
            background, are_spots = (spillover, cautions.room_around(study.coordinates, study.samples, threads)), False
    _refuse_if_untested(groups, names)

    groups, significance = _significant(groups)
    record = _entries(groups, expression.genes, names, replicate_names)
    record["programs"] |= {"q_value": significance, "caution": _cautions(adata, groups, background, are_spots)}
    if gene_sets is not None:
        record["matches"] = best_matches(gene_sets, to_symbols(expression.table, record["genes"], gene_symbols), record)
    scored = [(own.cells, np.column_stack([p.scores for p in own.programs])) for own in groups if own.programs]
    scores, record["checksum"] = pack_scores(scored, adata.n_obs)
    chosen = {"cell_type_key": cell_type_key, "replicate_key": replicate_key, "gene_symbols": gene_symbols}
    record["params"] = asdict(source) | chosen | {"min_cells": int(min_cells)}
    return [*earlier, Result(PROGRAMS, key, record, obsm={f"{key}_scores": scores})]


def _search(
    replicates: np.ndarray,
    n_replicates: int,
    names: pd.Index,
    wanted: np.ndarray,
    tissue: Tissue,
    cells: np.ndarray,
    genes: np.ndarray,
    threads: Threads,
) -> _Group:
    """The first four arguments are the study's. `tissue` has these `cells` and `genes` of it."""
    search = Search(tissue, replicates[cells], n_replicates, threads)
    is_wanted, order = np.isin(genes, wanted), names[genes].argsort()
    refuse_non_finite(names[genes[is_wanted & (search.sums.n_refused > 0)]])
    tested = search.choose_genes(order[is_wanted[order]])
    try:
        programs = search.find_programs(tested)
    except Refusal as reason:
        return _Group(cells, str(reason))
    return _Group(cells, "", genes[tested], [replace(own, genes=genes[own.genes]) for own in programs])


def _refuse_if_untested(groups: list[_Group], names: pd.Index) -> None:
    if all(own.reason for own in groups):
        largest = int(np.argmax([len(own.cells) for own in groups]))
        msg = (
            f"No type can be searched for programs. For the largest, {names[largest]!r}, {groups[largest].reason}. "
            "Use broader types in `cell_type_key`, or lower `min_cells`."
            if names[largest]
            else f"The tissue cannot be searched for programs: {groups[0].reason}. Check the filters and the keys."
        )
        raise Refusal(msg)


def _significant(groups: list[_Group]) -> tuple[list[_Group], np.ndarray]:
    """The groups with the programs that hold, and the q-values of these. Each type that was searched is one test."""
    p_values = np.array([program.p_value for own in groups for program in own.programs])
    adjusted = q_values(p_values, n_tests=sum(not own.reason for own in groups))
    holds = iter(adjusted <= FDR)
    kept = [replace(own, programs=[program for program in own.programs if next(holds)]) for own in groups]
    return kept, adjusted[adjusted <= FDR]


def _entries(groups: list[_Group], genes: pd.Index, types: pd.Index, replicates: pd.Index) -> dict[str, Any]:
    """What the record holds of the programs, their genes, and the genes that were tested."""
    tested = np.unique(np.concatenate([own.tested for own in groups]))
    programs = [program for own in groups for program in own.programs]

    def joined(name: str) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(getattr(program, name) for program in programs)])

    return {
        "genes": genes[tested],
        "replicates": replicates,
        "types": {
            "names": types,
            "n_cells": np.array([len(own.cells) for own in groups]),
            "reasons": [own.reason for own in groups],
            "is_tested": np.array([np.isin(tested, own.tested) for own in groups]),
        },
        "programs": {
            "type": np.repeat(np.arange(len(groups)), [len(own.programs) for own in groups]),
            "spatial_share": np.array([program.spatial_share for program in programs]),
            "support": joined("support").reshape(len(programs), len(replicates)),
        },
        "members": {
            "program": np.repeat(np.arange(len(programs)), [len(program.genes) for program in programs] or 0),
            "gene": np.searchsorted(tested, joined("genes")),
            "weight": joined("weights"),
            "q_value": joined("gene_q_values"),
            "score_weight": joined("score_weights"),
        },
    }


def _cautions(
    adata: AnnData, groups: list[_Group], background: tuple[Spillover, np.ndarray] | None, are_spots: bool
) -> list[str]:
    """Within types, `background` is the spill-over and the room around each cell."""
    sizes, programs, types, reasons = _cell_sizes(adata), [], [], []
    for cell_type, group in enumerate(groups):
        own_sizes = {name: values[group.cells] for name, values in sizes.items()}
        for program in group.programs:
            found = cautions.of_measurements(program, own_sizes, are_spots=are_spots)
            if background is not None:
                spillover, room = background
                shares, profiles = spillover.own_shares[cell_type], spillover.profiles[:-1]
                found += cautions.of_background(
                    program, shares, profiles / (profiles[cell_type] + 1e-6), room[group.cells]
                )
            programs.append(program)
            types.append(cell_type)
            reasons.append(found)
    shared = cautions.of_sharing(programs, np.array(types))
    return [" ".join(own + more) for own, more in zip(shared, reasons, strict=True)]


def _cell_sizes(adata: AnnData) -> dict[str, np.ndarray]:
    """The logarithms of the areas and volumes that the vendors measure, by how they are called in a caution."""
    sizes = {}
    for name in filter(_SIZE_NAME.fullmatch, map(str, adata.obs.columns)):
        if pd.api.types.is_numeric_dtype(column := read_column(adata, "obs", name, argument="adata")):
            values = column.to_numpy(dtype=float, na_value=np.nan)
            sizes[f"the column '{name}'"] = np.log(np.where(values > 0, values, np.nan))
    return sizes
