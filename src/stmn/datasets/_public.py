"""Published tissues, read from their authors' files, and the cache of those files."""

import json
import os
import warnings
from collections.abc import Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse

from stmn import io
from stmn._input.cells.units import MICRONS

_MICE = ("dark_replicate_1", "dark_replicate_2", "light_replicate_1", "light_replicate_2")
_MOUSE_TABLES = ("count", "gene_symbol", "loc", "cov")
_MPFC_LAYERS = {"1": "L1", "2": "L2/3", "3": "L5", "4": "L6"}
_DLPFC_SECTION = "151510"
_SECTIONS = ("A1", "B1", "E1", "H1")
_FILE_ENDINGS = (".tsv.gz", "_selection.tsv", "_labeled_coordinates.tsv")


def starmap_cortex() -> ad.AnnData:
    """The paper's data: STARmap of the visual cortex of four mice, 4,014 cells × 160 genes.

    Measured and typed by Wang et al. (2018). The files (1.6 MB) come from the repository
    of Chakrabarti, Ni and Mallick, and are kept in `STMN_DATA_DIR` if that is set, or else in the user's cache.

    Returns
    -------
    Raw counts with `obsm["spatial"]`, `obs["sample"]`, `obs["condition"]` (whether the mouse was kept in the dark
    or given an hour of light) and `obs["cell_type"]`, which is missing for 1,191 cells.
    """
    names = [f"{mouse}.{table}.csv" for mouse in _MICE for table in _MOUSE_TABLES]
    tables = dict(zip(names, map(pd.read_csv, fetch(names)), strict=True))
    mice = {mouse: _mouse(*(tables[f"{mouse}.{table}.csv"] for table in _MOUSE_TABLES)) for mouse in _MICE}
    adata = ad.concat(mice, label="sample", index_unique=":")
    adata.obs["condition"] = [mouse.partition("_")[0] for mouse in adata.obs["sample"]]
    adata.strings_to_categoricals()
    return adata


def starmap_mpfc() -> ad.AnnData:
    """STARmap of three sections of mouse medial prefrontal cortex, 3,190 cells × 166 genes.

    Measured by Wang et al. (2018). The layers were annotated by Li and Zhou (2022),
    from whose repository the file (0.4 MB) comes. It is kept in `STMN_DATA_DIR` if that
    is set, or else in the user's cache.

    Returns
    -------
    Raw counts with `obsm["spatial"]`, `obs["sample"]`, `obs["cell_type"]` and the layer in `obs["domain"]`.
    """
    objects = _read_r(*fetch(["starmap_mpfc.RData"]))
    sections = {
        name.split("_")[1]: _mpfc_section(counts, objects["starmap_info"][name])
        for name, counts in objects["starmap_cnts"].items()
    }
    adata = ad.concat(sections, label="sample", index_unique=":")
    adata.obs = adata.obs.astype("category")
    return adata


def dlpfc() -> ad.AnnData:
    """Visium of human dorsolateral prefrontal cortex (section 151510), 4,634 spots × 500 genes.

    Measured and annotated by Maynard et al. (2021). The genes are the subset
    that comes with the R package DR.SC. The files (4 MB) are kept in `STMN_DATA_DIR` if that is set, or else in
    the user's cache.

    Returns
    -------
    Raw counts with `obsm["spatial"]` in pixels and the layer in `obs["domain"]`, which is missing for 39 spots.
    `uns["spatial"]` holds the H&E image at low resolution only, so pass `img_res_key="lowres"` to squidpy.
    """
    from matplotlib.image import imread

    section_files = ["tissue_positions_list.txt", "tissue_lowres_image.png", "scalefactors_json.json"]
    seurat, layer_map, features, positions, image, scale_factors = fetch(
        [f"dlpfc{_DLPFC_SECTION}.rda", "barcode_level_layer_map.tsv", "features.tsv.gz"]
        + [f"{_DLPFC_SECTION}_{name}" for name in section_files]
    )
    matrix = _read_r(seurat)[f"dlpfc{_DLPFC_SECTION}"].assays["RNA"].counts
    gene_ids, barcodes = (names.tolist() for names in matrix.Dimnames)
    # R's genes × spots by columns is spots × genes by rows.
    counts = sparse.csr_matrix((matrix.x.astype(np.int32), matrix.i, matrix.p), shape=(len(barcodes), len(gene_ids)))

    symbols = pd.read_table(features, header=None, index_col=0).loc[gene_ids, 1].tolist()
    layers = pd.read_table(layer_map, names=["barcode", "section", "layer"], index_col="barcode", dtype=str)
    columns = ["in_tissue", "array_row", "array_col", "y", "x"]
    spots = pd.read_csv(positions, names=columns, index_col=0).loc[barcodes].rename_axis(None)
    spots["domain"] = layers.loc[layers["section"] == _DLPFC_SECTION, "layer"].astype("category")
    slide = {"images": {"lowres": imread(image)}, "scalefactors": json.loads(scale_factors.read_text())}
    return ad.AnnData(
        counts,
        obs=spots[["domain", "array_row", "array_col"]],
        var=pd.DataFrame({"gene_ids": gene_ids}, index=symbols),
        obsm={"spatial": spots[["x", "y"]].to_numpy(np.float64)},
        uns={"spatial": {_DLPFC_SECTION: slide}},
    )


