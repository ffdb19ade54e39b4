"""Gradients at real borders, at borders that were moved, and planted in simulated cells, beside plain correlation.

`simulation` and `scale` need only the repository, and `tissues` reads the public data.
"""

import logging
import time
import tracemalloc
import warnings
from collections.abc import Iterator
from unittest import mock

import anndata as ad
import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial import KDTree

import stmn
from benchmarks.common import argument_parser, prepare, print_table, read_data
from stmn.datasets import _segmented_cells

STRUCTURES = {
    "st_mouse_liver": None,
    "st_her2_breast": ("domain", "cancer"),
    "dlpfc_151510": ("domain", "WM"),
    "visium_liver": ("domain", "TNE4"),
    "starmap_mpfc": ("domain", "L5"),
    "starmap_v1_1020genes": ("domain", "L2/3"),
    "st_olfactory_bulb_layers": ("domain", "^GL"),
    "xenium_breast": ("cell_type", "Tumour"),
    "merfish_hypothalamus": ("domain", "BST"),
    "osmfish_sscortex": ("domain", "(?i)white"),
    "st_fetal_heart": ("domain", "(?i)atri"),
}
"""The column and the pattern of each tissue's structure. The last four played no part in choosing the constants."""
ZONATION = dict.fromkeys(["Cyp2e1", "Oat", "Cyp1a2"], "fall") | dict.fromkeys(["Cyp2f2", "Sds", "Hal", "Pck1"], "rise")
ALONG, N_GENES, N_MOVES = ("structure", "inside"), 2000, 6
CURVES = {
    "rise": lambda microns: (1 + np.tanh(microns / 40)) / 2,
    "fall": lambda microns: np.clip(0.5 - microns / 150, 0, 1),
    "peak": lambda microns: np.exp(-((microns / 40) ** 2)),
}
"""Of the log2 rate. The fall is a ramp, which is not among the shapes that are fitted."""
LAYOUTS = {"eight nests": (8, 0.1), "one large nest": (1, 0.3)}
"""How many discs are inside, and their radius as a share of the tissue's side."""
N_CELLS, SEEDS = 20_000, range(30, 34)


def with_structure(name: str) -> ad.AnnData:
    """The most detected genes, with `obs["structure"]`. Central veins are each section's 7% of spots with most Glul."""
    adata = read_data(name)
    adata.obs["sample"] = adata.obs.get("sample", "all")
    if (structure := STRUCTURES[name]) is None:
        shares = adata[:, "Glul"].to_df()["Glul"] / np.ravel(adata.X.sum(axis=1))
        is_inside = shares.groupby(adata.obs["sample"], observed=True).rank(pct=True) > 0.93
    else:
        adata = adata[adata.obs[structure[0]].notna()].copy()
        is_inside = adata.obs[structure[0]].astype(str).str.contains(structure[1])
    adata.obs["structure"] = pd.Categorical(np.where(is_inside, "inside", "outside"))
    return adata[:, np.sort(np.argsort(-np.ravel((adata.X > 0).sum(axis=0)), kind="stable")[:N_GENES])].copy()


def moved(adata: ad.AnnData, seed: int) -> ad.AnnData:
    """A copy whose structure is shifted by a quarter to three quarters of each section, and wraps round."""
    rng, adata, labels = np.random.default_rng(seed), adata.copy(), adata.obs["structure"].to_numpy().copy()
    for cells in adata.obs.groupby("sample", observed=True).indices.values():
        positions = np.asarray(adata.obsm["spatial"], dtype=float)[cells]
        positions, size = positions - positions.min(axis=0), np.ptp(positions, axis=0)
        labels[cells] = labels[
            cells[KDTree(positions).query((positions + size * rng.uniform(0.25, 0.75, 2)) % size)[1]]
        ]
    adata.obs["structure"] = pd.Categorical(labels)
    return adata


def correlated(adata: ad.AnnData) -> pd.Series:
    """Each gene's p-value for Pearson's correlation with the stored distance, about each sample's mean."""
    adata = prepare(adata[adata.obs["stmn_distance"].notna()])
    table = adata.to_df().assign(stmn_distance=adata.obs["stmn_distance"])
    table -= table.groupby(adata.obs["sample"], observed=True).transform("mean")
    distances = table.pop("stmn_distance").to_numpy()
    r = distances @ table.to_numpy() / np.linalg.norm(distances) / np.maximum(np.linalg.norm(table, axis=0), 1e-9)
    return pd.Series(2 * stats.norm.sf(np.abs(r) * np.sqrt(len(table))), table.columns)


def n_found(adata: ad.AnnData) -> tuple[int, int]:
    """By stmn, which is run, and by plain correlation."""
    stmn.tl.gradients(adata, ALONG, library_key="sample", progress=False)
    return len(stmn.get.gradients(adata)), int(np.sum(stats.false_discovery_control(correlated(adata)) <= 0.05))


