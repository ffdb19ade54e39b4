"""Edges on counts: false edges, planted modules, comparisons at unequal depth, latent correlations and replication.

Each tissue is fitted as raw counts, and again after Scanpy's `normalize_total` and `log1p`.
"""

import warnings
from itertools import pairwise

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import stats

import stmn
from benchmarks.common import argument_parser, print_table, read_data
from benchmarks.count_tissues import dealt_out, judge, logged, redrawn, simulate_counts, thinned, totals
from stmn._stats.correlations import pair_values, partial_correlations
from stmn._stats.significance import q_values, two_sided_p

INDEPENDENT = {
    "4,000 × 60, 10 counts": ((4000, 60, 10), {}),
    "30,000 × 60, 100 counts": ((30000, 60, 100), {}),
    "20,000 × 300, 20 counts": ((20000, 300, 20), {}),
    "overdispersed": ((20000, 60, 100), {"dispersion": 0.5}),
    "30% dropout": ((20000, 60, 100), {"dropout": 0.3}),
    "depth varies in space": ((20000, 60, 100), {"spatial_depth": 0.7}),
}
DEALT = ("osmfish_sscortex", "cosmx_lung9", "xenium_mouse_brain")
REDRAWN = ("xenium_breast", "xenium_mouse_brain", "cosmx_lung9", "osmfish_sscortex", "visium_liver", "dlpfc_151510")
PLANTED = ((3000, 60, 200), (30000, 60, 200), (30000, 100, 30), (5000, 300, 500), (30000, 300, 100))
THINNED = ("xenium_mouse_brain", "cosmx_lung9", "osmfish_sscortex", "seqfish_embryos", "starmap_mpfc", "dlpfc_151510")
REPLICATED = {
    "starmap_cortex": "sample",
    "starmap_mpfc": "sample",
    "merfish_hypothalamus": "sample",
    "seqfish_embryos": "sample",
    "cosmx_lung9": "fov",
}
_N_STRONGEST = 30


def fitted(adata: ad.AnnData, **options: object) -> ad.AnnData:
    """A fitted copy."""
    return stmn.tl.fit(adata, progress=False, copy=True, **options)


def plain_edges(values: np.ndarray, genes: pd.Index) -> pd.DataFrame:
    """Partial correlations by Fisher's test, at a false discovery rate of 5%."""
    partial = pair_values(partial_correlations(np.cov(values.T) + 1e-9 * np.eye(len(genes))))
    statistics = np.arctanh(np.clip(partial, -0.999, 0.999)) * np.sqrt(len(values) - len(genes) - 1)
    is_edge = q_values(two_sided_p(statistics)) <= 0.05
    first, second = (index[is_edge] for index in np.triu_indices(len(genes), 1))
    return pd.DataFrame({"gene_1": genes[first], "gene_2": genes[second]})


def edges_by_method(counts: ad.AnnData) -> dict[str, pd.DataFrame]:
    """Each method's edges among all genes."""
    normalized = logged(counts)
    residuals = sc.experimental.pp.normalize_pearson_residuals(counts, inplace=False)["X"]
    return {
        "stmn, counts": stmn.get.edges(fitted(counts, mask_var=None)),
        "stmn, log-normalised": stmn.get.edges(fitted(normalized, mask_var=None)),
        "stmn, as_is": stmn.get.edges(fitted(normalized, mask_var=None, values="as_is")),
        "partial correlation": plain_edges(normalized.to_df().to_numpy(dtype=float), counts.var_names),
        "Pearson residuals": plain_edges(np.asarray(residuals, dtype=float), counts.var_names),
    }


def most_abundant(adata: ad.AnnData, count: int = 300) -> ad.AnnData:
    """These many genes."""
    return adata[:, np.argsort(-np.asarray(adata.X.sum(axis=0)).ravel())[:count]]


def independent_genes(seed: int, quick: bool) -> None:
    """The number of edges where there is none."""
    tissues = {
        name: simulate_counts(*shape, linked=False, seed=seed, **options)
        for name, (shape, options) in list(INDEPENDENT.items())[: 1 if quick else None]
    }
    tissues |= {
        f"{name}, dealt out": dealt_out(most_abundant(read_data(name)), seed) for name in DEALT[: 1 if quick else None]
    }
    rows = {name: {m: len(edges) for m, edges in edges_by_method(tissue).items()} for name, tissue in tissues.items()}
    print_table("False edges among independent genes", pd.DataFrame(rows).T.rename_axis("tissue"))


