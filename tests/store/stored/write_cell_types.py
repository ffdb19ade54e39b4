"""Save a study of segmented cells with every new result: `python -m tests.store.stored.write_cell_types`.

The files of format 3 were written by release 0.3.0, and stay as they are.
"""

import numpy as np

import stmn
from tests.store.stored.write_options import save

CALLS = [
    ("edges", {"fdr": 0.5}),
    ("edges", {"fdr": 0.5, "cell_type": "type_1"}),
    ("modules", {"cell_type": "type_1"}),
    ("cell_types", {}),
    ("cell_type_genes", {"cell_type": "type_2"}),
    ("spillover", {}),
    ("spillover", {"by": "gene"}),
    ("neighbor_effects", {"fdr": 1}),
    ("gene_difference", {"fdr": 1}),
    ("domain_difference", {}),
    ("coexpression", {"cell_type": "type_1", "n_pairs": 20}),
]


def analyse():
    adata = stmn.datasets.segmented_cells(n_cells=720, n_genes=50, n_types=2, n_samples=4)
    del adata.uns["truth"], adata.layers["foreign"]
    adata.obs["condition"] = np.where(adata.obs["sample"].cat.codes < 2, "control", "treated")
    adata.obs["marks"] = adata.obs["cell_type"][::20]
    stmn.tl.analyze(adata, cell_type_key="cell_type", groupby="condition", guide="marks", n_top_genes=15)
    stmn.tl.cell_types(adata)
    stmn.tl.coexpression(adata, cell_type="type_1", n_partners=5)
    return adata


if __name__ == "__main__":
    save(analyse(), CALLS, "cell-types")
