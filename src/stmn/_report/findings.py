"""What was found and how far to trust it, in a few sentences that name genes and programs."""

from __future__ import annotations

import textwrap
from itertools import zip_longest
from typing import TYPE_CHECKING, Any, NamedTuple
from urllib.parse import urlencode

import numpy as np

from stmn._notes import count
from stmn._report.packing import unpack_json

if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator

    from stmn._report.contents import Contents

_LEAST_CONFIDENCE = 0.5
_N_NAMED, _N_PROGRAMS = 3, 5
_SHAPES = {"rise": "rises", "fall": "falls", "peak": "peaks", "dip": "dips"}


class Link(NamedTuple):
    """Words that lead to their evidence."""

    text: str
    address: str


class Finding(NamedTuple):
    """A `subject`, which links to the `address` of the evidence, and the `pieces` of the sentences about it."""

    subject: str
    address: str
    pieces: list[str | Link]
    caution: str = ""


def findings(contents: Contents, data: dict[str, Any]) -> Iterator[Finding]:
    """In the order of the page."""
    if data["program_search"]:
        yield _programs(data)
    if contents.domains is not None:
        yield _warned(_domains(contents.domains.confidence, data), contents, "spectral_domains", "transfer_domains")
    if data["cell_types"]:
        yield _warned(_cell_types(contents, data["cell_types"]), contents, "cell_types")
    if data["shares"]:
        yield _warned(_shares(data["shares"]), contents, "deconvolve")
    if data["effects"]:
        yield _effects(data)
    if data["gradients"]:
        yield _gradients(data)
    for number, comparison in enumerate(data["comparisons"], start=1):
        yield _comparison(comparison, f"comparison{number}", data)
    if data["networks"]:
        yield _networks(data)


def _warned(finding: Finding, contents: Contents, *kinds: str) -> Finding:
    """With the start of the tool's last warning, which is about its result where the earlier are about its input."""
    for text in contents.warnings_of(*kinds)[-1:]:
        return finding._replace(caution=textwrap.shorten(text.split(". ")[0].rstrip(".") + ".", 150, placeholder=" …"))
    return finding


def _address(part: str, **fields: str | None) -> str:
    return f"#{part}?{urlencode({name.replace('_', '-'): value or '' for name, value in fields.items()})}"


def _listed(items: Iterable[list[str | Link]], separator: str = "; ") -> list[str | Link]:
    return [piece for item in items for piece in (separator, *item)][1:]


def _where(cell_type: str | None) -> str:
    return "" if cell_type is None else f" in {'type ' * cell_type.isdigit()}{cell_type}"


def _rows(tests: dict[str, Any], fdr: float) -> list[dict[str, Any]]:
    """The significant rows, each with the entries of its part."""
    columns = unpack_json(tests["rows"])
    rows = (dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True))
    return [tests["parts"][row["part"]] | row for row in rows if row["q_value"] is not None and row["q_value"] <= fdr]


def _feature(row: dict[str, Any], data: dict[str, Any]) -> tuple[str, str]:
    """How a sentence names a row's gene or program, and how an address does."""
    if (number := row["feature"] - len(data["genes"])) < 0:
        return data["genes"][row["feature"]], data["genes"][row["feature"]]
    program = data["programs"][number]
    return f"the {data['program_noun']} of {program['short_name']}", program["name"]


def _first_of_each(rows: list[dict[str, Any]], name: str) -> list[dict[str, Any]]:
    firsts: dict[Any, dict[str, Any]] = {}
    for row in rows:
        firsts.setdefault(row[name], row)
    return list(firsts.values())


def _programs(data: dict[str, Any]) -> Finding:
    noun, programs = data["program_noun"], data["programs"]
    if not programs:
        reasons = [search["reason"] for search in data["program_search"]]
        text = (
            f"None could be sought, as {reasons[0]}."
            if all(reasons)
            else "None was found. Faint ones need more counts."
        )
        return Finding(f"{noun.capitalize()}s", "#methods", [text])
    sound = [program for program in programs if not program["caution"]]
    by_type: dict[str | None, list[dict[str, Any]]] = {}
    shared = [own for own in sound if 2 * sum(has for _, has in own.get("support", [])) >= len(own.get("support", []))]
    for program in shared or sound:
        by_type.setdefault(program["cell_type"], []).append(program)
    if len(by_type) > 1:  # in all cells together, most only join the markers of one type
        by_type.pop(None, None)
    in_turns = zip_longest(*sorted(by_type.values(), key=len, reverse=True))
    named = [program for turn in in_turns for program in turn if program][:_N_PROGRAMS]
    links: list[list[str | Link]] = [
        [
            Link(program["short_name"], _address("programs", program=program["name"])),
            f" (like {program['match']['name']})" if program.get("match") else "",
            _where(program["cell_type"]),
        ]
        for program in named
    ]
    text = f"{count(len(programs), noun)} of genes that vary together"
    n_doubtful = len(programs) - len(sound)
    end = f" {n_doubtful:,} of them {'carries' if n_doubtful == 1 else 'carry'} a caution." * bool(n_doubtful)
    return Finding(f"{noun.capitalize()}s", "#programs", [text, ", such as " * bool(links), *_listed(links), f".{end}"])