def little_evidence(seed: int, quick: bool) -> None:
    """Edges and modules among independent genes, in few cells or at a few counts."""

    def most(tissues: list[ad.AnnData]) -> dict[str, int]:
        results = [fitted(tissue, mask_var=None) for tissue in tissues]
        for result in results:
            stmn.tl.gene_modules(result)
        modules = max(result.var["stmn_module"].nunique() for result in results)
        return {"runs": len(results), "edges": max(len(stmn.get.edges(r)) for r in results), "modules": modules}

    lung, rows, seeds = read_data("cosmx_lung_subset"), {}, range(seed, seed + (1 if quick else 10))
    for n_cells in (50, 200, 500):
        rows[f"{n_cells} CosMx cells × 960, dealt out"] = most([dealt_out(lung[:n_cells], s) for s in seeds[:3]])
    for depth in (1, 3, 10):
        tissues = [simulate_counts(4000, 100, depth, linked=False, seed=s) for s in seeds]
        rows[f"4,000 × 100, {depth} counts"] = most(tissues)
    print_table("The most in any run, with little evidence", pd.DataFrame(rows).T.rename_axis("tissue"))


def anatomy_alone(seed: int, quick: bool) -> None:
    """Edges in real tissues, and once each count is drawn again from a neighbour."""
    rows = {}
    for name in REDRAWN[: 1 if quick else None]:
        tissue = read_data(name)
        tissue = tissue[totals(tissue) >= 10]
        rows[name] = {
            f"{kind}{label}": len(stmn.get.edges(fitted(own, spatial_mean=is_on)))
            for kind, own in {"real": tissue, "redrawn": redrawn(tissue, seed)}.items()
            for label, is_on in {"": True, ", no spatial mean": False}.items()
        }
    print_table("Edges, and edges from the anatomy alone", pd.DataFrame(rows).T.rename_axis("tissue"))


def planted_modules(seed: int, quick: bool) -> None:
    """The share of wrong edges, and the power."""
    rows = {}
    for shape in PLANTED[: 1 if quick else None]:
        tissue = simulate_counts(*shape, seed=seed)
        found, links = edges_by_method(tissue), tissue.uns["links"]
        row = {method: np.array(judge(edges, links))[[0, 2]] for method, edges in found.items()}
        row["stmn, direct"] = np.array(judge(found["stmn, counts"].query("direct"), links))[1:]
        rows["{:,} × {}, {} counts".format(*shape)] = row
    table = pd.DataFrame(rows).T
    table.loc["mean"] = [np.mean(list(table[method]), axis=0) for method in table]
    title = "Share of edges between modules (for direct edges: not planted), and power"
    print_table(title, table.map(lambda pair: "{:.2f}, {:.2f}".format(*pair)).rename_axis("tissue"))


def shallow_cells(seed: int, _quick: bool) -> None:
    """Power when most cells have almost no counts, against that of the other cells alone."""
    tissue = simulate_counts(8000, 60, 200, seed=seed)
    is_shallow = np.random.default_rng(seed).random(tissue.n_obs) < 0.6
    tissues = {"deep cells alone": tissue[~is_shallow], "all": thinned(tissue, 0.02, is_shallow, seed)}
    rows = {name: judge(stmn.get.edges(fitted(own)), tissue.uns["links"]) for name, own in tissues.items()}
    table = pd.DataFrame(rows, index=["between modules", "not planted", "power"]).T
    print_table("60% of the cells keep 2% of their molecules", table.rename_axis("cells"), digits=2)


def unequal_depth(seed: int, quick: bool) -> None:
    """Differences between the halves of a tissue when one keeps a quarter of its molecules."""
    rows = {}
    tissues = {"simulated": simulate_counts(20000, 60, 200, seed=seed)}
    tissues |= {name: read_data(name) for name in ([] if quick else ["xenium_mouse_brain", "cosmx_lung9"])}
    for name, tissue in tissues.items():
        rng = np.random.default_rng(seed)
        is_thinned = rng.random(tissue.n_obs) < 0.5
        tissue.obs["half"] = np.where(is_thinned, "thinned", "whole")
        rows[name] = _count_differences(thinned(tissue, 0.25, is_thinned, seed))
        if name == "simulated":  # shuffling the most abundant hub in one half removes its nine edges there
            values = tissue.to_df().to_numpy(copy=True)
            by_depth = np.flatnonzero(is_thinned)[np.argsort(values[is_thinned].sum(axis=1))]
            hub = 10 * np.argmax(values[:, ::10].sum(axis=0))
            values[by_depth, hub] = values[np.roll(by_depth, 1), hub]
            tissue.X = values
            changed = thinned(tissue, 0.25, is_thinned, seed)
            rows["simulated, one hub cut off"] = _count_differences(changed)
    print_table("Differences between halves of unequal depth", pd.DataFrame(rows).T.rename_axis("tissue"))


