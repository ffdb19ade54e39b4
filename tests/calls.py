"""Every public function with the arguments that it needs, for the tests that run over all of them."""

import inspect
from pathlib import Path

import numpy as np

import stmn

READERS = [getattr(module, name) for module in (stmn.get, stmn.pl) for name in module.__all__]
TOOLS = [  # in an order in which they can be run
    stmn.pp.spatially_variable_genes,
    *(stmn.tl.fit, stmn.tl.spectral_domains, stmn.tl.coexpression, stmn.tl.gene_modules),
    *(stmn.tl.compare_networks, stmn.tl.compare_domains, stmn.tl.transfer_domains),
    *(
        stmn.tl.cell_types,
        stmn.tl.deconvolve,
        stmn.tl.spillover,
        stmn.tl.cell_type_networks,
        stmn.tl.gene_programs,
        stmn.tl.neighbor_effects,
        stmn.tl.gradients,
        stmn.tl.compare_genes,
    ),
]


def name_of(function):
    return function.__module__.removeprefix("stmn.").replace("._", ".")


def takes(function, keyword):
    return keyword in inspect.signature(function).parameters


def study(n_cells=480, n_genes=14):
    """Counts of four samples, of which two have each `condition`, with two of a `kind` of cell."""
    adata = stmn.datasets.layered_tissue(n_cells, n_genes, n_samples=4)
    adata.obs["condition"] = np.where(adata.obs["sample"].cat.codes < 2, "control", "treated")
    adata.obs["kind"] = np.where(adata.obs["domain"].cat.codes < 2, "outer", "inner")
    return adata


def run(tool, adata, annotated=None, **options):
    """Run a tool on a `study`. `annotated` is the reference of a transfer, by default `adata` itself."""
    defaults = {"library_key": "sample", "n_domains": 3, "groupby": "condition", "cell_type_key": "kind", "n_types": 2}
    defaults["along"] = ("kind", "inner")
    defaults = {name: value for name, value in defaults.items() if takes(tool, name)}
    if tool is stmn.tl.transfer_domains:
        defaults |= {"reference": adata if annotated is None else annotated, "key_added": "transferred"}
    if tool is stmn.tl.deconvolve:
        defaults |= {"reference": study(), "reference_key": "kind"}
    return tool(adata, **defaults | options)


def read(reader, adata, genes, folder, **options):
    """Call a getter or a figure. `genes` are names in `adata`, and `folder` takes any file."""
    defaults = {"gene": genes[0], "gene_sets": {"first": list(genes[:7]), "last": list(genes[7:])}, "show": False}
    if reader is stmn.get.cell_type_genes:
        defaults["cell_type"] = "inner"
    if reader in (stmn.pl.neighbor_effects, stmn.pl.gradients):
        del defaults["gene"]
    defaults["path"] = Path(folder) / "report.html"
    return reader(adata, **{name: value for name, value in defaults.items() if takes(reader, name)} | options)
