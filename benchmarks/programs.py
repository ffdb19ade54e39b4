"""Gene programs on real tissues, on independent genes, on planted programs, and at scale.

The peers Leiden and cNMF need the extra `benchmark`.
"""

import contextlib
import io
import multiprocessing
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable
from functools import cache, partial
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.stats import hypergeom

import stmn
from benchmarks.cell_types import LINEAGES, read_cells
from benchmarks.common import REFERENCE, argument_parser, prepare, print_table, read_data
from benchmarks.count_tissues import redrawn, simulate_counts, totals
from benchmarks.jobs import peak_bytes
from benchmarks.program_tissues import Planted, planted_programs

Lists = list[list[str]]
"""Each program's genes, strongest first."""

TUMOURS = "xenium_breast", "cosmx_lung9"
SPOTS = "st_her2_breast", "visium_liver"
HELD_OUT_TYPES = {
    "tumor 5": "epithelial",
    "epithelial": "epithelial",
    "T CD4 naive": "lymphocyte",
    "B-cell": "lymphocyte",
    "plasmablast": "plasma",
    "fibroblast": "fibroblast",
    "macrophage": "myeloid",
    "endothelial": "endothelial",
}
"""Of `cosmx_lung_subset`, on which no constant was chosen."""
PUBLISHED_TYPES = {
    "epithelial": ("Cancer", "Epithelial"),
    "lymphocyte": ("CD4 T cells", "CD8 T cells", "B cells"),
    "plasma": ("B cells",),
    "fibroblast": ("Fibroblasts",),
    "myeloid": ("Macrophages",),
    "endothelial": ("Endothelial",),
}
NULLS: dict[str, Callable[[], ad.AnnData]] = {
    "20,000 cells × 100 genes, 500 counts": lambda: simulate_counts(20_000, 100, 500, linked=False),
    "5,000 × 300, 50 counts, overdispersed, smooth depth": lambda: simulate_counts(
        5000, 300, 50, linked=False, dispersion=0.5, spatial_depth=0.5
    ),
    "3,000 × 300, 5,000 counts, almost wholly smooth": lambda: planted_programs(3000, 300, 5000, smooth=1, noise=0.1),
    "8 patients of 300 spots × 3,000 genes": lambda: planted_programs(2400, 3000, 2000, n_samples=8),
    "20,000 cells of 5 types, with spill-over": lambda: stmn.datasets.segmented_cells(20_000, modules=False),
    "the same in layers and 4 samples": lambda: stmn.datasets.segmented_cells(
        20_000, modules=False, layers=True, n_samples=4
    ),
    **{f"{name}, redrawn": partial(lambda own: redrawn(read_cells(own)), name) for name in TUMOURS},
    "visium_liver, redrawn": lambda: redrawn(read_data("visium_liver")),
}


def by_programs(adata: ad.AnnData, types: Iterable[str] | None) -> dict[str | None, Lists]:
    """Like the other methods: the programs of each of `types`, or of all spots under `None`."""
    stmn.tl.gene_programs(adata, types and "cell_type", progress=False)
    table = stmn.get.gene_programs(adata)
    lists = table["genes"].str.split(", ")
    return {name: list(lists[table["cell_type"] == name]) for name in types} if types else {None: list(lists)}


def by_modules(adata: ad.AnnData, types: Iterable[str] | None) -> dict[str | None, Lists]:
    """Within types those of the networks, and in spots those of co-expression."""

    def lists(**where: str) -> Lists:
        return [list(own["gene"]) for _, own in stmn.get.modules(adata, **where).groupby("module", observed=True)]

    if types:
        stmn.tl.cell_type_networks(adata, "cell_type", progress=False)
        return {name: lists(cell_type=name) for name in types}
    stmn.tl.fit(adata, library_key="sample" if "sample" in adata.obs else None, progress=False)
    stmn.tl.coexpression(adata, progress=False)
    stmn.tl.gene_modules(adata, use="coexpression")
    return {None: lists()}


