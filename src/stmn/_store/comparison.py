"""How a comparison of networks is stored and read back."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmn._kinds import COMPARISON
from stmn._network.edges.network import Network
from stmn._store.design import MadeTests, read_tests
from stmn._store.records import Result, as_strings, optional_array, read_record
from stmn._store.renaming import present_names

if TYPE_CHECKING:
    from collections.abc import Sequence

    from anndata import AnnData


@dataclass(frozen=True)
class Comparison:
    """A stored comparison. Do not write to its arrays."""

    genes: pd.Index
    groups: pd.Index
    varies: np.ndarray
    """Groups × genes."""
    networks: list[Network]
    """Each over the genes that vary in its group."""
    contrasts: np.ndarray
    """Contrasts × 2: the positions in `groups` of the first and the second group."""
    p_values: np.ndarray
    """Contrasts × pairs of genes, with NaN where a gene is constant in either group."""
    matched: dict[int, np.ndarray]
    """For each contrast with a group that was thinned to the common depth: 2 × pairs of the compared Fisher's z."""
    n_replicates: np.ndarray
    design: MadeTests | None


def comparison_result(key: str, comparison: Comparison, n_cells: Sequence[int], params: dict[str, Any]) -> Result:
    """A comparison holds its own fits, so it goes only when a tool replaces the groups."""
    record = {
        "params": params,
        "genes": comparison.genes.astype(str),
        "groups": {
            "names": comparison.groups,
            "n_cells": list(n_cells),
            "n_replicates": comparison.n_replicates,
            "varies": comparison.varies,
        },
        "networks": {str(group): vars(network) for group, network in enumerate(comparison.networks)},
        "contrasts": comparison.contrasts,
        "p_values": comparison.p_values,
        "matched": {str(contrast): values for contrast, values in comparison.matched.items()},
        "design": comparison.design and comparison.design.record,
    }
    return Result(COMPARISON, key, record)


def read_comparison(adata: AnnData, key: str) -> Comparison:
    """A comparison, or an error that says what to run or install."""
    record = read_record(adata, key, COMPARISON, argument="comparison_key")
    groups = present_names(adata, record, record["params"]["groupby"], record["groups"]["names"])
    return Comparison(
        genes=pd.Index(as_strings(record["genes"])),
        groups=groups,
        varies=np.asarray(record["groups"]["varies"]),
        networks=[
            Network(*(optional_array(record["networks"][str(group)], field.name) for field in fields(Network)))  # type: ignore[arg-type]
            for group in range(len(groups))
        ],
        contrasts=np.asarray(record["contrasts"]),
        p_values=np.asarray(record["p_values"]),
        matched={int(contrast): np.asarray(values) for contrast, values in record.get("matched", {}).items()},
        n_replicates=np.asarray(record["groups"]["n_replicates"]),
        design=read_tests(adata, record),
    )
