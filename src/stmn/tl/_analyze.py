"""Every step that suits the data."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any, Literal

from stmn._compute import Threads
from stmn._compute.per_sample import are_one_sided
from stmn._docs import doc_params
from stmn._input.cells.axis import Along
from stmn._input.cells.design import Grouping, are_conditions, read_categories
from stmn._input.cells.labels import read_labels, read_samples
from stmn._input.cells.segmentation import why_not_cells
from stmn._input.cells.usual_columns import column_name, find_sample_column
from stmn._input.checks.arguments import MAX_GENES, check_count, check_positive
from stmn._input.checks.messages import first_few, warn
from stmn._input.checks.settings import read_settings
from stmn._input.container import duplicate, read_column
from stmn._input.dataset import Dataset, open_dataset
from stmn._input.genes.choice import AUTO, SPATIALLY_VARIABLE
from stmn._input.genes.gene_sets import as_table
from stmn._input.tissue import read_layout
from stmn._kinds import CELL_TYPES, COEXPRESSION, COMPARISON, COMPOSITION, DOMAINS, FIT, KINDS, TYPE_COMPARISON_KEY
from stmn._notes import Refusal, say
from stmn._store.history import LEFT_OUT, add_sentences
from stmn._store.records import check_writable, remove_result, result_kinds
from stmn._store.slots import write_slots
from stmn._study.call import Call
from stmn._study.steps import Step, optional, run_steps
from stmn.pp._spatially_variable_genes import mark_variable_genes
from stmn.tl._cell_type_networks import run_cell_type_networks
from stmn.tl._cell_types import run_cell_types
from stmn.tl._coexpression import run_coexpression
from stmn.tl._compare_domains import run_compare_domains
from stmn.tl._compare_genes import run_compare_genes
from stmn.tl._compare_networks import run_compare_networks
from stmn.tl._deconvolve import run_deconvolve
from stmn.tl._fit import run_fit
from stmn.tl._gene_modules import run_gene_modules
from stmn.tl._gene_programs import run_gene_programs
from stmn.tl._gradients import run_gradients
from stmn.tl._neighbor_effects import run_neighbor_effects
from stmn.tl._spectral_domains import DomainRequest, can_share_domains, run_spectral_domains
from stmn.tl._spillover import run_spillover

if TYPE_CHECKING:
    from collections.abc import Collection, Mapping, Sequence
    from os import PathLike

    from anndata import AnnData
    from distributed import Client
    from spatialdata import SpatialData

    from stmn._input.genes.gene_sets import GeneSets
    from stmn._store.records import Result


@doc_params
def analyze(
    adata: AnnData | SpatialData,
    *,
    library_key: str | Sequence[str] | None = None,
    groupby: str | None = None,
    cell_type_key: str | None = None,
    reference: str | None = None,
    replicate_key: str | None = None,
    covariates: str | Sequence[str] = (),
    n_domains: int | Literal["coarse", "fine"] | None = None,
    guide: str | None = None,
    shared_across: str | None = None,
    n_top_genes: int | None = None,
    mask_var: str | None = None,
    resolution: float = 1.0,
    n_iter: int | None = None,
    layer: str | None = None,
    values: Literal["auto", "counts", "log_normalized", "as_is"] = "auto",
    depth_key: str | None = None,
    gene_symbols: str | None = None,
    spatial_key: str = "spatial",
    table_key: str | None = None,
    n_jobs: int | None = None,
    client: Client | None = None,
    progress: bool | None = None,
    rng: int = 0,
    copy: bool = False,
    trend: bool = False,
    interaction: str | None = None,
    gene_sets: GeneSets | None = None,
    cell_reference: AnnData | str | PathLike[str] | None = None,
    cell_reference_key: str | None = None,
    markers: Mapping[str, Collection[str]] | None = None,
    along: str | tuple[str, str | Sequence[str]] | None = None,
) -> AnnData | None:
    """Run every step that suits the data, as `stmn run` does, and say why any was left out.

    Every tissue gets the fit, domains, modules and gene programs, and co-expression if it has more genes than were
    fitted. Segmented cells get types, and within them networks and the effects of neighbours. Spots get their types'
    shares if there is a reference. `along` adds gradients. With `groupby`, the networks are compared, and if the groups
    are conditions, so are the genes, the programs and the shares of domains and types. Steps that do not need each
    other run side by side if memory allows.

    Parameters
    ----------
    adata
        Counts or log-normalised counts with positions, as from :func:`stmn.io.read` and :func:`stmn.pp.clean`.
    library_key
        The column of `obs` that names each cell's sample. By default, one with a usual name, such as `sample`. `[]`
        takes all cells as one sample.
    groupby, reference, trend, interaction
        The groups to compare, as in :func:`stmn.tl.compare_genes`.
    replicate_key
        The column of `obs` with each cell's patient or animal. These are the replicates of every test across samples.
    cell_type_key
        The column of `obs` with each cell's type. By default, :func:`stmn.tl.cell_types` finds them.
    covariates, mask_var, n_iter, layer, values, depth_key, gene_symbols, spatial_key
        As in :func:`stmn.tl.fit`. Every step that can use one of these does.
    n_domains, guide, shared_across
        As in :func:`stmn.tl.spectral_domains`. By default, the domains are shared across any patients and
        conditions.
    cell_reference, cell_reference_key, markers
        A dissociated reference with its column of labels, or lists of marker genes, to name the types as in
        :func:`stmn.tl.cell_types`. For spots, the reference goes to :func:`stmn.tl.deconvolve`.
    along
        The axis of :func:`stmn.tl.gradients`. It may name the domains or the types that this call finds.
    gene_sets
        To name the programs, as in :func:`stmn.get.gene_programs`.
    n_top_genes
        How many of the most spatially variable genes to fit.
    resolution
        Larger values give more and smaller modules.
    $table_key
    $n_jobs
    $client
    $progress
    rng
        A seed.
    $copy

    Returns
    -------
    The copy if `copy`, and else nothing. Each result has its tool's default key, and `uns["stmn_left_out"]` has the
    reasons for the steps that were left out. After an error or an interrupt, `adata` is as it was.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.segmented_cells(n_cells=600, n_genes=60, n_types=2)
    >>> stmn.tl.analyze(adata, cell_type_key="cell_type")
    Fitting the model
    ...
    """
    dataset = open_dataset(adata, table_key)
    if copy:
        dataset = Dataset(duplicate(dataset.adata), dataset.spatialdata)
    adata = dataset.adata
    if library_key is None and (library_key := find_sample_column(adata)):
        say(f"Took the {adata.obs[library_key].nunique()} samples from the column '{library_key}' (`library_key`).")
    groupby, replicate_key = _column(adata, groupby, "groupby"), _column(adata, replicate_key, "replicate_key")
    cell_type_key, guide = _column(adata, cell_type_key, "cell_type_key"), _column(adata, guide, "guide")
    interaction, shared_across = (
        _column(adata, interaction, "interaction"),
        _column(adata, shared_across, "shared_across"),
    )
    tables = [*adata.obsm, *([] if cell_reference is None else [COMPOSITION.key])]
    names: Sequence[Any] = [covariates] if isinstance(covariates, str) else covariates or []
    names = [name if name in tables else _column(adata, name, "covariates") for name in names]
    call = Call(dataset, n_jobs=n_jobs, client=client, progress=progress).afresh(
        layer=layer,
        spatial_key=spatial_key,
        library_key=library_key or [],
        covariates=names,
        values=values,
        depth_key=depth_key,
    )
    samples, _ = read_samples(adata, call.source.library_key)
    if groupby is None and (reference or trend or interaction):
        msg = "`reference`, `trend` and `interaction` need groups to compare. Give `groupby`, or a sheet's conditions."
        raise ValueError(msg)
    adjusted = [name for name in call.source.covariates if name in adata.obs.columns]
    grouping = groupby and Grouping(groupby, replicate_key, reference, None, adjusted, trend, interaction, True)
    has_conditions = bool(grouping and are_conditions(adata, grouping, samples))
    conditions = groupby if has_conditions and not trend else None
    sharing = [key for key in dict.fromkeys([replicate_key, conditions]) if key and can_share_domains(adata, key)]
    domains = DomainRequest.read(adata, n_domains, shared_across or sharing, guide)
    settings = read_settings(n_iter=n_iter, spatial_mean=values != "as_is")
    check_positive("resolution", resolution)
    check_count("n_top_genes", 2 if n_top_genes is None else n_top_genes, least=2, most=MAX_GENES)
    gene_sets = None if gene_sets is None else as_table(gene_sets)
    if cell_reference is None and cell_reference_key is not None:
        msg = "`cell_reference_key` names a column of the reference. Give `cell_reference` too."
        raise ValueError(msg)
    if along is not None and not _is_found_later(along):
        Along.read(adata, along)
    check_writable(adata, FIT.key, FIT)

    earlier = {key: adata.uns[key] for key in result_kinds(adata)}
    with dataset.undoing_on_error(), Threads(n_jobs):
        write_slots(dataset, {}, remove=[f"uns/{LEFT_OUT}"])
        reason = _why_no_types(call, cell_type_key, gene_symbols, cell_reference, cell_reference_key, markers)
        if n_top_genes is not None:
            say("Choosing genes", is_step=True)
            mark_variable_genes(call, n_top_genes)
        elif mask_var is None and SPATIALLY_VARIABLE in adata.var.columns:
            say(f"Fitting the genes that the column '{SPATIALLY_VARIABLE}' marks already. `n_top_genes` chooses anew.")

        def programs(types: str | None) -> Step:
            arguments = call, types, replicate_key, gene_sets, gene_symbols
            return optional("Finding gene programs", run_gene_programs, *arguments)

        finds_types = not reason and cell_type_key is None
        known = {"reference": cell_reference, "reference_key": cell_reference_key, "markers": markers}
        finding = optional("Finding cell types", run_cell_types, call, gene_symbols, warns_of_one=False, **known)
        is_covariate = any(name.startswith(CELL_TYPES.key) for name in call.source.covariates)
        done = run_steps(call, finding if finds_types and is_covariate else None)
        done |= run_steps(
            call,
            finding if finds_types and not is_covariate else None,
            Step("Fitting the model", partial(run_fit, call, settings, mask_var or AUTO, gene_symbols, rng)),
            programs(None) if reason else None,
        )
        types = _distinct_types(adata, CELL_TYPES.key if finding in done else cell_type_key, reason)
        if types and conditions and cell_type_key is None:
            _warn_if_types_follow_conditions(adata, types, conditions)
        is_wide = adata.n_vars > len(adata.uns[FIT.key]["genes"])
        run_steps(
            call,
            Step("Finding domains", partial(run_spectral_domains, call, domains)),
            optional("Finding co-expression among all genes", run_coexpression, call, rng) if is_wide else None,
            optional("Estimating spill-over", run_spillover, call, types) if types else None,
        )
        use = "coexpression" if COEXPRESSION.key in adata.uns else "fit"
        networks = optional("Fitting each cell type", run_cell_type_networks, call, types, resolution, rng)
        done = run_steps(
            call,
            Step("Finding gene modules", partial(run_gene_modules, call, use, resolution, rng)),
            None if reason else programs(types),
            networks if types else None,
        )
        study = {"replicate_key": replicate_key, "groupby": None if interaction else conditions}
        effects = optional("Testing effects of neighbours", run_neighbor_effects, call, types, **study)
        run_steps(
            call,
            effects if networks in done else None,
            None if along is None else optional("Testing gradients", _run_gradients, call, along, types, **study),
        )
        dataset.shared.clear()
        if grouping:
            _compare(call, grouping, types, rng, has_conditions=has_conditions)
        _review_earlier(dataset, earlier)
    return adata if copy else None


def _why_no_types(
    call: Call,
    key: str | None,
    gene_symbols: str | None,
    reference: AnnData | str | PathLike[str] | None,
    reference_key: str | None,
    markers: Mapping[str, Collection[str]] | None,
) -> str | None:
    """The reason, unless these are counts in segmented cells.

    Spots are deconvolved instead. This comes first, since the fit may take the result as a covariate.
    """
    adata = call.adata
    coordinates, samples, _ = read_layout(call.dataset, call.source.spatial_key, call.source.library_key)
    reason = why_not_cells(adata, coordinates, samples, has_types=key is not None)
    if reason and reference is not None:
        description = "Finding the types in each spot"
        run_steps(call, optional(description, run_deconvolve, call, reference, reference_key, gene_symbols))
    elif reason and markers is not None:
        _leave_out(adata, "The markers were not used: the types in a spot need a `cell_reference`.")
    elif key is not None and (reference is not None or markers is not None):
        _leave_out(adata, "The types were not named anew, since `cell_type_key` gives them.")
    if reason is None and not call.expression().normalization.has_counts:
        reason = "the values are not counts of molecules"
    return reason


def _distinct_types(adata: AnnData, key: str | None, reason: str | None) -> str | None:
    """`key`, if there is no `reason` against it and its column has several types."""
    if reason or key is None or len(read_labels(adata, key, argument="cell_type_key", allow_missing=True)[1]) < 2:
        reason = reason or "the cells do not fall into distinct types"
        _leave_out(adata, f"The work within cell types was left out: {reason}.")
        return None
    return key


def _is_found_later(along: Any) -> bool:
    return isinstance(along, tuple | list) and len(along) == 2 and along[0] in (DOMAINS.key, CELL_TYPES.key)


def _run_gradients(call: Call, along: Any, cell_type_key: str | None, **study: Any) -> list[Result]:
    """Nobody can know beforehand which domains or types will be found, so a wrong label costs only this step."""
    try:
        Along.read(call.adata, along)
    except KeyError as error:
        raise Refusal(error.args[0]) from None
    return run_gradients(call, along, cell_type_key, **study)


def _compare(call: Call, grouping: Grouping, cell_type_key: str | None, rng: int, *, has_conditions: bool) -> None:
    """The groups of one tissue have no replicates, unless they lie in pieces, as in a tissue microarray."""
    if grouping.trend or grouping.interaction is not None:
        has_conditions = True
        _leave_out(call.adata, "The networks were not compared: they take no trend and no interaction.")
    elif run_steps(call, optional("Comparing networks", run_compare_networks, call, grouping, rng, {})):
        has_conditions |= min(call.adata.uns[COMPARISON.key]["groups"]["n_replicates"]) > 1
    if not has_conditions:
        reason = "the groups share one tissue, so there are no replicates"
        _leave_out(call.adata, f"Genes and domains were not compared: {reason}.")
        return
    run_steps(call, optional("Comparing domains", run_compare_domains, call, grouping, rng))
    if cell_type_key and cell_type_key != grouping.groupby:
        of_types = {"labels": cell_type_key, "key": TYPE_COMPARISON_KEY}
        run_steps(call, optional("Comparing the types' shares", run_compare_domains, call, grouping, rng, **of_types))
    within = [name for name in dict.fromkeys([None, DOMAINS.key, cell_type_key]) if name != grouping.groupby]
    run_steps(call, optional("Comparing genes", run_compare_genes, call, grouping, within))


def _review_earlier(dataset: Dataset, earlier: dict[str, Any]) -> None:
    """Remove what an earlier analysis found within types and this one did not repeat. Say what else was kept."""
    uns = dataset.adata.uns
    for key in (*(kind.key for kind in KINDS.values()), TYPE_COMPARISON_KEY):
        is_earlier = key in earlier and uns.get(key) is earlier[key]
        if is_earlier and (key == TYPE_COMPARISON_KEY or "cell_type_key" in uns[key]["params"]):
            remove_result(dataset, key)
    if kept := [key for key, record in earlier.items() if uns.get(key) is record]:
        say(f"Kept the results of an earlier analysis that this one did not repeat: {first_few(kept, 20)}.")


def _warn_if_types_follow_conditions(adata: AnnData, cell_type_key: str, groupby: str) -> None:
    types, names = read_labels(adata, cell_type_key, argument="cell_type_key", allow_missing=True)
    if len(one_sided := names[are_one_sided(types, read_categories(adata, groupby, argument="groupby")[0])]):
        warn(
            f"The automatic cell types {first_few(one_sided)} lie almost wholly in one condition. If they are states "
            "that the condition causes, its effects are hidden within types, and their genes are taken for spill-over. "
            "Give your own types in `cell_type_key`."
        )


def _leave_out(adata: AnnData, sentence: str) -> None:
    say(sentence)
    add_sentences(adata, LEFT_OUT, [sentence])


def _column(adata: AnnData, name: str | None, argument: str) -> str | None:
    """A column as `obs` spells it. The headings of a sample sheet are stored in lower case."""
    if name is None:
        return None
    is_from_sheet = name not in adata.obs.columns and column_name(name) in adata.obs.columns
    return read_column(adata, "obs", column_name(name) if is_from_sheet else name, argument=argument).name