def leiden_markers(adata: ad.AnnData, _: int) -> Lists:
    """The 20 best markers of each of Scanpy's clusters."""
    adata = prepare(adata)
    if adata.n_vars > 2000:
        sc.pp.highly_variable_genes(adata, n_top_genes=2000)
    sc.pp.pca(adata, 30)
    sc.pp.neighbors(adata)
    sc.tl.leiden(adata, flavor="igraph", n_iterations=2)
    sc.tl.rank_genes_groups(adata, "leiden", n_genes=20)
    return pd.DataFrame(adata.uns["rank_genes_groups"]["names"]).T.to_numpy().tolist()


def cnmf_spectra(adata: ad.AnnData, rank: int) -> Lists:
    """The 20 best genes of each of cNMF's programs, from 20 starts at one rank."""
    from cnmf import cNMF

    adata = adata[:, np.ravel((adata.X > 0).sum(axis=0)) >= 3]
    adata = ad.AnnData(sparse.csr_matrix(adata.X, dtype=float), adata.obs[[]], adata.var[[]])[totals(adata) > 0].copy()
    with tempfile.TemporaryDirectory() as folder:
        adata.write_h5ad(path := Path(folder) / "counts.h5ad")
        model = cNMF(folder, "run")
        model.prepare(str(path), components=[rank], n_iter=20, seed=0, num_highvar_genes=min(2000, adata.n_vars))
        model.factorize()
        model.combine()
        model.consensus(rank, density_threshold=2.0, show_clustering=False, build_ref=False)
        return model.load_results(rank, 2.0, n_top_genes=20)[3].T.to_numpy().tolist()


def one_by_one(
    find: Callable[[ad.AnnData, int], Lists], adata: ad.AnnData, types: Iterable[str] | None
) -> dict[str | None, Lists]:
    """A peer on each type alone, with 10 programs where it needs a number; or on all spots, with 15."""
    return (
        {name: find(adata[adata.obs["cell_type"] == name], 10) for name in types} if types else {None: find(adata, 15)}
    )


METHODS = {
    "programs": by_programs,
    "modules": by_modules,
    "leiden": partial(one_by_one, leiden_markers),
    "cnmf": partial(one_by_one, cnmf_spectra),
}


def run(method: str, adata: ad.AnnData, types: Iterable[str] | None) -> tuple[dict[str | None, Lists], float]:
    """What a method finds, and its CPU seconds."""
    start = time.process_time()
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        return METHODS[method](adata.copy(), types), time.process_time() - start


def symbols(genes: Iterable[str]) -> set[str]:
    """In one spelling."""
    return {gene.upper().replace(".", "-") for gene in genes}


@cache
def published(lineage: str | None) -> list[set[str]]:
    """The meta-programs of a lineage, or of all. Of two that share 15 genes, only the first counts."""
    kept: list[set[str]] = []
    for name, genes in stmn.datasets.meta_programs().items():
        is_wanted = lineage is None or name.partition(":")[0] in PUBLISHED_TYPES[lineage]
        if is_wanted and all(len(symbols(genes) & other) < 15 for other in kept):
            kept.append(symbols(genes))
    return kept


def n_recovered(found: Lists, adata: ad.AnnData, lineage: str | None) -> int:
    """Meta-programs that are matched one to one by the first 20 genes of a program.

    A match shares three genes, and passes Bonferroni's bound over all pairs among the genes seen in 20 cells.
    """
    seen = symbols(adata.var_names[np.ravel((adata.X > 0).sum(axis=0)) >= 20])
    ours, theirs = [symbols(genes[:20]) & seen for genes in found], [genes & seen for genes in published(lineage)]
    if not ours:
        return 0
    shared = np.array([[len(own & other) for other in theirs] for own in ours])
    p_values = hypergeom.sf(shared - 1, len(seen), list(map(len, theirs)), [[len(own)] for own in ours])
    is_match = (shared >= 3) & (p_values * shared.size < 0.05)
    return int(is_match[linear_sum_assignment(is_match, maximize=True)].sum())


def n_foreign(found: Lists, lineage: str) -> int:
    """Programs in which other lineages' markers are two, and 30%, of the first ten genes."""
    known = pd.read_csv(REFERENCE / "known_genes.csv").query("kind == 'lineage' and name != @lineage")
    return sum(np.isin(genes[:10], known["gene"]).sum() >= max(2, 0.3 * len(genes[:10])) for genes in found)


