"""What the tables and figures of gradients and of effects of neighbours share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmn._input.checks.arguments import check_choice, check_fraction
from stmn._input.genes.choice import find
from stmn._input.genes.symbols import to_names, to_symbols
from stmn._input.source import Source
from stmn._kinds import SPILLOVER
from stmn._store.cell_types import own_layer, results_of_types
from stmn._store.fit import stored_source
from stmn._store.programs import read_programs, read_scores
from stmn._store.renaming import as_strings, present_names

if TYPE_CHECKING:
    from collections.abc import Mapping

    from anndata import AnnData

    from stmn._input.dataset import Dataset
    from stmn._matrix import Rows


def stored_types(adata: AnnData, record: Mapping[str, Any]) -> pd.Index:
    """The types of a result as they are called now, or the one name of all cells."""
    return present_names(adata, record, record["params"].get("cell_type_key"), record["types"]["names"])


def stored_tests(
    adata: AnnData, record: Mapping[str, Any], fdr: float, kind: str, differences: bool, gene_symbols: str | None
) -> pd.DataFrame:
    """The significant rows of one kind, surest first, with names for the type, the gene or program, and any groups."""
    check_fraction("fdr", fdr)
    check_choice("kind", kind, ("gene", "program"))
    params, tool = record["params"], f"`stmn.tl.{record['kind']}`"
    if kind == "program" and "programs_key" not in params:
        msg = f"No programs were tested. Run `stmn.tl.gene_programs` with the same `cell_type_key`, and then {tool}."
        raise KeyError(msg)
    if differences and "differences" not in record:
        why = "No group had enough replicates" if "groupby" in params else f"Run {tool} with `groupby`"
        msg = f"No differences between conditions were tested. {why}."
        raise KeyError(msg)
    stored = record["differences" if differences else "tests"]
    tests = pd.DataFrame({name: np.asarray(column) for name, column in stored.items()})
    is_wanted = (tests["q_value"] <= fdr) & (tests.get("is_program", False) == (kind == "program"))
    tests = tests[is_wanted].sort_values("p_value", kind="stable", ignore_index=True)
    if kind == "program":
        names = list(read_programs(adata, params["programs_key"], gene_symbols).names)
    else:
        names = list(to_symbols(adata, pd.Index(as_strings(record["genes"])), gene_symbols))
        names += [f"module {number}" for number in range(tests["response"].to_numpy().max(initial=0) + 1 - len(names))]
    tests[kind], tests["cell_type"] = (
        pd.Index(names)[tests["response"]],
        stored_types(adata, record)[tests["cell_type"]],
    )
    if differences:
        groups = present_names(adata, record, params["groupby"], record["groups"])
        tests["group_1"], tests["group_2"] = groups[tests["group_1"]], groups[tests["group_2"]]
        tests["effect_2"] = tests["effect_1"] + tests["effect"]
    return tests


def group_columns(differences: bool) -> list[str]:
    """What a table of differences has beyond one of effects."""
    return ["group_1", "group_2", "effect_1", "effect_2", "test"] if differences else []


def gene_values(
    dataset: Dataset, params: Mapping[str, Any], genes: list[str], gene_symbols: str | None
) -> tuple[Rows, bool]:
    """These genes of every cell, free of any stored spill-over within types; and whether they are log-normalised."""
    adata, source = dataset.adata, stored_source(params)
    if "cell_type_key" in params:
        layers = map(own_layer, results_of_types(adata, SPILLOVER, params["cell_type_key"]))
        source = next((Source(name) for name in layers if name in adata.layers), source)
    expression = dataset.present_expression(source)
    names = genes if gene_symbols is None else to_names(adata, genes, gene_symbols, argument="gene")
    rows = expression.stored(find(expression.genes, names, kind="var", argument="gene"))
    return expression.normalization.apply(rows), expression.normalization.values != "as_is"


def program_values(
    adata: AnnData, params: Mapping[str, Any], programs: list[str], gene_symbols: str | None
) -> np.ndarray:
    """Cells × these programs."""
    key = params["programs_key"]
    return read_scores(adata, key, read_programs(adata, key, gene_symbols).names.get_indexer(programs))
