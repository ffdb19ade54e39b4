"""What changes a gene, an edge or a domain: the neighbours, and the groups of a comparison."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmn import get
from stmn.get._domain_difference import replicate_values
from stmn.get._gene_difference import replicate_expression
from stmn.get._network_difference import surest_differences
from stmn.get._results import replicate_names

if TYPE_CHECKING:
    from stmn._report.contents import Contents, Step

_N_CHARTED, _MOST_ROWS, _MOST_PARTS = 12, 3000, 60
_FEW_REPLICATES = 3
_TESTED = {"compare_genes": "genes", "compare_domains": "domains' shares and scores", "compare_networks": "edges"}


def effect_data(contents: Contents) -> dict[str, Any] | None:
    """What page/cell_types.js lists: the significant effects of neighbours. A module has no `gene`."""
    if (step := contents.step("neighbor_effects")) is None:
        return None
    table = get.neighbor_effects(contents.adata, fdr=contents.fdr, key=step.key)
    rows = table.head(_MOST_ROWS).drop(columns="p_value")
    rows = rows.assign(name=rows["gene"], gene=contents.genes.get_indexer(rows["gene"]))
    return {"n_significant": len(table), "rows": _records(rows)}


def conditions_of_samples(contents: Contents) -> dict[str, str]:
    """The group of each sample that lies in one group of the first comparison."""
    columns = [step.params["groupby"] for step in contents.steps_of(*_TESTED)]
    if not columns or columns[0] not in contents.adata.obs.columns:
        return {}
    values = pd.Series(np.asarray(contents.adata.obs[columns[0]]))
    groups = {sample.name: values.iloc[sample.cells].unique() for sample in contents.samples}
    return {name: str(own[0]) for name, own in groups.items() if len(own) == 1 and str(own[0]) not in (name, "nan")}


def comparison_data(contents: Contents) -> list[dict[str, Any]]:
    """What page/comparisons.js draws: for each comparison, its surest rows, even if none is significant."""
    steps = [step for kind in _TESTED for step in contents.steps_of(kind)]
    return [_comparison(contents, step, _MOST_ROWS // len(steps)) for step in steps]


def _comparison(contents: Contents, step: Step, most_rows: int) -> dict[str, Any]:
    if step.kind == "compare_networks":
        table, n_tested = surest_differences(contents.adata, step.key, contents.fdr, _N_CHARTED)
    else:
        read: Any = get.gene_difference if step.kind == "compare_genes" else get.domain_difference
        table = read(contents.adata, fdr=1, comparison_key=step.key)
        n_tested = int(table["q_value"].notna().sum())
    sizes = [table.groupby(f"group_{side}", observed=False)[f"n_{side}"].max() for side in (1, 2)]
    counts = pd.concat(sizes, axis=1).max(axis=1)
    counts, names = counts[counts > 0].astype(int), replicate_names(contents.adata, step.params)
    groups = [
        {"name": name, "n_replicates": n * (n > 1), "replicates": own if len(own := names.get(name, [])) == n else []}
        for name, n in counts.items()
    ]

    by = ["group_1", "group_2", *(["within_key", "within"] if step.kind == "compare_genes" else [])]
    found = list(table.groupby(by, observed=True, sort=False))  # that with the surest row first
    parts = [
        {
            "name": _part_name(*key),
            "groups": counts.index.get_indexer(key[:2]).tolist(),
            "rows": _rows(contents, step, rows, max(most_rows // min(len(found), _MOST_PARTS), _N_CHARTED)),
        }
        for key, rows in found[:_MOST_PARTS]
    ]
    n_significant = int((table["q_value"] <= contents.fdr).sum())
    verdict = _verdict(_TESTED[step.kind], n_significant, n_tested, min(counts, default=0), contents.fdr)
    is_cut = n_significant > sum((row["q_value"] or 0) <= contents.fdr for part in parts for row in part["rows"])
    return {
        "kind": step.kind,
        "groupby": str(step.params["groupby"]),
        "cell_type": step.params.get("cell_type"),
        "verdict": verdict + " The page lists only the surest." * is_cut,
        "groups": groups,
        "parts": parts,
    }


def _part_name(first: str, second: str, column: str = "", within: str = "") -> str:
    place = f", in {'domain ' if 'domain' in column and within.isdigit() else ''}{within}" if column else ""
    return f"{second} against {first}{place}"


def _rows(contents: Contents, step: Step, table: pd.DataFrame, most: int) -> list[dict[str, Any]]:
    """The surest rows for two groups. Those that are charted have each group's `replicates`, as names and values."""
    adata, groups = contents.adata, list(table[["group_1", "group_2"]].iloc[0])
    dots: list[Any] = []
    if step.kind == "compare_domains":
        is_share = table["measure"] == "share"
        table = table.loc[[*table.index[is_share], *table.index[~is_share][:most]]]
        shares = replicate_values(adata, "share", step.key, None)
        dots = [[shares[group][domain].dropna() for group in groups] for domain in table["domain"][: is_share.sum()]]
    else:
        table = table.head(min(most, max((table["q_value"] <= contents.fdr).sum(), _N_CHARTED)))
    if step.kind == "compare_genes":
        for values in replicate_expression(adata, table.head(_N_CHARTED), None, step.key, None):
            values["value"] /= values["value"][values["group"].isin(groups)].max() or 1  # so that genes share an axis
            dots.append([values[values["group"] == group].set_index("replicate")["value"] for group in groups])
    genes = {name: contents.genes.get_indexer(table[name]) for name in ("gene", "gene_1", "gene_2") if name in table}
    rows = _records(table.assign(**genes).drop(columns=["p_value", "group_1", "group_2"]))
    for row, sides in zip(rows, dots, strict=False):
        row["replicates"] = [[[name, float(f"{value:.4g}")] for name, value in side.items()] for side in sides]
    return rows


def _verdict(tested: str, n_significant: int, n_tested: int, fewest_replicates: int, fdr: float) -> str:
    if not n_tested:
        return f"The {tested} could not be tested, which takes two replicates in each group."
    text = f"Of {n_tested:,} tests of {tested}, {f'{n_significant:,}' if n_significant else 'none'} found a difference"
    text += f" at q ≤ {fdr:g}."
    if fewest_replicates < 2:
        return f"{text} A group has no replicates, so this describes these cells, and may not hold in another sample."
    if fewest_replicates <= _FEW_REPLICATES:
        missed = "most changes will have been missed" if n_significant else "finding none says little"
        return f"{text} With {fewest_replicates} replicates in a group only a large change can show, so {missed}."
    return text


def _records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    """Rows with `None` for NaN, which JSON lacks."""
    return table.astype(object).where(table.notna(), None).to_dict("records")
