"""False differences and power of `tl.compare_genes`, in the designs that studies really have.

`simulation` draws each sample's summed counts, and gives PyDESeq2 the right formula by hand. `spillover` draws cells.
`tissues` cuts real sections into tiles, and `size` is one large paired study.
"""

import logging
import time
import tracemalloc
import warnings
from dataclasses import dataclass, field

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

import stmn
from benchmarks.cell_types import LINEAGES, read_cells
from benchmarks.common import REFERENCE, argument_parser, print_table, read_data

N_GENES, N_CHANGED, LEVEL = 400, 40, 0.05


@dataclass(frozen=True)
class Design:
    """A value of each column for each sample. Where genes change, `x` times `responds` is their log2 fold change."""

    columns: dict[str, list]
    formula: str = "~ condition"
    options: dict[str, object] = field(default_factory=dict)
    spread: float | list[float] = 1
    """A factor on the standard deviation between samples."""
    depth: float | list[float] = 1


def two_groups(first: int, second: int, **rest: object) -> Design:
    """Unpaired."""
    return Design({"x": [0] * first + [1] * second}, **rest)


DESIGNS = {
    **{
        f"{first} + {second}": two_groups(first, second)
        for first, second in [(2, 2), (3, 3), (6, 6), (12, 12), (2, 12)]
    },
    "6 + 6 at a quarter of the depth": two_groups(6, 6, depth=[1] * 6 + [0.25] * 6),
    "10 alike + 3 diverse": two_groups(10, 3, spread=[0.5] * 10 + [3] * 3),
    "4 + 4, and a diverse third condition": Design({"x": [0] * 4 + [1] * 4 + [2] * 4}, spread=[1] * 8 + [4] * 4),
    "8 + 8, with 1 and 7 in a batch": Design(
        {"x": [0] * 8 + [1] * 8, "batch": list("aaaaaaababbbbbbb")}, "~ batch + condition", {"covariates": "batch"}
    ),
    "5 pairs, and 3 donors": Design(
        {"x": [0, 1] * 5 + [2] * 3, "patient": list("aabbccddeefgh")}, "~ patient + condition"
    ),
    "5 pairs, and 5 with no partner": Design(
        {"x": [0, 1] * 5 + [0] * 5, "patient": list("aabbccddeefghij")}, "~ patient + condition"
    ),
    "3 pairs, and 4 + 4 with none": Design(
        {"x": [0, 1] * 7, "patient": list("aabbccdefghijk")}, "~ patient + condition"
    ),
    "a trend over 8": Design({"x": list(np.linspace(0, 1.4, 8))}, "~ x", {"trend": True}),
    "a trend in 4 patients": Design(
        {"x": [0, 0.5, 1] * 4, "patient": list("aaabbbcccddd")}, "~ patient + x", {"trend": True}
    ),
    "4 + 4 pairs, an interaction": Design(
        {"x": [0, 1] * 8, "patient": list("aabbccddeeffgghh"), "responds": [0] * 8 + [1] * 8},
        "~ patient + x + x:responds",
        {"interaction": "responds"},
    ),
}


def simulate(design: Design, n_changed: int, seed: int, n_genes: int = N_GENES) -> ad.AnnData:
    """Negative binomial sums, whose first genes double or halve. Patients and batches differ in every gene."""
    rng, obs = np.random.default_rng(seed), pd.DataFrame(design.columns).rename(index=str)
    logs = rng.normal(4.5, 1.3, n_genes) + rng.normal(0, 0.3, (len(obs), 1))
    for name in obs.columns.intersection(["patient", "batch"]):
        logs += rng.normal(0, 0.5, (obs[name].nunique(), n_genes))[pd.factorize(obs[name])[0]]
    changes = np.log(2) * np.resize([1, -1], n_changed)
    logs[:, :n_changed] += np.outer(obs["x"] * obs.get("responds", 1), changes)
    if "responds" in obs:  # a change that all patients share is no interaction
        logs[:, -N_CHANGED:] += np.log(2) * obs[["x"]].to_numpy()
    shapes = (np.reshape(design.spread, (-1, 1)) * rng.lognormal(np.log(0.2), 0.3, n_genes)) ** -2
    counts = rng.poisson(np.reshape(design.depth, (-1, 1)) * np.exp(logs) * rng.gamma(shapes, 1 / shapes, logs.shape))
    return ad.AnnData(counts.astype(np.float32), obs.assign(sample=obs.index, condition=obs["x"].astype(str)))