def _domains(confidence: np.ndarray | None, data: dict[str, Any]) -> Finding:
    domains = data["domains"]
    marked = [(name, rows) for name, rows in zip(domains["names"], domains["markers"], strict=True) if rows]
    marked = sorted(marked, key=lambda pair: -pair[1][0]["effect"])[:_N_NAMED]
    links: list[list[str | Link]] = [
        [Link(" and ".join(data["genes"][row["gene"]] for row in rows[:2]), _address("domains", domain=name))]
        for name, rows in marked
    ]
    text = f"The tissue was divided into {count(len(domains['names']), 'domain')}"
    end = "."
    if confidence is not None and (doubtful := np.mean(confidence < _LEAST_CONFIDENCE)) >= 0.01:
        end += f" {doubtful:.0%} of the cells could as well belong to another."
    pieces = [text, ". The clearest are marked by " * bool(links), *_listed(links), end]
    return Finding("Domains", "#domains", [*pieces, " Check them against the anatomy that you know."])


def _cell_types(contents: Contents, types: dict[str, Any]) -> Finding:
    n_types, step = count(len(types["names"]), "type"), contents.step("cell_types")
    if step is None:
        text = f"The cells come with {n_types}."
    elif source := {"reference": "the reference", "markers": "your lists of markers"}.get(
        step.params.get("named_from", "")
    ):
        text = f"The cells were given {n_types}, from {source}."
    else:
        text = f"The cells fall into {n_types}, which are named by their markers and not checked against a reference."
    sizes = np.sum(types["counts"], axis=0)
    text += f" {sizes[-1] / sizes.sum():.0%} of the cells have none." * bool(sizes[-1] >= 0.01 * sizes.sum())
    if shares := [own["share"] for own in types["spillover"] or [] if own]:
        text += f" An estimated {min(shares):.0%} to {max(shares):.0%} of a type's molecules are not its own."
    return Finding("Cell types", "#cell-types", [text])


def _shares(shares: dict[str, Any]) -> Finding:
    largest = sorted(zip(shares["means"], shares["names"], strict=True), reverse=True)[:_N_NAMED]
    links: list[list[str | Link]] = [[Link(name, _address("shares", share=name)), f" ({x:.0%})"] for x, name in largest]
    return Finding("Types in spots", "#shares", ["Most of a spot's molecules are from ", *_listed(links, ", "), "."])


def _effect_link(part: str, row: dict[str, Any], data: dict[str, Any]) -> Link:
    text, name = _feature(row, data)
    chosen = "|".join(filter(None, [row["cell_type"], name, row["neighbor"], row["contrast"]]))
    return Link(text, _address(part, **{part: chosen, f"{part}_filter": name}))


def _differing(part: str, rows: list[dict[str, Any]], data: dict[str, Any]) -> list[str | Link]:
    """A sentence on the surest effect that differs between conditions."""
    for row in (row for row in rows if row["contrast"]):
        near = f" near {row['neighbor']}" * bool(row["neighbor"])
        end = f"{_where(row['cell_type'])}{near} differs in {row['contrast']}."
        return [" The change of ", _effect_link(part, row, data), end]
    return []


def _effects(data: dict[str, Any]) -> Finding:
    every = _rows(data["effects"], data["fdr"])
    rows = [row for row in every if not row["contrast"]]
    if not every:
        text = "No gene of a type was found to change with another type nearby. Small effects would be missed."
        return Finding("Neighbours", "#effects", [text])
    sentences: list[list[str | Link]] = []
    for row in _first_of_each(rows, "cell_type")[:_N_NAMED]:
        n_alike = sum(
            (other["cell_type"], other["feature"]) == (row["cell_type"], row["feature"])
            and other["effect"] * row["effect"] > 0
            for other in rows
        )
        text = f" is {'higher' if row['effect'] > 0 else 'lower'} near {row['neighbor']}"
        text += f" and {n_alike - 1} other types, so it may only mark where its own patches end" * (n_alike > 2)
        sentences.append([f"In {row['cell_type']}, ", _effect_link("effects", row, data), f"{text}."])
    end = " These are associations, which a shared niche can also cause."
    return Finding("Neighbours", "#effects", [*_listed(sentences, " "), *_differing("effects", every, data), end])


