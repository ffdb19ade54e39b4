"""Accuracy, stability and time of spatial domains on sixteen annotated sections, beside BANKSY and simple baselines.

Accuracy is the adjusted Rand index (ARI) against the published annotation. Every method is told the true number of
domains. Stability is the ARI between a method's labels with and without a random tenth of the spots.
Three further parts measure stmn alone: several sections together, the automatic domains without 1% of the cells, and
cohorts of tumours.
BANKSY needs the `benchmark` extra, and is left out without it.
The results of the other methods are saved, and those of stmn are measured anew each time.
"""

import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from importlib.util import find_spec
from itertools import chain
from typing import Any

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from sklearn.metrics import adjusted_rand_score, roc_auc_score

import stmn
from benchmarks import domain_peers
from benchmarks.common import ResultCache, argument_parser, prepare, print_table, read_data, read_section

SECTIONS = (
    "dlpfc_151510",
    "merfish_hypothalamus:Bregma-0.04",
    "merfish_hypothalamus:Bregma-0.19",
    "osmfish_sscortex",
    "starmap_mpfc:BZ14",
    "starmap_mpfc:BZ5",
    "starmap_mpfc:BZ9",
    "starmap_v1_1020genes",
)
COARSE_SECTIONS = (
    "st_fetal_heart:4_CN73_C2",
    "st_fetal_heart:5_CN74_E1",
    "st_fetal_heart:6_CN74_E2",
    "st_her2_breast:A1",
    "st_her2_breast:B1",
    "st_her2_breast:E1",
    "st_her2_breast:H1",
    "st_olfactory_bulb_layers",
)
JOINT = ("merfish_hypothalamus", "starmap_mpfc", "st_fetal_heart")
UNANNOTATED = ("xenium_breast", "cosmx_lung9", "visium_liver", "xenium_mouse_brain")
BASELINES = ("coordinates_kmeans", "expression_kmeans", "neighbour_mean_kmeans")
BANKSY = ("banksy_gmm", "banksy_leiden")


def stmn_domains(adata: ad.AnnData, n_domains: int | None, seed: int = 0, **options: Any) -> np.ndarray:
    """The labels of `tl.spectral_domains` with its defaults."""
    stmn.tl.spectral_domains(adata, n_domains, rng=seed, progress=False, **options)
    return adata.obs["stmn_domain"].cat.codes.to_numpy()


def without(adata: ad.AnnData, share: float, seed: int) -> np.ndarray:
    """The cells that are left when a random share is dropped."""
    return np.sort(np.random.default_rng(seed).permutation(adata.n_obs)[: int((1 - share) * adata.n_obs)])


def thinned(adata: ad.AnnData, shares: np.ndarray | float, rng: np.random.Generator) -> ad.AnnData:
    """A copy in which each molecule is kept with a probability that broadcasts to cells × genes."""
    result = adata.copy()
    counts = sparse.csr_matrix(adata.X).toarray().astype(np.int64)
    result.X = sparse.csr_matrix(rng.binomial(counts, shares).astype(np.float32))
    return result


def accuracy(adata: ad.AnnData, labels: np.ndarray) -> float:
    """The ARI over the annotated cells."""
    annotated = adata.obs["domain"].notna().to_numpy()
    return adjusted_rand_score(adata.obs["domain"][annotated], labels[annotated])


def measure(section: str, method: str, seed: int, *, drop: bool = False) -> dict[str, Any]:
    """Run one method on one section, or on nine tenths of it. stmn also chooses a number."""
    adata = read_section(*section.split(":"))
    n_domains = adata.obs["domain"].nunique()
    kept = without(adata, 0.1 if drop else 0, seed)
    adata = adata[kept].copy()
    cluster: Callable[..., np.ndarray] = stmn_domains if method == "stmn" else getattr(domain_peers, method)
    start = time.perf_counter()
    labels = cluster(adata, n_domains, seed)
    result = {"seconds": time.perf_counter() - start, "ari": accuracy(adata, labels), "labels": labels.tolist()}
    result["cells"] = kept.tolist()
    if method == "stmn" and not drop:
        result["smoothing"] = adata.uns["stmn_domain"]["params"]["smoothing"]
        automatic = stmn_domains(adata, None)
        result |= {
            "annotated domains": n_domains,
            "chosen domains": automatic.max() + 1,
            "ARI with the chosen number": accuracy(adata, automatic),
        }
    return result


