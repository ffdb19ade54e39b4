"""How spill-over, the cell types' networks and the effects of neighbours are stored and read back."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import numpy as np
import pandas as pd

from stmn._cell_types.spillover import Spillover
from stmn._input.checks.messages import closest, first_few
from stmn._kinds import NETWORKS, Kind
from stmn._network.edges.network import Network
from stmn._network.modules import Modules
from stmn._store.records import as_strings, optional_array, read_record, result_keys
from stmn._store.renaming import present_names

if TYPE_CHECKING:
    from collections.abc import Mapping

    from anndata import AnnData

_SUMS = [field.name for field in fields(Spillover) if field.name not in ("weights", "homes")]


@dataclass(frozen=True)
class TypeNetwork:
    """The result for one cell type. Do not write to its arrays."""

    genes: pd.Index
    network: Network
    modules: Modules
    score_weights: np.ndarray
    """Genes × modules: how far each score moves with each log-normalised gene."""


def own_layer(key: str) -> str:
    """The layer that goes with the spill-over under `key`."""
    return "stmn_own" if key == "stmn_spillover" else f"{key}_own"


def results_of_types(adata: AnnData, kind: Kind, cell_type_key: str | None) -> list[str]:
    """The keys of the results of this kind that were made from this column of types, or from any. Defaults first."""
    keys = sorted(result_keys(adata, kind), key=lambda key: (key != kind.key, len(key)))
    return [key for key in keys if cell_type_key in (None, adata.uns[key]["params"].get("cell_type_key"))]


def type_names(adata: AnnData, record: Mapping[str, Any]) -> pd.Index:
    """The types of a result, as they are called now."""
    return present_names(adata, record, record["params"]["cell_type_key"], record["types"]["names"])


def spillover_entries(spillover: Spillover) -> dict[str, np.ndarray]:
    """What the record holds of an estimate. The cells' weights go to `obsm`."""
    return {name: getattr(spillover, name) for name in _SUMS}


def read_spillover(record: Mapping[str, Any], weights: np.ndarray) -> Spillover:
    """The estimate of a record, with the cells' `weights`."""
    return Spillover(weights=weights, **{name: np.asarray(record[name]) for name in _SUMS})


def find_result(adata: AnnData, kind: Kind, fingerprint: str) -> str | None:
    """The key of a result of this kind that was made from these very cells, genes, counts and types."""
    return next((key for key in result_keys(adata, kind) if adata.uns[key].get("fingerprint") == fingerprint), None)


def key_for_type(key: str, cell_type: object) -> str:
    """Where a tool that was run with `key_added=key` stores its result within one type. A key cannot hold a slash."""
    return key if cell_type is None else f"{key}_{quote(str(cell_type), safe=' +')}"


def key_within(adata: AnnData, key: str, kind: Kind, cell_type: object) -> str:
    """Where the result within a type is, or an error that says what to run. A key that was given in full is kept."""
    if cell_type is None:
        return key
    for own in result_keys(adata, kind):
        record, params = adata.uns[own], adata.uns[own]["params"]
        is_named = "cell_type" in params and own in (key, key_for_type(key, params["cell_type"]))
        if is_named and str(cell_type) == _present_type(adata, record):
            return own
    name = str(cell_type)
    msg = f"There is no result within {name!r}. Run `stmn.tl.{kind.name}` with `cell_type={name!r}` first."
    raise KeyError(msg)


def _present_type(adata: AnnData, record: Mapping[str, Any]) -> str:
    return present_names(adata, record, record["params"].get("cell_type_key"), [record["params"]["cell_type"]])[0]


def network_entries(result: TypeNetwork) -> dict[str, Any]:
    """What the record holds of one type."""
    return {
        "genes": result.genes,
        **vars(result.network),
        "modules": vars(result.modules),
        "score_weights": result.score_weights,
    }


def read_type_network(adata: AnnData, key: str, cell_type: object) -> TypeNetwork:
    """One type's result, or an error that says why it has none."""
    record = read_record(adata, key, NETWORKS, argument="networks_key")
    names, reasons = type_names(adata, record), as_strings(record["types"]["reasons"])
    position = find_type(names, cell_type)
    if reasons[position]:
        msg = f"The cell type {str(cell_type)!r} has no network: {reasons[position]}."
        raise ValueError(msg)
    own = record["networks"][str(position)]
    return TypeNetwork(
        pd.Index(as_strings(own["genes"])),
        Network(*(optional_array(own, field.name) for field in fields(Network))),  # type: ignore[arg-type]
        Modules(*(np.asarray(own["modules"][field.name]) for field in fields(Modules))),
        np.asarray(own["score_weights"]),
    )


def find_type(names: pd.Index, cell_type: object, argument: str = "cell_type") -> int:
    """The position of a type among `names`."""
    if str(cell_type) not in names:
        msg = f"`{argument}`: there is no cell type {str(cell_type)!r}. The types are {first_few(names, 20)}."
        raise KeyError(msg + closest([cell_type], names))
    return names.get_loc(str(cell_type))
