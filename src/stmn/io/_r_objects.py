"""Seurat and Bioconductor objects, read without R."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import anndata as ad
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from stmn._input.cells.positions import axis_pairs
from stmn._input.checks.messages import first_few, warn
from stmn._notes import count, say
from stmn.io._files import UnreadableFileError, reading

if TYPE_CHECKING:
    from collections.abc import Callable, Iterator
    from pathlib import Path

    from stmn.io._r_files import RValue

# In the names of assays and layers, as Seurat's readers and tutorials give them.
_NOT_GENES = re.compile(
    r"niche|predict|blank|control|codeword|falsecode|neg_?pr|^neg|antibod|protein|crispr|multiplex|peaks|^(adt|hto|atac)",
    re.IGNORECASE,
)
_DERIVED = re.compile(r"sct|integrated|sketch|banksy|mnn|magic|alra", re.IGNORECASE)
_EMBEDDING = re.compile(r"umap|sne|pca", re.IGNORECASE)
_HD_ASSAY = re.compile(r"\.(\d+um|polygons)$", re.IGNORECASE)
_VISIUM_COLUMNS = {"imagecol": "x", "imagerow": "y", "tissue": "in_tissue", "row": "array_row", "col": "array_col"}
_LARGEST_LOWRES_SIDE = 700


def read_r_objects(
    path: Path, assay: str | None, bin_size: int | None = None, *, needs_positions: bool = True
) -> dict[str, AnnData]:
    """Each object of an `.rds` or `.rda` file, by its names in the lists that hold it."""
    from stmn.io._r_files import read_r_file

    found: dict[str, AnnData] = {}
    unplaced = []
    with reading(path):
        for name, value in _objects("", content := read_r_file(path)):
            if value["meta.data"]:
                adata = _from_seurat(value, path, assay, bin_size, needs_positions=needs_positions)
            else:
                adata = _from_experiment(value, path, assay)
            if needs_positions and "spatial" not in adata.obsm:
                if not (pairs := axis_pairs([own for own in adata.obs if not _EMBEDDING.search(own)])):
                    unplaced.append(name)
                    continue
                adata.obsm["spatial"] = adata.obs[pairs[0]].to_numpy(dtype=float)
            found[f"{name} {len(found) + 1}" if name in found else name] = adata
    if not found:
        msg = (
            f"{path} has no positions: its object has no image, no `spatialCoords`, and no columns such as 'x' and 'y'."
            if unplaced
            else f"{path} holds no Seurat, SpatialExperiment or SingleCellExperiment object"
            + (f", but a {content.class_name}." if content.class_name else ".")
        )
        raise UnreadableFileError(msg)
    if unplaced:
        warn(f"Left out {first_few(unplaced)} of {path.name}, which has no positions.")
    return found


def _objects(name: str, value: RValue) -> Iterator[tuple[str, RValue]]:
    if value["assays"] and (value["meta.data"] or value["colData"]):
        yield name, value
    elif value and value.node.info.type.name != "ENV":  # an environment may hold itself
        for key, own in (value["listData"] or value).items():
            yield from _objects(f"{name} {key}".strip(), own)


def _named_assay(assays: dict[str, RValue], wanted: str, path: Path) -> RValue:
    if wanted not in assays:
        msg = f"{path} has no assay {wanted!r}. Set `assay` to one of {first_few(assays, 20)}."
        raise UnreadableFileError(msg)
    return assays[wanted]


def _from_seurat(
    seurat: RValue, path: Path, name: str | None, bin_size: int | None, *, needs_positions: bool
) -> AnnData:
    assays = dict(seurat["assays"].items())
    if name is None:
        name = _gene_assay(assays, seurat["active.assay"].array()[0], bin_size)
        if len(assays) > 1 or _DERIVED.match(name):
            say(f"Took the assay '{name}' of the Seurat object. `assay` chooses among {first_few(assays, 10)}.")
    adata = _join_layers(_named_assay(assays, name, path), path)
    cells = seurat["meta.data"].table()
    if adata.n_obs < len(cells) and not _HD_ASSAY.search(name):
        warn(f"The assay '{name}' of {path.name} has values for only {adata.n_obs:,} of its {len(cells):,} cells.")
    if (
        (identities := seurat["active.ident"])
        and len(levels := identities["levels"].array()) > 1
        and "ident" not in cells
    ):
        labels = np.append(None, levels)[np.ma.filled(identities.array(), 0)]  # type: ignore[call-overload]
        cells["ident"] = pd.Series(labels, identities["names"].array(), dtype="category")
    adata.obs = cells.reindex(adata.obs_names)
    if not needs_positions:
        return adata

    images = dict(seurat["images"].items())
    # A zoomed field repeats cells of a larger one.
    tables = sorted((_image_positions(image).assign(image=own) for own, image in images.items()), key=len, reverse=True)
    if not tables:
        for own, reduction in seurat["reductions"].items():
            if own.lower() == "spatial":
                adata.obsm["spatial"] = _matrix_table(reduction["cell.embeddings"]).reindex(adata.obs_names).to_numpy()
        return adata
    positions = pd.concat(tables)
    positions = positions[~positions.index.duplicated()].reindex(adata.obs_names)
    if not (is_placed := positions["image"].notna().to_numpy()).any():
        return adata
    if not is_placed.all():
        warn(f"Left out {count((~is_placed).sum(), 'cell')} of {path.name} that none of its images gives a position.")
        adata, positions = adata[is_placed].copy(), positions[is_placed]
    adata.obsm["spatial"] = positions[["x", "y"]].to_numpy(dtype=float)
    for column in positions.columns.difference(["x", "y", "image"]):
        adata.obs[column] = positions[column]
    if len(used := positions["image"].unique()) > 1:
        adata.obs["library_id"] = pd.Categorical(positions["image"])
    if slides := {own: slide for own in used if (slide := _slide(images[own]))}:
        adata.uns["spatial"] = slides
    return adata


def _gene_assay(assays: dict[str, RValue], active: str, bin_size: int | None) -> str:
    """The measured genes. The active assay is often what the last step made of them, under any name."""

    def n_features(name: str) -> int:
        return max(
            (_shape(matrix)[0] for kind in ("counts", "data") for _, matrix in _layers(assays[name], kind)), default=0
        )

    names = list(assays)
    preferences: list[Callable[[str], object]] = [
        lambda name: not _NOT_GENES.search(name),
        lambda name: not _DERIVED.match(name),
        lambda name: _layers(assays[name], "counts"),
        lambda name: n_features(name) >= max(map(n_features, names)) / 2,
        lambda name: bin_size and name.endswith(f".{bin_size:03}um"),
        lambda name: name == active,
    ]
    for is_preferred in preferences:
        names = list(filter(is_preferred, names)) or names
    return names[0]


def _layers(assay: RValue, kind: str) -> list[tuple[str, RValue]]:
    layers = assay["layers"].items() or [(kind, assay[kind])]
    return [(name, matrix) for name, matrix in layers if name.split(".")[0] == kind and matrix and all(_shape(matrix))]


def _join_layers(assay: RValue, path: Path) -> AnnData:
    """The counts, or else the normalised values. Seurat 5 has a layer for each sample and each kind of feature."""
    if not (layers := _layers(assay, "counts")):
        if not (layers := _layers(assay, "data")):
            msg = f"{path} has neither counts nor normalised values in its assay."
            raise UnreadableFileError(msg)
        say(f"{path.name} has no counts, so its normalised values are used.")
    if not assay["layers"]:
        return _as_anndata(layers[0][1], path)
    genes, cells = (_matrix_table(assay[slot]).astype(bool) for slot in ("features", "cells"))
    parts, is_read, left_out = [], np.zeros(len(cells), dtype=bool), []
    layers.sort(key=lambda own: ("." in own[0], bool(_NOT_GENES.search(own[0])), -genes[own[0]].sum()))
    for name, matrix in layers:
        if is_read[is_inside := cells[name].to_numpy()].any():
            left_out.append(name)
        else:
            parts.append(_as_anndata(matrix, path, genes.index[genes[name]], cells.index[is_inside]))
            is_read |= is_inside
    if left_out:
        say(f"Left out the layers {first_few(left_out)}, which hold other features of the same cells.")
    if len(parts) == 1:
        return parts[0]
    adata = ad.concat(parts, join="outer", fill_value=0)
    return adata[cells.index[is_read], genes.index[genes.index.isin(adata.var_names)]].copy()


def _shape(matrix: RValue) -> tuple[int, ...]:
    return tuple((matrix["Dim"] or matrix["dim"]).array().astype(int)) or (1, 1)


def _matrix_table(matrix: RValue) -> pd.DataFrame:
    return pd.DataFrame(matrix.array(), *(names.array() if names else None for _, names in matrix["dimnames"].items()))


def _as_anndata(matrix: RValue, path: Path, genes: Any = (), cells: Any = ()) -> AnnData:
    """From R's genes × cells, in any class that holds its values in memory."""
    if matrix.class_name == "DelayedMatrix" and (matrix["seed"]["Dim"] or matrix["seed"].array().ndim == 2):
        matrix = matrix["seed"]
    rows, columns, starts, entries = (matrix[slot].array() for slot in "ijpx")
    shape = _shape(matrix)[::-1]
    if matrix["x"] and matrix["p"]:
        layout = sparse.csr_matrix if matrix["i"] else sparse.csc_matrix
        values = layout((entries.astype(np.float32), rows if matrix["i"] else columns, starts), shape)
        values.check_format()
    elif matrix["x"]:
        values = sparse.csr_matrix((entries, (columns, rows)) if matrix["i"] else entries.reshape(shape), shape)
    elif (dense := matrix.array()).ndim == 2 or "data.frame" in matrix["class"].array():
        values = np.ma.filled((dense if dense.ndim == 2 else matrix.table().to_numpy()).T.astype(np.float32), np.nan)
    else:
        msg = (
            f"{path} keeps its counts as a {matrix.class_name}, which stmn cannot read, and which may lie outside the "
            "file. In R, convert them with `as(x, 'dgCMatrix')`."
        )
        raise UnreadableFileError(msg)
    own: list[Any] = [names.array() for _, names in (matrix["Dimnames"] or matrix["dimnames"]).items()] or [(), ()]
    var, obs = (
        pd.DataFrame(index=pd.Index(next(filter(len, (*names, range(size))), ())).astype(str).astype(object))
        for size, *names in zip(values.shape[::-1], (genes, cells), own, strict=True)
    )
    return AnnData(sparse.csr_matrix(values, dtype=np.float32), obs, var)


