"""Every step that suits the data."""

from __future__ import annotations

from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Literal

from stmn import get, pp, tl
from stmn._input.cells.labels import read_labels, read_samples
from stmn._input.cells.usual_columns import column_name, find_sample_column
from stmn._input.checks.messages import closest, first_few, warn
from stmn._input.checks.notes import say
from stmn._input.container import duplicate, read_column
from stmn._input.dataset import unwrap
from stmn._input.genes.choice import AUTO

if TYPE_CHECKING:
    from collections.abc import Iterator, Sequence

    from anndata import AnnData
    from spatialdata import SpatialData


def analyze(
    adata: AnnData | SpatialData,
    *,
    library_key: str | Sequence[str] | None = None,
    groupby: str | None = None,
    reference: str | None = None,
    replicate_key: str | None = None,
    covariates: str | Sequence[str] = (),
    n_domains: int | None = None,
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
    progress: bool | None = None,
    rng: int = 0,
    copy: bool = False,
) -> AnnData | None:
    """Run every step that suits the data, as `stmn run` does, and say why any was left out.

    The steps are the fit, the domains, co-expression if there are more genes than were fitted, the modules, and with
    `groupby` the comparisons. Each keyword goes to the tools that have it, and the results get their default keys.
    By default, `library_key` is a column with a usual name, such as `sample`; `[]` takes all cells as one sample.
    """
    adata = duplicate(unwrap(adata, table_key)) if copy else unwrap(adata, table_key)
    if library_key is None and (library_key := find_sample_column(adata)):
        say(f"Took the {adata.obs[library_key].nunique()} samples from the column '{library_key}' (`library_key`).")
    samples, _ = read_samples(adata, library_key or [])
    groupby, replicate_key = _column(adata, groupby, "groupby"), _column(adata, replicate_key, "replicate_key")
    names = [covariates] if isinstance(covariates, str) else covariates
    fitting: dict[str, Any] = {"covariates": [_column(adata, name, "covariates") for name in names], "n_iter": n_iter}
    has_conditions = _check_groups(adata, samples, groupby, reference, replicate_key)

    work: dict[str, Any] = {"n_jobs": n_jobs, "progress": progress, "rng": rng}
    source: dict[str, Any] = {"layer": layer, "values": values, "depth_key": depth_key, "spatial_key": spatial_key}
    source["library_key"] = library_key or []
    if n_top_genes is not None:
        say("Choosing genes", is_step=True)
        pp.spatially_variable_genes(adata, n_top_genes=n_top_genes, **source)
    say("Fitting the model", is_step=True)
    tl.fit(adata, mask_var=mask_var or AUTO, gene_symbols=gene_symbols, **fitting, **source, **work)
    say("Finding domains", is_step=True)
    tl.spectral_domains(adata, n_domains, shared_across=groupby if has_conditions else None, **work)
    if adata.n_vars > len(get.gene_correlation(adata)):
        with _optional("Finding co-expression among all genes"):
            tl.coexpression(adata, **work)
    say("Finding gene modules", is_step=True)
    use: Any = "coexpression" if "stmn_coexpression" in adata.uns else "fit"
    tl.gene_modules(adata, use=use, resolution=resolution, rng=rng)
    if groupby is not None:
        with _optional("Comparing networks"):
            tl.compare_networks(adata, groupby, reference=reference, replicate_key=replicate_key, **work)
        if has_conditions:
            with _optional("Comparing domains"):
                tl.compare_domains(adata, groupby, reference=reference, replicate_key=replicate_key)
    return adata if copy else None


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
    codes, groups = read_labels(adata, groupby, argument="groupby", allow_missing=True)
    if len(groups) < 2:
        msg = f"`groupby`: the column '{groupby}' needs two groups or more, but has {first_few(groups)}."
        raise ValueError(msg)
    if reference is not None and reference not in groups:
        msg = f"`reference`: there is no group '{reference}' among {first_few(groups, 20)}."
        raise ValueError(msg + closest([reference], groups))
    return codes.min() >= 0 and len(set(samples * len(groups) + codes)) == samples.max() + 1


@contextmanager
def _optional(description: str) -> Iterator[None]:
    """A step that some data cannot support. Its refusal does not cost the user the other results."""
    say(description, is_step=True)
    try:
        yield
    except ValueError as error:
        warn(f"{description} was left out. {error}")
