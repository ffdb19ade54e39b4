"""What every stored result says about how it was made, and from which input."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from stmn._kinds import FIT, KINDS
from stmn._store.fit import stored_source
from stmn._store.records import as_strings, read_record, result_keys, result_kinds

if TYPE_CHECKING:
    from anndata import AnnData

    from stmn._input.source import Source

CLEANING, LEFT_OUT = "stmn_cleaning", "stmn_left_out"
"""Entries of `uns` with sentences: what `pp.clean` did, and which steps `tl.analyze` left out."""


@dataclass(frozen=True)
class StoredResult:
    """One call of a tool."""

    kind: str
    key: str
    fit_key: str | None
    params: dict[str, Any]
    """As plain numbers, strings and lists. For a fit, `values` is what the expression was found to be."""
    genes: list[str]
    warnings: list[str]
    version: str | None
    """`None` for a result of stmn 0.1.0, which stored neither its version nor its warnings."""


def add_sentences(adata: AnnData, key: str, sentences: list[str]) -> None:
    """Add to those under `key`."""
    adata.uns[key] = np.array([*read_sentences(adata, key), *sentences], dtype=object)


def read_sentences(adata: AnnData, key: str) -> list[str]:
    """Those under `key`, if there are any."""
    return as_strings(adata.uns.get(key, []))


def read_history(adata: AnnData) -> list[StoredResult]:
    """Every result, in the order of `uns`."""
    history = []
    for key, kind in result_kinds(adata).items():
        record = read_record(adata, key, KINDS.get(kind, FIT))
        params = {name: np.asarray(value).tolist() for name, value in record.get("params", {}).items()}
        if kind == FIT.name and "normalization" in record:
            params["values"] = str(record["normalization"]["values"])
        if kind == FIT.name and record.get("picked_genes"):
            params["mask_var"] = "auto"
        genes, warnings = (as_strings(record.get(name, [])) for name in ("genes", "warnings"))
        history.append(StoredResult(kind, key, record.get("fit_key"), params, genes, warnings, record.get("version")))
    return history


@dataclass(frozen=True)
class StoredInput:
    """What a result was made from. Whatever is left of the records after concatenating will do."""

    source: Source
    found_values: str | None
    """What a fit found the expression to be."""
    samples: list[str]
    """All that were fitted, even if they have since been removed."""
    boxes: np.ndarray | None
    """Their bounding boxes, which the first release did not store."""


def read_input(adata: AnnData, key: str) -> StoredInput:
    """The input of the result under `key` or of its fit, or else of the first fit or other result, or the defaults."""
    record, fits = _entry(adata.uns, key), result_keys(adata, FIT)
    fits = fits or [own for own in result_kinds(adata) if "library_key" in _entry(adata.uns[own], "params")]
    if not {"spatial_key", "library_key"} & _entry(record, "params").keys() and fits:
        record = adata.uns[record["fit_key"] if record.get("fit_key") in fits else fits[0]]
    samples = _entry(record, "samples")
    return StoredInput(
        source=stored_source(_entry(record, "params")),
        found_values=_entry(record, "normalization").get("values"),
        samples=as_strings(samples.get("names", [])),
        boxes=np.asarray(samples["bounds"]) if "bounds" in samples else None,
    )


def _entry(record: Mapping[str, Any], key: str) -> Mapping[str, Any]:
    entry = record.get(key)
    return entry if isinstance(entry, Mapping) else {}