def _image_positions(image: RValue) -> pd.DataFrame:
    """`x` and `y` by cell, with x across the image."""
    if image["coordinates"]:
        table = image["coordinates"].table()
        if "imagecol" in table:
            table = table[table.columns.intersection(list(_VISIUM_COLUMNS))].rename(columns=_VISIUM_COLUMNS)
        else:  # the headings of the beads' own file
            table = table[next(iter(axis_pairs(list(table.columns))), table.columns[:2])].set_axis(["x", "y"], axis=1)
        return table.apply(lambda own: pd.to_numeric(own.astype(str)))
    boundaries = [own for _, own in image["boundaries"].items()]
    if centroids := next((own for own in boundaries if own.class_name == "Centroids"), None):
        table = pd.DataFrame(centroids["coords"].array()[:, :2], centroids["cells"].array())
    elif polygons := boundaries[0]["polygons"].items():
        table = pd.DataFrame(
            [own["labpt"].array() for _, own in polygons], [own["ID"].array()[0] for _, own in polygons]
        )
    else:
        table = boundaries[0]["sf.data"].table().groupby("cell", observed=True)[["x", "y"]].mean().rename(index=str)
    is_turned = image.class_name == "VisiumV2" and "horizontal" not in list(image["coords_x_orientation"].array())
    return table.set_axis(["y", "x"] if is_turned else ["x", "y"], axis=1)


