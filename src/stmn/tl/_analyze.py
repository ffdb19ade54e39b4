"""Every step that suits the data."""

from __future__ import annotations

import warnings
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Literal

from stmn import get, pp, tl
from stmn._compute.samples import are_one_sided
from stmn._counts.normalization import WITH_COUNTS
from stmn._docs import doc_params
from stmn._input.cells.design import read_categories
from stmn._input.cells.labels import read_labels, read_samples
from stmn._input.cells.segmentation import why_not_cells
from stmn._input.cells.usual_columns import column_name, find_sample_column
from stmn._input.checks.messages import closest, first_few, warn
from stmn._input.container import duplicate, read_column
from stmn._input.dataset import Dataset, open_dataset
from stmn._input.genes.choice import AUTO, SPATIALLY_VARIABLE
from stmn._notes import say
from stmn._store.history import LEFT_OUT, add_sentences
from stmn._store.records import result_kinds

if TYPE_CHECKING:
    from collections.abc import Iterator, Sequence

    from anndata import AnnData
    from distributed import Client
    from spatialdata import SpatialData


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
    n_domains: int | None = None,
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
) -> AnnData | None:
    """Run every step that suits the data, as `stmn run` does, and say why any was left out.

    The steps are the fit, the domains, co-expression if there are more genes than were fitted, and the modules. For
    counts in segmented cells, the cell types, spill-over, the types' networks and the effects of neighbours follow.
    With `groupby`, the networks are compared, and if the groups are conditions, so are the domains and the genes.

    Parameters
    ----------
    adata
        Counts or log-normalised counts with positions, as from :func:`stmn.io.read` and :func:`stmn.pp.clean`.
    library_key
        The column of `obs` that names each cell's sample. By default, one with a usual name, such as `sample`. `[]`
        takes all cells as one sample.
    groupby, reference, replicate_key
        The groups to compare, as in :func:`stmn.tl.compare_genes`.
    cell_type_key
        The column of `obs` with each cell's type. By default, :func:`stmn.tl.cell_types` finds them.
    covariates, mask_var, n_iter, layer, values, depth_key, gene_symbols, spatial_key
        As in :func:`stmn.tl.fit`.
    n_domains, guide, shared_across
        As in :func:`stmn.tl.spectral_domains`. By default, the domains are shared across any conditions.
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
    reasons for the steps that were left out.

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
    data: Any = dataset  # the tools take it in place of `adata`, and so read nothing twice
    if library_key is None and (library_key := find_sample_column(adata)):
        say(f"Took the {adata.obs[library_key].nunique()} samples from the column '{library_key}' (`library_key`).")
    samples, _ = read_samples(adata, library_key or [])
    given = {
        "groupby": groupby,
        "replicate_key": replicate_key,
        "cell_type_key": cell_type_key,
        "guide": guide,
        "shared_across": shared_across,
    }
    groupby, replicate_key, cell_type_key, guide, shared_across = (
        _column(adata, name, own) for own, name in given.items()
    )
    names = [covariates] if isinstance(covariates, str) else covariates
    fitting: dict[str, Any] = {"covariates": [_column(adata, name, "covariates") for name in names], "n_iter": n_iter}
    has_conditions = _check_groups(adata, samples, groupby, reference, replicate_key)
    earlier = {key: adata.uns[key] for key in result_kinds(adata)}
    adata.uns.pop(LEFT_OUT, None)

    work: dict[str, Any] = {"n_jobs": n_jobs, "progress": progress}
    where: dict[str, Any] = {"layer": layer, "spatial_key": spatial_key, "library_key": library_key or []}
    source: dict[str, Any] = {"values": values, "depth_key": depth_key, **where}
    if n_top_genes is not None:
        say("Choosing genes", is_step=True)
        pp.spatially_variable_genes(data, n_top_genes=n_top_genes, **source)
    elif mask_var is None and SPATIALLY_VARIABLE in adata.var.columns:
        say(f"Fitting the genes that the column '{SPATIALLY_VARIABLE}' marks already. `n_top_genes` chooses anew.")
    say("Fitting the model", is_step=True)
    tl.fit(
        data, mask_var=mask_var or AUTO, gene_symbols=gene_symbols, rng=rng, client=client, **fitting, **source, **work
    )
    say("Finding domains", is_step=True)
    shared_across = shared_across or (groupby if has_conditions else None)
    tl.spectral_domains(data, n_domains, shared_across=shared_across, guide=guide, client=client, **work)
    if adata.n_vars > len(get.gene_correlation(adata)):
        with _optional(adata, "Finding co-expression among all genes"):
            tl.coexpression(data, rng=rng, **work)
    say("Finding gene modules", is_step=True)
    use: Any = "coexpression" if "stmn_coexpression" in adata.uns else "fit"
    tl.gene_modules(data, use=use, resolution=resolution, rng=rng)

    has_counts = adata.uns["stmn"]["normalization"]["values"] in WITH_COUNTS
    reason = why_not_cells(adata, dataset.coordinates(spatial_key), samples, has_types=cell_type_key is not None)
    if reason is not None or not has_counts:
        _leave_out(
            adata, f"The work within cell types was left out: {reason or 'the values are not counts of molecules'}."
        )
    else:
        are_types_given, options = cell_type_key is not None, where | work | {"client": client}
        cell_type_key = _within_types(dataset, cell_type_key, gene_symbols, options, resolution, rng)
        if groupby and cell_type_key and has_conditions and not are_types_given:
            _warn_if_types_follow_conditions(adata, cell_type_key, groupby)

    if groupby is not None:
        design: dict[str, Any] = {"reference": reference, "replicate_key": replicate_key}
        with _optional(adata, "Comparing networks"):
            tl.compare_networks(data, groupby, rng=rng, **design, **work)
        if has_conditions or _lie_in_pieces(adata):
            with _optional(adata, "Comparing domains"):
                tl.compare_domains(data, groupby, rng=rng, **design)
            with _optional(adata, "Comparing genes"):
                within = [None, "stmn_domain", *([cell_type_key] if cell_type_key else [])]
                tl.compare_genes(data, groupby, within=[name for name in within if name != groupby], **design, **work)
        else:
            _leave_out(
                adata, "Genes and domains were not compared: the groups share one tissue, so there are no replicates."
            )
    if kept := [key for key, record in earlier.items() if adata.uns.get(key) is record]:
        say(f"Kept the results of an earlier analysis that this one did not repeat: {first_few(kept, 20)}.")
    return adata if copy else None


def _within_types(
    dataset: Any, key: str | None, gene_symbols: str | None, options: dict[str, Any], resolution: float, rng: int
) -> str | None:
    """The steps for segmented cells. Returns the column of types, if there are several."""
    adata = dataset.adata
    if key is None:
        with _optional(adata, "Finding cell types"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The cells do not fall")
            tl.cell_types(dataset, gene_symbols=gene_symbols, **options)
            key = "stmn_cell_type"
    if key is None or len(read_labels(adata, key, argument="cell_type_key", allow_missing=True)[1]) < 2:
        _leave_out(adata, "The work within cell types was left out: the cells do not fall into distinct types.")
        return None
    with _optional(adata, "Estimating spill-over"):
        tl.spillover(dataset, key, **options)
    with _optional(adata, "Fitting each cell type"):
        tl.cell_type_networks(dataset, key, resolution=resolution, rng=rng, **options)
        say("Testing effects of neighbours", is_step=True)
        tl.neighbor_effects(dataset, key, **options)
    dataset.shared.clear()
    return key


def _warn_if_types_follow_conditions(adata: AnnData, cell_type_key: str, groupby: str) -> None:
    types, names = read_labels(adata, cell_type_key, argument="cell_type_key", allow_missing=True)
    if len(one_sided := names[are_one_sided(types, read_categories(adata, groupby, argument="groupby")[0])]):
        warn(
            f"The automatic cell types {first_few(one_sided)} lie almost wholly in one condition. If they are states "
            "that the condition causes, its effects are hidden within types, and their genes are taken for spill-over. "
            "Give your own types in `cell_type_key`."
        )


def _lie_in_pieces(adata: AnnData) -> bool:
    """Whether the comparison of networks found replicates in every group, as it does in a tissue microarray."""
    return "stmn_comparison" in adata.uns and min(adata.uns["stmn_comparison"]["groups"]["n_replicates"]) > 1


def _leave_out(adata: AnnData, sentence: str) -> None:
    say(sentence)
    add_sentences(adata, LEFT_OUT, [sentence])


def _column(adata: AnnData, name: str | None, argument: str) -> str | None:
    """A column as `obs` spells it. The headings of a sample sheet are stored in lower case."""
    if name is None:
        return None
    is_from_sheet = name not in adata.obs.columns and column_name(name) in adata.obs.columns
    return read_column(adata, "obs", column_name(name) if is_from_sheet else name, argument=argument).name


def _check_groups(adata: AnnData, samples: Any, groupby: str | None, reference: str | None, replicate_key: Any) -> bool:
    """Refuse a mistake now, and not after the fit. Returns whether each sample lies in one group."""
    if groupby is None:
        if reference or replicate_key:
            msg = "`reference` and `replicate_key` need groups to compare. Give `groupby`, or conditions in the sheet."
            raise ValueError(msg)
        return False
    codes, groups = read_categories(adata, groupby, argument="groupby")
    if len(groups) < 2:
        msg = f"`groupby`: the column '{groupby}' needs two groups or more, but has {first_few(groups)}."
        raise ValueError(msg)
    if reference is not None and reference not in groups:
        msg = f"`reference`: there is no group '{reference}' among {first_few(groups, 20)}."
        raise ValueError(msg + closest([reference], groups))
    return codes.min() >= 0 and len(set(samples * len(groups) + codes)) == samples.max() + 1


@contextmanager
def _optional(adata: AnnData, description: str) -> Iterator[None]:
    """A step that some data cannot support. Its refusal does not cost the user the other results."""
    say(description, is_step=True)
    try:
        yield
    except ValueError as error:
        warn(sentence := f"{description} was left out. {error}")
        add_sentences(adata, LEFT_OUT, [sentence])
