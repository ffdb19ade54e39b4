"""Seurat and SpatialExperiment objects, read without R."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from stmn._input.cells.positions import axis_pairs
from stmn._input.checks.messages import first_few, warn
from stmn._notes import say
from stmn.io._files import DamagedFileError, reading

if TYPE_CHECKING:
    from pathlib import Path

_DERIVED_ASSAYS = ("sct", "integrated", "sketch", "prediction", "blank", "control", "neg", "false")
_LARGEST_LOWRES_SIDE = 700


def read_r_objects(path: Path) -> dict[str, AnnData]:
    """Each Seurat or SpatialExperiment object of an `.rds` or `.rda` file, by its name there. A list may hold them."""
    import rdata

    with reading(path), warnings.catch_warnings(action="ignore"):  # rdata warns of every class that it has no rule for
        content = rdata.conversion.convert(
            rdata.parser.parse_file(path, extension=".rds" if ".rds" in path.name.lower() else ".rda")
        )
    found = {}
    for name, value in _objects("", content).items():
        with reading(path):
            found[name] = _from_seurat(value, path) if _class(value) == "Seurat" else _from_experiment(value, path)
    if not found:
        msg = f"{path} holds no Seurat or SpatialExperiment object."
        raise ValueError(msg)
    return found


def _objects(name: str, value: Any) -> dict[str, Any]:
    if _class(value) == "Seurat" or hasattr(value, "int_colData"):
        return {name: value}
    items = value.items() if isinstance(value, dict) else enumerate(value, 1) if isinstance(value, list) else []
    return {inner: found for key, own in items for inner, found in _objects(str(key), own).items()}


def _class(value: Any) -> str:
    return str(np.ravel(getattr(value, "class", [""]))[0])


def _from_seurat(seurat: Any, path: Path) -> AnnData:
    active = str(seurat.__dict__["active.assay"][0])
    name = min(seurat.assays, key=lambda own: (own.lower().startswith(_DERIVED_ASSAYS), own != active))
    if len(seurat.assays) > 1 or name.lower().startswith(_DERIVED_ASSAYS):
        say(f"Took the assay '{name}' of the Seurat object, which has {first_few(list(seurat.assays))}.")
    adata = _assay(seurat.assays[name], path)
    adata.obs = _plain_table(seurat.__dict__["meta.data"]).reindex(adata.obs_names)

    images = getattr(seurat, "images", None) or {}
    tables = {str(own): _image_positions(image) for own, image in (images.items() if isinstance(images, dict) else [])}
    # A zoomed field repeats cells of a larger one.
    largest_first = sorted(tables, key=lambda own: -len(tables[own]))
    if not tables:
        pairs = axis_pairs([str(column) for column in adata.obs.columns])
        if not pairs:
            msg = f"{path} has no positions: its Seurat object has no image, and no columns such as 'x' and 'y'."
            raise DamagedFileError(msg)
        adata.obsm["spatial"] = adata.obs[pairs[0]].to_numpy(dtype=float)
        return adata
    positions = pd.concat([tables[own].assign(image=own) for own in largest_first])
    positions = positions[~positions.index.duplicated()].reindex(adata.obs_names)
    if positions["image"].isna().any():
        warn(
            f"{positions['image'].isna().sum():,} cells of {path.name} are in none of its images, and have no position."
        )
    adata.obsm["spatial"] = positions[["x", "y"]].to_numpy(dtype=float)
    for column in positions.columns.difference(["x", "y", "image"]):
        adata.obs[column] = positions[column]
    if positions["image"].nunique() > 1:
        adata.obs["library_id"] = pd.Categorical(positions["image"])
    if slides := {
        own: _slide(images[own])
        for own in positions["image"].dropna().unique()
        if np.ndim(getattr(images[own], "image", 0)) == 3
    }:
        adata.uns["spatial"] = slides
    return adata


def _assay(assay: Any, path: Path) -> AnnData:
    """The counts, or else the normalised values. Seurat 5 may keep each sample in a layer of its own."""
    import anndata as ad

    for kind in ("counts", "data"):
        if hasattr(assay, "layers"):
            layers = [name for name in assay.layers if name.split(".")[0] == kind]
            parts = [
                _as_anndata(assay.layers[name], path, _in_layer(assay.features, name), _in_layer(assay.cells, name))
                for name in layers
            ]
        else:
            parts = (
                [_as_anndata(matrix, path)]
                if np.prod(getattr(matrix := getattr(assay, kind), "Dim", np.shape(matrix)))
                else []
            )
        if parts:
            if kind == "data":
                say(f"{path.name} has no counts, so its normalised values are used.")
            return parts[0] if len(parts) == 1 else ad.concat(parts, join="outer", fill_value=0)
    msg = f"{path} has neither counts nor normalised values in its assay."
    raise DamagedFileError(msg)


def _in_layer(members: Any, layer: str) -> np.ndarray:
    rows, layers = (members.coords[dimension].to_numpy() for dimension in members.dims)
    return rows[members.to_numpy()[:, list(layers).index(layer)].astype(bool)]


def _as_anndata(matrix: Any, path: Path, genes: Any = None, cells: Any = None) -> AnnData:
    """From R's genes × cells."""
    if hasattr(matrix, "Dimnames") and hasattr(matrix, "i"):
        own_names, entries = matrix.Dimnames, np.asarray(matrix.x, dtype=np.float32)
        layout = (entries, matrix.i, matrix.p) if hasattr(matrix, "p") else (entries, (matrix.j, matrix.i))
        values = sparse.csr_matrix(layout, shape=tuple(matrix.Dim[::-1]))
    elif np.ndim(matrix) == 2:
        coordinates = getattr(matrix, "coords", {})
        own_names = [coordinates.get(dimension) for dimension in getattr(matrix, "dims", "ab")]
        values = sparse.csr_matrix(np.asarray(matrix, dtype=np.float32).T)
    else:
        msg = (
            f"{path} keeps its counts outside the file ({_class(matrix)}). In R, convert them with `as(x, "
            "'dgCMatrix')`."
        )
        raise DamagedFileError(msg)
    own_names = list(own_names.values()) if isinstance(own_names, dict) else own_names
    var, obs = (
        pd.DataFrame(index=pd.Index(np.arange(size) if names is None else np.asarray(names)).astype(str).astype(object))
        for size, names in zip(
            values.shape[::-1],
            (own_names[0] if genes is None else genes, own_names[1] if cells is None else cells),
            strict=True,
        )
    )
    return AnnData(values, obs, var)


