"""How a comparison of domains is stored and read back, and what it takes from other results."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmn._domains.differences import Differences
from stmn._input.cells.labels import sample_columns
from stmn._input.container import read_column
from stmn._store.fit import read_library_key
from stmn._store.modules import MODULES
from stmn._store.records import Result, as_strings, optional_array, read_record, result_keys, write_result
from stmn._store.slides import read_source

if TYPE_CHECKING:
    from anndata import AnnData

    from stmn._input.dataset import Dataset

DOMAIN_COMPARISON = "compare_domains"
SHARE = "share"
_NAMES = ("groups", "replicates", "domains", "measures")


@dataclass(frozen=True)
class DomainComparison:
    """A stored comparison of domains. Do not write to its arrays."""

    groups: pd.Index
    replicates: pd.Index
    domains: pd.Index
    measures: pd.Index
    """`"share"`, then the modules."""
    values: np.ndarray
    """Groups × replicates × domains × measures, with NaN where there are too few cells."""
    contrasts: np.ndarray
    """Contrasts × 2: the positions in `groups` of the first and the second group."""
    tests: list[Differences]
    """One for each contrast."""
    changed_genes: np.ndarray | None
    """2 × contrasts × domains × modules: the members that rise, and those that fall. `None` if they were not tested."""


def library_key_of_labels(adata: AnnData, labels: str) -> str | list[str] | None:
    """The `library_key` with which these labels were made, or else that of the fit."""
    record = adata.uns.get(labels) if isinstance(labels, str) else None
    params = record.get("params") if isinstance(record, Mapping) else None
    if isinstance(params, Mapping) and (library_key := read_library_key(params)) is not None:
        return library_key
    return read_source(adata, str(labels)).library_key


def read_module_scores(adata: AnnData, key: str | None) -> tuple[str | None, dict[int, pd.Series]]:
    """The key of the modules, and by number the columns of scores that are still there. No `key` means any modules."""
    if key is None:
        key = min(result_keys(adata, MODULES), key=lambda key: (key != "stmn_module", key), default=None)
        if key is None:
            return None, {}
    slots = as_strings(read_record(adata, key, MODULES, argument="module_key")["slots"])
    columns = [slot.removeprefix("obs/") for slot in slots if slot.startswith("obs/")]
    return key, {
        int(column.removeprefix(f"{key}_")): read_column(adata, "obs", column, argument="module_key")
        for column in columns
        if column in adata.obs.columns
    }


def write_domain_comparison(
    dataset: Dataset, key: str, comparison: DomainComparison, *, params: dict[str, Any], scores: list[str], copy: bool
) -> AnnData | None:
    """Store a comparison. It goes when a tool replaces a column that it read, such as one of the `scores`."""
    record = {name: getattr(comparison, name) for name in (*_NAMES, "values", "contrasts", "changed_genes")}
    record["tests"] = {
        field.name: np.stack([getattr(tests, field.name) for tests in comparison.tests])
        for field in fields(Differences)
    }
    replicates = sample_columns(params["replicate_key"] or params["library_key"])
    inputs = [f"obs/{column}" for column in (params["groupby"], params["labels"], *replicates, *scores)]
    result = Result(DOMAIN_COMPARISON, key, {"params": params} | record, derived_from=inputs)
    return write_result(dataset, result, copy=copy)


def read_domain_comparison(adata: AnnData, key: str) -> DomainComparison:
    """A comparison, or an error that says what to run or install."""
    record = read_record(adata, key, DOMAIN_COMPARISON, argument="comparison_key")
    tests = [np.asarray(record["tests"][field.name]) for field in fields(Differences)]
    return DomainComparison(
        **{name: pd.Index(as_strings(record[name])) for name in _NAMES},
        values=np.asarray(record["values"]),
        contrasts=np.asarray(record["contrasts"]),
        tests=[Differences(*arrays) for arrays in zip(*tests, strict=True)],
        changed_genes=optional_array(record, "changed_genes"),
    )
