"""The page, put together and written."""

from __future__ import annotations

import uuid
from importlib.metadata import version
from importlib.resources import files
from typing import TYPE_CHECKING, Any

from stmn._kinds import KINDS
from stmn._report import methods
from stmn._report.data import page_data
from stmn._report.findings import findings
from stmn._report.network import LOOSEST_FDR
from stmn._report.packing import to_json

if TYPE_CHECKING:
    from pathlib import Path

    from stmn._report.contents import Contents

MOST_BYTES = 15_000_000
_BYTES_OF_TEXT = 400_000  # ample for the template, the style, the notes and the methods
_SCRIPTS = (
    *("common", "state", "table", "names", "tissue", "values", "picture", "figure", "map", "labels", "marking"),
    *("cell_types", "search", "edges", "layout", "network", "partners", "pair", "effects", "comparisons", "gene"),
    *("programs", "main"),
)


def write_report(contents: Contents, path: Path) -> None:
    """Write the whole page, or leave `path` as it was."""
    page = _render(contents)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex}.html")
    try:
        temporary.write_bytes(page.encode("utf-8", errors="replace"))
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _render(contents: Contents) -> str:
    import jinja2
    from plotly.offline import get_plotlyjs

    folder = files(__package__) / "page"
    plotly = get_plotlyjs()
    script = "\n".join((folder / f"{name}.js").read_text(encoding="utf-8") for name in _SCRIPTS)
    data = page_data(contents, MOST_BYTES - _BYTES_OF_TEXT - len(plotly.encode()) - len(script))

    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.policies["json.dumps_function"] = to_json
    environment.filters["number"] = "{:,}".format
    return environment.from_string((folder / "report.html.jinja").read_text(encoding="utf-8")).render(
        contents=contents,
        data=data,
        warnings=list(dict.fromkeys([*contents.warnings_of(*KINDS), *map(contents.wording, contents.warnings)])),
        reductions=_reductions(contents, data),
        settings=methods.settings,
        paragraph=methods.paragraph(contents),
        findings=list(findings(contents, data)),
        citation=methods.CITATION,
        version=version("stmn"),
        style=(folder / "style.css").read_text(encoding="utf-8"),
        plotly=plotly,
        script=script,
    )


def _reductions(contents: Contents, data: dict[str, Any]) -> list[str]:
    """What was thinned or averaged to keep the page small."""
    texts = []
    n_shown, n_cells = data["tissue"]["samples"][-1]["end"], sum(len(sample.cells) for sample in contents.samples)
    if n_shown < n_cells:
        texts.append(f"The maps are thinned to a random {n_shown:,} of {n_cells:,} cells; the results use them all.")
    gene_names = ["the fitted genes and markers", "genes that are neither fitted nor markers"]
    layers = [(f"{data['program_noun']}s", layer) for layer in data["program_maps"]]
    layers += [("the types' shares", data["shares"]["maps"])] if data["shares"] else []
    layers += zip(["genes"] if len(data["gene_maps"]) == 1 else gene_names, data["gene_maps"], strict=False)
    sizes = {name: max(round(layer["cells_per_bin"]), 2) for name, layer in layers if layer["bins"] is not None}
    texts += [f"Maps of {name} are rasterised, as means in squares of about {n:,} cells." for name, n in sizes.items()]
    if n_left_out := sum(network["n_left_out"] for network in data["networks"]):
        texts.append(
            f"The {n_left_out:,} least certain edges up to q = {max(contents.fdr, LOOSEST_FDR):g} are left out."
        )
    return texts