def found_again(first: dict[str | None, Lists], second: dict[str | None, Lists]) -> np.ndarray:
    """The programs of two runs that share half of their first ten genes, and three, with one of the other; and all."""

    def has_match(genes: list[str], others: Lists) -> bool:
        return any(len({*genes[:10]} & {*own[:10]}) >= max(3, min(len(genes), len(own), 10) / 2) for own in others)

    pairs = (first, second), (second, first)
    matched = [has_match(genes, other[name]) for own, other in pairs for name in own for genes in own[name]]
    return np.array([sum(matched), len(matched)])


def real_tissues(method: str, names: Iterable[str], *, with_halves: bool) -> list[dict[str, object]]:
    """A row for each tissue."""
    rows = []
    for name in names:
        types = HELD_OUT_TYPES if name == "cosmx_lung_subset" else LINEAGES.get(name)
        adata = read_cells(name) if types else read_data(name)
        found, seconds = run(method, adata, types)
        row = {"tissue": name, "method": method, "programs": sum(map(len, found.values()))}
        if types is None:
            row["recovered"] = n_recovered(found[None], adata, None)
        else:
            if name != "xenium_mouse_brain":
                cells = {own: adata[adata.obs["cell_type"] == own] for own in types}
                row["recovered"] = sum(n_recovered(found[own], cells[own], types[own]) for own in types)
            row["foreign"] = sum(n_foreign(found[own], types[own]) for own in types)
        if with_halves and name in LINEAGES:
            ranks = pd.DataFrame(adata.obsm["spatial"]).rank(pct=True).to_numpy()
            is_dark = np.ceil(4 * ranks).sum(axis=1) % 2 == 0  # the squares of a board of 4 × 4
            row["found again"] = "{} of {}".format(
                *found_again(*(run(method, adata[own], types)[0] for own in (is_dark, ~is_dark)))
            )
        if method == "programs":
            other = adata[np.random.default_rng(0).random(adata.n_obs) > 0.01].copy()
            other.obsm["spatial"] = np.asarray(other.obsm["spatial"]) * [-1, 1]
            row["flipped, 1% dropped"] = "{} of {}".format(*found_again(found, run(method, other, types)[0]))
        rows.append(row | {"CPU s": seconds})
    return rows


def null_tissue(name: str) -> dict[str, object]:
    """The programs among genes that have none."""
    adata = NULLS[name]()
    stmn.tl.gene_programs(adata, "cell_type" if "cell_type" in adata.obs else None, progress=False)
    return {"tissue": name, "programs": len(stmn.get.gene_programs(adata))}


def planted_tissue(n_cells: int, n_genes: int, depth: float, seed: int) -> dict[str, float]:
    """Six programs of 12 genes, of which two overlap, from not smooth to 90% smooth. One is in one patient of three."""
    planted = [Planted(range(10 * own, 10 * own + 12), own * 0.18, 0.4) for own in range(2)]
    planted += [Planted(range(12 * own, 12 * own + 12), own * 0.18, 0.4) for own in range(2, 5)]
    planted += [Planted(range(60, 72), 0.9, 0.8, samples=[0])]
    adata = planted_programs(n_cells, n_genes, depth, planted, n_samples=3, seed=seed)
    stmn.tl.gene_programs(adata, progress=False)
    table, truths = stmn.get.gene_programs(adata), [{f"g{gene}" for gene in own.genes} for own in planted]
    lists = [set(genes.split(", ")) for genes in table["genes"]]
    shared = np.array([[len(own & truth) for truth in truths] for own in lists]).reshape(len(lists), len(truths))
    best, is_true = shared.argmax(axis=1), shared.max(axis=1) >= 3
    return {
        "planted": len(planted),
        "found": len(set(best[is_true])),
        "false programs": np.sum(~is_true),
        "genes": sum(map(len, lists)),
        "false genes": sum(map(len, lists)) - shared.max(axis=1).sum(),
        "false support": np.sum(table["n_replicates"][is_true & (best == len(planted) - 1)] > 1),
    }


