"""The text of parameters that several public functions share."""

from collections.abc import Callable
from inspect import cleandoc
from string import Template
from textwrap import indent
from typing import Any, TypeVar

_Function = TypeVar("_Function", bound=Callable[..., Any])

_PARAMETERS = {
    "ax": "The axes to draw on.",
    "cell_type": "Give the result within this cell type, from :func:`stmn.tl.cell_type_networks`.",
    "cell_type_key": (
        "The column of `obs` with each cell's type. Cells with no label are left out. :func:`stmn.tl.cell_types` "
        "makes\n"
        "such a column."
    ),
    "client": "A Dask client, whose workers read their own sections if the expression is in zarr: see :doc:`/scaling`.",
    "networks_key": "The `key_added` of :func:`stmn.tl.cell_type_networks`.",
    "coexpression_key": "The `key_added` of :func:`stmn.tl.coexpression`, under either name.",
    "copy": "Whether to return a copy with the result, and leave `adata` as it is.",
    "domains_key": "The `key_added` of the domains, under either name.",
    "fit_key": "The `key_added` of the fit.",
    "gene_symbols": "The column of `var` with the symbols by which genes are shown and named, in place of `var_names`.",
    "layer": "The layer to use in place of `X`.",
    "library_key": (
        "The column of `obs` that names each cell's slide or section, or a list of columns whose combinations do.\n"
        "For a table of a SpatialData, its `region_key` by default."
    ),
    "modules_key": "The `key_added` of the modules, under either name.",
    "n_jobs": "How many threads to use. By default, every core. The result does not depend on it.",
    "panel_axes": "Axes for each panel, row by row, or one subplot to divide among them.",
    "progress": "Whether to show a progress bar. By default, one appears once the work has taken a few seconds.",
    "reference": (
        "Dissociated cells with labels, or the path of their `.h5ad`, `.zarr` or R file, and the column of its `obs`\n"
        "with the types. It may be backed or log-normalised. Genes are matched by any column of `var` on either side."
    ),
    "rng": "A seed or a generator.",
    "save": (
        "Where to write the figure. A path is used as it is, and a bare file name goes to Scanpy's `settings.figdir`.\n"
        'As in Scanpy, `True` or an ending such as `"_mouse.png"` is added to the name of the function.'
    ),
    "score_colors": "The colormap of the scores, and the end of its scale. By default, 2% of the cells lie beyond it.",
    "show": "Whether to show the figure. By default it is shown unless `ax` is given.",
    "size": "A factor on the diameter of the cells.",
    "spatial_key": "The key in `obsm` of the positions, in two or three dimensions and any unit.",
    "style": "Keywords of Scanpy's maps, such as `alpha` and `frameon`, as in :func:`stmn.pl.domains`.",
    "table_key": "The table to use, if `adata` is a SpatialData with several.",
    "title": "The title, in place of the figure's own.",
    "use_raw": "Whether to take the expression from `adata.raw`.",
    "values": (
        'What the expression is: raw `"counts"`, `"log_normalized"` counts with any target sum and log base, or\n'
        '`"as_is"` for values to be taken as Gaussian, with no correction. `"auto"` tells them apart, and logs\n'
        "which it found."
    ),
    "within_type": (
        "Work within one cell type, on its own genes and free of spill-over, as :func:`stmn.tl.cell_type_networks`\n"
        "does. The column of types and the input are by default those of that result. The default `key_added` gets\n"
        "the type's name added, and the getters find it by `cell_type`."
    ),
    "covariates": (
        "Columns of `obs`, numeric or categorical, whose effect on each gene is removed, such as the batch. The key\n"
        "of a table in `obsm` stands for all of its columns."
    ),
    "depth_key": (
        "The column of `obs` with each cell's total count, for data from which genes were dropped. By default, the\n"
        "totals come from the expression."
    ),
}
# Where one parameter's text differs between functions, its entries have names of their own.
_HEADINGS = {
    "coexpression_key": "coexpression_key, key",
    "domains_key": "domain_key, key",
    "modules_key": "module_key, key",
    "panel_axes": "ax",
    "reference": "reference, reference_key",
    "score_colors": "cmap, vmax",
    "style": "**style",
    "within_type": "cell_type, cell_type_key",
}
_ENTRIES = {name: f"{_HEADINGS.get(name, name)}\n{indent(text, '    ')}" for name, text in _PARAMETERS.items()}


def doc_params(function: _Function) -> _Function:
    """Fill in each `$name` that stands in place of a parameter's entry in the docstring."""
    if function.__doc__:  # `python -OO` drops docstrings
        function.__doc__ = Template(cleandoc(function.__doc__)).safe_substitute(_ENTRIES)
    return function