def _mouse(counts: pd.DataFrame, genes: pd.DataFrame, positions: pd.DataFrame, types: pd.DataFrame) -> ad.AnnData:
    # One mouse's table of types stops short of its last cells.
    obs = pd.DataFrame({"cell_type": types["ClusterName"].reindex(counts.index)}).rename(index=str)
    return ad.AnnData(
        sparse.csr_matrix(counts.to_numpy(np.int32)),
        obs=obs,
        var=pd.DataFrame(index=genes["x"].tolist()),
        obsm={"spatial": positions.to_numpy(np.float64)},
    )


def _mpfc_section(counts: Any, cells: pd.DataFrame) -> ad.AnnData:
    obs = {"domain": cells["z"].map(_MPFC_LAYERS).tolist(), "cell_type": cells["c"].tolist()}
    return ad.AnnData(
        sparse.csr_matrix(counts.to_numpy().T),
        obs=pd.DataFrame(obs, index=list(map(str, cells.index))),
        var=pd.DataFrame(index=counts.coords[counts.dims[0]].to_numpy().tolist()),
        obsm={"spatial": cells[["x", "y"]].to_numpy(np.float64)},
    )


def _read_r(path: Path) -> dict[str, Any]:
    import rdata

    with warnings.catch_warnings():
        # Seurat's classes arrive as plain namespaces, which is all that is needed.
        warnings.filterwarnings("ignore", "Missing constructor for R class")
        return rdata.read_rda(path)


def her2_breast() -> ad.AnnData:
    """Spatial Transcriptomics of HER2-positive breast tumours from four patients, 1,841 spots × 17,251 genes.

    Measured by Andersson et al. (2021), and annotated by that study's pathologist. The files (4 MB) come from the
    authors' repository, and are kept in `STMN_DATA_DIR` if that is set, or else in the user's cache.

    Returns
    -------
    Raw counts with `obsm["spatial"]` in pixels, `obs["sample"]`, `obs["patient"]` and the region in `obs["domain"]`,
    which is missing for 167 spots. A gene that a section does not list is zero there.
    """
    names = [f"her2_{section}{ending}" for section in _SECTIONS for ending in _FILE_ENDINGS]
    paths = dict(zip(names, fetch(names), strict=True))
    sections = {name: _section(*(paths[f"her2_{name}{ending}"] for ending in _FILE_ENDINGS)) for name in _SECTIONS}
    adata = ad.concat(sections, join="outer", label="sample", index_unique=":")
    adata.obs["patient"] = [section[0] for section in adata.obs["sample"]]
    adata.obs = adata.obs.astype("category")
    return adata[:, adata.var_names.argsort()].copy()


def _section(counts_file: Path, spots_file: Path, regions_file: Path) -> ad.AnnData:
    counts = pd.read_table(counts_file, index_col=0).rename_axis(None)
    spots, regions = (_by_spot(pd.read_table(file)).loc[counts.index] for file in (spots_file, regions_file))
    return ad.AnnData(
        sparse.csr_matrix(counts.to_numpy(np.int32)),
        obs=pd.DataFrame({"domain": regions["label"].mask(regions["label"] == "undetermined")}),
        var=pd.DataFrame(index=counts.columns),
        obsm={"spatial": spots[["pixel_x", "pixel_y"]].to_numpy(np.float64)},
    )


