"""False positives and power of `tl.compare_domains`, on simulated studies.

The first table simulates each cell's domain and module scores, and runs the tests on many studies. The second simulates
counts, and runs the fit, the domains, the modules and the comparison on a few.
"""

from dataclasses import dataclass

import anndata as ad
import numpy as np
import pandas as pd
from scipy import stats

import stmn
from benchmarks.common import argument_parser, print_table
from stmn._domains.differences import Differences, Measurements, compare_measurements, measure_replicates
from stmn._stats.contrasts import plan_contrast

SHARES = np.array([0.35, 0.25, 0.2, 0.1, 0.07, 0.03])
SHRINKS, GROWS, MOVED = 0, 3, 0.3
"""Where there is a change, this fraction of the largest domain goes to the one of 10%, which about doubles."""
N_MODULES, SCORE_CHANGE = 3, 1.0
SHARE_SD, SCORE_SD = 0.2, 0.15
"""Between replicates: of a domain's log size, and of a score in units of the cells' standard deviation."""
LEVEL = 0.05


@dataclass(frozen=True)
class Design:
    """Two groups."""

    n_replicates: tuple[int, int] = (3, 3)
    n_cells: tuple[int, int] = (1000, 1000)
    """The median in a section. Sections differ by a factor of about 1.5."""
    spread: tuple[float, float] = (1, 1)
    """A factor on the standard deviations between replicates."""
    paired: bool = False
    """Whether the groups come from the same donors, who differ twice as much as one donor's sections."""


DESIGNS = {
    "2 + 2": Design((2, 2)),
    "3 + 3": Design(),
    "5 + 5": Design((5, 5)),
    "10 + 10": Design((10, 10)),
    "3 + 9": Design((3, 9)),
    "3 + 3 that are alike": Design(spread=(0, 0)),
    "5 + 5 that vary five times as much": Design((5, 5), spread=(5, 5)),
    "3 + 3, of 150 and 3,000 cells": Design(n_cells=(150, 3000)),
    "3 + 3, one group three times as variable": Design(spread=(3, 1)),
    "3 + 9, the 3 three times as variable": Design((3, 9), spread=(3, 1)),
    "5 pairs": Design((5, 5), paired=True),
    "5 pairs and one sample without a partner": Design((6, 5), paired=True),
}


def draw_departures(n_replicates: int, spread: float, rng: np.random.Generator) -> np.ndarray:
    """Replicates × domains × measures. Half of a score's variance is common to the domains of a replicate."""
    departures = rng.standard_normal((n_replicates, len(SHARES), 1 + N_MODULES))
    departures[..., 0] *= SHARE_SD
    departures[..., 1:] += rng.standard_normal((n_replicates, 1, N_MODULES))
    departures[..., 1:] *= SCORE_SD / np.sqrt(2)
    return spread * departures


