"""Several inputs as one AnnData, with a column that says which sample each cell is from."""

import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import reduce
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from anndata import AnnData

from stmn._counts.recognition import recognize
from stmn._input.cells.labels import read_samples
from stmn._input.cells.positions import read_coordinates
from stmn._input.cells.usual_columns import CELL_ID, IN_EVERY_SAMPLE, SAMPLE, find_sample_column, vendor_ids
from stmn._input.checks.messages import first_few
from stmn._input.checks.notes import count, say
from stmn._input.expression.matrix import find_matrix, take_cells

_GENERIC_NAMES = ("outs", "binned_outputs", "square_", "experiment.xenium")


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
        [part for part in _without_suffix(path).parts[1:] if not part.startswith(_GENERIC_NAMES)] for path in paths
    ]
    for depth in range(1, max(map(len, parts)) + 2):
        names = [source.name or "_".join(own[-depth:]) or "tissue" for source, own in zip(inputs, parts, strict=True)]
        repeats = Counter(name.casefold() for name in names)
        if len(repeats) == len(names):
            return names
    name = next(name for name in names if repeats[name.casefold()] > 1)
    msg = f"Several samples have the same name, '{name}'. Give each its own in the column 'name' of a sample sheet."
    raise ValueError(msg)


def _without_suffix(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() in (".h5ad", ".zarr") else path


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
        part.obs[CELL_ID], part.obs[SAMPLE] = vendor_ids(part), name if key is None else (f"{name} " + names)[codes]
        part.obsm[spatial_key] = np.asarray(part.obsm[spatial_key])

    adata = ad.concat(parts, index_unique="-", join="outer", fill_value=0)
    adata = adata if adata.var_names.equals(var.index) else adata[:, var.index].copy()
    adata.var = var if is_shared.all() else var.assign(**{IN_EVERY_SAMPLE: is_shared})
    adata.obs_names.name = None
    # An outer join, so that a column that one sample lacks is reported as missing values and not as unknown.
    obs = pd.concat([part.obs for part in parts.values()]).set_axis(adata.obs_names)
    for column in obs.columns[obs.dtypes == object].union([SAMPLE]):  # noqa: E721
        labels = obs[column].astype(str).where(obs[column].notna())
        obs[column] = pd.Categorical(labels, categories=labels.dropna().unique())
    adata.obs = obs
    if slides:
        adata.uns["spatial"] = slides
    return adata


def _check_alike(parts: dict[str, AnnData], layer: str | None, spatial_key: str) -> None:
    axes = {f"{read_coordinates(part, spatial_key).shape[1]} coordinates": name for name, part in parts.items()}
    for kinds in (axes, {_scale(part, layer): name for name, part in parts.items()}):
        if len(kinds) > 1:
            found = ", but ".join(f"{name} has {kind}" for kind, name in kinds.items())
            msg = f"The samples cannot be analysed together: {found}. Give them all in the same form."
            raise ValueError(msg)


def _scale(adata: AnnData, layer: str | None) -> str:
    probe = take_cells(find_matrix(adata, layer), np.arange(0, adata.n_obs, 1 + adata.n_obs // 200)).take(slice(None))
    return "raw counts" if recognize(probe).is_raw else "normalised values"
