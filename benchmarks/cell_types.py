"""Spill-over, the networks inside cell types, and automatic types.

`simulation` needs only the repository. `tissues` and `types` read the public data, and judge them by a list of known
markers and programs that the package never sees.
"""

import logging
import time
import warnings
from itertools import combinations, product

import anndata as ad
import numpy as np
import pandas as pd
from scipy import stats
from sklearn.metrics import adjusted_rand_score

import stmn
from benchmarks.common import DATA, REFERENCE, argument_parser, prepare, print_table, read_data

LINEAGES = {
    "xenium_breast": {
        "Tumour": "epithelial",
        "T_Cell": "lymphocyte",
        "Stromal": "fibroblast",
        "Macrophage": "myeloid",
        "Endothelial": "endothelial",
    },
    "cosmx_lung9": {
        "tumour": "epithelial",
        "T cell": "lymphocyte",
        "fibroblast": "fibroblast",
        "macrophage": "myeloid",
        "plasma": "plasma",
    },
    "xenium_mouse_brain": {
        name: name for name in ("excitatory", "inhibitory", "astrocyte", "oligodendrocyte", "endothelial", "microglia")
    },
}
"""The types that are judged, and the lineage of each in the list of known genes."""
METHODS = "stmn", "each type fitted alone", "correlation in each type"
N_TOP_EDGES, N_CELLS = 20, 20_000
SETTINGS = {
    "a fifth": {},
    "a third, and twice as deep": {"spillover": 0.35, "depth": 400},
    "none": {"spillover": 0},
}
"""Of the simulation, by the share of the molecules that spill."""
SEEDS = range(20, 22)
TYPED = [
    *LINEAGES,
    "cosmx_lung_subset",
    "merfish_hypothalamus",
    "starmap_v1_1020genes",
    "seqfish_embryos",
    "starmap_mpfc",
    "osmfish_sscortex",
]
B_MARKERS, T_MARKERS = ["MS4A1", "CD79A", "BANK1", "CD19"], ["CD3D", "CD3E", "CD3G", "TRAC", "CD2"]
THINNING = 0.05


def edges_by_type(adata: ad.AnnData, types: list[str], method: str) -> dict[str, pd.DataFrame]:
    """The significant edges of each type, strongest first. For `stmn`, the networks must be stored."""
    if method == "stmn":
        return {name: stmn.get.edges(adata, cell_type=name) for name in types}
    found = {}
    for name in types:
        own = prepare(
            ad.AnnData(adata.X, var=adata.var[[]], obsm={"spatial": adata.obsm["spatial"]})[
                (adata.obs["cell_type"] == name).to_numpy()
            ]
        )
        if method == METHODS[1]:
            found[name] = stmn.get.edges(stmn.tl.fit(own, progress=False, store_obsp=False, copy=True))
            continue
        table = pd.DataFrame(combinations(own.var_names, 2), columns=["gene_1", "gene_2"])
        table["partial_correlation"] = r = np.corrcoef(own.to_df().T)[np.triu_indices(own.n_vars, 1)]
        q_values = stats.false_discovery_control(2 * stats.norm.sf(np.abs(np.arctanh(r)) * np.sqrt(own.n_obs - 3)))
        found[name] = table[q_values <= 0.05].sort_values("partial_correlation", key=np.abs, ascending=False)
    return found


def simulated_networks(setting: str, seed: int) -> list[dict[str, object]]:
    """Each method on cells with planted networks, and on cells with none."""
    planted, null = (
        stmn.datasets.segmented_cells(N_CELLS, modules=modules, rng=seed, **SETTINGS[setting])
        for modules in (True, False)
    )
    for adata in (planted, null):
        stmn.tl.cell_type_networks(adata, "cell_type", progress=False)
    types, truth, records = list(planted.obs["cell_type"].cat.categories), planted.uns["truth"]["edges"], []
    links = {(row.cell_type, frozenset((row.gene_1, row.gene_2))) for row in truth.itertuples()}
    inside = {
        (name, frozenset(pair))
        for (name, _), own in truth.groupby(["cell_type", "module"], observed=True)
        for pair in combinations({*own["gene_1"], *own["gene_2"]}, 2)
    }
    for method in METHODS:
        tables = edges_by_type(planted, types, method)
        found = {
            (name, frozenset(pair)) for name, own in tables.items() for pair in own[["gene_1", "gene_2"]].to_numpy()
        }
        n_false = sum(map(len, edges_by_type(null, types, method).values()))
        scores = {
            "outside the modules": len(found - inside) / max(len(found), 1),
            "power": len(found & links) / len(links),
        }
        records.append({"spill-over": setting, "method": method, **scores, "edges with no network": float(n_false)})
    return records


