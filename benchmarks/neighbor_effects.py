"""Effects of neighbours: planted, in real tissue, with the neighbourhoods moved, and over replicates that disagree.

`simulation` and `replicates` need only the repository, and `tissues` reads the public data.
"""

import logging
import warnings
from unittest import mock

import anndata as ad
import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import stmn
from benchmarks.cell_types import LINEAGES, read_cells
from benchmarks.common import REFERENCE, argument_parser, print_table

N_CELLS, SEEDS, N_STUDIES = 20_000, range(20, 22), 10
STUDIES = {
    "2 patients": ([0, 1], None),
    "3 patients": ([0, 1, 2], None),
    "6 patients": (list(range(6)), None),
    "3 patients, of 4, 1 and 1 sections": ([0, 0, 0, 0, 1, 2], None),
    "difference of 3 and 3 patients": (list(range(6)), "aaabbb"),
    "difference within 3 patients": ([0, 1, 2] * 2, "aaabbb"),
}
"""Each section's patient, and any condition."""


def simulated(seed: int) -> dict[str, float]:
    """Ten planted effects."""
    adata = stmn.datasets.segmented_cells(N_CELLS, n_effects=10, rng=seed)
    stmn.tl.neighbor_effects(adata, "cell_type", progress=False)
    truth, found = (
        set(map(tuple, table[["cell_type", "neighbor", "gene"]].to_numpy()))
        for table in (adata.uns["truth"]["effects"], stmn.get.neighbor_effects(adata))
    )
    responding = {effect[::2] for effect in truth}
    return {
        "effects found": len(found & truth) / len(truth),
        "reported on genes with no effect": sum(effect[::2] not in responding for effect in found) / max(len(found), 1),
    }


def judge_tissue(name: str) -> dict[str, object]:
    """As it is, and with every cell given the neighbours of a cell a third of the way across the tissue."""
    known = pd.read_csv(REFERENCE / "known_genes.csv", index_col="gene").query("kind == 'lineage'")["name"]
    adata = read_cells(name)
    stmn.tl.cell_type_networks(adata, "cell_type", progress=False)
    stmn.tl.neighbor_effects(adata, "cell_type", progress=False)
    effects = stmn.get.neighbor_effects(adata)
    rises = effects[(effects["effect"] > 0) & effects["cell_type"].isin(LINEAGES[name])]
    own = rises["cell_type"].map(LINEAGES[name])
    positions = adata.obsm["spatial"] - adata.obsm["spatial"].min(axis=0)
    elsewhere = KDTree(positions).query((positions + positions.max(axis=0) / 3) % positions.max(axis=0))[1]
    with mock.patch(
        "stmn.tl._neighbor_effects._shares", lambda sample, cells: sample.neighbor_shares(elsewhere[cells])
    ):
        stmn.tl.neighbor_effects(adata, "cell_type", progress=False)
    return {
        "tissue": name,
        "effects": len(effects),
        "rises that are a foreign marker": f"{(rises['gene'].map(known).fillna(own) != own).sum()} of {len(rises)}",
        "effects with moved neighbourhoods": len(stmn.get.neighbor_effects(adata)),
    }


def disagreeing(patients: list[int], conditions: str | None, seed: int, n_cells: int = 1000) -> ad.AnnData:
    """Two types, in which each patient has effects of the other type and gradients of its own, with a mean of zero.

    Their size varies from gene to gene. A condition adds a further effect to each of its sections.
    """
    rng, n_genes = np.random.default_rng(seed), 80
    adata = stmn.datasets.segmented_cells(
        n_cells * len(patients), n_genes, n_types=2, n_samples=len(patients), depth=600, modules=False, rng=seed
    )
    counts, types, sections = (
        adata.X.toarray(),
        adata.obs["cell_type"].cat.codes.to_numpy(),
        adata.obs["sample"].cat.codes,
    )
    adata.obs["patient"] = np.array(patients).astype(str)[sections]
    adata.obs["condition"] = np.array(list(conditions or "a" * len(patients)))[sections]
    adata.obs["stripe"] = np.where(np.sin(adata.obsm["spatial"][:, 0] / 20) > 0, "inside", "outside")
    sizes = 0.5 * rng.lognormal(sigma=0.5, size=(2, 2, n_genes))
    slopes = sizes * rng.normal(size=(max(patients) + 1, *sizes.shape))[patients]
    slopes += 0.5 * sizes * rng.normal(size=slopes.shape) * (conditions is not None)
    for section, (beside, along) in enumerate(slopes):
        cells = np.flatnonzero(sections == section)
        own, positions = types[cells], adata.obsm["spatial"][cells]
        shares = (own[KDTree(positions).query(positions, range(2, 12))[1]] != own[:, None]).mean(axis=1)
        is_inside = (adata.obs["stripe"].to_numpy()[cells] == "inside")[:, None]
        changes = beside[own] * shares[:, None] + along[own] * is_inside / 2
        counts[cells] = rng.binomial(counts[cells].astype(int), np.exp(changes - changes.max(axis=0)))
    return ad.AnnData(counts, adata.obs, adata.var, obsm=dict(adata.obsm))


def judge_study(name: str, seed: int) -> dict[str, object]:
    """No effect, gradient or difference is true of the population."""
    (patients, conditions), record = STUDIES[name], {"study": name}
    adata = disagreeing(patients, conditions, seed)
    design = {"library_key": "sample", "replicate_key": "patient", "groupby": conditions and "condition"}
    stmn.tl.neighbor_effects(adata, "cell_type", progress=False, **design)
    stmn.tl.gradients(adata, ("stripe", "inside"), cell_type_key="cell_type", progress=False, **design)
    for tool, getter in {"neighbours": stmn.get.neighbor_effects, "gradients": stmn.get.gradients}.items():
        tests = getter(adata, fdr=1, differences=conditions is not None)
        record |= {
            f"{tool}: p < .05": (tests["p_value"] < 0.05).mean(),
            f"{tool}: found": (tests["q_value"] <= 0.05).sum(),
        }
    return record


def main() -> None:
    """Print the tables."""
    parser = argument_parser(__doc__)
    parser.add_argument("parts", nargs="*", default=["simulation", "tissues", "replicates"])
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.getLogger("stmn").setLevel("ERROR")
    some = slice(1 if options.quick else None)
    if "simulation" in options.parts:
        print_table("Planted effects", pd.DataFrame(map(simulated, SEEDS[some])).mean().to_frame().T)
    if "tissues" in options.parts:
        print_table("Real tissues", pd.DataFrame(map(judge_tissue, list(LINEAGES)[some])))
    if "replicates" in options.parts:
        runs = pd.DataFrame(judge_study(name, seed) for name in STUDIES for seed in range(N_STUDIES)[some])
        print_table("Replicates that disagree", runs.groupby("study", sort=False).mean())


if __name__ == "__main__":
    main()