def _slide(image: RValue) -> dict[str, Any] | None:
    factors = {name: float(number) for name, own in image["scale.factors"].items() for number in own.array()[:1]}
    pixels = image["image"].array()
    resolution = "lowres" if max(pixels.shape) <= _LARGEST_LOWRES_SIDE else "hires"
    if pixels.ndim != 3 or resolution not in factors:
        return None
    diameter = {"spot_diameter_fullres": factors["spot"]} if factors.get("spot", 0) > 1 else {}
    return {
        "images": {resolution: np.rint(255 * pixels[..., :3]).astype(np.uint8)},
        "scalefactors": {f"tissue_{resolution}_scalef": factors[resolution], **diameter},
    }


def _from_experiment(experiment: RValue, path: Path, name: str | None) -> AnnData:
    stored, hidden = experiment["assays"], experiment["int_colData"]["listData"]
    # Before Bioconductor 3.10, the assays are in an environment.
    assays = dict((stored["data"] or stored[".xData"].item("data"))["listData"].items())
    others = {own: entry["se"] for own, entry in hidden.item("altExps")["listData"].items()}
    if name is None:
        name = next((own for own in ("counts", "X", "logcounts") if own in assays), next(iter(assays)))
        if name != "counts":
            say(f"Took the assay '{name}' of {path.name}. `assay` chooses among {first_few(assays | others, 10)}.")
    if (matrix := _named_assay(others | assays, name, path))["assays"]:
        adata = _from_experiment(matrix, path, None)
    else:
        ranges = experiment["rowRanges"]
        genes = ranges["partitioning"]["NAMES"] or ranges["ranges"]["NAMES"] or experiment["NAMES"]
        adata = _as_anndata(matrix, path, genes.array(), experiment["colData"]["rownames"].array())
        if len(var := (ranges or experiment)["elementMetadata"].table()) == adata.n_vars:
            adata.var = var.set_axis(adata.var_names)
    if len(obs := experiment["colData"].table()) == adata.n_obs:
        adata.obs = obs.set_axis(adata.obs_names)
    for positions in (hidden.item("reducedDims")["listData"].item("spatial"), hidden.item("spatialCoords")):
        if positions.array().size:
            adata.obsm["spatial"] = np.ma.filled(positions.array().astype(float), np.nan)
    return adata
