"""How a comparison of domains is stored and read back, and what it takes from other results."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmn._domains.differences import Differences
from stmn._input.container import read_column
from stmn._kinds import DOMAIN_COMPARISON, MODULES
from stmn._store.design import MadeTests, read_tests
from stmn._store.records import Result, as_strings, optional_array, read_record, result_keys
from stmn._store.renaming import present_names

if TYPE_CHECKING:
    from anndata import AnnData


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
    design: MadeTests | None
    """Of the shares."""
    level_values: np.ndarray | None
    """In an interaction, `values` for each row of `design`."""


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


def domain_comparison_result(
    key: str, comparison: DomainComparison, params: dict[str, Any], scores: list[str]
) -> Result:
    """A comparison goes when a tool replaces a column that it read, such as one of the `scores`."""
    record = {
        name: getattr(comparison, name) for name in (*_NAMES, "values", "contrasts", "changed_genes", "level_values")
    }
    record["design"] = comparison.design and comparison.design.record
    record["tests"] = {
        field.name: np.stack([getattr(tests, field.name) for tests in comparison.tests])
        for field in fields(Differences)
    }
    return Result(DOMAIN_COMPARISON, key, {"params": params} | record, derived_from=[f"obs/{name}" for name in scores])


def read_domain_comparison(adata: AnnData, key: str) -> DomainComparison:
    """A comparison, or an error that says what to run or install."""
    record = read_record(adata, key, DOMAIN_COMPARISON, argument="comparison_key")
    # Before 0.4, a change was always the difference of the two means.
    stored = {"changes": np.diff(record["tests"]["means"], axis=1)[:, 0], **record["tests"]}
    tests = [np.asarray(stored[field.name]) for field in fields(Differences)]
    columns = {"groups": record["params"]["groupby"], "domains": record["params"]["labels"]}
    return DomainComparison(
        **{name: present_names(adata, record, columns.get(name), record[name]) for name in _NAMES},
        values=np.asarray(record["values"]),
        contrasts=np.asarray(record["contrasts"]),
        tests=[Differences(*arrays) for arrays in zip(*tests, strict=True)],
        changed_genes=optional_array(record, "changed_genes"),
        design=read_tests(adata, record),
        level_values=optional_array(record, "level_values"),
    )
