"""What differs between the groups of a comparison: genes, programs, domains and edges."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from stmn import get
from stmn._report.tested import rounded, tested_rows
from stmn.get._domain_difference import level_values, replicate_values
from stmn.get._evidence import compared_cells, one_sided_types
from stmn.get._network_difference import surest_differences
from stmn.get._results import is_derived, replicate_names

if TYPE_CHECKING:
    from stmn._report.contents import Contents, Step
    from stmn._report.programs import Programs

    Found = tuple[pd.DataFrame, pd.DataFrame, list[dict[str, Any]]]
    """All tests, those that the page holds, and the parts."""

_N_CHARTED, _MOST_PARTS = 12, 200
_MOST_GENE_ROWS, _MOST_ROWS, _MOST_DOTS = 20_000, 3000, 200_000
_FEW_REPLICATES, _N_NAMING_GENES = 3, 3
_KINDS = {"compare_genes": "genes", "compare_domains": "domains", "compare_networks": "edges"}
_ALREADY_SAID = "Few replicates", "Not tested in"  # warnings that the verdict and the tables give
_CONTRAST = ["group_1", "group_2", "level_1", "level_2"]


def conditions_of_samples(contents: Contents) -> dict[str, str]:
    """The group of each sample that lies in one group of the first comparison."""
    columns = [step.params["groupby"] for step in contents.steps_of(*_KINDS)]
    if not columns or columns[0] not in contents.adata.obs.columns:
        return {}
    values = pd.Series(np.asarray(contents.adata.obs[columns[0]]))
    groups = {sample.name: values.iloc[sample.cells].unique() for sample in contents.samples}
    return {name: str(own[0]) for name, own in groups.items() if len(own) == 1 and str(own[0]) not in (name, "nan")}


def comparison_data(contents: Contents, programs: Programs) -> list[dict[str, Any]]:
    """What page/comparisons.js draws: for each comparison, its surest rows, even if none is significant."""
    data, share = [], 1 / max(len(contents.steps_of(*_KINDS)) / len(_KINDS), len(contents.steps_of("compare_genes")), 1)
    for step in (step for kind in _KINDS for step in sorted(contents.steps_of(kind), key=_default_first)):
        found, n_tested = {}, None
        if step.kind == "compare_genes":
            with suppress(KeyError):  # which says that no programs were tested
                found["programs"] = _genes(contents, programs, step, "program", share)
            found["genes"] = _genes(contents, programs, step, "gene", share)
        elif step.kind == "compare_domains":
            found["domains"] = _domains(contents, step, int(share * _MOST_ROWS))
        else:
            table, n_tested = surest_differences(contents.adata, step.key, contents.fdr, _N_CHARTED)
            found["edges"] = _edges(contents, step, table, int(share * _MOST_ROWS))
        for kind, (table, shown, parts) in found.items():
            own = tested_rows(table, shown, parts, len(contents.genes) + len(programs.rows), contents.fdr)
            own["n_tested"] = own["n_tested"] if n_tested is None else n_tested
            if kind != "programs" or own["n_tested"]:
                data.append(own | _description(contents, step, kind, own))
    return data


def _default_first(step: Step) -> tuple[bool, int, str]:
    return not step.key.startswith("stmn"), len(step.key), step.key


def _description(contents: Contents, step: Step, kind: str, data: dict[str, Any]) -> dict[str, Any]:
    subject = f"{_label_noun(contents, step)}s" if kind == "domains" else kind
    title = f"{subject.capitalize()} by {step.params['groupby']}"
    title += ", as a trend" if step.params.get("trend") else ""
    title += f" and {step.params['interaction']}" if step.params.get("interaction") else ""
    doubts = []
    found_types = contents.step("cell_types")
    if found_types and (subject == "cell types" or any(part["cell_type"] for part in data["parts"])):
        names = one_sided_types(contents.adata, found_types.key, step.params["groupby"])
        doubts = [
            f"The automatic cell types follow the condition: {', '.join(names)} each lie almost wholly in one group. "
            "If they are states that it causes, its effects show as changed shares, and are hidden within types. Give "
            "your own types."
        ] * bool(names)
    return {
        "kind": kind,
        "title": title + (f" in {step.params['cell_type']}" if step.params.get("cell_type") else ""),
        "verdict": _verdict(kind, subject, data, contents.fdr),
        "has_doubtful_types": bool(doubts),
        "cautions": [
            *doubts,
            *(contents.wording(text) for text in step.warnings if not text.startswith(_ALREADY_SAID)),
        ],
    }


def _label_noun(contents: Contents, step: Step) -> str:
    """What `compare_domains` compared."""
    return "cell type" if step.params["labels"] == contents.cell_type_key else "domain"


def _part(step: Step, key: tuple[str, ...], replicates: dict[str, list[str]], place: str = "") -> dict[str, Any]:
    """`key` has the two groups and any two levels."""
    first, second, *levels = key
    contrast = f"the trend with {step.params['groupby']}" if step.params.get("trend") else f"{second} against {first}"
    contrast += f", {levels[1]} less {levels[0]}" if levels else ""
    return {
        "name": f"{contrast}, in {place}" if place else contrast,
        "contrast": contrast,
        "place": place,
        "cell_type": step.params.get("cell_type"),
        "sides": [first, second],
        "levels": levels or None,
        "is_trend": bool(step.params.get("trend")),
        "lanes": list(replicates),
        "replicates": list(replicates.values()),
        "sizes": [len(names) for names in replicates.values()],
        "reason": "",
    }


def _numbered(table: pd.DataFrame, columns: list[str], keys: list[tuple[str, ...]]) -> pd.DataFrame:
    """The rows of these parts, with their `part`."""
    rows = pd.MultiIndex.from_frame(table[[name for name in columns if name in table]].astype(str))
    return table.assign(part=pd.MultiIndex.from_tuples(keys).get_indexer(rows) if keys else -1).query("part >= 0")


def _surest(table: pd.DataFrame, most: int) -> pd.DataFrame:
    """Of a table in order of certainty, the first tested rows of all and of each part."""
    table = table[table["q_value"].notna()]
    return table[(np.arange(len(table)) < most) | (table.groupby("part").cumcount() < _N_CHARTED)]


def _genes(contents: Contents, programs: Programs, step: Step, kind: Any, share: float) -> Found:
    table = get.gene_difference(contents.adata, fdr=1, comparison_key=step.key, kind=kind)
    domains = {own.key for own in contents.steps_of("spectral_domains", "transfer_domains")}
    types = () if contents.cell_types is None else contents.cell_types.values.categories
    compared = sorted(compared_cells(contents.adata, step.key, kind), key=lambda own: own.key[0] in domains)
    compared = sorted(compared, key=lambda own: own.key[0] != "")[:_MOST_PARTS]
    columns_of = pd.DataFrame([own.key[:2] for own in compared]).groupby(1)[0].nunique()
    parts: list[dict[str, Any]] = []
    for own in compared:
        column, within = own.key[:2]
        is_domain, is_type = column in domains or "domain" in column, column == contents.cell_type_key
        is_named = not within.isdigit() and columns_of[within] == 1
        noun = "" if is_named else "domain " if is_domain else "type " if is_type else f"{column} "
        names = {name: list(values.index) for name, values in own.lanes.items()}
        part = _part(step, own.key[2:], names, noun + within if column else "all cells")
        cell_type = within if is_type and within in types else None
        parts.append(part | {"cell_type": cell_type, "test": own.test, "reason": own.reason})

    table = _numbered(table, ["within_key", "within", *_CONTRAST], [own.key for own in compared])
    table = table.assign(feature=programs.features(contents, table), change=table["log2_fold_change"])
    table = table.query("feature >= 0")
    shown = _surest(table, int(share * _MOST_GENE_ROWS))
    n_dots = shown["part"].map(dict(enumerate(sum(part["sizes"]) for part in parts))).cumsum()
    has_dots = (n_dots <= share * _MOST_DOTS) | (shown.groupby("part").cumcount() < _N_CHARTED)
    dots: dict[Any, Any] = {}
    for number, rows in shown[has_dots].groupby("part"):
        lanes = [values[list(rows[kind])].to_numpy(dtype=float) for values in compared[int(number)].lanes.values()]
        highest = np.nan_to_num(np.concatenate(lanes)).max(axis=0, initial=1e-30)
        lanes = [np.round(values / highest, 3) for values in lanes]  # so that the rows share an axis
        dots |= {index: [rounded(values[:, place]) for values in lanes] for place, index in enumerate(rows.index)}
    values = pd.Series([dots.get(index) for index in shown.index], shown.index, dtype=object)
    return table, shown[["part", "feature", "change", "q_value"]].assign(values=values), parts


def _contrast_keys(table: pd.DataFrame) -> list[tuple[str, ...]]:
    keys = table[[name for name in _CONTRAST if name in table]].astype(str).drop_duplicates()
    return list(keys.itertuples(index=False, name=None))[:_MOST_PARTS]


def _domains(contents: Contents, step: Step, most: int) -> Found:
    adata = contents.adata
    table = get.domain_difference(adata, fdr=1, comparison_key=step.key)
    table = _numbered(table, _CONTRAST, keys := _contrast_keys(table))
    is_share = table["measure"] == "share"
    shown = table.loc[[*table.index[is_share], *_surest(table[~is_share], most).index]]
    parts, dots = [], dict[Any, Any]()
    for number, key in enumerate(keys):
        if key[2:]:
            shares = level_values(adata, "share", key[:2], step.key, None)
            shares = {name: shares[name] for name in (f"{level}: {group}" for level in key[2:] for group in key[:2])}
        else:
            shares = replicate_values(adata, "share", step.key, None)
            shares = shares if step.params.get("trend") else {group: shares[group] for group in key[:2]}
        shares = {name: own.dropna(how="all") for name, own in shares.items()}
        part = _part(step, key, {name: list(own.index) for name, own in shares.items()})
        parts.append(part | {"label_noun": _label_noun(contents, step)})
        domains = table.loc[is_share & (table["part"] == number), "domain"]
        dots |= {index: [rounded(own[name], 4) for own in shares.values()] for index, name in domains.items()}
    shown = shown[["part", "mean_1", "mean_2", "q_value"]].assign(
        change=shown["difference"],
        domain=shown["domain"].astype(str),
        is_share=shown["measure"] == "share",
        measure=shown["measure"].astype(str).map(_measure_names(contents, step, shown["measure"].astype(str))),
        values=pd.Series([dots.get(index) for index in shown.index], shown.index, dtype=object),
    )
    return table, shown, parts


def _measure_names(contents: Contents, step: Step, measures: pd.Series) -> dict[str, str]:
    """A module is named by its leading genes, if it is still there."""
    names = {name: "Score of " + re.sub(r"^module_", "module ", name) for name in measures.unique()}
    if (modules := contents.step("gene_modules")) and is_derived(contents.adata, step.key, f"obs/{modules.key}_0"):
        table = get.modules(contents.adata, key=modules.key, gene_symbols=contents.gene_symbols)
        for number, (name, genes) in enumerate(table.groupby("module", observed=False)["gene"]):
            names[f"module_{number}"] = f"Score of {', '.join(genes.head(_N_NAMING_GENES))} (module {name})"
    return names | {"share": "Share of the tissue"}


def _edges(contents: Contents, step: Step, table: pd.DataFrame, most: int) -> Found:
    table, names = (
        _numbered(table, _CONTRAST, keys := _contrast_keys(table)),
        replicate_names(contents.adata, step.params),
    )
    parts = []
    for number, key in enumerate(keys):
        sizes = table.loc[table["part"] == number, ["n_1", "n_2"]].max().tolist()
        own = {group: names.get(group, []) for group in key[:2]}
        own = {group: found * (len(found) == n) for (group, found), n in zip(own.items(), sizes, strict=True)}
        parts.append(_part(step, key, own) | {"sizes": sizes})
    shown = _surest(table, most)
    shown = shown[["part", "q_value"]].assign(
        change=shown["difference"],
        **{f"gene_{side}": contents.genes.get_indexer(shown[f"gene_{side}"]) for side in (1, 2)},
        **{f"mean_{side}": shown[f"partial_correlation_{side}"] for side in (1, 2)},
    )
    return table, shown, parts


def _verdict(kind: str, subject: str, data: dict[str, Any], fdr: float) -> str:
    n_tested, n_significant = data["n_tested"], data["n_significant"]
    tested = f"{subject}' shares and scores" if kind == "domains" else kind
    if not n_tested:
        return f"The {tested} could not be tested, which takes two replicates in each group."
    text = f"Of {n_tested:,} tests of {tested}, {f'{n_significant:,}' if n_significant else 'none'} found a difference"
    text += f" at q ≤ {fdr:g}.{' The page lists only the surest.' * data['is_cut']}"
    most_of_contrast: dict[str, int] = {}
    for part in data["parts"]:
        size = sum(part["sizes"]) // 2 if part["is_trend"] else min(part["sizes"])
        most_of_contrast[part["contrast"]] = max(size, most_of_contrast.get(part["contrast"], 0))
    if (fewest := min(most_of_contrast.values(), default=0)) < 2:
        untested = "so this describes these cells, and may not hold in another sample" if kind == "edges" else ""
        return f"{text} A group has no replicates, {untested or 'and could not be tested'}."
    if fewest <= _FEW_REPLICATES:
        missed = "most changes will have been missed" if n_significant else "finding none says little"
        return f"{text} With {fewest} replicates in a group only a large change can show, so {missed}."
    return text