def by_stmn(adata: ad.AnnData, design: Design) -> pd.DataFrame:
    """`p_value` and `q_value` by the number of the gene. Each sum is given as two cells."""
    half = adata.X // 2
    cells = ad.AnnData(
        np.vstack([half, adata.X - half]), pd.concat([adata.obs] * 2, ignore_index=True).rename(index=str)
    )
    options = design.options | {"replicate_key": "patient" if "patient" in adata.obs else "sample"}
    stmn.tl.compare_genes(cells, "x", min_cells=1, progress=False, n_jobs=1, **options)
    table = stmn.get.gene_difference(cells, fdr=1).dropna(subset="p_value")
    if "trend" not in options:
        table = table[(table["group_1"] == "0") & (table["group_2"] == "1")]
    return table.set_index(table["gene"].astype(int))


def by_pydeseq2(adata: ad.AnnData, design: Design) -> pd.DataFrame:
    """The same, from the samples that the formula can use."""
    from pydeseq2.dds import DeseqDataSet
    from pydeseq2.ds import DeseqStats

    adata = adata[adata.obs["x"] < 2] if "patient" in adata.obs else adata
    counts = pd.DataFrame(adata.X.astype(int), adata.obs_names)
    study = DeseqDataSet(counts=counts, metadata=adata.obs.copy(), design=design.formula, n_cpus=1, quiet=True)
    study.deseq2()
    terms = study.obsm["design_matrix"].columns
    tested = terms == ("condition[T.1]" if "condition" in design.formula else terms[-1])
    tests = DeseqStats(study, contrast=tested.astype(float), n_cpus=1, quiet=True)
    tests.summary()
    names = {"pvalue": "p_value", "padj": "q_value", "log2FoldChange": "log2_fold_change"}
    return tests.results_df.rename(columns=names, index=int)


def scores(table: pd.DataFrame) -> dict[str, float]:
    """Of a study with changes. The power at the true level is that at the p-value which 1% of the other genes reach."""
    is_changed, is_found = table.index < N_CHANGED, table["q_value"] <= LEVEL
    limit = table.loc[~is_changed, "p_value"].quantile(0.01)
    return {
        "power": (is_found & is_changed).sum() / N_CHANGED,
        "false genes": (is_found & ~is_changed).sum(),
        "power at 1% false": (table.loc[is_changed, "p_value"] < limit).sum() / N_CHANGED,
    }


def simulated_design(design: Design, n_seeds: int, *, peer: bool = True) -> dict[str, object]:
    """One row of the first table."""
    nulls = pd.concat(by_stmn(simulate(design, 0, 100 + seed), design) for seed in range(n_seeds))
    studies = [simulate(design, N_CHANGED, seed) for seed in range(n_seeds)]
    methods = [by_stmn, by_pydeseq2][: 1 + peer]
    found = pd.DataFrame(pd.DataFrame(scores(method(own, design)) for own in studies).mean() for method in methods)
    return {
        "no change: p < 0.05": (nulls["p_value"] < LEVEL).mean(),
        "no change: genes found": (nulls["q_value"] <= LEVEL).sum() / n_seeds,
        **{name: "; ".join(f"{value:.2f}" for value in found[name]) for name in found},
    }


