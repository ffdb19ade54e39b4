"""Save a study with programs, gradients and a design: `python -m tests.store.stored.write_programs`.

The files of format 4 were written by release 0.4.0, and stay as they are.
"""

import numpy as np

import stmn
from tests.store.stored.write_options import save

CALLS = [
    ("gene_programs", {}),
    ("program_genes", {}),
    ("gradients", {"fdr": 1}),
    ("gradients", {"fdr": 1, "kind": "program"}),
    ("neighbor_effects", {"fdr": 1, "differences": True}),
    ("gene_difference", {"fdr": 1}),
    ("gene_difference", {"fdr": 1, "kind": "program"}),
    ("comparison_design", {}),
    ("domain_difference", {}),
    ("cell_types", {}),
    ("composition", {}),
]


def analyse():
    adata = stmn.datasets.segmented_cells(n_cells=1000, n_genes=50, n_types=2, n_samples=4)
    del adata.uns["truth"], adata.layers["foreign"]
    adata.obs["condition"] = np.where(adata.obs["sample"].cat.codes < 2, "control", "treated")
    adata.obs["depth"] = adata.obsm["spatial"][:, 0]
    markers = {"first": list(adata.var_names[10:20]), "second": list(adata.var_names[30:40])}
    stmn.tl.analyze(adata, markers=markers, groupby="condition", along="depth", n_top_genes=15, n_domains=2)
    stmn.tl.deconvolve(adata, adata, "cell_type")
    return adata


if __name__ == "__main__":
    save(analyse(), CALLS, "programs")
