"""The output of Space Ranger: spots, bins or segmented cells, laid out as squidpy would.

squidpy's own reader needs both images and the usual names, and takes aggregated slides for one.
"""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from stmn._notes import count, say
from stmn.io import _xenium
from stmn.io._files import USUAL_HD_BIN_SIZE, Files, UnreadableFileError, contents, open_bytes, reading
from stmn.io._tables import add_positions, column_named, find_column, read_table
from stmn.io._tenx import matrix_names, read_matrix

COUNTS = (
    *matrix_names(*(f"{kind}_feature_{unit}_matrix" for kind in ("filtered", "raw") for unit in ("bc", "cell"))),
    "matrix.mtx",
)
SPOTS = tuple(
    f"{start}tissue_positions{end}" for start in ("", "aggr_") for end in (".parquet", ".csv", "_list.csv", "_list.txt")
)
_OUTLINES = "cell_segmentations.geojson"
_SPOT_COLUMNS = ["barcode", "in_tissue", "array_row", "array_col", "pxl_row_in_fullres", "pxl_col_in_fullres"]
_IMAGES = {"hires": "tissue_hires_image.png", "lowres": "tissue_lowres_image.png"}
_LOUPE_BIN_SIZE = 8


def find_bins(outs: Path, wanted: int | None) -> Path:
    """The folder of Visium HD with bins of this size, or `outs` itself if it has no bins."""
    folder = outs / "binned_outputs" if (outs / "binned_outputs").is_dir() else outs
    by_size = {int(bins.name[7:10]): bins for bins in sorted(folder.glob("square_[0-9][0-9][0-9]um"))}
    if not by_size:
        return folder
    size = wanted or min(by_size, key=lambda size: abs(size - USUAL_HD_BIN_SIZE))
    sizes = ", ".join(map(str, by_size))
    if size not in by_size:
        msg = f"{folder} has no bins of {size} µm. Set `bin_size` to one of {sizes}."
        raise ValueError(msg)
    say(f"Read the Visium HD bins of {size} µm." + f" `bin_size` chooses among {sizes}." * (len(by_size) > 1))
    if size != _LOUPE_BIN_SIZE and _LOUPE_BIN_SIZE in by_size:
        say(
            f"Loupe Browser opens the bins of {_LOUPE_BIN_SIZE} µm. To view the domains there, set "
            f"`bin_size={_LOUPE_BIN_SIZE}`."
        )
    return by_size[size]


def is_hd(files: Files) -> bool:
    """Whether a sample has the positions of Visium HD."""
    return files.prefix + SPOTS[0] in files.paths


def read(files: Files) -> AnnData:
    """The spots, bins or cells with all their features."""
    if files.prefix + "matrix.mtx" in files.paths and not files.find(*SPOTS) and files.find(*_xenium.CELLS):
        return _xenium.read(files)  # the three files of a matrix do not say whose they are
    adata, counts_file = read_matrix(files, COUNTS)
    if adata.obs_names[:1].str.startswith("cellid_").all() or (not files.find(*SPOTS) and files.find(_OUTLINES)):
        table = _read_centroids(file := files.require(_OUTLINES))
    else:
        table = read_table(file := files.require(*SPOTS))
    if list(table.columns) == [str(number) for number in range(len(_SPOT_COLUMNS))]:  # before Space Ranger 2
        table.columns = _SPOT_COLUMNS
    ids, *axes = (find_column(table, file, name) for name in ("barcode", "pxl_col_in_fullres", "pxl_row_in_fullres"))
    add_positions(adata, table, table[ids], axes, file)
    # All slides have the same barcodes, but a filtered matrix holds none that is off its own tissue.
    is_outside = adata.obs.get("in_tissue", pd.Series([1])) == 0
    if "filtered" in f"{counts_file.parent.name}/{counts_file.name}" and is_outside.any():
        msg = (
            f"{file} puts {count(is_outside.sum(), 'spot')} of {counts_file.name} off the tissue, which a filtered "
            "matrix never has. It probably belongs to another slide."
        )
        raise UnreadableFileError(msg)

    slides = {"slide": files}
    if (
        len((numbers := adata.obs_names.str.rpartition("-").get_level_values(2)).unique()) > 1
        and numbers.str.isdigit().all()
    ):
        names = _aggregated_names(files)
        adata.obs["library_id"] = pd.Categorical([names.get(number, f"slide_{number}") for number in numbers])
        folders = {name: files.folder / "spatial" / name for name in adata.obs["library_id"].cat.categories}
        slides = {name: Files.of(folder, files.scratch) for name, folder in folders.items() if folder.is_dir()}
    if found := {name: _read_slide(own) for name, own in slides.items() if own.find("scalefactors_json.json")}:
        adata.uns["spatial"] = found
    return adata


def _read_centroids(file: Path) -> pd.DataFrame:
    import shapely

    with reading(file):
        cells = json.loads(contents(file))["features"]
        centers = shapely.centroid([shapely.geometry.shape(cell["geometry"]) for cell in cells])
        table = pd.DataFrame(
            {"pxl_col_in_fullres": shapely.get_x(centers), "pxl_row_in_fullres": shapely.get_y(centers)}
        )
        return table.assign(barcode=[f"cellid_{int(cell['properties']['cell_id']):09}-1" for cell in cells])


def _aggregated_names(files: Files) -> dict[str, str]:
    """The name of each slide of `spaceranger aggr`, by the number that its barcodes end in."""
    if (file := files.find("aggregation.csv")) is None:
        return {}
    table = read_table(file, has_header=True)
    column = column_named(table.columns, "library_id", "sample_id")
    return (
        {}
        if column is None
        else {str(number): str(name).replace("/", "_") for number, name in enumerate(table[column], 1)}
    )


def _read_slide(files: Files) -> dict[str, Any]:
    from PIL import Image

    # The bins of Visium HD hold links to the images in `outs/spatial`, which copying often breaks.
    above = [
        outs / "spatial" for outs in files.folder.absolute().parents[1:2] if files.folder.name.startswith("square_")
    ]
    images = {}
    for resolution, name in _IMAGES.items():
        if file := files.find(name) or next((folder / name for folder in above if (folder / name).is_file()), None):
            with reading(file), open_bytes(file) as content, Image.open(content) as image:
                images[resolution] = np.asarray(image.convert("RGB"))
    with reading(file := files.require("scalefactors_json.json")):
        return {"images": images, "scalefactors": json.loads(contents(file))}