def sections_together(name: str, n_copies: int, shallow: str | None = None) -> dict[str, float]:
    """The ARI over all sections of a file, and its range over copies that lack 1% of the cells.

    Section `shallow` loses half of its counts.
    """
    adata = read_data(name)
    if shallow is not None:
        adata = thinned(adata, np.where(adata.obs["sample"] == shallow, 0.5, 1)[:, None], np.random.default_rng(0))
    adata, scores = prepare(adata), []
    for seed in range(1 + n_copies):
        part = adata[without(adata, 0.01 if seed else 0, seed)].copy()
        scores.append(accuracy(part, stmn_domains(part, adata.obs["domain"].nunique(), library_key="sample")))
    return {"ARI": scores[0], "least of the copies": min(scores), "most": max(scores)}


def holding_still(section: str, n_copies: int) -> dict[str, Any]:
    """How the automatic domains change without 1% of the cells or when flipped, and whether confidence says where."""
    adata = read_section(*section.split(":"))
    labels = stmn_domains(adata, None)
    confidence = adata.obs["stmn_domain_confidence"].to_numpy()
    scores, numbers, has_moved = [], [], np.zeros(adata.n_obs, dtype=bool)
    for seed in range(n_copies):
        kept = without(adata, 0.01, seed)
        found = stmn_domains(adata[kept].copy(), None)
        scores.append(adjusted_rand_score(labels[kept], found))
        numbers.append(found.max() + 1)
        matches = dict(zip(*linear_sum_assignment(pd.crosstab(labels[kept], found), maximize=True), strict=True))
        has_moved[kept] |= pd.Series(labels[kept]).map(matches).to_numpy() != found
    adata.obsm["spatial"] = np.asarray(adata.obsm["spatial"]) * [-1, 1]
    return {
        "domains": labels.max() + 1,
        "in the copies": ", ".join(map(str, numbers)),
        "least ARI": min(scores),
        "mean ARI": np.mean(scores),
        "flipped": adjusted_rand_score(labels, stmn_domains(adata, None)),
        "AUROC of confidence": roc_auc_score(~has_moved, confidence) if has_moved.any() else np.nan,
    }


def cohort(n_sections: int, *, in_halves: bool = False) -> ad.AnnData:
    """The four HER2 tumours, each as several sections of unequal depth.

    `in_halves` makes eight patients of them: in the right half of each section, a third of the genes are changed in the
    cancer, and all genes a little everywhere.
    """
    adata, rng = read_data("st_her2_breast"), np.random.default_rng(0)
    adata.obs["patient"] = adata.obs["sample"].astype(str)
    shares = np.ones(adata.shape)
    for cells in adata.obs.groupby("patient").indices.values() if in_halves else ():
        half = cells[adata.obsm["spatial"][cells, 0] > np.median(adata.obsm["spatial"][cells, 0])]
        adata.obs.loc[adata.obs_names[half], "patient"] += "b"
        in_cancer = rng.normal(0, 0.8, adata.n_vars) * (rng.random(adata.n_vars) < 1 / 3)
        is_cancer = adata.obs["domain"].iloc[half].astype(str).str.contains("cancer").to_numpy()
        shares[half] = np.exp(np.outer(is_cancer, in_cancer) + rng.normal(0, 0.3, adata.n_vars))
    depths = np.linspace(0.7, 0.3, n_sections) if n_sections > 1 else [1.0]
    sections = [thinned(adata, np.minimum(depth * shares, 1), rng) for depth in depths]
    adata = ad.concat(sections, label="section", index_unique="-")
    adata.obs["sample"] = adata.obs["patient"].astype(str) + "_" + adata.obs["section"].astype(str)
    return prepare(adata)


