"""How many of the top pairs of `tl.coexpression` are in STRING, and how its q-values do on counts of known truth."""

import logging
import warnings

import anndata as ad
import numpy as np
import pandas as pd
from scipy import ndimage, sparse

import stmn
from benchmarks.common import DATA, argument_parser, prepare, print_checks, print_table, read_data

TISSUES = ("st_fetal_heart", "st_her2_breast", "visium_liver", "cosmx_lung9")
OTHER_TISSUES = (
    "cosmx_lung_subset",
    "dlpfc_151510",
    "seqfish_embryos",
    "starmap_v1_1020genes",
    "xenium_mouse_brain",
    "st_olfactory_bulb",
    "st_olfactory_bulb_layers",
)
_LEFT_OUT = r"RP[LS]\d|RPLP|RPSA|MRP[LS]\d|MT-|NEGPRB"  # ribosomal and mitochondrial genes, and control probes
SIMULATIONS = {
    "2,500 spots, 2,000 genes, 3,000 counts": {},
    "the same, overdispersed": {"dispersion": 1.0},
    "2,500 spots, 500 genes, 20,000 counts": {"n_genes": 500, "depth": 20_000},
    "10,000 cells, 300 genes, 100 counts": {"side": 100, "n_genes": 300, "depth": 100},
    "10,000 cells, 40 genes, 500 counts": {"side": 100, "n_genes": 40, "depth": 500},
}
MODULE_SIZE = 10


def string_links() -> pd.MultiIndex:
    """Pairs of upper-case symbols, in both orders."""
    links = pd.read_csv(DATA / "string_links.csv.gz").to_numpy()
    return pd.MultiIndex.from_arrays(np.vstack([links, links[:, ::-1]]).T)


def string_share(first: pd.Index, second: pd.Index, links: pd.MultiIndex) -> float:
    """The share of these pairs that are in STRING."""
    return pd.MultiIndex.from_arrays([first.str.upper(), second.str.upper()]).isin(links).mean()


def common_genes(adata: ad.AnnData, count: int = 3000) -> pd.Index:
    """The most often detected genes, without those whose links in STRING are trivial."""
    detections = pd.Series(np.asarray((adata.X > 0).sum(axis=0)).ravel(), adata.var_names)
    return detections[~adata.var_names.str.upper().str.match(_LEFT_OUT)].nlargest(count).index


def sample_key(adata: ad.AnnData) -> str | None:
    """The column of the samples, if there are several."""
    return "sample" if "sample" in adata.obs else None


def pearson_pairs(adata: ad.AnnData, genes: pd.Index, count: int) -> tuple[pd.Index, pd.Index]:
    """The top pairs by the correlation of log-normalised values, centred in each sample."""
    values = adata[:, genes].to_df()
    values -= values.groupby(adata.obs.get("sample", np.zeros(adata.n_obs)), observed=True).transform("mean")
    correlations = np.triu(np.corrcoef(values.to_numpy(), rowvar=False, dtype=np.float32), 1)
    first, second = np.divmod(np.argpartition(-correlations.ravel(), count)[:count], len(genes))
    return genes[first], genes[second]


def measure_tissue(name: str, links: pd.MultiIndex) -> dict[str, object]:
    """The shares among the common genes: by Pearson, by a run on those genes, and by a run on all genes."""
    adata = prepare(read_data(name))
    genes, count = common_genes(adata), 1000 if adata.n_vars > 2000 else 300
    with warnings.catch_warnings(action="ignore"):  # some files have copies of cells
        stmn.tl.fit(adata, library_key=sample_key(adata), progress=False)
    row = {"tissue": name, "Pearson": string_share(*pearson_pairs(adata, genes, count), links)}
    for column, mask_var in {"stmn": genes, "stmn, run on all genes": None}.items():
        stmn.tl.coexpression(adata, mask_var=mask_var, progress=False)
        pairs = stmn.get.coexpression(adata, n_pairs=None)
        top = pairs[pairs["gene_1"].isin(genes) & pairs["gene_2"].isin(genes)].head(count)
        row[column] = string_share(top["gene_1"], top["gene_2"], links)
        row.setdefault("factors", adata.uns["stmn_coexpression"]["n_factors"])
    strong = pairs.loc[pairs["correlation"] > 0.5, "q_value"]
    return row | {
        "ratio": row["stmn"] / row["Pearson"],
        "pairs above 0.5 with q ≤ 0.05": f"{(strong <= 0.05).sum()} of {len(strong)}",
    }


