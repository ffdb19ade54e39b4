"""All results on one interactive page."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from stmn._docs import doc_params
from stmn._input.checks.arguments import check_fraction
from stmn._keywords import also_named
from stmn._kinds import DOMAINS
from stmn._notes import WORDING
from stmn._report import Contents, Labels, write_report
from stmn.get import _results as stored
from stmn.get._sections import labels, sections

if TYPE_CHECKING:
    from collections.abc import Sequence
    from os import PathLike

    from anndata import AnnData
    from spatialdata import SpatialData


@doc_params
@also_named(key="domain_key")
def report(
    adata: AnnData | SpatialData,
    path: str | PathLike[str],
    *,
    title: str = "Spatial domains and gene network",
    notes: str | Sequence[str] = (),
    warnings: str | Sequence[str] = (),
    fdr: float = 0.05,
    gene_symbols: str | None = None,
    fit_key: str | None = None,
    key: str | None = None,
    module_key: str | None = None,
    table_key: str | None = None,
) -> Path:
    """Write an interactive HTML page of whatever results there are, for people who do not use Python.

    It opens with the findings, each linked to its evidence: the programs (or else the modules), the domains and cell
    types, the effects of neighbours, the gradients, the comparisons and the networks. One panel gathers all that is
    known of a gene. A reader can mark regions for `guide`, and copy a methods paragraph. It needs no network.

    The file is at most 15 MB. For that, maps draw up to 100,000 cells, and where the expression of every gene in every
    cell would not fit, they show means over small squares. The page says what was thinned.

    Parameters
    ----------
    adata
        Data after :func:`stmn.tl.fit` and any other tools. It is not changed.
    path
        The file to write. An existing one is replaced, once the new one is whole.
    title
        The page's heading. Files that are saved from the page are named after it.
    notes, warnings
        Lines of your own, such as how the cells were filtered, for the page's lists of what was run and of the tools'
        warnings.
    fdr
        The q-value up to which edges and differences count. The reader can change it for the edges.
    $gene_symbols
    fit_key, key, module_key
        The `key_added` of the fit, the domains and the modules to show, if there are several. By default, those that
        belong together and have the default names. Every comparison is shown.
    $table_key

    Returns
    -------
    The path of the file.

    Examples
    --------
    >>> import stmn
    >>> adata = stmn.datasets.layered_tissue(n_cells=500, n_genes=20)
    >>> stmn.tl.fit(adata)
    >>> stmn.tl.spectral_domains(adata, n_domains=5)
    >>> stmn.pl.report(adata, "report.html", title="Five layers").name
    'report.html'
    """
    check_fraction("fdr", fdr)
    path = Path(path).expanduser()
    if path.is_dir():
        msg = f"`path` must name a file, such as {str(path / 'report.html')!r}, not a folder."
        raise ValueError(msg)
    table, chosen, comparisons = stored.results(
        adata, fit_key=fit_key, key=key, module_key=module_key, table_key=table_key
    )
    steps = [*chosen.values(), *comparisons]
    samples, adata = sections(adata, steps[0].key, table_key=table_key), table

    try:
        expression = stored.expression(adata, steps[0])
        present = list(expression.genes)
    except (KeyError, ValueError) as error:  # such as a layer that was deleted: the stored results still hold
        expression, present = None, []
        warnings = [*_lines(warnings), f"The page has no maps of genes and no markers. {error.args[0]}"]
    others = dict.fromkeys([*(gene for step in steps for gene in step.genes), *adata.var_names])
    genes = pd.Index(present).append(pd.Index(others).difference(present, sort=False))
    if not genes.is_unique:
        msg = "Some genes have the same name. Call `adata.var_names_make_unique()` first."
        raise ValueError(msg)

    cleaning, left_out = stored.sentences(adata)
    domains, cell_type_key = chosen.get(DOMAINS.role), stored.cell_type_column(chosen)
    contents = Contents(
        adata=adata,
        title=str(title),
        notes=_lines(notes),
        warnings=_lines(warnings),
        cleaning=cleaning,
        left_out=list(map(WORDING.get(), left_out)),
        fdr=float(fdr),
        steps=steps,
        samples=samples,
        domains=_labels(adata, domains.key if domains else None),
        cell_types=_labels(adata, cell_type_key),
        cell_type_key=cell_type_key,
        guide=_labels(adata, domains.params.get("guide") if domains else None),
        expression=expression,
        genes=genes,
        gene_labels=stored.gene_labels(adata, genes, gene_symbols),
        gene_symbols=gene_symbols,
        wording=WORDING.get(),
    )
    write_report(contents, path)
    return path


def _lines(text: str | Sequence[str]) -> list[str]:
    return [text] if isinstance(text, str) else [str(line) for line in text]


def _labels(adata: AnnData, key: str | None) -> Labels | None:
    from matplotlib.colors import to_hex

    if key is None or key not in adata.obs.columns:
        return None
    values, colors = labels(adata, key)
    if values.isna().all():
        return None
    return Labels(values, [to_hex(colors[name]) for name in values.categories], stored.confidence(adata, key))
