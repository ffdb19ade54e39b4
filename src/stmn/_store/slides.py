"""Where the cells of a result are, for maps. Whatever is left of the records after concatenating will do."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from stmn._store.fit import FIT, read_library_key
from stmn._store.records import as_strings, result_keys

if TYPE_CHECKING:
    from anndata import AnnData


@dataclass(frozen=True)
class Layout:
    """How the cells were laid out when a result was made."""

    spatial_key: str
    library_key: str | list[str] | None
    samples: list[str]
    """All that were fitted, even if they have since been removed."""
    boxes: np.ndarray | None
    """Their bounding boxes, which the first release did not store."""
    layer: str | None


def read_source(adata: AnnData, key: str) -> Layout:
    """The layout of the result under `key` or of its fit, or else of the first fit, or else the defaults."""
    record, fits = _entry(adata.uns, key), result_keys(adata, FIT)
    if not {"spatial_key", "library_key"} & _entry(record, "params").keys() and fits:
        record = adata.uns[record["fit_key"] if record.get("fit_key") in fits else fits[0]]
    params, samples = _entry(record, "params"), _entry(record, "samples")
    return Layout(
        spatial_key=str(params.get("spatial_key", "spatial")),
        library_key=read_library_key(params),
        samples=as_strings(samples.get("names", [])),
        boxes=np.asarray(samples["bounds"]) if "bounds" in samples else None,
        layer=params.get("layer"),
    )


def _entry(record: Mapping[str, Any], key: str) -> Mapping[str, Any]:
    entry = record.get(key)
    return entry if isinstance(entry, Mapping) else {}