def simulated_spillover(seed: int) -> dict[str, float]:
    """The share of molecules that is called foreign."""
    clean = stmn.datasets.segmented_cells(N_CELLS, spillover=0, rng=seed)
    parts = np.random.default_rng(seed).integers(3, size=clean.n_obs).astype(str)
    clean.obs["split"] = np.where(clean.obs["cell_type"] == "type_1", parts, clean.obs["cell_type"])
    shares = [
        stmn.tl.spillover(clean, key, progress=False, copy=True).obs["stmn_spillover"].mean()
        for key in ("cell_type", "split")
    ]
    adata = stmn.datasets.segmented_cells(N_CELLS, rng=seed)
    stmn.tl.spillover(adata, "cell_type", progress=False)
    return {
        "foreign where none is": shares[0],
        "the same, one type split in three": shares[1],
        "true foreign share": adata.layers["foreign"].sum() / adata.X.sum(),
        "estimated": 1 - adata.layers["stmn_own"].sum() / adata.X.sum(),
    }


def read_cells(name: str) -> ad.AnnData:
    """The counts of the cells that have a type and ten molecules."""
    adata = read_data(name)
    if (path := DATA / "cell_types" / f"{name}.csv.gz").exists():
        adata.obs["cell_type"] = pd.read_csv(path, dtype=str).set_index("cell")["cell_type"].astype("category")
    adata = adata[:, ~adata.var["control"]] if "control" in adata.var else adata
    adata = adata[adata.obs["cell_type"].notna() & (np.ravel(adata.X.sum(axis=1)) >= 10)].copy()
    adata.X = adata.X.astype(np.float32)
    return adata


def judge_tissue(name: str) -> tuple[list[dict[str, object]], dict[str, object]]:
    """A record for each method's edges, and one for the molecules."""
    known = pd.read_csv(REFERENCE / "known_genes.csv", index_col="gene")
    lineage, program = (known.loc[known["kind"] == kind, "name"] for kind in ("lineage", "program"))
    adata, types = read_cells(name), LINEAGES[name]

    def is_foreign(genes: pd.Series, cell_type: str) -> np.ndarray:
        return genes.astype(str).map(lineage).fillna(types[cell_type]).to_numpy() != types[cell_type]

    stmn.tl.cell_type_networks(adata, "cell_type", progress=False)
    records = []
    for method in METHODS:
        counts = np.zeros(3, dtype=int)
        for cell_type, table in edges_by_type(adata, list(types), method).items():
            first, second = (
                table.loc[table["partial_correlation"] > 0, end].astype(str) for end in ("gene_1", "gene_2")
            )
            foreign = is_foreign(first, cell_type) | is_foreign(second, cell_type)
            in_program = (first.map(program) == second.map(program)) & ~foreign
            counts += len(foreign[:N_TOP_EDGES]), foreign[:N_TOP_EDGES].sum(), in_program.sum()
        columns = dict(zip(("top edges", "with a foreign marker", "edges in known programs"), counts, strict=True))
        records.append({"method": method, "tissue": name, **columns})

    molecules, genes = np.zeros((2, 2)), adata.var_names.to_series()
    for cell_type, own in types.items():
        cells = (adata.obs["cell_type"] == cell_type).to_numpy()
        for row, chosen in enumerate([is_foreign(genes, cell_type), (genes.map(lineage) == own).to_numpy()]):
            molecules[row] += [matrix[cells][:, chosen].sum() for matrix in (adata.layers["stmn_own"], adata.X)]
    removed = 1 - molecules[:, 0] / molecules[:, 1]

    kept = np.ravel(adata.layers["stmn_own"].sum(axis=0)) / np.maximum(np.ravel(adata.X.sum(axis=0)), 1)
    return records, {
        "tissue": name,
        "foreign markers removed": removed[0],
        "own markers removed": removed[1],
        "least that is kept of a gene": kept.min(),
    }