def draw_counts(
    rng: np.random.Generator,
    *,
    side: int = 50,
    n_genes: int = 2000,
    depth: float = 3000,
    dispersion: float = 0.0,
    linked: float = 0.0,
) -> ad.AnnData:
    """Poisson-lognormal counts on a grid. Every gene has a smooth pattern of its own, and so does depth.

    The first `linked` share of the genes are in modules of ten, which share half of their cell-to-cell variation.
    """

    def fields(count: int) -> np.ndarray:
        noise = rng.standard_normal((side, side, count), dtype=np.float32)
        smooth = ndimage.gaussian_filter(noise, (side / 16, side / 16, 0), mode="wrap").reshape(-1, count)
        return smooth / smooth.std(axis=0)

    n_cells, n_linked = side**2, int(linked * n_genes)
    noise = rng.normal(size=(n_cells, n_genes))
    shared = np.repeat(rng.normal(size=(n_cells, n_linked // MODULE_SIZE)), MODULE_SIZE, axis=1)
    noise[:, :n_linked] = (noise[:, :n_linked] + shared) / np.sqrt(2)
    log_rates = 1.2 * rng.normal(size=n_genes) + rng.uniform(0, 0.8, n_genes) * fields(n_genes) + 0.6 * noise
    rates = np.exp(log_rates + 0.4 * fields(1) + 0.4 * rng.normal(size=(n_cells, 1)))
    if dispersion:
        rates *= rng.gamma(1 / dispersion, dispersion, rates.shape)
    counts = sparse.csr_matrix(rng.poisson(rates * depth / rates.sum(axis=1).mean()).astype(np.float32))
    return ad.AnnData(counts, obsm={"spatial": np.indices((side, side)).reshape(2, -1).T.astype(float)})


def significant_pairs(adata: ad.AnnData) -> np.ndarray:
    """Pairs × 2: the numbers of the genes, at a q-value of 0.05."""
    stmn.tl.fit(adata, progress=False)
    stmn.tl.coexpression(adata, progress=False)
    return stmn.get.coexpression(adata, n_pairs=None).query("q_value <= 0.05")[["gene_1", "gene_2"]].to_numpy(int)


def measure_simulation(name: str, seed: int) -> dict[str, object]:
    """Pairs that are called among independent genes; and with half of the genes in modules, the FDR and the power."""
    rng = np.random.default_rng(seed)
    independent, planted = (draw_counts(rng, linked=linked, **SIMULATIONS[name]) for linked in (0, 0.5))
    modules = significant_pairs(planted) // MODULE_SIZE
    n_modules = planted.n_vars // 2 // MODULE_SIZE
    is_true = (modules[:, 0] == modules[:, 1]) & (modules[:, 0] < n_modules)
    return {
        "counts": name,
        "pairs among independent genes": len(significant_pairs(independent)),
        "false share": np.sum(~is_true) / max(len(is_true), 1),
        "power": is_true.sum() / (n_modules * MODULE_SIZE * (MODULE_SIZE - 1) / 2),
    }


def main() -> None:
    """Print the tables."""
    is_quick = argument_parser(__doc__).parse_args().quick
    logging.getLogger("stmn").setLevel("ERROR")
    links = string_links()
    for tissues in [TISSUES[2:]] if is_quick else [TISSUES, OTHER_TISSUES]:
        table = pd.DataFrame(measure_tissue(name, links) for name in tissues).set_index("tissue")
        mean = np.exp(np.log(table["ratio"]).mean())
        print_table(f"Share of the top pairs in STRING: geometric mean of the ratios {mean:.2f}", table)
        if tissues == TISSUES:
            print_checks("Targets", {"mean ratio of 1.5": mean >= 1.5, "no tissue below 1": table["ratio"].min() >= 1})
    n_runs = 1 if is_quick else 2
    runs = pd.DataFrame(measure_simulation(name, seed) for name in SIMULATIONS for seed in range(n_runs))
    print_table(f"Pairs with a q-value up to 0.05, {n_runs} runs", runs.groupby("counts", sort=False).mean())


if __name__ == "__main__":
    main()
