"""What was run, as a list and as a paragraph for a paper."""

from __future__ import annotations

import platform
from importlib.metadata import version
from typing import TYPE_CHECKING

from stmn._kinds import DOMAINS, FIT, KINDS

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
    if fit := contents.step(FIT.name):
        sentences.append(_fitted_values(fit, contents))
    for kind in KINDS.values():
        sentences += dict.fromkeys(kind.methods(step.params) for step in contents.steps_of(kind.name))
        if kind is DOMAINS and (domains := contents.step(kind.name)) and domains.genes:
            sentences.append(_domain_genes(domains, fit))
    sentences.append(f"Findings are at a false discovery rate of {100 * contents.fdr:g}% (Benjamini-Hochberg).")
    libraries = ", ".join(f"{name} {version(name)}" for name in _LIBRARIES)
    sentences.append(
        f"The report was made with stmn {version('stmn')} under Python {platform.python_version()} ({libraries})."
    )
    return " ".join(sentences)


def _domain_genes(domains: Step, fit: Step | None) -> str:
    n_added = len(set(domains.genes) - set(fit.genes if fit else ()))
    which = f", {n_added:,} of them variable genes that were not fitted" if fit and n_added else ""
    return f"The domains were found in {len(domains.genes):,} genes{which}."


def _fitted_values(fit: Step, contents: Contents) -> str:
    as_is = (
        "These logarithms were modelled"
        if "log(1 + x)" in " ".join(contents.cleaning)
        else "Values were modelled as given,"
    )
    text = _VALUES.get(fit.params.get("values", ""), f"{as_is} with no normalisation.")
    return f"{text} {_gene_choice(fit, contents)}" if len(fit.genes) < contents.adata.n_vars else text


def _gene_choice(fit: Step, contents: Contents) -> str:
    var = contents.adata.var
    columns = [name for name in var.columns if var[name].dtype == bool and set(var.index[var[name]]) == set(fit.genes)]
    if fit.params.get("mask_var") == "auto" or "spatially_variable" in columns:
        return f"The {len(fit.genes):,} most spatially variable genes were fitted."
    if columns:
        return f"The genes marked as '{columns[0]}' were fitted."
    return f"Of the genes, {len(fit.genes):,} were fitted."