def types_of(adata: ad.AnnData) -> pd.Series:
    """The automatic types, with a label of its own for the cells that have none."""
    return stmn.tl.cell_types(adata, progress=False, copy=True).obs["stmn_cell_type"].astype(object).fillna("")


def automatic_types(name: str, n_drops: int) -> dict[str, object]:
    """The agreement with the given types, and with those found after changes that should not matter."""
    adata, rng = read_cells(name), np.random.default_rng(0)
    start = time.process_time()
    found, seconds = types_of(adata), time.process_time() - start
    flipped = adata[rng.permutation(adata.n_obs)].copy()
    flipped.obsm["spatial"] = -flipped.obsm["spatial"]
    fewer = (adata[rng.random(adata.n_obs) > 0.01].copy() for _ in range(n_drops))
    same, *near = (adjusted_rand_score(found[own.obs_names], types_of(own)) for own in (flipped, *fewer))
    return {
        "tissue": name,
        "given types": adata.obs["cell_type"].nunique(),
        "found": found[found != ""].nunique(),
        "no label": (found == "").mean(),
        "ARI": adjusted_rand_score(adata.obs["cell_type"].cat.codes, found),
        "flipped and shuffled": same,
        "1% dropped, mean": np.mean(near),
        "worst": min(near),
        "CPU seconds": seconds,
    }


def close_lineages() -> dict[str, float]:
    """A cell is plainly a T cell if it has two molecules of their markers, and none of those of B cells."""
    scores = {}
    for name in ("xenium_breast", "cosmx_lung_subset"):
        counts = (adata := read_cells(name)).to_df()
        b, t = (counts.filter(own).sum(axis=1) for own in (B_MARKERS, T_MARKERS))
        found = types_of(adata)
        is_b = found == counts["MS4A1"].groupby(found).mean().idxmax()
        scores[f"T cells in the B-cell type, {name}"] = ((t >= 2) & (b == 0))[is_b].mean()
    found, is_t = types_of(adata := read_cells("cosmx_lung9")), adata.obs["cell_type"] == "T cell"
    scores["T cells in the type that holds most of them, cosmx_lung9"] = is_t[found == found[is_t].mode()[0]].mean()
    adata = read_cells("xenium_breast")
    counts = np.random.default_rng(0).binomial(adata.X.toarray().astype(int), THINNING)
    found, totals = types_of(ad.AnnData(counts.astype(np.float32), var=adata.var)), counts.sum(axis=1)
    scores["cells of one or two counts that get a type, in a thinned breast"] = np.mean(
        found[np.isin(totals, [1, 2])] != ""
    )
    return scores


def main() -> None:
    """Print the tables."""
    parser = argument_parser(__doc__)
    parser.add_argument("parts", nargs="*", default=["simulation", "tissues", "types"])
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.getLogger("stmn").setLevel("ERROR")
    if "simulation" in options.parts:
        seeds, settings = (list(values)[: 1 if options.quick else None] for values in (SEEDS, SETTINGS))
        runs = pd.DataFrame(row for own in product(settings, seeds) for row in simulated_networks(*own))
        print_table("Simulated networks", runs.groupby(["spill-over", "method"], sort=False).mean())
        print_table("In all settings", runs.groupby("method", sort=False).mean(numeric_only=True))
        print_table("Simulated spill-over", pd.DataFrame(map(simulated_spillover, seeds)).mean().to_frame().T)
    if "tissues" in options.parts:
        edges, others = zip(*map(judge_tissue, list(LINEAGES)[: 1 if options.quick else None]), strict=True)
        print_table("Edges in real tissues", pd.DataFrame(record for own in edges for record in own))
        print_table("Molecules in real tissues", pd.DataFrame(others))
    if "types" in options.parts:
        names, n_drops = (TYPED[:1], 1) if options.quick else (TYPED, 3)
        print_table("Automatic types", pd.DataFrame(automatic_types(name, n_drops) for name in names), digits=2)
        print_table(
            "Close lineages and shallow cells", pd.Series(close_lineages()).rename_axis("measure").to_frame("share")
        )


if __name__ == "__main__":
    main()
