"""Labels for new sections, from an annotated one."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal

import numpy as np

from stmn._compute import Threads, progress_bar
from stmn._docs import doc_params
from stmn._domains.spatial_expression import SpatialExpression
from stmn._domains.transfer import label_samples, learn_labels
from stmn._input.checks.messages import first_few, recording_warnings, warn
from stmn._input.dataset import open_dataset
from stmn._input.tissue import read_layout
from stmn._keywords import also_named
from stmn._kinds import TRANSFER
from stmn._store.colors import read_colors
from stmn._store.domains import DomainNames, read_model, transfer_result
from stmn._study.call import Call
from stmn._study.domain_input import Reference, read_genes

if TYPE_CHECKING:
    from collections.abc import Sequence

    import pandas as pd
    from anndata import AnnData
    from spatialdata import SpatialData

    from stmn._domains.model import DomainModel
    from stmn._input.expression.expression import Expression
    from stmn._matrix import Rows

_LEAST_SHARE_MEASURED = 0.95
_NOTABLE_SHARE = 0.1


@doc_params
@also_named(labels="domain_key")
@recording_warnings()
def transfer_domains(
    adata: AnnData | SpatialData,
    reference: AnnData | SpatialData,
    *,
    labels: str = "stmn_domain",
    library_key: str | Sequence[str] | None = None,
    layer: str | None = None,
    spatial_key: str = "spatial",
    values: Literal["auto", "counts", "log_normalized", "as_is"] = "auto",
    depth_key: str | None = None,
    use_raw: bool = False,
    fit_key: str = "stmn",
    key_added: str = "stmn_domain",
    table_key: str | None = None,
    reference_table_key: str | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Label sections with the domains, or any other annotation of regions, of a reference.

    Run :func:`stmn.tl.spectral_domains` or :func:`stmn.tl.fit` on the reference first, which says where its input is.
    Either object may hold raw or log-normalised counts, and genes are matched by `var_names`. Each section is brought
    to the reference's depth, aligned with it, and labelled on its own.

    The domains of :func:`stmn.tl.spectral_domains`, renamed or not, come with their patterns and their classifier.
    For other labels, or if `adata` lacks some of the patterns' genes, both are learned from the reference's expression.

    Parameters
    ----------
    adata
        The sections to label.
    reference
        One or more sections of the same kind of tissue, measured at the same resolution. It is not changed.
    domain_key, labels
        The column of `reference.obs` to transfer. Cells with a missing label are not learned from.
    $library_key
    $layer
    $spatial_key
    $values
    $depth_key
    $use_raw
    fit_key
        The `key_added` of the reference's fit, if it has one.
    key_added
        The name of the labels, and the start of the other names below.
    $table_key
    reference_table_key
        The table to use, if `reference` is a SpatialData with several.
    $n_jobs
    $progress
    $copy

    Returns
    -------
    The copy if `copy`, and else nothing. These are set:

    `obs["stmn_domain"]` : categorical
        The most likely of the reference's labels, with their names, order and colours.
    `obs["stmn_domain_confidence"]` : float
        From 0 to 1. It is low at borders, where labels are alike, and below 0.5 in novel tissue and in
        a sample that is unlike the reference throughout.
    `obs["stmn_domain_novel"]` : bool
        Whether the tissue around the cell is like nothing in the reference, so that its label is only the nearest.
    `uns["stmn_domain"]`
        The settings, and the genes that were used.

    Examples
    --------
    >>> import stmn
    >>> study = stmn.datasets.layered_tissue(n_cells=1600, n_genes=30, n_samples=2)
    >>> reference, new = (study[study.obs["sample"] == name].copy() for name in study.obs["sample"].unique())
    >>> stmn.tl.fit(reference)
    >>> stmn.tl.transfer_domains(new, reference, labels="domain")
    >>> list(new.obs["stmn_domain"].cat.categories) == list(reference.obs["domain"].cat.categories)
    True
    """
    annotated = open_dataset(reference, reference_table_key)
    call = Call.open(adata, table_key, TRANSFER, key_added, n_jobs=n_jobs, copy=copy)
    call = call.afresh(
        library_key=library_key,
        layer=layer,
        use_raw=use_raw,
        spatial_key=spatial_key,
        values=values,
        depth_key=depth_key,
    )
    adata, dataset, source = call.adata, call.dataset, call.source
    with Threads(n_jobs) as threads, progress_bar("Transfer", total=adata.n_obs, show=progress) as bar:
        labeled = Reference.read(annotated, labels, fit_key, threads, as_is=values == "as_is")
        coordinates, samples, sample_names = read_layout(dataset, source.spatial_key, source.library_key)
        expression = dataset.expression(source, samples, n_jobs=n_jobs)
        normalization = expression.normalization
        is_log_normalized = normalization.values != "as_is"
        model, genes, rows = _model_on_shared_genes(expression, labeled, labels, is_log_normalized)
        tissue = SpatialExpression.from_positions(
            normalization.apply(rows), coordinates, samples, threads, is_log_normalized=is_log_normalized
        )
        transfer = label_samples(model, tissue, bar)

    _warn_of_novel_tissue(transfer.is_novel, samples, sample_names, key_added)
    if len(doubtful := sample_names[np.unique(samples[transfer.is_doubtful])]):
        where = f" in {first_few(doubtful)}" if len(sample_names) > 1 else ""
        warn(
            f"The reference's patterns hardly vary{where or ' here'}, as happens between the tumours of different "
            "patients. Most labels are then wrong, and their confidence is low. Mark a few cells for the `guide` of "
            "`stmn.tl.spectral_domains` instead."
        )
    names = DomainNames(labeled.names, genes, sample_names, read_colors(annotated.adata, labels))
    return call.store([transfer_result(key_added, transfer, names, source, labels)])