def mingled_types(
    seed: int, *, shares: tuple[int, ...] = (1, 1, 1), depth: float = 1, fold: float = 1, n_samples: int = 10
) -> ad.AnnData:
    """Three types with ten markers each, among 120 genes, and a fifth of the molecules from neighbours.

    The arguments hold for the second half of the samples. `fold` is for the last five genes, in the first type alone.
    """
    rng, sections = np.random.default_rng(seed), []
    profiles = rng.lognormal(0, 0.6, 120) * rng.lognormal(0, 0.3, (3, 120))
    profiles[:, :30] *= np.where(np.eye(3), 4, 0.01).repeat(10, axis=1)
    spilling = rng.lognormal(0, 0.3, 120)  # some genes lie nearer the membrane than others
    for sample in range(n_samples):
        is_treated, own = sample >= n_samples // 2, profiles * rng.lognormal(0, 0.1, 120)
        own[0, -5:] *= fold if is_treated else 1
        positions, chances = rng.uniform(0, 270, (500, 2)), np.array(shares if is_treated else (1, 1, 1))
        types = rng.choice(3, 500, p=chances / chances.sum())
        rates = own[types] * rng.lognormal(0, 0.3, (500, 1)) * rng.lognormal(0, 0.3, (500, 120))
        neighbors = KDTree(positions).query(positions, range(2, 8))[1]
        spilled = np.einsum("cn,cng->cg", rng.gamma(0.4, 0.2 / 2.4, neighbors.shape), rates[neighbors])
        counts = rng.poisson((0.8 * rates + spilling * spilled) * (depth if is_treated else 1))
        obs = pd.DataFrame({"cell_type": types.astype(str), "sample": str(sample), "treated": is_treated})
        sections.append(ad.AnnData(counts.astype(np.float32), obs.rename(index=str), obsm={"spatial": positions}))
    return ad.concat(sections, index_unique="-")


MINGLED = {
    "nothing differs": {},
    "one type is six times as common": {"shares": (6, 1, 1)},
    "the same, in 2 + 2": {"shares": (6, 1, 1), "n_samples": 4},
    "the same, in 12 + 12": {"shares": (6, 1, 1), "n_samples": 24},
    "a quarter of the depth": {"depth": 0.25},
    "five genes double in one type": {"fold": 2},
    "five genes rise tenfold in one type": {"fold": 10},
}


def within_types(adata: ad.AnnData, groupby: str, *, modelled: bool = True) -> pd.DataFrame:
    """Every test. Without the positions, spill-over is not modelled."""
    own = ad.AnnData(adata.X, adata.obs, adata.var[[]], obsm={"spatial": adata.obsm["spatial"]} if modelled else None)
    stmn.tl.compare_genes(own, groupby, within="cell_type", replicate_key="sample", progress=False, n_jobs=1)
    return stmn.get.gene_difference(own, fdr=1).dropna(subset="p_value")


def simulated_spillover(settings: dict[str, object], seed: int) -> dict[str, float]:
    """One study of the second table."""
    adata, row = mingled_types(seed, **settings), {}
    for modelled in (True, False):
        table = within_types(adata, "treated", modelled=modelled)
        is_true = (table["within"] == "0") & (table["gene"].astype(int) >= 115) & ("fold" in settings)
        is_found = table["q_value"] <= LEVEL
        if modelled:
            row["p < 0.05"] = (table["p_value"][~is_true] < LEVEL).mean()
            row["power"] = is_found[is_true].mean()
        row["false genes" if modelled else "false genes, not modelled"] = (is_found & ~is_true).sum()
    return row


