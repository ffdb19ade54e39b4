"""Several inputs as one AnnData, with a column that says which sample each cell is from."""

import os
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import reduce
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from anndata import AnnData

from stmn._counts.recognition import LOGGED, NOT_LOGGED, scale_of
from stmn._input.cells.labels import read_samples
from stmn._input.cells.positions import read_coordinates
from stmn._input.cells.units import MICRONS
from stmn._input.cells.usual_columns import CELL_ID, IN_EVERY_SAMPLE, OWN_SAMPLE, SAMPLE, find_sample_column, vendor_ids
from stmn._input.checks.messages import first_few, warn
from stmn._input.expression.matrix import find_matrix, take_cells
from stmn._input.expression.normalization import warn_of_mixed_scales
from stmn._notes import count, say

_GENERIC_NAME = re.compile(r"outs|feature_expression|(binned|segmented)_outputs|square_\d+um|experiment\.xenium")
_HD_ID = re.compile(r"(s_\d+um|cellid)_")
_FILE_ENDING = re.compile(r"(\.(h5ad|zarr|rds|rda|rdata|ge[mf]|csv|tsv|txt|tar|tgz|zip))?(\.gz)?$", re.IGNORECASE)


@dataclass(frozen=True)
class Input:
    """A file or folder to read, with its name and its further columns in the sample sheet."""

    path: Path
    name: str | None = None
    annotations: dict[str, str] = field(default_factory=dict)


def sample_names(inputs: list[Input]) -> list[str]:
    """The names from the sheet, or else as much of the end of each path as tells it from the others."""
    paths = [Path(os.path.abspath(source.path)) for source in inputs]
    if repeated := [path for path, times in Counter(paths).items() if times > 1]:
        msg = f"{repeated[0]} is given twice. Each sample needs data of its own."
        raise ValueError(msg)
    parts = [
        [part for part in (*path.parts[1:-1], plain_name(path)) if not _GENERIC_NAME.fullmatch(part)] for path in paths
    ]
    for depth in range(1, max(map(len, parts)) + 2):
        names = [source.name or "_".join(own[-depth:]) or "tissue" for source, own in zip(inputs, parts, strict=True)]
        repeats = Counter(name.casefold() for name in names)
        if len(repeats) == len(names):
            return names
    name = next(name for name in names if repeats[name.casefold()] > 1)
    msg = f"Several samples have the same name, '{name}'. Give each its own in the column 'name' of a sample sheet."
    raise ValueError(msg)


def plain_name(path: Path) -> str:
    """Without the endings of the formats."""
    return _FILE_ENDING.sub("", path.name, count=1)


def join(parts: dict[str, AnnData], library_key: str | None, layer: str | None, spatial_key: str) -> AnnData:
    """All cells and all genes. `var["in_every_sample"]` marks the shared genes, if there are others."""
    _check_alike(parts, layer, spatial_key)
    var = reduce(lambda left, right: left.combine_first(right), (part.var.astype(object) for part in parts.values()))
    var = var.loc[pd.concat([part.var[[]] for part in parts.values()]).index.unique()].infer_objects()
    is_shared = np.all([var.index.isin(part.var_names) for part in parts.values()], axis=0)
    if is_shared.sum() < 2:
        examples = "; ".join(f"{name} has {first_few(part.var_names, 2)}" for name, part in list(parts.items())[:4])
        msg = f"The samples have {count(is_shared.sum(), 'gene')} in common ({examples}). They need the same names."
        raise ValueError(msg)

    slides: dict[str, object] = {}
    for name, part in parts.items():
        key = find_sample_column(part) if library_key is None else library_key or None
        codes, names = read_samples(part, key or [])
        stored = part.uns.get("spatial")
        entries = stored.items() if isinstance(stored, Mapping) else []
        own = {slide: images for slide, images in entries if isinstance(images, Mapping)}
        if own and "/" in name:
            typed, name = name, name.replace("/", "_")
            while name in parts or name in slides:
                name += "_"
            say(f"The sample '{typed}' is called '{name}', as no image can be saved under a name with '/'.")
        if key is not None or len(own) == 1:
            slides |= {name if key is None else f"{name} {slide}": images for slide, images in own.items()}
        if SAMPLE in part.obs and key != SAMPLE:
            part.obs[OWN_SAMPLE] = part.obs[SAMPLE]
        part.obs[CELL_ID], part.obs[SAMPLE] = vendor_ids(part), name if key is None else (f"{name} " + names)[codes]
        for entry in list(part.obsm):  # tables and arrays cannot be joined
            kinds = {
                (type(other.obsm[entry]), other.obsm[entry].ndim) for other in parts.values() if entry in other.obsm
            }
            if isinstance(part.obsm[entry], pd.DataFrame) and (entry == spatial_key or len(kinds) > 1):
                part.obsm[entry] = part.obsm[entry].to_numpy()
    if any(OWN_SAMPLE in part.obs for part in parts.values()):
        say(
            f"The column '{SAMPLE}' now names the inputs. What it held is in '{OWN_SAMPLE}', which "
            f"`replicate_key='{SAMPLE}'` uses."
        )

    adata = ad.concat(parts, index_unique="-", join="outer", fill_value=0)
    adata = adata if adata.var_names.equals(var.index) else adata[:, var.index].copy()
    adata.var = var if is_shared.all() else var.assign(**{IN_EVERY_SAMPLE: is_shared})
    adata.obs_names.name = None
    # An outer join, so that a column that one sample lacks is reported as missing values and not as unknown.
    obs = pd.concat([part.obs for part in parts.values()]).set_axis(adata.obs_names)
    for column in obs.columns[obs.dtypes == object].union([SAMPLE]):  # noqa: E721
        if pd.api.types.infer_dtype(obs[column]) == "boolean":
            continue
        labels = obs[column].astype(str).where(obs[column].notna())
        obs[column] = pd.Categorical(labels, categories=labels.dropna().unique())
    adata.obs = obs
    warn_of_mixed_scales(find_matrix(adata, layer), obs[SAMPLE].cat.codes.to_numpy(), adata.obs_names)
    if slides:
        adata.uns["spatial"] = slides
    if len(units := {part.uns.get(MICRONS) for part in parts.values()}) == 1 and None not in units:
        adata.uns[MICRONS] = units.pop()
    return adata


def _check_alike(parts: dict[str, AnnData], layer: str | None, spatial_key: str) -> None:
    axes = {f"{read_coordinates(part, spatial_key).shape[1]} coordinates": name for name, part in parts.items()}
    scales = {_scale(part, layer): name for name, part in parts.items()}
    if LOGGED not in scales:  # without logarithms beside them, large and small values may be of one kind
        scales = {None if scale in (None, NOT_LOGGED) else scale: name for scale, name in scales.items()}
    for kinds in (axes, {scale or LOGGED: name for scale, name in scales.items()}):
        if len(kinds) > 1:
            found = ", but ".join(f"{name} has {kind}" for kind, name in kinds.items())
            msg = f"The samples cannot be analysed together: {found}. Give them all in the same form."
            raise ValueError(msg)
    units = {match[1]: name for name, part in parts.items() if (match := _HD_ID.match(str(part.obs_names[0])))}
    if len(units) > 1:
        warn(
            f"{first_few(units.values())} are bins of different sizes, or bins and cells, of Visium HD. If they are of "
            "one slide, it now counts as several samples: give only one of them."
        )


def _scale(adata: AnnData, layer: str | None) -> str | None:
    probe = take_cells(find_matrix(adata, layer), np.arange(0, adata.n_obs, 1 + adata.n_obs // 200)).take(slice(None))
    return scale_of(probe)
