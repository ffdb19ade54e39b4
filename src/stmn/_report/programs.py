"""The gene programs. Results that have none show their modules in the same way."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmn import get
from stmn._report.maps import array_layer
from stmn._report.packing import pack
from stmn._report.tested import rounded
from stmn.get import _results as stored
from stmn.get._appearance import category_colors
from stmn.get._gene_programs import SUPPORTED, program_search, program_support

if TYPE_CHECKING:
    from collections.abc import Callable, Iterable

    from stmn._report.contents import Contents, Step
    from stmn._report.tissue import Tissue

_N_COLORS, _NO_COLOR = 12, "#9aa3ad"
_N_NAMING_GENES = 3


@dataclass(frozen=True)
class Programs:
    """What page/programs.js lists."""

    noun: str
    rows: list[dict[str, Any]]
    """Type by type, that with the most first. Each has the `key` by which tables of tests name it."""
    searches: list[dict[str, Any]]
    """For each set of cells, which genes were tested, or the `reason` why none was."""
    scores: Callable[[str | None], pd.DataFrame]
    """For a type, cells × the keys of those of its programs whose scores are still there."""

    @classmethod
    def of(cls, contents: Contents) -> Programs:
        """The programs, or else the modules."""
        step = contents.step("gene_programs")
        found = _modules(contents) if step is None else _programs(contents, step)
        rows, sizes = [], Counter(row["cell_type"] for row in found.rows)
        searches = sorted(found.searches, key=lambda own: (own["cell_type"] is not None, -sizes[own["cell_type"]]))
        for search in searches:
            colors = iter(category_colors(_N_COLORS))
            own = [row for row in found.rows if row["cell_type"] == search["cell_type"]]
            rows += [row | {"color": next(colors, _NO_COLOR)} for row in own]
        return replace(found, rows=rows, searches=searches)

    def features(self, contents: Contents, table: pd.DataFrame) -> np.ndarray:
        """For rows with a `program`, or a `gene` that may be a type's module: the feature, or -1 if it is not shown."""
        features = {(row["cell_type"], row["key"]): len(contents.genes) + n for n, row in enumerate(self.rows)}
        if "program" in table:
            return table["program"].map({key: own for (_, key), own in features.items()}).fillna(-1).to_numpy(int)
        found = contents.genes.get_indexer(table["gene"])
        if "cell_type" in table:
            others = table.loc[found < 0, ["cell_type", "gene"]]
            found[found < 0] = [features.get(pair, -1) for pair in others.itertuples(index=False, name=None)]
        return found

    def maps(self, tissue: Tissue, room: int) -> list[dict[str, Any]]:
        """A layer for each type, of the cells that have scores. The types share the room by the values they draw."""
        layers = []
        left = {}
        for cell_type in dict.fromkeys(row["cell_type"] for row in self.rows):
            left[cell_type] = int(self.scores(cell_type).iloc[tissue.shown].count().sum())
        for cell_type in (name for name, n_values in left.items() if n_values):
            scores = self.scores(cell_type)
            numbers = {row["key"]: number for number, row in enumerate(self.rows) if row["cell_type"] == cell_type}
            is_own, values = scores.notna().any(axis=1).to_numpy(), scores.to_numpy(dtype=np.float32)
            own = replace(tissue, sample=np.where(is_own, tissue.sample, -1), shown=tissue.shown[is_own[tissue.shown]])
            share = int(room * left[cell_type] / sum(left.values()))
            layer = array_layer(own, values, share)
            columns = [numbers[key] for key in scores.columns]
            layers.append(layer | {"columns": columns, "has_cell": pack(is_own[tissue.shown], np.uint8)})
        return layers


def _search(contents: Contents, cell_type: str | None, genes: Iterable[str], reason: str = "") -> dict[str, Any]:
    is_tested = contents.genes.isin([] if reason else list(genes))
    return {"cell_type": cell_type, "reason": reason.rstrip("."), "is_tested": pack(is_tested, np.uint8)}


def _members(contents: Contents, genes: pd.Series, weights: pd.Series) -> dict[str, Any]:
    positions = contents.genes.get_indexer(genes)
    leading = ", ".join(contents.gene_labels[positions[:_N_NAMING_GENES]].astype(str))
    return {"genes": positions.tolist(), "weights": rounded(weights), "short_name": leading}


def _programs(contents: Contents, step: Step) -> Programs:
    adata, has_types = contents.adata, bool(step.params.get("cell_type_key"))
    table = get.gene_programs(adata, key=step.key)
    names = get.gene_programs(adata, key=step.key, gene_symbols=contents.gene_symbols)["program"]
    members, tested = stored.genes_of_programs(adata, step.key)
    support = program_support(adata, key=step.key)
    rows = []
    for name, row, (_, own) in zip(names, table.to_dict("records"), members.groupby("program"), strict=True):
        q_values = support.loc[row["program"]].dropna()
        has_match = isinstance(row.get("gene_set"), str)
        rows.append(
            {
                "key": row["program"],
                "name": name,
                "cell_type": row["cell_type"] if has_types else None,
                **_members(contents, own["gene"], own["weight"]),
                **dict(zip(("q_value", "spatial_share"), rounded([row["q_value"], row["spatial_share"]]), strict=True)),
                "caution": row["caution"].rstrip("."),
                "support": [[str(replicate), bool(q <= SUPPORTED)] for replicate, q in q_values.items()],
                "match": {"name": row["gene_set"], "q_value": row["gene_set_q_value"]} if has_match else None,
                "carried_by": row["carried_by"] if isinstance(row.get("carried_by"), str) else "",
            }
        )
    searches = [
        _search(contents, row["cell_type"] if has_types else None, genes, row["left_out"])
        for row, genes in zip(program_search(adata, key=step.key).to_dict("records"), tested, strict=True)
    ]

    def scores(cell_type: str | None) -> pd.DataFrame:
        return stored.scores_of_programs(adata, step.key, [row["key"] for row in rows if row["cell_type"] == cell_type])

    return Programs("program", rows, searches, scores)


def _modules(contents: Contents) -> Programs:
    adata, keys, searches = contents.adata, dict[str | None, str](), []
    if (step := contents.step("gene_modules")) is not None:
        keys[None] = step.key
        searches.append(_search(contents, None, step.genes))
    if (step := contents.step("cell_type_networks")) is not None:
        types = get.cell_types(adata, networks_key=step.key)
        for name, reason in zip(types["cell_type"], types["left_out"], strict=True):
            genes = get.cell_type_genes(adata, name, networks_key=step.key).query("left_out == ''")["gene"]
            searches.append(_search(contents, name, genes, reason))
            keys |= {} if reason else {name: step.key}
    rows = []
    for cell_type, key in keys.items():
        table = get.modules(adata, key=key, cell_type=cell_type, networks_key=key)
        for name, own in table.groupby("module", observed=True):
            members = _members(contents, own["gene"], own["membership"])
            title = f"{'Module ' * str(name).isdigit()}{name}{f' of {cell_type}' if cell_type else ''}"
            names = {"key": f"module {name}", "name": f"{title}: {members['short_name']}"}
            rows.append(names | {"cell_type": cell_type, "caution": ""} | members)

    def scores(cell_type: str | None) -> pd.DataFrame:
        found = stored.module_score_table(adata, keys[cell_type], cell_type).add_prefix("module ")
        shown = [row["key"] for row in rows if row["cell_type"] == cell_type]
        return found.loc[:, found.columns.isin(shown)].reindex(range(adata.n_obs))

    return Programs("module", rows, searches, scores)