def simulate_tests(design: Design, changed: bool, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """One study's p-values as domains × measures, and those of chi-squared tests on the pooled cells."""
    n_rows = sum(design.n_replicates)
    donors = draw_departures(n_rows, 2 * design.paired, rng)
    groups, counts, owners = [], [], []
    for group, n_replicates in enumerate(design.n_replicates):
        rows = np.arange(n_replicates) + (0 if design.paired else group * design.n_replicates[0])
        truth = donors[rows] + draw_departures(n_replicates, design.spread[group], rng)
        shares = SHARES * np.exp(truth[..., 0])
        if changed and group == 1:
            shares[:, GROWS] += MOVED * shares[:, SHRINKS]
            shares[:, SHRINKS] *= 1 - MOVED
            truth[:, GROWS, 1] += SCORE_CHANGE
        n_cells = (design.n_cells[group] * rng.lognormal(sigma=0.4, size=n_replicates)).astype(int)
        sizes = rng.multinomial(n_cells, shares / shares.sum(axis=1, keepdims=True))
        replicates, domains = np.repeat(np.indices(sizes.shape).reshape(2, -1), sizes.ravel(), axis=1)
        scores = truth[replicates, domains, 1:].T + rng.standard_normal((N_MODULES, len(domains)))
        groups.append(measure_replicates(replicates, domains, list(scores), sizes.shape, min_cells=10))
        owners.append(rows)
        counts.append(sizes.sum(axis=0))
    measured = Measurements(*(np.concatenate([vars(own)[name] for own in groups]) for name in ("values", "variances")))
    found = compare_two(measured, np.concatenate(owners), np.arange(n_rows) >= design.n_replicates[0])
    return found.p_values, _pooled_p_values(np.array(counts))


def compare_two(measured: Measurements, replicates: np.ndarray, is_second: np.ndarray) -> Differences:
    """The tests between two groups of rows."""
    sides = np.array([[~is_second, is_second]])
    return compare_measurements(
        measured, lambda rows: [plan_contrast(replicates[rows], is_second[rows])], sides, replicates, sides
    )[0]


def _pooled_p_values(counts: np.ndarray) -> np.ndarray:
    totals, pooled = counts.sum(axis=1), counts.sum(axis=0) / counts.sum()
    change = counts[1] / totals[1] - counts[0] / totals[0]
    return stats.chi2.sf(change**2 / (pooled * (1 - pooled) * np.sum(1 / totals)), 1)


def _discoveries(p_values: np.ndarray) -> np.ndarray:
    """For studies × domains × measures, whether the q-value among a study's tests is at most `LEVEL`."""
    found = np.zeros(p_values.shape, dtype=bool)
    for study, tested in enumerate(np.isfinite(p_values)):
        found[study][tested] = stats.false_discovery_control(p_values[study][tested]) <= LEVEL
    return found


def summarize(design: Design, n_studies: int) -> dict[str, float]:
    """One row of the first table, from `n_studies` with no change and as many with one."""
    rng = np.random.default_rng(0)
    null, pooled = map(np.array, zip(*(simulate_tests(design, False, rng) for _ in range(n_studies)), strict=True))
    changed = np.array([simulate_tests(design, True, rng)[0] for _ in range(n_studies)])
    shares, scores = null[..., :1], null[..., 1:]
    return {
        "shares with p < 0.05": np.mean(shares[np.isfinite(shares)] < LEVEL),
        "the same, cells as replicates": np.mean(pooled < LEVEL),
        "scores with p < 0.05": np.mean(scores[np.isfinite(scores)] < LEVEL),
        "studies with a false share": _discoveries(shares).any(axis=(1, 2)).mean(),
        "studies with a false score": _discoveries(scores).any(axis=(1, 2)).mean(),
        "power, share": _discoveries(changed[..., :1])[:, GROWS, 0].mean(),
        "power, score": _discoveries(changed[..., 1:])[:, GROWS, 0].mean(),
    }


def simulate_counts(changed: bool, rng: np.random.Generator) -> ad.AnnData:
    """4 + 4 sections whose layers vary in their numbers of cells. A change halves the second layer."""
    adata = stmn.datasets.layered_tissue(n_cells=9600, n_genes=60, n_samples=8, rng=rng)
    samples, layers = (adata.obs[key].cat.codes.to_numpy() for key in ("sample", "domain"))
    adata.obs["treated"] = samples >= 4
    kept = 0.7 * rng.lognormal(sigma=SHARE_SD, size=(8, 5))
    kept[4:, 1] /= 2 if changed else 1
    return adata[rng.random(adata.n_obs) < kept[samples, layers]].copy()


def run_whole_analysis(changed: bool, seed: int) -> pd.DataFrame:
    """The tests of one study, with `halved` for the share of the domain that holds most of the second layer."""
    adata = simulate_counts(changed, np.random.default_rng(seed))
    stmn.tl.fit(adata, library_key="sample", progress=False)
    stmn.tl.spectral_domains(adata, n_domains=5, progress=False)
    stmn.tl.gene_modules(adata)
    stmn.tl.compare_domains(adata, "treated")
    table = stmn.get.domain_difference(adata).dropna(subset="p_value")
    halved = adata.obs.loc[adata.obs["domain"] == "layer_2", "stmn_domain"].mode()[0]
    is_share = table["measure"] == "share"
    kind = np.where(is_share, "shares", "scores")
    return table.assign(study=seed, kind=kind, halved=is_share & (table["domain"] == halved))


def summarize_whole_analyses(n_studies: int) -> pd.DataFrame:
    """The second table."""
    null = pd.concat(run_whole_analysis(False, seed) for seed in range(n_studies))
    changed = pd.concat(run_whole_analysis(True, n_studies + seed) for seed in range(n_studies))
    rows = {}
    for kind, tests in null.groupby("kind"):
        n_false = tests.loc[tests["q_value"] <= LEVEL, "study"].nunique()
        rows[f"No change: {kind} with p < 0.05"] = f"{np.mean(tests['p_value'] < LEVEL):.3f} of {len(tests):,}"
        rows[f"No change: studies with false {kind}"] = f"{n_false} of {n_studies}"
    n_found = np.sum(changed["halved"] & (changed["q_value"] <= LEVEL))
    rows["A layer is halved: studies that find it"] = f"{n_found} of {n_studies}"
    return pd.Series(rows, name="result").rename_axis("question").to_frame()


def main() -> None:
    """Print both tables."""
    parser = argument_parser(__doc__)
    parser.add_argument("--only", choices=["labels", "counts"], help="print one of the tables")
    arguments = parser.parse_args()
    n_studies, n_analyses = (50, 2) if arguments.quick else (200, 20)
    if arguments.only != "counts":
        rows = [{"replicates": name, **summarize(design, n_studies)} for name, design in DESIGNS.items()]
        print_table("Simulated labels and scores", pd.DataFrame(rows))
    if arguments.only != "labels":
        print_table("The whole analysis, from simulated counts", summarize_whole_analyses(n_analyses))


if __name__ == "__main__":
    main()