def _count_differences(counts: ad.AnnData) -> dict[str, int]:
    normalized = logged(counts)
    inputs = {"counts": (counts, "auto"), "log-normalised": (normalized, "auto"), "as_is": (normalized, "as_is")}
    return {
        name: len(stmn.get.network_difference(stmn.tl.compare_networks(data, "half", values=values, copy=True)))
        for name, (data, values) in inputs.items()
    }


def latent_correlations(seed: int, quick: bool) -> None:
    """The strongest correlations at a quarter of the molecules, over those at all of them."""
    rows = {}
    for name in THINNED[: 1 if quick else None]:
        tissue = read_data(name)
        options = {"library_key": "sample" if "sample" in tissue.obs else None}
        whole = fitted(tissue, **options)
        genes = stmn.get.gene_correlation(whole).index
        shallow = fitted(thinned(tissue, 0.25, np.ones(tissue.n_obs, dtype=bool), seed), mask_var=genes, **options)
        genes = stmn.get.gene_correlation(shallow).index
        (before, after), (latent_before, latent_after) = (
            [
                pair_values(stmn.get.gene_correlation(a, latent=latent).loc[genes, genes].to_numpy())
                for a in (whole, shallow)
            ]
            for latent in (False, True)
        )
        top = np.argsort(-before)[:_N_STRONGEST]
        rows[name] = {
            "correlation": np.median(after[top] / before[top]),
            "latent correlation": np.median(latent_after[top] / latent_before[top]),
        }
    print_table("A quarter of the molecules, over all", pd.DataFrame(rows).T.rename_axis("tissue"), digits=2)


def replication(_seed: int, quick: bool) -> None:
    """Of a sample's surest positive edges, the share that the next sample confirms."""
    rows = {}
    for name, key in list(REPLICATED.items())[: 1 if quick else None]:
        tissue = read_data(name)
        tissue = logged(tissue[np.asarray(tissue.X.sum(axis=1)).ravel() > 0])
        stmn.pp.spatially_variable_genes(tissue, library_key=key)
        samples = [tissue[cells].copy() for cells in tissue.obs.groupby(key, observed=True).indices.values()]
        rows[name] = {}
        for values in ("auto", "as_is"):
            tables = [stmn.get.edges(fitted(sample, values=values), fdr=1) for sample in samples]
            tables = [table.set_index(["gene_1", "gene_2"]) for table in tables]
            rows[name][values] = np.mean([_confirmed(*pair) for pair in pairwise([*tables, tables[0]])])
    table = pd.DataFrame(rows).T
    table.loc["mean"] = table.mean()
    print_table(f"Share of the {_N_STRONGEST} surest positive edges confirmed", table.rename_axis("data"), digits=2)


def _confirmed(first: pd.DataFrame, second: pd.DataFrame) -> float:
    positive = first[first["debiased_partial_correlation"] > 0]
    again = second.reindex(positive.nsmallest(_N_STRONGEST, "p_value").index)
    one_sided = stats.norm.sf(stats.norm.isf(again["p_value"] / 2) * np.sign(again["debiased_partial_correlation"]))
    return float(np.mean(one_sided < 0.05))


def real_tissues(_seed: int, _quick: bool) -> None:
    """How long the lists are, the strongest edges, and the edges of control probes."""
    rows = {}
    for name in ("xenium_mouse_brain", "cosmx_lung9"):
        tissue = read_data(name)
        edges = stmn.get.edges(result := fitted(tissue, mask_var=None))
        controls = tissue.var_names[tissue.var.get("control", np.zeros(tissue.n_vars, dtype=bool))]
        rows[name] = {
            "edges": len(edges),
            "direct": int(edges["direct"].sum()),
            "direct, `min_size=0.05`": len(stmn.get.edges(result, direct=True, min_size=0.05)),
            "with a control probe": int(edges[["gene_1", "gene_2"]].isin(list(controls)).any(axis=1).sum()),
            "strongest": ", ".join(edges["gene_1"][:5] + "–" + edges["gene_2"][:5]),
        }
    print_table("Real tissues, with all genes", pd.DataFrame(rows).T.rename_axis("tissue"))


PARTS = (
    independent_genes,
    little_evidence,
    anatomy_alone,
    planted_modules,
    shallow_cells,
    unequal_depth,
    latent_correlations,
    replication,
    real_tissues,
)


def main() -> None:
    """Print the chosen tables."""
    parser = argument_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=[part.__name__ for part in PARTS])
    parser.add_argument("--seed", type=int, default=12, help="the defaults were chosen on seeds 0 to 5 and 11")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in PARTS:
        if arguments.only is None or part.__name__ in arguments.only:
            part(arguments.seed, arguments.quick)


if __name__ == "__main__":
    main()