def real_tiles(name: str, n_seeds: int) -> dict[str, object]:
    """Twelve tiles as samples, and each type in turn against those of its cells that lie most among other types."""
    adata, known = read_cells(name), pd.read_csv(REFERENCE / "known_genes.csv", index_col="gene")
    adata.X, types = sparse.csr_matrix(adata.X), adata.obs["cell_type"].astype(str).to_numpy()
    positions = np.asarray(adata.obsm["spatial"])
    columns = pd.qcut(positions[:, 0], 4, labels=False)
    tiles = 3 * columns + pd.Series(positions[:, 1]).groupby(columns).transform(pd.qcut, 3, labels=False).to_numpy()
    adata.obs["sample"], by_depth = tiles.astype(str), []
    for seed in range(n_seeds):
        rng, thinned = np.random.default_rng(seed), adata.copy()
        thinned.obs["side"] = is_thinned = rng.permutation(12)[tiles] < 6
        chances = np.repeat(np.where(is_thinned, 0.25, 1), np.diff(adata.X.indptr))
        before = within_types(thinned, "side")
        thinned.X.data[:] = rng.binomial(adata.X.data.astype(int), chances)
        by_depth.append(
            [
                [(own["p_value"] < LEVEL).mean(), (own["q_value"] <= LEVEL).sum()]
                for own in (before, within_types(thinned, "side"))
            ]
        )
    strangers = pd.Series((types[KDTree(positions).query(positions, range(2, 12))[1]] != types[:, None]).mean(axis=1))
    adata.obs["mingled"] = (strangers.groupby([types, tiles]).rank(pct=True, method="first") > 0.5).to_numpy()
    lineages, foreign = known.loc[known["kind"] == "lineage", "name"], []
    for modelled in (True, False):
        found = within_types(adata, "mingled", modelled=modelled).query("q_value <= @LEVEL and log2_fold_change > 0")
        own, markers = found["within"].map(LINEAGES[name]), found["gene"].map(lineages)
        foreign.append(f"{(own.notna() & markers.notna() & (own != markers)).sum()} of {own.notna().sum()}")
    (rate, n_found), (thinned_rate, n_thinned) = np.mean(by_depth, axis=0)
    return {
        "tissue": name,
        "random halves: p < 0.05": rate,
        "genes found": n_found,
        "one half thinned: p < 0.05": thinned_rate,
        "genes found then": n_thinned,
        "others' markers among the raised genes": foreign[0],
        "the same, not modelled": foreign[1],
    }


def light() -> pd.DataFrame:
    """Fos in STARmap's two dark and two light mice."""
    adata = read_data("starmap_cortex")
    stmn.tl.compare_genes(adata, "condition", within=[None, "cell_type"], reference="dark", progress=False)
    return stmn.get.gene_difference(adata, fdr=1).query("gene == 'Fos'")[
        ["within", "log2_fold_change", "q_value", "test"]
    ]


def size(n_donors: int, n_genes: int) -> dict[str, float]:
    """Of a paired comparison, beyond its input."""
    design = Design({"x": [0, 1] * n_donors, "patient": list(np.arange(n_donors).repeat(2).astype(str))})
    adata, start = simulate(design, 0, 0, n_genes), time.process_time()
    tracemalloc.start()
    table = by_stmn(adata, design)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"GB": peak / 1e9, "CPU seconds": time.process_time() - start, "p < 0.05": (table["p_value"] < LEVEL).mean()}


def main() -> None:
    """Print the tables."""
    parser = argument_parser(__doc__)
    parser.add_argument("parts", nargs="*", default=["simulation", "spillover", "tissues", "size"])
    parser.add_argument("--no-peer", action="store_true", help="leave out PyDESeq2, which takes most of the time")
    arguments = parser.parse_args()
    n_seeds = 1 if arguments.quick else 10
    warnings.simplefilter("ignore")
    logging.getLogger("stmn").setLevel("ERROR")
    if "simulation" in arguments.parts:
        rows = [
            {"design": name, **simulated_design(own, n_seeds, peer=not arguments.no_peer)}
            for name, own in DESIGNS.items()
        ]
        print_table("Summed counts: stmn; PyDESeq2", pd.DataFrame(rows))
    if "spillover" in arguments.parts:
        runs = {
            name: pd.DataFrame(simulated_spillover(own, seed) for seed in range(n_seeds))
            for name, own in MINGLED.items()
        }
        print_table("Within mingled types", pd.DataFrame({"study": name, **own.mean()} for name, own in runs.items()))
    if "tissues" in arguments.parts:
        print_table("Tiles of real tissues", pd.DataFrame(real_tiles(name, n_seeds) for name in LINEAGES))
        print_table("Fos after light", light())
    if "size" in arguments.parts:
        print_table("150 donors and 18,000 genes", pd.DataFrame([size(150, 1000 if arguments.quick else 18_000)]))


if __name__ == "__main__":
    main()