def _gradients(data: dict[str, Any]) -> Finding:
    every, axis = _rows(data["gradients"], data["fdr"]), data["gradients"]["axis"]
    rows = [row for row in every if not row["contrast"]]
    if not rows:
        text = f"{axis}: no gene was found to change along it. Small changes would be missed."
        return Finding("Gradients", "#gradients", [text, *_differing("gradients", every, data)])
    named = _first_of_each(rows, "cell_type")[: _N_NAMED + 1]
    named += [row for row in [*_first_of_each(rows, "shape"), *rows[:_N_NAMED]] if row not in named]
    named = [row for place, row in enumerate(named) if row not in named[:place]][: _N_NAMED + 1]
    links: list[list[str | Link]] = [
        [_effect_link("gradients", row, data), f" {_SHAPES[row['shape']]}{_where(row['cell_type'])}"] for row in named
    ]
    cautions = dict.fromkeys(row["caution"] for row in named if row["caution"])
    caution = f"The evidence is thin: {next(iter(cautions))}." if cautions else ""
    return Finding(
        "Gradients", "#gradients", [f"{axis}: ", *_listed(links), ".", *_differing("gradients", every, data)], caution
    )


def _comparison(comparison: dict[str, Any], name: str, data: dict[str, Any]) -> Finding:
    """It names what most surely rises and falls, in all cells if anything differs there, and links to that part."""
    rows, address = _rows(comparison, data["fdr"]), f"#{name}"
    pieces: list[str | Link] = []
    if rows:
        first = min(rows, key=lambda row: row["place"] != "all cells")
        by = "contrast" if comparison["kind"] == "programs" else "part"
        address, sides = _address(name, **{name: first["name"]}), []
        words = ["rising", "falling"] if first["is_trend"] else ["higher", "lower"]
        if first["levels"]:
            words = [f"more toward {side} in {first['levels'][1]}" for side in reversed(first["sides"])]
        for word, sign in zip(words, (1, -1), strict=True):
            own = [row for row in rows if row[by] == first[by] and sign * (row["change"] or 0) > 0][:_N_NAMED]
            links: list[list[str | Link]] = [[_compared(comparison, name, row, data)] for row in own]
            sides += [
                [f"{word} {'is' if len(own) == 1 else 'are'} ", *_listed(links, ", " if by == "part" else "; ")]
            ] * bool(own)
        pieces = [
            f"In {first['contrast' if by == 'contrast' else 'name']}, most surely ",
            *_listed(sides, " and "),
            ". ",
        ]
    caution = comparison["cautions"][0] if comparison["has_doubtful_types"] and comparison["kind"] == "genes" else ""
    if comparison["has_doubtful_types"] and comparison["kind"] != "genes" and rows:
        caution = "These types were found in the same cells, and some follow the condition."
    return Finding(comparison["title"], address, [*pieces, comparison["verdict"]], caution)


def _compared(comparison: dict[str, Any], name: str, row: dict[str, Any], data: dict[str, Any]) -> Link:
    fields = {name: row["name"]}
    if comparison["kind"] == "edges":
        text = f"{data['genes'][row['gene_1']]}–{data['genes'][row['gene_2']]}"
    elif comparison["kind"] == "domains":
        label = f"{row['label_noun']} " * row["domain"].isdigit() + row["domain"]
        text = f"the share of {label}" if row["is_share"] else f"the s{row['measure'][1:]} in {label}"
    else:
        text, fields[f"{name}_filter"] = _feature(row, data)
        text += f" in {row['place']}" * (comparison["kind"] == "programs")
    return Link(text, _address(name, **fields))


def _networks(data: dict[str, Any]) -> Finding:
    """Within types if any has an edge, since in all cells together many edges only join the markers of one type."""
    found = [network for network in data["networks"] if network["strongest"]]
    found = [network for network in found if network["cell_type"] is not None] or found
    if not found:
        text = f"No edge has q ≤ {data['fdr']:g}. Weak links need more cells or more counts to show."
        return Finding("Gene network", "#network", [text])
    turns = zip_longest(*([edge | {"cell_type": own["cell_type"]} for edge in own["strongest"]] for own in found))
    edges = [
        edge
        for turn in turns
        for edge in sorted(filter(None, turn), key=lambda edge: -abs(edge["partial_correlation"]))
    ]
    links: list[list[str | Link]] = []
    for edge in edges[:_N_NAMED]:
        first, second = data["genes"][edge["gene_1"]], data["genes"][edge["gene_2"]]
        address = _address("network", gene=first, within=edge["cell_type"], gene1=first, gene2=second)
        links.append([Link(f"{first}–{second}", address), _where(edge["cell_type"])])
    end = ". An edge is an association, and can be indirect."
    if data["cell_types"] and edges[0]["cell_type"] is None:
        end += " In all cells together, many edges only join markers of one type."
    address = _address("network", gene=data["genes"][edges[0]["gene_1"]], within=edges[0]["cell_type"])
    subject = "Gene network" if edges[0]["cell_type"] is None else "Within cell types"
    return Finding(subject, address, ["Among the strongest edges: ", *_listed(links), end])