def _image_positions(image: Any) -> pd.DataFrame:
    """`x` and `y` by cell, with x across the image."""
    if hasattr(image, "coordinates"):
        table = _plain_table(image.coordinates).rename(
            columns={"imagecol": "x", "imagerow": "y", "tissue": "in_tissue", "row": "array_row", "col": "array_col"}
        )
        return table[table.columns.intersection(["x", "y", "in_tissue", "array_row", "array_col"])].apply(
            lambda own: pd.to_numeric(own.astype(str))
        )
    centroids = next(own for own in image.boundaries.values() if _class(own) == "Centroids")
    is_turned = _class(image) == "VisiumV2" and "horizontal" not in np.ravel(getattr(image, "coords_x_orientation", ""))
    return pd.DataFrame(
        np.asarray(centroids.coords)[:, :2],
        np.asarray(centroids.cells).astype(str),
        ["y", "x"] if is_turned else ["x", "y"],
    )


def _slide(image: Any) -> dict[str, Any]:
    factors = {str(name): float(value[0]) for name, value in image.__dict__["scale.factors"].items()}
    pixels = np.rint(255 * np.asarray(image.image)[..., :3]).astype(np.uint8)
    resolution = "lowres" if max(pixels.shape) <= _LARGEST_LOWRES_SIDE else "hires"
    scale = {f"tissue_{resolution}_scalef": factors[resolution]}
    return {
        "images": {resolution: pixels},
        "scalefactors": scale | ({"spot_diameter_fullres": factors["spot"]} if factors["spot"] > 1 else {}),
    }


def _from_experiment(experiment: Any, path: Path) -> AnnData:
    assays = experiment.assays.data.listData
    assays = assays if isinstance(assays, dict) else dict(enumerate(assays))
    matrix = assays.get("counts", assays.get("logcounts", next(iter(assays.values()))))
    ranges = getattr(experiment, "rowRanges", None)
    genes = [getattr(getattr(ranges, part, None), "NAMES", None) for part in ("partitioning", "ranges")] + [
        experiment.NAMES
    ]
    adata = _as_anndata(
        matrix,
        path,
        next((names for names in genes if _vector(names) is not None), None),
        _vector(experiment.colData.rownames),
    )
    adata.obs = _data_frame(experiment.colData, adata.obs_names)
    adata.var = _data_frame(getattr(ranges, "elementMetadata", None), adata.var_names)
    if (positions := experiment.int_colData.listData.get("spatialCoords")) is not None and np.size(positions):
        adata.obsm["spatial"] = np.asarray(positions, dtype=float)
    elif pairs := axis_pairs(list(adata.obs.columns)):
        adata.obsm["spatial"] = adata.obs[pairs[0]].to_numpy(dtype=float)
    else:
        msg = f"{path} has no positions: its object has no `spatialCoords`, and no columns such as 'x' and 'y'."
        raise DamagedFileError(msg)
    return adata


def _vector(value: Any) -> Any:
    return value if np.ndim(value) == 1 else None


def _data_frame(frame: Any, index: pd.Index) -> pd.DataFrame:
    """The plain columns of a Bioconductor table."""
    columns = getattr(frame, "listData", None)
    plain = (
        {name: own for name, own in columns.items() if hasattr(own, "dtype") and np.shape(own) == index.shape}
        if isinstance(columns, dict)
        else {}
    )
    return _plain_table(pd.DataFrame(plain, index=range(len(index)))).set_axis(index)


def _plain_table(table: pd.DataFrame) -> pd.DataFrame:
    """With names and text that can be saved."""
    table = table.rename(index=str, columns=lambda name: str(name).replace("/", "_"))
    for name, column in table.items():
        if pd.api.types.is_numeric_dtype(column.dtype) or pd.api.types.is_bool_dtype(column.dtype):
            table[name] = (
                column.to_numpy(dtype=float, na_value=np.nan) if column.hasnans else np.asarray(column.tolist())
            )
        else:
            labels = pd.Categorical(column)
            table[name] = labels.rename_categories([str(label) for label in labels.categories])
    return table.set_axis(table.index.astype(object))