def across_patients(adata: ad.AnnData, n_domains: int | None, shared_across: str | None) -> dict[str, Any]:
    """How far the domains of a cohort follow the patients, and how far the pathologist."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        labels = stmn_domains(adata, n_domains, library_key="sample", shared_across=shared_across)
    patients = adata.obs.groupby("patient", observed=True).indices.values()
    return {
        "domains": labels.max() + 1,
        "ARI with the patients": adjusted_rand_score(adata.obs["patient"], labels),
        "a patient's largest domain": max(np.bincount(labels[cells]).max() / len(cells) for cells in patients),
        "ARI with the pathologist": accuracy(adata, labels),
        "the same within patients": np.mean([accuracy(adata[cells], labels[cells]) for cells in patients]),
        "warned": "yes" if any("patients or batches" in str(warning.message) for warning in said) else "no",
    }


def print_own_parts(only: str | None, *, quick: bool) -> None:
    """The tables that have no peers."""
    n_copies, last = (1, -1) if quick else (4, 0)
    if only in (None, "together"):
        rows = {name: sections_together(name, n_copies) for name in JOINT[last:]}
        rows["starmap_mpfc, BZ5 thinned to half"] = sections_together("starmap_mpfc", n_copies, "BZ5")
        print_table("Sections together", pd.DataFrame(rows).T.rename_axis("tissue"), digits=2)
    if only in (None, "still"):
        sections = SECTIONS[-1:] if quick else (*UNANNOTATED, *SECTIONS[:4], *COARSE_SECTIONS[3:7])
        table = pd.DataFrame([{"section": section} | holding_still(section, n_copies) for section in sections])
        print_table("The automatic domains without 1% of the cells", table, digits=2)
    if only in (None, "cohort"):
        records = []
        for name, n_sections in [("8 patients, 24 sections", 3), ("4 patients, 12 sections", 3), ("4 patients", 1)][
            last:
        ]:
            adata = cohort(n_sections, in_halves=name.startswith("8"))
            records += [
                {"cohort": name, "shared_across": key, "n_domains": str(number)} | across_patients(adata, number, key)
                for key, number in [(None, None), ("patient", None), ("patient", 6)]
            ]
        print_table("Cohorts", pd.DataFrame(records), digits=2)


def runs_of(
    sections: Sequence[str], method: str, cache: ResultCache, n_seeds: int, n_drops: int
) -> list[dict[str, Any]]:
    """One record for each section: the means over seeds, and over copies that lack a tenth of the spots."""
    run = partial(cache.run, measure) if method != "stmn" else measure
    records = []
    for section in sections:
        seeds = range(1 if method == "stmn" else n_seeds)  # the labels of stmn do not depend on a seed
        whole = [run(section=section, method=method, seed=seed) for seed in seeds]
        record = pd.DataFrame(whole).mean(numeric_only=True).to_dict() | {"section": section, "method": method}
        if parts := [run(section=section, method=method, seed=seed, drop=True) for seed in range(n_drops)]:
            labels = np.array(whole[0]["labels"])
            record["stability"] = np.mean(
                [adjusted_rand_score(labels[part["cells"]], part["labels"]) for part in parts]
            )
            record["ari without a tenth"] = np.mean([part["ari"] for part in parts])
        records.append(record)
    return records


def print_results(title: str, runs: pd.DataFrame) -> None:
    """The tables of one set of sections."""

    def table(column: str) -> pd.DataFrame:
        scores = runs.pivot_table(column, "section", "method")[runs["method"].unique()]
        scores.loc["mean"] = scores.mean()
        return scores

    print_table(f"{title}: ARI", table("ari"))
    means = [column for column in ("ari without a tenth", "stability", "seconds") if column in runs]
    print_table(f"{title}: means", runs.groupby("method", sort=False)[means].mean(), digits=2)
    choices = ["smoothing", "annotated domains", "chosen domains", "ARI with the chosen number"]
    automatic = runs.query("method == 'stmn'").set_index("section")[choices]
    automatic.loc["mean"] = automatic.mean()
    print_table(f"{title}: the automatic choices of stmn", automatic, digits=2)


def main() -> None:
    """Print the tables."""
    parser = argument_parser(__doc__)
    parser.add_argument("--fresh", action="store_true", help="measure the other methods again too")
    parser.add_argument("--skip", nargs="+", choices=BASELINES + BANKSY, default=[], help="methods to leave out")
    parser.add_argument("--only", choices=["fine", "coarse", "together", "still", "cohort"], help="one part alone")
    arguments = parser.parse_args()
    peers = [peer for peer in BASELINES + (BANKSY if find_spec("banksy") else ()) if peer not in arguments.skip]
    cache = ResultCache("domains", fresh=arguments.fresh)
    n_seeds, last = (1, -1) if arguments.quick else (5, 0)
    for part, title, sections, n_drops in [
        ("fine", "Cells and Visium", SECTIONS, 0),
        ("coarse", "Large spots", COARSE_SECTIONS, n_seeds),
    ]:
        if arguments.only in (None, part):
            runs = [runs_of(sections[last:], method, cache, n_seeds, n_drops) for method in [*peers, "stmn"]]
            print_results(title, pd.DataFrame(chain.from_iterable(runs)))
    print_own_parts(arguments.only, quick=arguments.quick)


if __name__ == "__main__":
    main()
