"""Storing results: each is written whole or not at all, and replaces whatever it makes stale.

Every result has a record in `uns[key]`. Beside the result's own entries, it holds

- `format_version` and `kind`;
- `version`: that of stmn, and `warnings`, if the call gave any;
- `slots`: what else in the AnnData belongs to the result, as `"obs/name"`, `"obsm/name"` and so on;
- `fit_key` and `derived_from`, if the result came from a fit, from columns or from slots of another result;
- `label_examples`: a few cells of each label that it was made from, by which renamed labels are known again.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib.metadata import version as installed_version
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmn._input.checks.messages import first_few, recorded_warnings, warn
from stmn._input.container import MAPPINGS, TABLES, read_column
from stmn._kinds import FIT, KINDS, Kind
from stmn._store.renaming import as_strings, label_examples
from stmn._store.slots import check_not_backed_view, write_slots

if TYPE_CHECKING:
    from collections.abc import Collection

    from anndata import AnnData

    from stmn._input.dataset import Dataset


FORMAT_VERSION = 4
_INPUT_COLUMNS = ("covariates", "library_key", "depth_key")


@dataclass(frozen=True)
class Result:
    """Everything that one call stores."""

    kind: Kind
    key: str
    record: dict[str, Any]
    """Goes to `uns[key]`. Entries that are `None` are left out, and lists, tuples and indexes become arrays."""
    fit_key: str | None = None
    """The fit that this came from. Fitting again under that key removes this result."""
    obs: dict[str, Any] = field(default_factory=dict)
    """Columns, as arrays or categoricals in the cells' order. Their old colours are removed."""
    var: dict[str, Any] = field(default_factory=dict)
    obsm: dict[str, Any] = field(default_factory=dict)
    varm: dict[str, Any] = field(default_factory=dict)
    obsp: dict[str, Any] = field(default_factory=dict)
    varp: dict[str, Any] = field(default_factory=dict)
    layers: dict[str, Any] = field(default_factory=dict)
    uns: dict[str, Any] = field(default_factory=dict)
    """Further entries of `uns`, such as colours."""
    derived_from: Collection[str] = ()
    """Slots such as `"obsm/scores"`, beyond the inputs of `kind`. Once a tool rewrites one, this result is removed."""


def check_key(key: str) -> None:
    """Refuse a `key_added` that HDF5 or zarr could not store."""
    if not isinstance(key, str) or key in {"", ".", "..", "_index"} or "/" in key or "\\" in key:
        msg = f"`key_added` must be a name without slashes, so that the result can be saved, not {key!r}."
        raise ValueError(msg)


def check_writable(adata: AnnData, key: str, kind: Kind, *, copy: bool = False) -> None:
    """Raise now what `write_result` would raise after the work is done."""
    _check_key_is_free(adata, key, kind)
    check_not_backed_view(adata, copy=copy)


def _check_key_is_free(adata: AnnData, key: str, kind: Kind) -> None:
    check_key(key)
    if key in adata.uns and _kind(adata.uns[key]) not in [own.name for own in KINDS.values() if own.role == kind.role]:
        msg = (
            f"`adata.uns[{key!r}]` holds something that `stmn.tl.{kind.name}` did not write. "
            "Choose another `key_added`, or delete that entry."
        )
        raise ValueError(msg)


def write_result(dataset: Dataset, result: Result, *, copy: bool = False) -> AnnData | None:
    """Store `result` in place of the one under its key and of all that depended on that one.

    Returns a copy with the result if `copy`, and else changes `adata`. A view becomes an AnnData of its own.
    """
    adata = dataset.adata
    _check_key_is_free(adata, result.key, result.kind)
    new = {f"{slot}/{name}": value for slot in TABLES + MAPPINGS for name, value in getattr(result, slot).items()}
    earlier = {key: record for key, record in adata.uns.items() if _kind(record) is not None}
    needed = {
        slot: key
        for key, record in earlier.items()
        if key != result.key
        for slot in _input_slots(record["kind"], record)
    }
    stale = _stale_slots(earlier, result.key, set(new), keeps={*needed, *_input_slots(result.kind.name, result.record)})
    _warn_of_replaced_inputs(adata, result, needed)
    head = {"format_version": FORMAT_VERSION, "kind": result.kind.name, "slots": list(new)}
    call = {"version": installed_version("stmn"), "warnings": recorded_warnings() or None}
    columns = _named_columns(result.record.get("params", {}), result.kind.inputs)
    inputs = [f"{'obs' if name in adata.obs.columns else 'obsm'}/{name}" for name in columns]
    parents: dict[str, Any] = {"fit_key": result.fit_key, "derived_from": [*inputs, *result.derived_from] or None}
    parents["label_examples"] = label_examples(adata, columns)
    records = {f"uns/{result.key}": _storable(head | call | parents | result.record)}
    for key, record in earlier.items():  # what is overwritten no longer belongs to an earlier result
        if f"uns/{key}" not in stale and not new.keys().isdisjoint(slots := as_strings(record["slots"])):
            records[f"uns/{key}"] = {**record, "slots": _storable([slot for slot in slots if slot not in new])}
    return write_slots(dataset, new | records, remove=stale, copy=copy)


