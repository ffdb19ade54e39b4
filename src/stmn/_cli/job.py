"""One run, from its inputs to its summary."""

import re
from pathlib import Path
from typing import Any

import anndata as ad
import click
import pandas as pd

import stmn
from stmn._cli.console import Console
from stmn._cli.outputs import CONTENTS, check_inputs_are_safe, staged, write_h5ad
from stmn._cli.tables import result_tables, write_csv
from stmn._notes import count
from stmn.io._anndata import make_writable
from stmn.io._markers import read_markers


def run_inputs(inputs: tuple[Path, ...], sheet: Path | None, console: Console, **flags: Any) -> None:
    """Analyse the user's files. Each flag goes to the functions that have a keyword of its name."""
    reading = {name: flags.pop(name) for name in ("use_raw", "table_key", "bin_size", "assay")}
    reading |= {name: flags[name] for name in ("library_key", "layer", "spatial_key")}
    adata = stmn.io.read(inputs, **reading) if sheet is None else stmn.io.read_samples(sheet, **reading)
    check_inputs_are_safe(map(Path, adata.uns.pop("stmn_inputs", [])), flags["output"])
    if guide := flags.pop("guide"):
        adata.obs[flags.setdefault("guide", "stmn_guide")] = stmn.io.read_labels(guide, adata, kind="region")
    if types := flags.pop("cell_types"):
        adata.obs["given_cell_type"] = stmn.io.read_labels(
            types, adata, kind="cell_type", column=flags["cell_type_key"]
        )
        flags["cell_type_key"] = "given_cell_type"
    stmn.pp.clean(adata, layer=flags["layer"], log1p=flags.pop("log1p"))
    make_writable(adata)
    flags["markers"] = flags["markers"] and read_markers(flags["markers"])
    flags["along"] = _axis(adata, flags["along"], "given_cell_type" if types else None)
    if "original_id" in adata.obs and (len(inputs) != 1 or inputs[0].suffix not in (".h5ad", ".zarr")):
        flags["library_key"] = None  # it has gone into the names of the joined samples
    if sheet and flags["groupby"] is None and "condition" in adata.obs and adata.obs["condition"].nunique() > 1:
        flags["groupby"] = "condition"
    flags["title"] = flags["title"] or ", ".join(path.resolve().stem for path in ([sheet] if sheet else inputs[:3]))
    _run(adata, console, **flags)


def _axis(adata: ad.AnnData, words: tuple[str, ...], given_types: str | None) -> Any:
    """The argument `along`, from a column and any labels. Each label may have the column and `=` or `:` before it."""
    if not words:
        return None
    column = words[0] if words[0] in adata.obs else re.split("[=:]", words[0])[0]
    labels = [re.sub(f"^{re.escape(column)}[=:]", "", word) for word in words[words[0] == column :]]
    column = given_types if given_types and column == "cell_type" else column
    return (column, labels) if labels else column


def run_demo(console: Console, **flags: Any) -> None:
    """Analyse the simulated tissue."""
    adata = stmn.datasets.segmented_cells(n_cells=15_000, depth=600, n_effects=6, layers=True, rng=2)
    console.note(
        f"Simulated {adata.n_obs:,} cells of five types in five layers, with spill-over, a network in each type "
        "and six effects of neighbours."
    )
    _run(adata, console, title="A simulated tissue", n_domains=5, cell_type_key="cell_type", fdr=0.05, **flags)


def _run(
    adata: ad.AnnData, console: Console, *, output: Path, overwrite: bool, title: str, fdr: float, **flags: Any
) -> None:
    symbols, progress = flags.get("gene_symbols"), False if flags.pop("quiet") else None
    stmn.tl.analyze(adata, progress=progress, **flags)

    console.step("Writing the report and the tables")
    tables, findings = result_tables(adata, fdr, symbols)
    with staged(output, overwrite=overwrite) as folder:
        for name, table in tables.items():
            write_csv(table, folder / name)
        said: dict[str, Any] = {"title": title, "notes": console.notes, "warnings": console.warnings}
        stmn.pl.report(adata, folder / "report.html", fdr=fdr, gene_symbols=symbols, **said)
        write_h5ad(adata, folder / "result.h5ad")
    click.echo("\n".join(["", *_summary(adata, tables, findings, fdr, console), ""]))
    click.echo(f"The results are in {output}:")
    written = [name for name in CONTENTS if (output / name).exists()]
    for name in written:
        click.echo(f"  {name:<{max(map(len, written))}}  {CONTENTS[name]}")
    click.echo(f"\nOpen {(output / 'report.html').resolve().as_uri()}")


def _summary(
    adata: ad.AnnData, tables: dict[str, pd.DataFrame], findings: list[str], fdr: float, console: Console
) -> list[str]:
    n_samples = tables["domains.csv"]["sample"].nunique() if "sample" in tables["domains.csv"] else 1
    size = f"{adata.n_obs:,} cells or spots in {count(n_samples, 'sample')}, with {count(adata.n_vars, 'gene')}"
    warned = [f"{count(len(console.warnings), 'warning')}, above and in the report"] if console.warnings else []
    return [
        f"{size}, of which {len(stmn.get.gene_correlation(adata)):,} were fitted. At q <= {fdr:g}:",
        *findings,
        *warned,
    ]