def _by_spot(table: pd.DataFrame) -> pd.DataFrame:
    """Spots are named by their rounded positions in the array."""
    return table.set_axis([f"{round(x)}x{round(y)}" for x, y in zip(table["x"], table["y"], strict=True)])


def xenium_breast() -> ad.AnnData:
    """Xenium of part of a human breast cancer, 7,898 cells × 278 genes, segmented by nuclei.

    Measured by 10x Genomics. The file (0.4 MB) and its eight cell types come from the authors of the R package PACE,
    who assigned them with scClassify. It is kept in `STMN_DATA_DIR` if that is set, or else in the user's cache.

    Returns
    -------
    Raw counts, with `obsm["spatial"]` in µm and `obs["cell_type"]`.
    """
    adata = io.read(fetch(["bc_xenium_subset.rds"]))
    obs = pd.DataFrame({"cell_type": adata.obs["cellType"]})
    return ad.AnnData(adata.X.astype(np.int32), obs, adata.var[[]], obsm=dict(adata.obsm), uns={MICRONS: 1.0})


def xenium_mouse_brain() -> ad.AnnData:
    """Xenium of part of a coronal section of mouse brain, 36,602 cells × 248 genes.

    Measured by 10x Genomics. The files (5 MB) come from the repository of the R package SpatialExperimentIO, and are
    kept in `STMN_DATA_DIR` if that is set, or else in the user's cache.

    Returns
    -------
    Raw counts of the genes, without the control probes, with `obsm["spatial"]` in µm and `var["gene_ids"]`.
    49 cells are empty. There is no annotation.
    """
    from scanpy import read_10x_h5

    matrix_file, cells_file = fetch(["xenium_mouse_brain_cell_feature_matrix.h5", "xenium_mouse_brain_cells.csv.gz"])
    adata = read_10x_h5(matrix_file)
    cells = pd.read_csv(cells_file, dtype={"cell_id": str}).set_index("cell_id").loc[adata.obs_names]
    return ad.AnnData(
        adata.X.astype(np.int32),
        obs=adata.obs,
        var=adata.var[["gene_ids"]],
        obsm={"spatial": cells[["x_centroid", "y_centroid"]].to_numpy(np.float64)},
        uns={MICRONS: 1.0},
    )


def meta_programs() -> dict[str, list[str]]:
    """The 149 meta-programs of Gavish et al. (2023), of 50 human genes each, to name programs by.

    They recur in dissociated tumours, in the malignant cells and in seven other types. The file (25 kB) comes from the
    authors' repository, and is kept in `STMN_DATA_DIR` if that is set, or else in the user's cache.

    Returns
    -------
    Each set's genes, by a name such as `"Cancer: MP6 Hypoxia"`, for `gene_sets` in :func:`stmn.get.gene_programs`.
    """
    import rdata

    return {
        " ".join(f"{cell_type}: {name}".replace("_", " ").split()): [str(gene) for gene in genes]
        for cell_type, programs in rdata.read_rds(*fetch(["MP_list.RDS.gz"])).items()
        for name, genes in programs.items()
    }


def fetch(names: Sequence[str]) -> list[Path]:
    """Where these files of `registry.txt` are, after downloading those that are missing or fail their checksum."""
    import pooch

    folder = Path(os.environ.get("STMN_DATA_DIR") or pooch.os_cache("stmn")).expanduser()
    cache = pooch.Pooch(folder, base_url="")
    with files(__package__).joinpath("registry.txt").open() as registry:
        cache.load_registry(registry)
    try:
        return [Path(cache.fetch(name)) for name in names]
    except (OSError, ValueError) as error:  # pooch reports a download with the wrong checksum as a ValueError
        wanted = "".join(
            f"\n  {name} from {cache.get_url(name)}"
            for name in names
            if not (folder / name).is_file() or f"sha256:{pooch.file_hash(folder / name)}" != cache.registry[name]
        )
        msg = (
            f"Could not download the data ({error}). Save these files in {folder} under these names, "
            f"or set STMN_DATA_DIR to a folder that holds them:{wanted}"
        )
        raise OSError(msg) from error