def judge_tissue(name: str, n_moves: int) -> dict[str, object]:
    """At the real border, and at moved ones. Then the real one again, flipped and with 1% of the cells dropped."""
    adata = with_structure(name)
    real, nulls = n_found(adata), np.array([n_found(moved(adata, seed)) for seed in range(n_moves)])
    found, other = stmn.get.gradients(adata), adata[np.random.default_rng(0).random(adata.n_obs) > 0.01].copy()
    other.obsm["spatial"] = other.obsm["spatial"] * [-1, 1]
    stmn.tl.gradients(other, ALONG, library_key="sample", progress=False)
    if STRUCTURES[name] is None:
        zonation = found.set_index("gene").reindex(ZONATION)[["shape", "effect", "q_value"]]
        print_table("Zonation", zonation.assign(expected=ZONATION))
    return {
        "tissue": name,
        "samples": adata.obs["sample"].nunique(),
        "genes": adata.n_vars,
        "found": real[0],
        "found again": found["gene"].isin(stmn.get.gradients(other)["gene"]).mean(),
        "moved: mean": nulls[:, 0].mean(),
        "moved: most": nulls[:, 0].max(),
        "correlation: found": real[1],
        "correlation, moved: mean": nulls[:, 1].mean(),
    }


def planted(layout: str, seed: int, n_cells: int = N_CELLS) -> tuple[ad.AnnData, pd.DataFrame]:
    """Three markers and three shared genes of each type change twofold, before any molecule spills."""
    rng, (n_nests, radius), side = np.random.default_rng(seed), LAYOUTS[layout], 12 * np.sqrt(n_cells / 0.8)
    centers = rng.uniform(radius, 1 - radius, (n_nests, 2))
    shared = 100 + rng.permutation(100)[:15].reshape(5, 3)
    genes = np.hstack([20 * np.arange(5)[:, None] + [10, 11, 12], shared])
    truth = pd.DataFrame({"type": np.repeat(range(5), 6), "column": genes.ravel(), "planted": list(CURVES) * 10})
    draw_rates = _segmented_cells._rates

    def microns(positions: np.ndarray) -> np.ndarray:
        return side * (KDTree(centers).query(positions)[0] - radius)

    def rates(positions: np.ndarray, types: np.ndarray, *others: object) -> Iterator[tuple[slice, np.ndarray]]:
        for cells, values in draw_rates(positions, types, *others):
            distances = microns(positions[cells])
            for cell_type, column, shape in truth.to_numpy():
                values[:, column] *= 2 ** ((CURVES[shape](distances) - 0.5) * (types[cells] == cell_type))
            yield cells, values

    with mock.patch.object(_segmented_cells, "_rates", rates):
        adata = stmn.datasets.segmented_cells(n_cells, rng=seed)
    adata.obs["structure"] = np.where(microns(adata.obsm["spatial"] / side) < 0, "inside", "outside")
    names = {
        "cell_type": adata.obs["cell_type"].cat.categories[truth["type"]],
        "gene": adata.var_names[truth["column"]],
    }
    return adata, truth.assign(**names)[["cell_type", "gene", "planted"]]


def judge_simulation(layout: str, seed: int) -> list[dict[str, object]]:
    """Within types. A planted gene that is too rare to be tested counts as missed."""
    adata, truth = planted(layout, seed)
    stmn.tl.gradients(adata, ALONG, cell_type_key="cell_type", progress=False)
    plain = {name: correlated(adata[adata.obs["cell_type"] == name]) for name in truth["cell_type"].unique()}
    plain = pd.concat(plain, names=["cell_type", "gene"]).rename("p_value").reset_index()
    tables = {
        "stmn": stmn.get.gradients(adata, fdr=1),
        "correlation": plain.assign(q_value=stats.false_discovery_control(plain["p_value"])),
    }
    records = []
    for method, table in tables.items():
        table = table.merge(truth, how="left")
        found, true = table[table["q_value"] <= 0.05], table.dropna(subset="planted")
        scores = {"found": found["planted"].count() / len(truth), "false": found["planted"].isna().mean()}
        if method == "stmn":
            sizes = np.where(true["planted"] == "fall", -1, 1)
            scores["coverage"] = np.mean((true["lower"] <= sizes) & (sizes <= true["upper"]))
            scores["right shape"] = (found["shape"] == found["planted"]).sum() / max(found["planted"].count(), 1)
        records.append({"layout": layout, "method": method, **scores})
    return records


def cost(n_cells: int) -> dict[str, float]:
    """Of all cells × 200 genes in one sample."""
    adata = planted("eight nests", 0, n_cells)[0]
    tracemalloc.start()
    start = time.process_time()
    stmn.tl.gradients(adata, ALONG, n_jobs=1, progress=False)
    seconds, peak = time.process_time() - start, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"cells": n_cells, "CPU seconds": seconds, "peak GB beyond the input": peak / 1e9}


def main() -> None:
    """Print the tables."""
    parser = argument_parser(__doc__)
    parser.add_argument("parts", nargs="*", default=["simulation", "tissues", "scale"])
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.getLogger("stmn").setLevel("ERROR")
    some = slice(1 if options.quick else None)
    if "simulation" in options.parts:
        runs = pd.DataFrame(row for own in LAYOUTS for seed in SEEDS[some] for row in judge_simulation(own, seed))
        print_table("Planted gradients", runs.groupby(["layout", "method"], sort=False).mean())
    if "tissues" in options.parts:
        runs = pd.DataFrame(judge_tissue(name, 1 if options.quick else N_MOVES) for name in list(STRUCTURES)[some])
        print_table("Genes at real and moved borders", runs, digits=2)
    if "scale" in options.parts:
        cost(5000)  # compiles
        print_table("Cost", pd.DataFrame(map(cost, [20_000] if options.quick else [100_000, 1_000_000])), digits=2)


if __name__ == "__main__":
    main()