def remove_result(dataset: Dataset, key: str) -> None:
    """Remove the result under `key`, and all that depended on it. What a fit reads stays."""
    records = {own: record for own, record in dataset.adata.uns.items() if _kind(record) is not None}
    needed = {slot for record in records.values() for slot in _input_slots(record["kind"], record)}
    write_slots(dataset, {}, remove=_stale_slots(records, key, set(), keeps=needed))


def owned_slots(adata: AnnData) -> set[str]:
    """Everything that the stored results have written outside their records."""
    return {slot for key in result_kinds(adata) for slot in as_strings(adata.uns[key]["slots"])}


def _named_columns(params: Mapping[str, Any], names: Collection[str]) -> list[str]:
    """What these parameters name. Each may be missing, one name or a list."""
    values = (params[name] for name in names if params.get(name) is not None)
    return list(dict.fromkeys(str(column) for value in values for column in np.atleast_1d(np.asarray(value)) if column))


def _input_slots(kind: str, record: Mapping[str, Any]) -> list[str]:
    """The columns and positions that a fit reads again whenever its cells are needed."""
    params = record.get("params", {}) if kind == FIT.name else {}
    positions = [f"obsm/{params['spatial_key']}"] if "spatial_key" in params else []
    return [f"{slot}/{name}" for name in _named_columns(params, _INPUT_COLUMNS) for slot in ("obs", "obsm")] + positions


def _warn_of_replaced_inputs(adata: AnnData, result: Result, needed: Mapping[str, str]) -> None:
    for name, values in result.obs.items():
        if (fit_key := needed.get(f"obs/{name}")) is None or name not in adata.obs.columns:
            continue
        if as_strings(read_column(adata, "obs", name, argument="key_added")) != as_strings(values):
            warn(
                f"This replaces `adata.obs[{name!r}]`, which is an input of the fit {fit_key!r}. What needs that fit's "
                "cells will ask you to fit again. Another `key_added` avoids this."
            )


def _stale_slots(records: Mapping[str, Any], replaced: str, written: set[str], *, keeps: set[str]) -> set[str]:
    """All that belongs to the result that is replaced or depends on it, and the colours of every column that goes."""
    stale: set[str] = set()
    for key, record in records.items():
        if replaced in (key, record.get("fit_key")):
            stale.update(as_strings(record["slots"]), [f"uns/{key}"])
    derived = dict(records)
    while affected := [
        key
        for key, record in derived.items()
        if not ((stale - keeps) | written).isdisjoint(as_strings(record.get("derived_from", [])))
    ]:
        for key in affected:
            stale.update(as_strings(derived.pop(key)["slots"]), [f"uns/{key}"])
    stale -= keeps | _color_slots(keeps)
    return stale | _color_slots(stale | written)


def _color_slots(slots: set[str]) -> set[str]:
    return {f"uns/{slot[4:]}_colors" for slot in slots if slot.startswith(("obs/", "var/"))}


def read_record(adata: AnnData, key: str, kind: Kind, *, argument: str = "key") -> Mapping[str, Any]:
    """The record of a result, or an error that says what to run or install. `argument` is the user's word for `key`."""
    record = adata.uns.get(key)
    version = record.get("format_version") if isinstance(record, Mapping) else None
    if version is not None and version > FORMAT_VERSION:
        msg = (
            f"`adata.uns[{key!r}]` has format_version {version}, and this stmn reads up to {FORMAT_VERSION}. "
            f"Install a newer stmn (upgrade it with pip), or run `stmn.tl.{kind.name}` again."
        )
        raise ValueError(msg)
    if _kind(record) != kind.name:
        others = result_keys(adata, kind)
        hint = f", or set `{argument}` to {first_few(others)}" if others else ""
        tool = f"`stmn.tl.{kind.name}`"
        msg = f"There is no result of {tool} in `adata.uns[{key!r}]`. Run {tool} first{hint}."
        raise KeyError(msg)
    return record


def result_keys(adata: AnnData, kind: Kind, *, fit_key: str | None = None) -> list[str]:
    """The keys of the results of this kind, and from this fit if one is given."""
    return [
        key
        for key, record in adata.uns.items()
        if _kind(record) == kind.name and fit_key in (None, record.get("fit_key"))
    ]


def result_kinds(adata: AnnData) -> dict[str, str]:
    """The kind of every stored result, by its key."""
    return {key: kind for key, record in adata.uns.items() if (kind := _kind(record)) is not None}


def optional_array(record: Mapping[str, Any], name: str) -> np.ndarray | None:
    """An entry that not every record has."""
    return np.asarray(record[name]) if name in record else None


def _kind(record: object) -> str | None:
    if isinstance(record, Mapping) and {"format_version", "kind", "slots"}.issubset(record):
        return str(record["kind"])
    return None


def _storable(value: Any) -> Any:
    """What `value` would be after saving and reading back, so that code need not care which it has."""
    if isinstance(value, Mapping):
        return {key: _storable(entry) for key, entry in value.items() if entry is not None}
    if isinstance(value, list | tuple | pd.Index):
        if all(isinstance(entry, str) for entry in value):
            return np.array([str(entry) for entry in value], dtype=object)
        return np.asarray(value)
    return value
