"""One run, from its inputs to its summary."""

from pathlib import Path
from typing import Any

import anndata as ad
import click
import pandas as pd

import stmn
from stmn._cli.console import Console
from stmn._cli.outputs import CONTENTS, staged
from stmn._cli.tables import result_tables, write_csv
from stmn._input.checks.notes import count


def run_inputs(inputs: tuple[Path, ...], sheet: Path | None, console: Console, **flags: Any) -> None:
    """Analyse the user's files. Each flag goes to the functions that have a keyword of its name."""
    reading = {name: flags.pop(name) for name in ("use_raw", "table_key", "bin_size")}
    reading |= {name: flags[name] for name in ("library_key", "layer", "spatial_key")}
    adata = stmn.io.read(inputs, **reading) if sheet is None else stmn.io.read_samples(sheet, **reading)
    stmn.pp.clean(adata, layer=flags["layer"], log1p=flags.pop("log1p"))
    if len(inputs) != 1 and "original_id" in adata.obs:
        flags["library_key"] = None  # it has gone into the names of the joined samples
    if sheet and flags["groupby"] is None and "condition" in adata.obs and adata.obs["condition"].nunique() > 1:
        flags["groupby"] = "condition"
    flags["title"] = flags["title"] or ", ".join(path.resolve().stem for path in ([sheet] if sheet else inputs[:3]))
    _run(adata, console, **flags)


def run_demo(console: Console, **flags: Any) -> None:
    """Analyse the simulated tissue."""
    adata = stmn.datasets.layered_tissue(n_cells=6000)
    console.note(f"Simulated counts of {adata.n_vars} genes in {adata.n_obs:,} cells, with a planted gene network.")
    _run(adata, console, title="A simulated tissue", n_domains=5, fdr=0.05, **flags)


def _run(
    adata: ad.AnnData, console: Console, *, output: Path, overwrite: bool, title: str, fdr: float, **flags: Any
) -> None:
    symbols, progress = flags.get("gene_symbols"), False if flags.pop("quiet") else None
    stmn.tl.analyze(adata, progress=progress, **flags)

    console.step("Writing the report and the tables")
    tables = result_tables(adata, fdr, symbols)
    with staged(output, overwrite=overwrite) as folder:
        for name, table in tables.items():
            write_csv(table, folder / name)
        said: dict[str, Any] = {"title": title, "notes": console.notes, "warnings": console.warnings}
        stmn.pl.report(adata, folder / "report.html", fdr=fdr, gene_symbols=symbols, **said)
        with ad.settings.override(allow_write_nullable_strings=True):
            adata.write_h5ad(folder / "result.h5ad", compression="gzip", compression_opts=1)
    click.echo("\n".join(["", *_summary(adata, tables, fdr, console), ""]))
    click.echo(f"The results are in {output}:")
    for name in (name for name in CONTENTS if (output / name).exists()):
        click.echo(f"  {name:<24}{CONTENTS[name]}")
    click.echo(f"\nOpen {(output / 'report.html').resolve().as_uri()}")


def _summary(adata: ad.AnnData, tables: dict[str, pd.DataFrame], fdr: float, console: Console) -> list[str]:
    n_samples = tables["domains.csv"]["sample"].nunique() if "sample" in tables["domains.csv"] else 1
    n_fitted = len(stmn.get.gene_correlation(adata))
    lines = [
        f"{adata.n_obs:,} cells or spots in {count(n_samples, 'sample')}, with {count(adata.n_vars, 'gene')}",
        f"{count(adata.obs['stmn_domain'].nunique(), 'domain')}",
        f"{count(len(tables['edges.csv']), 'edge')} among {n_fitted:,} fitted genes, at q <= {fdr:g}",
        f"{count(tables['modules.csv']['module'].nunique(), 'gene module')}",
    ]
    if "network_difference.csv" in tables:
        lines.append(f"{count(len(tables['network_difference.csv']), 'difference')} in edges between groups")
    if console.warnings:
        lines.append(f"{count(len(console.warnings), 'warning')}, above and in the report")
    return lines
