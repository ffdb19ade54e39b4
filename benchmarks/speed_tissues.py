"""The tissues that `benchmarks.speed` runs on. A column `sample` names any sections."""

from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
import zarr
from scipy import sparse
from scipy.spatial import KDTree

import stmn
from benchmarks.common import prepare, read_data

_SHALLOW_COUNTS, _BIN_COUNTS = 50, 400  # in the median cell, and in the median bin
_KEPT_BY_COPY = 0.8  # of the molecules, so that no two copies of a section are equal


def simulated(n_cells: int, n_genes: int, n_samples: int = 1) -> ad.AnnData:
    """A `datasets.layered_tissue`, log-normalised."""
    adata = stmn.datasets.layered_tissue(n_cells=n_cells, n_genes=n_genes, n_samples=n_samples)
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    return adata


def public(name: str) -> ad.AnnData:
    """A public file with all its genes, log-normalised."""
    return prepare(read_data(name))


def shallow_slide(n_cells: int, n_genes: int) -> ad.AnnData:
    """Copies of the Xenium section side by side, thinned to 50 molecules a cell, and log-normalised.

    Each molecule goes at random to one of its gene's probes, of which most genes get two.
    """
    brain, rng = read_data("xenium_mouse_brain"), np.random.default_rng(0)
    counts, positions = sparse.csr_matrix(brain.X), np.asarray(brain.obsm["spatial"], dtype=float)
    copies, cells = np.divmod(np.arange(n_cells), brain.n_obs)
    cells = np.argsort(positions[:, 0], kind="stable")[cells]
    positions = positions[cells] + np.outer(copies, [np.ptp(positions[:, 0]), 0])

    share = _SHALLOW_COUNTS / np.median(np.asarray(counts.sum(axis=1)))
    first = _thinned(counts[cells], share, rng)
    second = _thinned(first[:, : n_genes - brain.n_vars], 0.5, rng)
    first -= sparse.hstack([second, sparse.csr_matrix((n_cells, brain.n_vars - second.shape[1]))], format="csr")
    return prepare(
        ad.AnnData(sparse.hstack([first, second], format="csr").astype(np.float32), obsm={"spatial": positions})
    )


def small_sections(n_sections: int, n_spots: int) -> ad.AnnData:
    """`section_counts`, log-normalised."""
    return prepare(section_counts(n_sections, n_spots))


def section_counts(n_sections: int, n_spots: int) -> ad.AnnData:
    """Thinned copies of the four HER2 sections, cut at one edge to make about `n_spots` in all."""
    her2, rng = read_data("st_her2_breast"), np.random.default_rng(0)
    originals = [her2[her2.obs["sample"] == name] for name in her2.obs["sample"].unique()]
    share, sections = n_spots / n_sections / (her2.n_obs / len(originals)), {}
    for index in range(n_sections):
        original = originals[index % len(originals)]
        positions = np.asarray(original.obsm["spatial"], dtype=float)
        spots = np.sort(np.argsort(positions @ rng.normal(size=2))[: round(share * original.n_obs)])
        counts = _thinned(sparse.csr_matrix(original.X)[spots], _KEPT_BY_COPY, rng)
        sections[f"section_{index}"] = ad.AnnData(counts, var=her2.var[[]], obsm={"spatial": positions[spots]})
    return ad.concat(sections, label="sample", index_unique="-")


def bin_counts(n_bins: int) -> ad.AnnData:
    """A fine grid over one section of the liver, as Visium HD has. Each bin is a thinned copy of a spot near it."""
    liver, rng = read_data("st_mouse_liver"), np.random.default_rng(0)
    section = liver[liver.obs["sample"] == liver.obs["sample"].iloc[0]]
    counts, spots = sparse.csr_matrix(section.X), np.asarray(section.obsm["spatial"], dtype=float)
    side = round((n_bins / section.n_obs) ** 0.5)
    grid = np.stack(np.divmod(np.arange(side**2), side), axis=1) / side
    positions = np.unique((spots.round()[:, None] + grid).reshape(-1, 2), axis=0)
    sources = KDTree(spots).query(positions + rng.normal(-0.5, 0.5, positions.shape))[1]
    share = _BIN_COUNTS / np.median(np.asarray(counts.sum(axis=1)))
    parts = [_thinned(counts[own], share, rng) for own in np.array_split(sources, side**2)]
    return ad.AnnData(sparse.vstack(parts, format="csr"), var=liver.var[[]], obsm={"spatial": positions})


def write_study(path: Path, n_sections: int, n_cells: int, n_genes: int, *, has_types: bool) -> None:
    """A zarr store of simulated counts, with `n_cells` in each section. Sections are thinned copies of four."""
    simulate = stmn.datasets.segmented_cells if has_types else stmn.datasets.layered_tissue
    rng, tissue = np.random.default_rng(0), simulate(n_cells=4 * n_cells, n_genes=n_genes, n_samples=4)
    originals = [tissue[tissue.obs["sample"] == name].copy() for name in tissue.obs["sample"].unique()]
    originals = [originals[index % 4] for index in range(n_sections)]
    matrix = sparse.vstack(
        [_thinned(sparse.csr_matrix(part.X), _KEPT_BY_COPY, rng) for part in originals], format="csr"
    )
    samples = pd.Categorical.from_codes(
        np.repeat(np.arange(n_sections), [part.n_obs for part in originals]),
        [f"section_{i}" for i in range(n_sections)],
    )
    obs = pd.DataFrame({"sample": samples}, index=np.arange(len(samples)).astype(str))
    if has_types:
        obs["cell_type"] = pd.concat([part.obs["cell_type"] for part in originals]).array
    positions = np.concatenate([part.obsm["spatial"] for part in originals])
    ad.AnnData(matrix, obs=obs, var=tissue.var[[]], obsm={"spatial": positions}).write_zarr(path)


def write_merscope(folder: Path, n_cells: int, n_genes: int) -> None:
    """MERSCOPE's two tables, in which a fifth of the counts are not zero. The rows of 1,000 cells are repeated."""
    folder.mkdir(exist_ok=True)
    rng = np.random.default_rng(0)
    rows = [",".join(map(str, counts)) for counts in rng.poisson(-np.log(0.8), (1000, n_genes))]
    with (folder / "cell_by_gene.csv").open("w") as file:
        print("cell", *(f"gene_{gene}" for gene in range(n_genes)), sep=",", file=file)
        file.writelines(f"{cell},{rows[cell % len(rows)]}\n" for cell in range(n_cells))
    positions = pd.DataFrame(rng.uniform(0, 10_000, (n_cells, 2)), columns=["center_x", "center_y"])
    positions.to_csv(folder / "cell_metadata.csv", index_label="EntityID")


def open_study(path: str | Path) -> ad.AnnData:
    """A zarr store, with the expression left on disk."""
    store = zarr.open(path, mode="r")
    tables = {name: ad.io.read_elem(store[name]) for name in ("obs", "var", "obsm")}
    read = ad.experimental.read_elem_lazy if "cell_type" in tables["obs"] else ad.io.sparse_dataset
    return ad.AnnData(read(store["X"]), **tables)


def _thinned(counts: sparse.csr_matrix, share: float, rng: np.random.Generator) -> sparse.csr_matrix:
    thinned = counts.astype(np.float32)
    thinned.data = rng.binomial(thinned.data.astype(np.int64), share).astype(np.float32)
    thinned.eliminate_zeros()
    return thinned
