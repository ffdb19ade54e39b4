"""How gene modules are stored and read back."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmn._input.container import read_column
from stmn._input.genes.choice import gene_names
from stmn._keywords import NETWORKS_KEY
from stmn._kinds import MODULES
from stmn._store.cell_types import read_type_network
from stmn._store.records import Result, as_strings, read_record, result_keys

if TYPE_CHECKING:
    from anndata import AnnData

    from stmn._network.modules import Modules


def modules_result(
    adata: AnnData,
    key: str,
    fit_key: str,
    genes: pd.Index,
    modules: Modules,
    scores: np.ndarray,
    params: dict[str, Any],
) -> Result:
    """The modules of `genes`, and the cells × modules `scores`."""
    names = [str(module) for module in range(scores.shape[1])]
    rows = genes.get_indexer(gene_names(adata))  # -1, for a gene that was left out, picks what is appended
    var = {
        key: pd.Categorical.from_codes(np.append(modules.labels, -1)[rows], pd.Index(names, dtype=str)),
        f"{key}_membership": np.append(modules.memberships, np.nan)[rows],
        f"{key}_hub": np.append(modules.hubs, False)[rows],
    }
    obs = {f"{key}_{name}": score for name, score in zip(names, scores.T, strict=True)}
    record = {
        "params": params,
        "genes": genes,
        "labels": modules.labels,
        "hubs": modules.hubs,
        "memberships": modules.memberships,
    }
    return Result(MODULES, key, record, fit_key, obs=obs, var=var)


def read_modules(
    adata: AnnData, fit_key: str, key: str | None = None, cell_type: str | None = None, networks_key: str = NETWORKS_KEY
) -> pd.DataFrame | None:
    """The name of the `module` (empty for none) and `hub` of each gene that could have had one.

    Without a `key` or a `cell_type`, these are the modules that came from this fit, or `None` if there are none.
    """
    if key is None and cell_type is None:
        key = min(result_keys(adata, MODULES, fit_key=fit_key), key=lambda key: (len(key), key), default=None)
        if key is None:
            return None
    table, names = read_named_modules(adata, key or "", cell_type, networks_key)
    return table[["module", "hub"]].assign(module=np.append(names.to_numpy(dtype=object), "")[table["module"]])


def read_named_modules(
    adata: AnnData, key: str, cell_type: str | None = None, networks_key: str = NETWORKS_KEY
) -> tuple[pd.DataFrame, pd.Index]:
    """`read_module_table`, or the same for a cell type; and each module's name, which is its number until renamed."""
    if cell_type is not None:
        result = read_type_network(adata, networks_key, cell_type)
        table = pd.DataFrame(
            dict(zip(("module", "membership", "hub"), vars(result.modules).values(), strict=True)), result.genes
        )
        return table, pd.RangeIndex(table["module"].max() + 1).astype(str)
    table = read_module_table(adata, key)
    names = pd.RangeIndex(table["module"].max() + 1).astype(str)
    if key not in adata.var.columns:
        return table, names
    given = read_column(adata, "var", key, argument="module_key").set_axis(gene_names(adata)).dropna().astype(str)
    given = given[given.index.isin(table.index[table["module"] >= 0])]
    renamed = given.groupby(table["module"][given.index].to_numpy()).first().reindex(range(len(names)))
    renamed = pd.Index(renamed.fillna(names.to_series(range(len(names)))), dtype=str)
    return table, renamed if renamed.is_unique else names


def read_module_table(adata: AnnData, key: str) -> pd.DataFrame:
    """The `module` (-1 for none), `membership` and `hub` of each gene that could have had a module."""
    record = read_record(adata, key, MODULES, argument="module_key")
    genes = pd.Index(as_strings(record["genes"]))
    if "memberships" in record:
        memberships = np.asarray(record["memberships"])
    else:  # release 0.1.0 kept them in `var` alone
        column = read_column(adata, "var", f"{key}_membership", argument="key").set_axis(gene_names(adata))
        memberships = column[~column.index.duplicated()].reindex(genes).to_numpy()
    columns = {"module": np.asarray(record["labels"]), "membership": memberships, "hub": np.asarray(record["hubs"])}
    return pd.DataFrame(columns, index=genes)


def read_module_scores(adata: AnnData, key: str, number: int) -> np.ndarray:
    """Each cell's score for one module."""
    return read_column(adata, "obs", f"{key}_{number}", argument="key").to_numpy(dtype=np.float64)