def at_scale(n_cells: int, n_genes: int) -> dict[str, object]:
    """In a new process. The cells are drawn from the molecules of real ones, in sections of 20,000 to 36,000."""
    source = read_cells("xenium_mouse_brain") if n_genes <= 500 else read_data("st_fetal_heart")
    rng, positions, counts = (
        np.random.default_rng(0),
        np.asarray(source.obsm["spatial"], float),
        sparse.csr_matrix(source.X),
    )
    n_copies = 1
    if n_genes > 500:  # each spot of one plane becomes 14 beads
        n_copies, positions = 14, positions + 1e5 * source.obs["sample"].cat.codes.to_numpy()[:, None]
    molecules, ends = np.repeat(counts.indices, counts.data.astype(int)), np.cumsum(totals(source).astype(int))
    origins = np.resize(np.repeat(np.arange(source.n_obs), n_copies), n_cells)
    sizes, blocks = totals(source).astype(int)[origins], []
    depths = sizes if n_genes <= 500 else np.minimum(sizes // 8 + 1, 2000)
    for cells in np.array_split(np.arange(n_cells), n_cells // 10_000):
        rows = np.repeat(cells, depths[cells])
        genes = molecules[ends[origins[rows]] - 1 - (rng.random(len(rows)) * sizes[rows]).astype(int)]
        genes = np.where(
            rng.random(len(rows)) < 0.5, genes, (genes + source.n_vars) % n_genes if n_genes <= 500 else genes
        )
        blocks.append(
            sparse.csr_matrix((np.ones(len(rows), np.float32), (rows - cells[0], genes)), (len(cells), n_genes))
        )
    adata = ad.AnnData(sparse.vstack(blocks, format="csr"))
    del blocks
    adata.obs["sample"] = pd.Categorical(np.arange(n_cells) // (source.n_obs * n_copies))
    adata.obsm["spatial"] = positions[origins] + (n_copies > 1) * rng.uniform(-200, 200, (n_cells, 2))
    stmn.tl.gene_programs(planted_programs(300, 30, 300, [Planted(range(9))]), progress=False)  # loads compiled code
    start = time.process_time()
    stmn.tl.gene_programs(adata, progress=False)
    return {
        "cells": f"{n_cells:,}",
        "genes": f"{n_genes:,}",
        "programs": len(stmn.get.gene_programs(adata)),
        "CPU s": time.process_time() - start,
        "peak GB": peak_bytes() / 1e9,
    }


def main() -> None:
    """Print the tables."""
    parser, parts = argument_parser(__doc__), ["tissues", "nulls", "planted", "scale"]
    parser.add_argument("parts", nargs="*", default=parts, help=f"any of {', '.join(parts)}")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--tissues", nargs="+", default=[*LINEAGES, "cosmx_lung_subset", *SPOTS])
    parser.add_argument("--no-halves", action="store_true", help="skip the runs on each half of a tissue")
    options = parser.parse_args()
    if "tissues" in options.parts:
        names, methods = (TUMOURS[:1], ["programs"]) if options.quick else (options.tissues, options.methods)
        stmn.tl.gene_programs(stmn.datasets.segmented_cells(1000), "cell_type", progress=False)  # loads compiled code
        rows = [row for method in methods for row in real_tissues(method, names, with_halves=not options.no_halves)]
        print_table("Real tissues", pd.DataFrame(rows).convert_dtypes(), digits=1)
    if "nulls" in options.parts:
        print_table("Independent genes", pd.DataFrame(map(null_tissue, list(NULLS)[: 1 if options.quick else None])))
    if "planted" in options.parts:
        designs, seeds = [(1500, 200, 150), (6000, 300, 300), (1500, 2000, 3000)], range(1 if options.quick else 5)
        sums = {
            "{:,} cells × {:,} genes, {:,} counts".format(*own): pd.DataFrame(
                planted_tissue(*own, seed) for seed in seeds
            ).sum()
            for own in designs
        }
        print_table(f"Planted programs, {len(seeds)} runs", pd.DataFrame(sums).T.rename_axis("tissue"))
    if "scale" in options.parts:
        sizes = (
            [(20_000, 500)]
            if options.quick
            else [(100_000, 500), (1_000_000, 500), (20_000, 30_000), (120_000, 30_000)]
        )
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            print_table("Time and memory", pd.DataFrame(pool.starmap(at_scale, sizes, chunksize=1)), digits=1)


if __name__ == "__main__":
    main()
