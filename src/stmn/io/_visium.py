"""The output folder of Space Ranger. squidpy reads a complete one, and the others are laid out as it would."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from stmn._input.checks.notes import say
from stmn.io._files import add_positions, check_all_placed, find, read_counts, reading, require

_COUNTS = tuple(f"{kind}_feature_bc_matrix{suffix}" for kind in ("filtered", "raw") for suffix in (".h5", ""))
_SPOTS = ("tissue_positions.parquet", "tissue_positions.csv", "tissue_positions_list.csv")
_SPOT_COLUMNS = ["barcode", "in_tissue", "array_row", "array_col", "pxl_row_in_fullres", "pxl_col_in_fullres"]
_IMAGES = {"hires": "tissue_hires_image.png", "lowres": "tissue_lowres_image.png"}
_SCALE_FACTORS = "scalefactors_json.json"
_USUAL_BIN_SIZE = 16


def find_bins(outs: Path, wanted: int | None) -> Path:
    """The folder of Visium HD with bins of this size, or `outs` itself if it has no bins."""
    folder = outs / "binned_outputs" if (outs / "binned_outputs").is_dir() else outs
    by_size = {int(bins.name[7:10]): bins for bins in sorted(folder.glob("square_[0-9][0-9][0-9]um"))}
    if not by_size:
        return folder
    size = wanted or min(by_size, key=lambda size: abs(size - _USUAL_BIN_SIZE))
    sizes = ", ".join(map(str, by_size))
    if size not in by_size:
        msg = f"{folder} has no bins of {size} µm. Set `bin_size` to one of {sizes}."
        raise ValueError(msg)
    say(f"Read the Visium HD bins of {size} µm." + f" `bin_size` chooses among {sizes}." * (len(by_size) > 1))
    return by_size[size]


def read_visium(folder: Path) -> AnnData | None:
    """The spots with all their features, or `None` if this is no such folder."""
    spatial = folder / "spatial"
    if not find(folder, _COUNTS) and not find(spatial, _SPOTS):
        return None
    counts_file, spots_file = require(folder, _COUNTS), require(spatial, _SPOTS)
    is_complete = all((spatial / name).is_file() for name in (*_IMAGES.values(), _SCALE_FACTORS))
    if is_complete and counts_file.suffix == ".h5" and spots_file.name in _SPOTS[1:]:
        import squidpy as sq

        with reading(folder):
            adata = sq.read.visium(folder, counts_file=counts_file.name, library_id="slide", gex_only=False)
        check_all_placed(adata, ~np.isnan(adata.obsm["spatial"]).any(axis=1), spots_file)
        return adata

    adata = read_counts(counts_file)
    if spots_file.suffix == ".parquet":
        spots = pd.read_parquet(spots_file)
    else:  # only since Space Ranger 2 does it have a header
        has_header = pd.read_csv(spots_file, nrows=0).columns[0] == "barcode"
        spots = pd.read_csv(spots_file, names=_SPOT_COLUMNS, header=0 if has_header else None)
    add_positions(adata, spots, spots_file, "barcode", ["pxl_col_in_fullres", "pxl_row_in_fullres"])
    if (spatial / _SCALE_FACTORS).is_file():
        adata.uns["spatial"] = {"slide": _read_slide(spatial)}
    return adata


def _read_slide(spatial: Path) -> dict[str, Any]:
    from PIL import Image

    # The bins of Visium HD hold links to the images in `outs/spatial`, which copying often breaks.
    is_bins = spatial.parent.name.startswith("square_")
    folders = [spatial, *(above / "spatial" for above in spatial.absolute().parents[2:3] if is_bins)]
    images = {}
    for resolution, name in _IMAGES.items():
        if file := next((folder / name for folder in folders if (folder / name).is_file()), None):
            with Image.open(file) as image:
                images[resolution] = np.asarray(image.convert("RGB"))
    return {"images": images, "scalefactors": json.loads((spatial / _SCALE_FACTORS).read_bytes())}