def _model_on_shared_genes(
    expression: Expression, reference: Reference, labels: str, is_log_normalized: bool
) -> tuple[DomainModel, pd.Index, Rows]:
    """The stored model if it suits `adata`, or else a new one; its genes; and their expression in `adata`."""
    present = expression.genes
    model, genes = read_model(reference.dataset.adata, labels, reference.labels) or (None, present)
    if model is None or not genes.isin(present).all() or (model.gene_totals is not None) != is_log_normalized:
        model, genes = None, reference.genes_shared_with(present)
    rows, varies = read_genes(expression, genes)
    # After an outer join, a gene that was not measured is all zero.
    if model is not None and varies.mean() >= _LEAST_SHARE_MEASURED:
        return model, genes, rows
    if varies.sum() < 2:
        msg = (
            f"At least two genes are needed, but only {varies.sum()} of those shared with the reference are not "
            "constant. Check `layer`."
        )
        raise ValueError(msg)

    model = learn_labels(reference.expression(genes[varies]), reference.labels, reference.threads)
    if (model.gene_totals is not None) != is_log_normalized:
        counted, other = ("`adata`", "the reference") if is_log_normalized else ("the reference", "`adata`")
        warn(
            f"The expression of {counted} is counts or log-normalised, and that of {other} is neither, so they may be "
            "on different scales. Bring both as counts, or prepare both alike and pass `values='as_is'`."
        )
    return model, genes[varies], rows.subset(genes=np.flatnonzero(varies))


def _warn_of_novel_tissue(is_novel: np.ndarray, samples: np.ndarray, names: pd.Index, key: str) -> None:
    shares = np.bincount(samples, is_novel) / np.bincount(samples)
    if shares.max() >= _NOTABLE_SHARE:
        where = f"of the cells of {first_few(names[shares >= _NOTABLE_SHARE])}" if len(names) > 1 else "of the cells"
        warn(
            f"{'Up to ' if len(names) > 1 else ''}{shares.max():.0%} {where} lie in tissue that is like nothing in the "
            f"reference. They have the nearest label, and are marked in `adata.obs['{key}_novel']`."
        )
