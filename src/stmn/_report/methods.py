"""What was run, as a list and as a paragraph for a paper."""

from __future__ import annotations

import platform
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from stmn._report.contents import Contents, Step

CITATION = (
    "Arhit Chakrabarti, Yang Ni and Bani K. Mallick. Bayesian Flexible Modelling of Spatially Resolved Transcriptomic "
    "Data. Department of Statistics, Texas A&M University."
)
_LIBRARIES = ("anndata", "scanpy", "numpy", "scipy", "numba")
_CORRECTED = "and the network was corrected for depth and for the fixed total that normalisation imposes."
_VALUES = {
    "counts": f"Counts were divided by each cell's size factor and log-transformed, {_CORRECTED}",
    "log_normalized": f"The input was log-normalised counts, {_CORRECTED}",
    "log_proportions": "The input was log-normalised, and the network was corrected for its fixed total.",
}
_INFERENCE = {"vi": "variational inference", "gibbs": "Gibbs sampling", "map": "its posterior mode"}


def settings(step: Step) -> str:
    """The stored settings of a result, as keywords."""
    return ", ".join(f"{name}={value!r}" for name, value in step.params.items() if value not in (None, []))


def paragraph(contents: Contents) -> str:
    """The methods, which claim only what the stored results show to have been done."""
    used = " and ".join(dict.fromkeys(step.version or "0.1.0" for step in contents.steps))
    n_samples = len(contents.samples)
    sentences = [
        f"Spatial expression of {contents.adata.n_vars:,} genes in {contents.adata.n_obs:,} cells or spots"
        f"{f' from {n_samples} samples' if n_samples > 1 else ''} was analysed with stmn {used}, which implements and "
        "extends the matrix-normal model of Chakrabarti, Ni and Mallick."
    ]
    if contents.cleaning:
        steps = [text[0].lower() + text[1:].rstrip(".") for text in contents.cleaning]
        sentences.append(f"Before the analysis, we {'; '.join(steps)}.")
    for kind, describe in _DESCRIPTIONS.items():
        sentences += dict.fromkeys(describe(step.params, contents) for step in contents.steps_of(kind))
    libraries = ", ".join(f"{name} {version(name)}" for name in _LIBRARIES)
    sentences.append(
        f"The report was made with stmn {version('stmn')} under Python {platform.python_version()} ({libraries})."
    )
    return " ".join(sentences)


def _fit(params: Any, contents: Contents) -> str:
    n_fitted = len(contents.steps_of("fit")[0].genes)
    as_is = (
        "These logarithms were modelled"
        if "log(1 + x)" in " ".join(contents.cleaning)
        else "Values were modelled as given,"
    )
    text = _VALUES.get(params.get("values"), f"{as_is} with no normalisation.") + " "
    if n_fitted < contents.adata.n_vars:
        text += f"{_gene_choice(contents)} "
    prior = "a learned spatial kernel" if params["prior"] == "kernel" else "independence"
    text += (
        f"The covariance between {n_fitted:,} genes and the covariance between cells were estimated jointly by "
        f"{_INFERENCE[params['method']]}, with each cell regressed on {params['n_neighbors']} neighbours (a Vecchia "
        f"approximation) and the cell covariance shrunk toward {prior}."
    )
    if len(covariates := params.get("covariates", [])):
        text += f" Expression was adjusted for {', '.join(map(str, covariates))}."
    if params.get("spatial_mean"):
        text += " For the network, each gene had a spatial mean of its own, so that anatomy does not make edges."
    if params["method"] == "map":
        return f"{text} Genes were taken as independent, so no network was estimated."
    return (
        f"{text} Edges of the gene network are partial correlations that differ from zero at a false discovery rate "
        f"of {100 * contents.fdr:g}% (Benjamini-Hochberg)."
    )


def _gene_choice(contents: Contents) -> str:
    fit, var = contents.steps_of("fit")[0], contents.adata.var
    columns = [name for name in var.columns if var[name].dtype == bool and set(var.index[var[name]]) == set(fit.genes)]
    if fit.params.get("mask_var") == "auto" or "spatially_variable" in columns:
        return f"The {len(fit.genes):,} most spatially variable genes were fitted."
    if columns:
        return f"The genes marked as '{columns[0]}' were fitted."
    return f"Of the genes, {len(fit.genes):,} were fitted."


def _domains(params: Any, contents: Contents) -> str:
    how = (
        "by k-means on eigenvectors of the Laplacian of the posterior cell correlations"
        if params["method"] == "laplacian"
        else f"by clustering the spatially smoothed scores of {params['n_components']} gene programs"
    )
    shared = f", with labels shared across {params['shared_across']}" if params.get("shared_across") else ""
    shared += f", guided by the cells marked in '{params['guide']}'" if params.get("guide") else ""
    return (
        f"The tissue was divided into {params['n_domains']} spatial domains {how}{shared}. Marker genes were ranked by "
        "the standardised difference of their mean (Cohen's d) between a domain and all other cells."
    )


def _transfer(*_: Any) -> str:
    return "Domain labels were transferred from a reference that had been fitted with stmn."


def _coexpression(*_: Any) -> str:
    return (
        "Co-expression beyond the fitted genes was estimated with a factor model, after whitening each gene with the "
        "fitted cell covariance."
    )


def _modules(params: Any, *_: Any) -> str:
    graph = "co-expression graph" if params.get("use") == "coexpression" else "graph of partial and plain correlations"
    return f"Gene modules are Louvain communities of the {graph} (resolution {params['resolution']:g})."


def _cell_types(params: Any, *_: Any) -> str:
    return (
        f"Cells were divided into {params['n_types']} types by a mixture model of their counts, and the types were "
        "named by their marker genes."
    )


def _spillover(*_: Any) -> str:
    return (
        "Each cell's counts were modelled as a mixture of its own type, its neighbours and a background, and the "
        "molecules expected to be foreign were removed."
    )


def _type_networks(params: Any, *_: Any) -> str:
    return (
        f"A network and its modules were fitted within each cell type with at least {params['min_cells']} cells, on "
        "the genes whose molecules were mostly the type's own, and adjusted for spill-over."
    )


def _effects(*_: Any) -> str:
    return (
        "Each type's own genes and modules were regressed on the share of every other type among a cell's nearest "
        "neighbours, adjusted for spill-over and with errors that allow for spatial autocorrelation."
    )


def _compare_genes(params: Any, *_: Any) -> str:
    return (
        f"Counts were summed for each {params.get('replicate_key') or 'sample'}, and genes were compared by "
        f"{params['groupby']} with PyDESeq2's negative binomial model (Muzellec et al., 2023), with a t reference for "
        "the Wald statistic."
    )


def _compare_networks(params: Any, *_: Any) -> str:
    return (
        f"A network was fitted for each {params['groupby']}, and each edge was tested for a difference, with a random "
        f"effect for each {params.get('replicate_key') or 'sample'} where there were replicates."
    )


def _compare_domains(params: Any, *_: Any) -> str:
    return (
        f"The domains' shares of the tissue and their module scores were compared by {params['groupby']}, with each "
        f"{params.get('replicate_key') or 'sample'} as one replicate."
    )


_DESCRIPTIONS = {
    "fit": _fit,
    "spectral_domains": _domains,
    "transfer_domains": _transfer,
    "coexpression": _coexpression,
    "gene_modules": _modules,
    "cell_types": _cell_types,
    "spillover": _spillover,
    "cell_type_networks": _type_networks,
    "neighbor_effects": _effects,
    "compare_genes": _compare_genes,
    "compare_networks": _compare_networks,
    "compare_domains": _compare_domains,
}
