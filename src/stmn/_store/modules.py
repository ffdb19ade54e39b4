"""How gene modules are stored and read back."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stmn._input.container import read_column
from stmn._input.genes.choice import gene_names
from stmn._store.records import Result, as_strings, read_record, result_keys, write_result

if TYPE_CHECKING:
    from anndata import AnnData

    from stmn._input.dataset import Dataset
    from stmn._network.modules import Modules

MODULES = "gene_modules"


def write_modules(
    dataset: Dataset,
    key: str,
    *,
    fit_key: str,
    genes: pd.Index,
    modules: Modules,
    scores: np.ndarray,
    params: dict[str, float | str],
    derived_from: list[str],
    copy: bool,
) -> AnnData | None:
    """Store the modules of `genes`, and the cells × modules `scores`."""
    names = [str(module) for module in range(scores.shape[1])]
    rows = genes.get_indexer(gene_names(dataset.adata))  # -1, for a gene that was left out, picks what is appended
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
    result = Result(MODULES, key, record, fit_key, obs=obs, var=var, derived_from=derived_from)
    return write_result(dataset, result, copy=copy)


def read_modules(adata: AnnData, fit_key: str, key: str | None = None) -> pd.DataFrame | None:
    """The `module` (empty for none) and `hub` of each gene that could have had one.

    Without a `key`, these are the modules that came from this fit, or `None` if there are none.
    """
    if key is None:
        key = min(result_keys(adata, MODULES, fit_key=fit_key), key=lambda key: (len(key), key), default=None)
        if key is None:
            return None
    record = read_record(adata, key, MODULES, argument="module_key")
    modules = [str(label) if label >= 0 else "" for label in np.asarray(record["labels"])]
    return pd.DataFrame({"module": modules, "hub": np.asarray(record["hubs"])}, index=as_strings(record["genes"]))


def read_module_table(adata: AnnData, key: str) -> pd.DataFrame:
    """The `module` (-1 for none), `membership` and `hub` of each gene that could have had a module."""
    record = read_record(adata, key, MODULES)
    genes = pd.Index(as_strings(record["genes"]))
    if "memberships" in record:
        memberships = np.asarray(record["memberships"])
    else:  # release 0.1.0 kept them in `var` alone
        column = read_column(adata, "var", f"{key}_membership", argument="key").set_axis(gene_names(adata))
        memberships = column[~column.index.duplicated()].reindex(genes).to_numpy()
    columns = {"module": np.asarray(record["labels"]), "membership": memberships, "hub": np.asarray(record["hubs"])}
    return pd.DataFrame(columns, index=genes)


def read_module_scores(adata: AnnData, key: str, module: str) -> np.ndarray:
    """Each cell's score for one module."""
    return read_column(adata, "obs", f"{key}_{module}", argument="key").to_numpy(dtype=np.float64)
