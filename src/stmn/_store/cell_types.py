"""How spill-over, the cell types' networks and the effects of neighbours are stored and read back."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import numpy as np
import pandas as pd

from stmn._cell_types.spillover import Spillover
from stmn._input.checks.messages import closest, first_few
from stmn._network.edges.network import Network
from stmn._network.modules import Modules
from stmn._store.records import as_strings, optional_array, read_record, result_keys

if TYPE_CHECKING:
    from collections.abc import Mapping

    from anndata import AnnData

CELL_TYPES, SPILLOVER, NETWORKS, EFFECTS = "cell_types", "spillover", "cell_type_networks", "neighbor_effects"
_SUMS = [field.name for field in fields(Spillover) if field.name != "weights"]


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


def stored_own_layer(adata: AnnData, cell_type_key: str | None = None) -> str | None:
    """The counts free of spill-over, if there are any. Those that were made from this column of types come first."""
    keys = [key for key in result_keys(adata, SPILLOVER) if own_layer(key) in adata.layers]
    keys.sort(key=lambda key: (adata.uns[key]["params"]["cell_type_key"] != cell_type_key, len(key)))
    return own_layer(keys[0]) if keys else None


def spillover_entries(spillover: Spillover) -> dict[str, np.ndarray]:
    """What the record holds of an estimate. The cells' weights go to `obsm`."""
    return {name: getattr(spillover, name) for name in _SUMS}


def read_spillover(record: Mapping[str, Any], weights: np.ndarray) -> Spillover:
    """The estimate of a record, with the cells' `weights`."""
    return Spillover(weights=weights, **{name: np.asarray(record[name]) for name in _SUMS})


def find_result(adata: AnnData, kind: str, fingerprint: str) -> str | None:
    """The key of a result of this kind that was made from these very cells, genes, counts and types."""
    return next((key for key in result_keys(adata, kind) if adata.uns[key].get("fingerprint") == fingerprint), None)


def key_for_type(key: str, cell_type: object) -> str:
    """Where a tool that was run with `key_added=key` stores its result within one type. A key cannot hold a slash."""
    return key if cell_type is None else f"{key}_{quote(str(cell_type), safe=' +')}"


def key_within(adata: AnnData, key: str, kind: str, cell_type: object) -> str:
    """`key_for_type`, or an error that says what to run. A key that was given in full is kept."""
    if cell_type is None or key_for_type(key, cell_type) in adata.uns:
        return key_for_type(key, cell_type)
    if key in result_keys(adata, kind) and adata.uns[key]["params"].get("cell_type") == str(cell_type):
        return key
    msg = (
        f"There is no result within {str(cell_type)!r}. Run `stmn.tl.{kind}` with `cell_type={str(cell_type)!r}` first."
    )
    raise KeyError(msg)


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
    names, reasons = pd.Index(as_strings(record["types"]["names"])), as_strings(record["types"]["reasons"])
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
