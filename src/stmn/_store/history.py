"""What every stored result says about how it was made."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from stmn._store.fit import FIT
from stmn._store.records import as_strings, read_record, result_kinds

if TYPE_CHECKING:
    from anndata import AnnData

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
        record = read_record(adata, key, kind)
        params = {name: np.asarray(value).tolist() for name, value in record.get("params", {}).items()}
        if kind == FIT and "normalization" in record:
            params["values"] = str(record["normalization"]["values"])
        if kind == FIT and record.get("picked_genes"):
            params["mask_var"] = "auto"
        genes, warnings = (as_strings(record.get(name, [])) for name in ("genes", "warnings"))
        history.append(StoredResult(kind, key, record.get("fit_key"), params, genes, warnings, record.get("version")))
    return history
