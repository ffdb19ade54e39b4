"""False differences of the three comparisons, between real samples that are split into two conditions at random.

In half of the runs, one condition keeps a random quarter of its molecules.
"""

import logging
import warnings

import numpy as np
import pandas as pd
from scipy import sparse

import stmn
from benchmarks.common import argument_parser, print_table, read_data

STUDIES = "st_her2_breast", "starmap_cortex", "dlpfc_151510"
"""The last is one section, which is cut into twelve tiles. The mice of each condition go to different sides."""
N_GENES, N_FITTED = 2000, 60


def false_differences(name: str, kept: float, seed: int) -> dict[str, object]:
    """The rows of each comparison at q ≤ 0.05."""
    adata, rng, key = read_data(name), np.random.default_rng(seed), "sample"
    if key not in adata.obs:
        columns, rows = (
            pd.qcut(axis, n, labels=False) for axis, n in zip(adata.obsm["spatial"].T, (4, 3), strict=True)
        )
        adata.obs[key] = pd.Categorical((3 * columns + rows).astype(str))
    adata = adata[:, np.argsort(-np.ravel(adata.X.sum(axis=0)))[:N_GENES]].copy()
    replicates = rng.permutation(np.asarray(adata.obs[key].unique()))
    if "condition" in adata.obs:
        replicates = sorted(replicates, key=lambda own: adata.obs["condition"][adata.obs[key] == own].iloc[0])
    adata.obs["side"] = is_second = adata.obs[key].isin(replicates[::2]).to_numpy()
    counts = sparse.csr_matrix(adata.X, dtype=np.float32)
    counts.data[:] = rng.binomial(
        counts.data.astype(int), np.repeat(np.where(is_second, kept, 1), np.diff(counts.indptr))
    )
    adata.X = counts
    adata = adata[np.ravel(counts.sum(axis=1)) > 0].copy()
    stmn.pp.spatially_variable_genes(adata, n_top_genes=N_FITTED, library_key="sample")
    stmn.tl.fit(adata, library_key="sample", progress=False)
    stmn.tl.spectral_domains(adata, 4, shared_across="side", progress=False)
    stmn.tl.gene_modules(adata)
    stmn.tl.compare_genes(adata, "side", replicate_key=key, progress=False)
    stmn.tl.compare_domains(adata, "side", replicate_key=key)
    stmn.tl.compare_networks(adata, "side", replicate_key=key, progress=False)
    getters = {
        "genes": stmn.get.gene_difference,
        "domains": stmn.get.domain_difference,
        "edges": stmn.get.network_difference,
    }
    return {"study": name, "replicates": len(replicates), "molecules kept": kept} | {
        what: len(get(adata, fdr=0.05)) for what, get in getters.items()
    }


def main() -> None:
    """Print the table."""
    seeds = range(1 if argument_parser(__doc__).parse_args().quick else 3)
    warnings.simplefilter("ignore")
    logging.getLogger("stmn").setLevel("ERROR")
    runs = pd.DataFrame(
        false_differences(name, kept, seed) for name in STUDIES for kept in (1.0, 0.25) for seed in seeds
    )
    listed = runs.groupby(["study", "replicates", "molecules kept"], sort=False).agg(
        lambda own: ", ".join(map(str, own))
    )
    print_table("False differences in each split", listed, digits=2)


if __name__ == "__main__":
    main()
