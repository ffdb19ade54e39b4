"""Types of cells and shares of spots from a dissociated reference, beside least squares, TACCO and FlashDeconv.

Real cells with published types are summed into spots of about ten, so the true shares are known. A peer that is not
installed is left out. `lacking` takes each lineage out of the reference in turn, and `scale` times a million bins.
"""

import contextlib
import io
import logging
import re
import resource
import time
import warnings
from importlib.util import find_spec

import anndata as ad
import numpy as np
import pandas as pd
from scipy import optimize, sparse

import stmn
from benchmarks.common import argument_parser, print_table, read_data

# Published labels are brought to lineages that both sides have, by the first pattern that matches. Others are dropped.
TUMOUR = {
    "epithelial": "tumou?r|epithel",
    "lymphocyte": r"^T[ _-]|^B[ _-]|Treg|NK|plasma|lymphocyte",
    "fibroblast": "CAF|fibroblast|stromal",
    "myeloid": "myeloid|macrophage|monocyte|mDC",
    "endothelial": "endothel|vascular",
}
BRAIN = {
    "excitatory": "excitatory|^e?L[2-6]",
    "inhibitory": "inhibitory|^pv|^sst|^vip|^lamp5|^sncg|^reln",
    "astrocyte": "astro",
    "oligodendrocyte": "oligo|^OD |^OPC",
    "endothelial": "endo",
    "microglia": "micro|macrophage",
    "ependymal": "ependymal",
}
EMBRYO = {
    "neural": "brain|spinal",
    "crest": "crest",
    "endothelial": "endothel",
    "heart": "cardio",
    "blood": "erythroid",
    "endoderm": "gut|endoderm",
    "ectoderm": "ectoderm",
    "mesoderm": "mesoderm|tome|somitic|allantois",
}
TUNED = [
    ("xenium_breast", "ref_breast", TUMOUR),
    ("cosmx_lung_subset", "ref_breast", TUMOUR),
    ("merfish_hypothalamus", "ref_hypothalamus", BRAIN),
    ("starmap_v1_1020genes", "ref_motor_cortex", BRAIN),
]
HELD_OUT = [
    ("xenium_breast", "cosmx_lung_subset", TUMOUR),
    ("cosmx_lung_subset", "xenium_breast", TUMOUR),
    ("seqfish_embryos", "seqfish_embryos", EMBRYO),
]
"""Pairs that had no part in choosing the constants. The first embryo is named from the other two."""
CELLS_PER_SPOT = 10


def read_pair(tissue: str, reference: str, patterns: dict[str, str]) -> tuple[ad.AnnData, ad.AnnData]:
    """The first sample of the tissue and the reference, with the cells that have a lineage and ten molecules."""
    pair = []
    for name, is_tissue in ((tissue, True), (reference, False)):
        adata = read_data(name)
        if "sample" in adata.obs:
            adata = adata[(adata.obs["sample"] == adata.obs["sample"].iloc[0]) == is_tissue].copy()
        adata.var_names, adata.X = adata.var_names.str.replace(".", "-"), sparse.csr_matrix(adata.X, dtype=np.float32)
        adata.obs["cell_type"] = pd.Categorical(
            next((own for own, pattern in patterns.items() if re.search(pattern, str(label), re.IGNORECASE)), None)
            for label in adata.obs["cell_type"]
        )
        pair.append(adata[adata.obs["cell_type"].notna() & (np.ravel(adata.X.sum(axis=1)) >= 10)].copy())
    return pair[0], pair[1]


