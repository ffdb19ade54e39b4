"""What was found and how far to trust it, in a few sentences."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple
from urllib.parse import urlencode

import numpy as np

from stmn._notes import count

if TYPE_CHECKING:
    from collections.abc import Iterator

    from stmn._report.contents import Contents

_COMPARED = {"compare_genes": "Genes", "compare_domains": "Domains", "compare_networks": "Edges"}
_LEAST_CONFIDENCE = 0.5
_N_NAMED_GENES = 3


class Finding(NamedTuple):
    """A `subject`, which links to the `address` of the evidence, and the sentences about it."""

    subject: str
    address: str
    text: str


def findings(contents: Contents, data: dict[str, Any]) -> Iterator[Finding]:
    """In the order of the page."""
    if contents.domains is not None:
        text = f"The tissue was divided into {count(len(data['domains']['names']), 'domain')} by expression and place."
        confidence = contents.domains.confidence
        if confidence is not None and (doubtful := np.mean(confidence < _LEAST_CONFIDENCE)) >= 0.01:
            text += f" {doubtful:.0%} of the cells could as well belong to another domain."
        yield Finding("Domains", "#domains", f"{text} Check the domains against the anatomy that you know.")
    if data["cell_types"]:
        yield _cell_types(contents, data["cell_types"])
    within = [network for network in data["networks"] if network["cell_type"] is not None]
    if within:
        yield _networks("Within cell types", within, data, f"In the networks of {count(len(within), 'type')}")
    for network in data["networks"][: len(data["networks"]) - len(within)]:
        found = _networks("Gene network", [network], data, f"Among {count(len(network['fitted']), 'gene')}")
        caveat = " In all cells together, many edges only join markers of one type."
        yield found._replace(text=found.text + caveat * bool(data["cell_types"] and network["n_significant"]))
    if data["effects"]:
        yield _effects(data)
    for number, comparison in enumerate(data["comparisons"], start=1):
        subject = f"{_COMPARED[comparison['kind']]} by {comparison['groupby']}"
        subject += f" in {comparison['cell_type']}" if comparison["cell_type"] else ""
        yield Finding(subject, f"#comparison{number}", _surest_genes(comparison, data) + comparison["verdict"])


def _cell_types(contents: Contents, types: dict[str, Any]) -> Finding:
    n_types = count(len(types["names"]), "type")
    text = (
        f"The cells fall into {n_types}, which are named by their markers and have not been checked against a "
        "reference."
        if contents.step("cell_types")
        else f"The cells come with {n_types}."
    )
    if shares := [own["share"] for own in types["spillover"] or [] if own]:
        text += f" An estimated {min(shares):.0%} to {max(shares):.0%} of a type's molecules are not its own."
    return Finding("Cell types", "#cell-types", text)


def _networks(subject: str, networks: list[dict[str, Any]], data: dict[str, Any], lead: str) -> Finding:
    found = [network for network in networks if network["strongest"]]
    if not found:
        text = f"{lead}, no edge has q ≤ {data['fdr']:g}. Weak links need more cells or more counts to show."
        return Finding(subject, f"#network?{urlencode({'within': networks[0]['cell_type'] or ''})}", text)
    best = max(found, key=lambda network: abs(network["strongest"]["partial_correlation"]))
    first, second = (data["genes"][best["strongest"][end]] for end in ("gene_1", "gene_2"))
    n_edges, n_modules = sum(own["n_significant"] for own in networks), sum(len(own["modules"]) for own in networks)
    text = f"{lead}, there {'is' if n_edges == 1 else 'are'} {count(n_edges, 'edge')}"
    text += f" and {count(n_modules, 'module')}." if n_modules else "."
    text += f" The strongest edge joins {first} and {second}{f' in {own}' if (own := best['cell_type']) else ''}."
    text += f" About {data['fdr']:.0%} of the edges are expected to be false."
    return Finding(subject, f"#network?{urlencode({'gene': first, 'within': best['cell_type'] or ''})}", text)


def _effects(data: dict[str, Any]) -> Finding:
    effects = data["effects"]
    if not effects["rows"]:
        text = "No gene of a type was found to change with another type nearby. Small effects would be missed."
        return Finding("Neighbours", "#cell-types", text)
    row = effects["rows"][0]
    name = row["name"] if row["gene"] < 0 else data["genes"][row["gene"]]
    text = f"The test found {count(effects['n_significant'], 'effect')} of nearby cells. The surest: "
    text += f"in {row['cell_type']}, {name} is {'higher' if row['effect'] > 0 else 'lower'} near {row['neighbor']}."
    n_alike = sum(
        (other["cell_type"], other["name"]) == (row["cell_type"], row["name"]) and other["effect"] * row["effect"] > 0
        for other in effects["rows"][1:]
    )
    if n_alike > 1:
        text += f" So it is near {n_alike} other types, and may only mark where this type's patches end."
    return Finding("Neighbours", "#effects", f"{text} These are associations, which a shared niche can also cause.")


def _surest_genes(comparison: dict[str, Any], data: dict[str, Any]) -> str:
    """A sentence on the surest genes that rise and that fall, in all cells if any differs there."""
    parts = comparison["parts"] if comparison["kind"] == "compare_genes" else []
    for part in sorted(parts, key=lambda part: bool(part["rows"][0]["within_key"])):
        rows = [row for row in part["rows"] if row["gene"] >= 0 and (row["q_value"] or 0) <= data["fdr"]]
        sides = []
        for word, sign in (("higher", 1), ("lower", -1)):
            if genes := [data["genes"][row["gene"]] for row in rows if sign * (row["log2_fold_change"] or 0) > 0]:
                sides.append(f"{word} are {', '.join(genes[:_N_NAMED_GENES])}")
        if sides:
            return f"In {part['name']}, most surely {' and '.join(sides)}. "
    return ""