def summed_to_spots(cells: ad.AnnData) -> tuple[ad.AnnData, pd.DataFrame]:
    """Spots on a square grid, and each type's true share of their molecules."""
    positions = np.asarray(cells.obsm["spatial"], dtype=float)[:, :2]
    side = np.sqrt(np.ptp(positions, axis=0).prod() / cells.n_obs * CELLS_PER_SPOT)
    for _ in range(5):  # the tissue need not fill its box
        places, spot = np.unique((positions - positions.min(axis=0)) // side, axis=0, return_inverse=True)
        side *= np.sqrt(CELLS_PER_SPOT * len(places) / cells.n_obs)
    sums = sparse.csr_matrix((np.ones(cells.n_obs, dtype=np.float32), (spot.ravel(), np.arange(cells.n_obs))))
    spots = ad.AnnData(sums @ cells.X, var=cells.var[[]], obsm={"spatial": places * side})
    types = pd.get_dummies(cells.obs["cell_type"].astype(str)).mul(np.ravel(cells.X.sum(axis=1)), axis=0)
    shares = pd.DataFrame(sums @ types.to_numpy(float), spots.obs_names, types.columns)
    return spots, shares.div(shares.sum(axis=1), axis=0)


def by_stmn(adata: ad.AnnData, reference: ad.AnnData) -> pd.DataFrame:
    """Rows × types, as for each method."""
    return stmn.tl.deconvolve(adata, reference, "cell_type", progress=False, copy=True).obsm["stmn_composition"]


def by_least_squares(adata: ad.AnnData, reference: ad.AnnData) -> pd.DataFrame:
    """Non-negative least squares on the types' profiles."""
    genes = adata.var_names.intersection(reference.var_names)
    sums = reference[:, genes].to_df().groupby(reference.obs["cell_type"].astype(str)).sum()
    profiles = sums.div(sums.sum(axis=1), axis=0).to_numpy(float).T
    weights = np.array([optimize.nnls(profiles, row)[0] for row in adata[:, genes].X.toarray()]) + 1e-9
    return pd.DataFrame(weights / weights.sum(axis=1, keepdims=True), adata.obs_names, sums.index)


def by_tacco(adata: ad.AnnData, reference: ad.AnnData) -> pd.DataFrame:
    """TACCO with its defaults."""
    import tacco

    return tacco.tl.annotate(adata.copy(), reference.copy(), "cell_type", assume_valid_counts=True, verbose=0)


def by_flashdeconv(adata: ad.AnnData, reference: ad.AnnData) -> pd.DataFrame:
    """FlashDeconv with its defaults."""
    import flashdeconv

    flashdeconv.tl.deconvolve(adata := adata.copy(), reference, "cell_type")
    return adata.obsm["flashdeconv"]


METHODS = {"stmn": by_stmn, "least squares": by_least_squares, "TACCO": by_tacco, "FlashDeconv": by_flashdeconv}


def named_cells(cells: ad.AnnData, reference: ad.AnnData) -> pd.Series:
    """The types that stmn gives."""
    found = stmn.tl.cell_types(cells, reference=reference, reference_key="cell_type", progress=False, copy=True)
    return found.obs["stmn_cell_type"]


def f1_score(found: pd.Series, truth: pd.Series) -> float:
    """The mean over lineages. A cell with no label counts as missed."""
    table = pd.crosstab(truth.astype(str), found.reindex(truth.index).astype(object).fillna(""))
    table = table.reindex(columns=table.columns.union(table.index), fill_value=0)
    return float(np.mean([2 * table.loc[own, own] / (table.loc[own].sum() + table[own].sum()) for own in table.index]))


def judge_shares(found: pd.DataFrame, truth: pd.DataFrame) -> dict[str, float]:
    """The mean correlation over lineages, and the share of a spot's molecules that goes to a wrong one."""
    found = found.rename(columns=str).reindex_like(truth).fillna(0)
    misplaced = 1 - np.minimum(found, truth).sum(axis=1).mean()
    return {"spots: correlation": found.corrwith(truth).fillna(0).mean(), "spots: misplaced": misplaced}


def compare_methods(pair: tuple, methods: list[str]) -> list[dict[str, object]]:
    """A record for each method. A peer names a cell by its largest share."""
    cells, reference = read_pair(*pair)
    (spots, truth), records = summed_to_spots(cells), []
    for method in methods:
        with contextlib.redirect_stdout(io.StringIO()):
            shares = METHODS[method](spots, reference)
            is_stmn = method == "stmn"
            types = (
                named_cells(cells, reference) if is_stmn else METHODS[method](cells, reference).fillna(0).idxmax(axis=1)
            )
        scores = {"cells: F1": f1_score(types, cells.obs["cell_type"]), **judge_shares(shares, truth)}
        records.append({"tissue": pair[0], "reference": pair[1], "method": method, **scores})
    return records


def without_each_lineage(pair: tuple) -> list[dict[str, object]]:
    """What happens to a lineage that the reference lacks, and to the others. The first record lacks none."""
    cells, whole = read_pair(*pair)
    (spots, truth), records = summed_to_spots(cells), []
    for lacking in [None, *truth.columns]:
        reference, is_lacking = whole[whole.obs["cell_type"] != lacking], cells.obs["cell_type"] == lacking
        types = named_cells(cells, reference)
        stmn.tl.deconvolve(spots, reference, "cell_type", progress=False)
        rest = truth.drop(columns=lacking or [])
        records.append(
            {
                "tissue": pair[0],
                "lacking": lacking or "none",
                "its cells forced into a type": types[is_lacking].isin(truth.columns).mean(),
                "F1 of the others": f1_score(types, cells.obs["cell_type"][~is_lacking]),
                "spots: warned": float(len(spots.uns["stmn_composition"]["lacking"]) > 0),
                "its share with the unexplained": (1 - rest.sum(axis=1)).corr(
                    1 - spots.obs["stmn_composition_explained"]
                )
                if lacking
                else np.nan,
                "correlation of the others": judge_shares(spots.obsm["stmn_composition"], rest)["spots: correlation"],
            }
        )
    return records


def time_bins(n_bins: int, n_types: int = 30, n_genes: int = 2000, depth: int = 100) -> dict[str, object]:
    """Bins of two types each. The memory is the process's peak, with the counts."""
    rng = np.random.default_rng(0)
    profiles = rng.lognormal(size=n_genes) * np.where(rng.random((n_types, n_genes)) < 0.02, 30, 1)
    profiles /= profiles.sum(axis=1, keepdims=True)
    molecules = np.array([rng.choice(n_genes, 2**18, p=own) for own in profiles], dtype=np.int32)

    def drawn(types: np.ndarray) -> sparse.csr_matrix:
        genes = molecules[types.ravel(), rng.integers(molecules.shape[1], size=types.size)]
        rows = np.arange(0, types.size + 1, types.shape[1])
        counts = sparse.csr_matrix((np.ones(types.size, dtype=np.float32), genes, rows), (len(types), n_genes))
        counts.sum_duplicates()
        return counts

    labels, pairs = np.arange(100 * n_types) % n_types, rng.integers(n_types, size=(n_bins, 2))
    reference = ad.AnnData(drawn(labels[:, None].repeat(2000, axis=1)))
    reference.X = sparse.csr_matrix(rng.poisson(reference.X.toarray() * rng.lognormal(sigma=0.5, size=n_genes)))
    reference.obs["cell_type"] = labels.astype(str)
    parts = [drawn(own.repeat([depth * 3 // 4, depth // 4], axis=1)) for own in np.array_split(pairs, n_bins // 10_000)]
    bins = ad.AnnData(sparse.vstack(parts, format="csr"))
    del parts
    start = time.process_time()
    stmn.tl.deconvolve(bins, reference, "cell_type", n_jobs=1, progress=False)
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    is_right = bins.obsm["stmn_composition"].idxmax(axis=1) == pairs[:, 0].astype(str)
    return {"bins": n_bins, "CPU seconds": seconds, "peak GB": peak, "main type right": is_right.mean()}


def main() -> None:
    """Print the tables."""
    parser = argument_parser(__doc__)
    parser.add_argument("parts", nargs="*", default=["methods", "lacking", "scale"])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.getLogger("stmn").setLevel("ERROR")
    count = 1 if options.quick else None
    if "scale" in options.parts:  # first, for its peak of memory
        sizes = [10_000, 100_000, 1_000_000][:count]
        print_table("Bins of 100 molecules, 30 types", pd.DataFrame(map(time_bins, sizes)), digits=2)
    if "methods" in options.parts:
        methods = [name for name in options.methods if name in list(METHODS)[:2] or find_spec(name.lower())]
        for title, pairs in (("Pairs that the constants were chosen on", TUNED), ("Pairs held out", HELD_OUT)):
            table = pd.DataFrame(record for pair in pairs[:count] for record in compare_methods(pair, methods))
            print_table(title, table, digits=2)
            print_table("Their means", table.groupby("method", sort=False).mean(numeric_only=True))
    if "lacking" in options.parts:
        table = pd.DataFrame(record for pair in TUNED[:count] for record in without_each_lineage(pair))
        print_table("With one lineage taken out of the reference", table, digits=2)
        groups = np.where(table["lacking"] == "none", "none", "one")
        print_table("Their means", table.groupby(groups).mean(numeric_only=True).rename_axis("lacking"), digits=2)


if __name__ == "__main__":
    main()
