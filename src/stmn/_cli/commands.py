"""The commands and their flags."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from stmn._cli.console import Console, plain_errors
from stmn._cli.outputs import check_destination, check_inputs_are_safe

if TYPE_CHECKING:
    from collections.abc import Callable

_PATH = click.Path(exists=True, path_type=Path)
_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_overwrite = click.option("--overwrite", is_flag=True, help="Replace the results of an earlier run in OUT.")
_quiet = click.option("-q", "--quiet", is_flag=True, help="Show no progress: only warnings and the summary.")
_debug = click.option("--debug", is_flag=True, help="Show the traceback of an error.")


def _output(**settings: Any) -> Callable[..., Any]:
    folder = click.Path(file_okay=False, path_type=Path)
    return click.option("-o", "--output", metavar="OUT", type=folder, help="The folder for the results.", **settings)


def _column(flag: str, description: str, **settings: Any) -> Callable[..., Any]:
    return click.option(flag, metavar="COLUMN", help=description, **settings)


def _n_domains(text: str) -> int | str:
    return text if text in ("coarse", "fine") else click.IntRange(1, 200)(text)


class _Run(click.Command):
    """Also takes `--along COLUMN LABEL`. Click has no option with one value or two."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        for place in reversed(range(len(args) - 2)):
            if args[place] == "--along" and not args[place + 2].startswith("-") and not os.path.exists(args[place + 2]):
                args.insert(place + 2, "--along")
        return super().parse_args(ctx, args)


@click.group(name="stmn", context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="stmn", prog_name="stmn")
def main() -> None:
    """Gene programs, networks and domains for spatial transcriptomics, in a report that opens in any browser."""


@main.command(cls=_Run, short_help="Analyse your tissue, and write a report and tables.")
@click.argument("inputs", metavar="INPUT...", nargs=-1, type=_PATH)
@_output(required=True)
@click.option(
    "--samples",
    metavar="SHEET",
    type=_FILE,
    help="A CSV file in place of INPUT, with the columns path, name and condition. Conditions are compared.",
)
@click.option("--n-domains", metavar="N", type=_n_domains, help="A number, coarse or fine. By default, from the data.")
@click.option(
    "--guide",
    metavar="FILE",
    type=_FILE,
    multiple=True,
    help="A table of a few cells' ids and regions, which name the domains.",
)
@_column("--cell-type-key", "The column of obs with each cell's type. By default, types are found from the data.")
@click.option(
    "--cell-types",
    metavar="FILE",
    type=_FILE,
    help="A table of the cells' ids and types. --cell-type-key chooses among its columns.",
)
@click.option(
    "--cell-reference",
    metavar="FILE",
    type=_PATH,
    help="Dissociated cells with labels, as .h5ad, .zarr or an R object. They name the types, or deconvolve spots.",
)
@_column("--cell-reference-key", "The reference's column of labels.")
@click.option("--markers", metavar="FILE", type=_FILE, help="A table of each type's marker genes, to name the types.")
@click.option(
    "--along",
    metavar="COLUMN[=LABEL]",
    multiple=True,
    help="Test gradients along a numeric column, or from the border of a label. Repeat it for more labels.",
)
@click.option("--gene-sets", metavar="FILE", type=_FILE, help="A GMT file whose sets name the programs.")
@_overwrite
@click.option("--title", help="The report's heading. By default, the names of the inputs.")
@_column(
    "--library-key",
    "The column of obs that names each cell's slide. By default, one with a usual name such as 'sample', if there is "
    "any. An empty name ('') takes all cells as one slide.",
)
@_column("--groupby", "Compare the groups in this column of obs or of the sheet.")
@click.option("--reference", metavar="GROUP", help="Compare each group with this one only.")
@click.option("--trend", is_flag=True, help="Test a slope over the numbers in --groupby, such as ages or hours.")
@_column("--interaction", "Test how the difference between the groups differs between this column's levels.")
@_column("--replicate-key", "The column with the patient or animal, who are the replicates and share domains.")
@_column("--shared-across", "A column, such as the patient, whose groups are to share their domains.")
@_column("--covariates", "A column whose effect is removed, such as the batch. May be repeated.", multiple=True)
@click.option("--n-top-genes", metavar="N", type=click.IntRange(2, 5000), help="Fit the N most spatial genes (300).")
@_column("--mask-var", "Fit the genes that this boolean column of var marks.")
@click.option("--resolution", type=click.FloatRange(0, min_open=True), default=1.0, help="Larger gives more modules.")
@click.option("--fdr", type=click.FloatRange(0, 1, min_open=True), default=0.05, help="The largest q-value (0.05).")
@click.option("--layer", metavar="NAME", help="The layer with the expression, in place of X.")
@click.option("--assay", metavar="NAME", help="The assay of an R object that has several.")
@click.option("--use-raw", is_flag=True, help="Take the expression from the raw slot.")
@click.option(
    "--values",
    type=click.Choice(["auto", "counts", "log_normalized", "as_is"]),
    default="auto",
    help="What the expression is. By default, told from the data.",
)
@click.option("--log1p", is_flag=True, help="Take log(1 + x) first: for intensities, or normalised values.")
@_column("--depth-key", "The column of obs with each cell's total count, if genes were dropped.")
@_column("--gene-symbols", "The column of var with the names to show for genes.")
@click.option("--spatial-key", metavar="NAME", default="spatial", help="The entry of obsm with the positions.")
@click.option("--table-key", metavar="NAME", help="The table of a SpatialData that has several.")
@click.option("--bin-size", metavar="MICRONS", type=click.IntRange(1), help="Of Visium HD (16) or Stereo-seq (25).")
@click.option("--n-iter", metavar="N", type=click.IntRange(1), help="The most rounds of the fit.")
@click.option("--n-jobs", metavar="N", type=click.IntRange(1), help="Threads. By default, every core.")
@click.option("--rng", metavar="SEED", type=click.IntRange(0), default=0, help="The random seed (0).")
@_quiet
@_debug
def run(inputs: tuple[Path, ...], samples: Path | None, debug: bool, **flags: Any) -> None:
    """Find a tissue's cell types, gene programs, networks and domains, and what changes them.

    INPUT is the output of Space Ranger, Xenium, CosMx, MERSCOPE or Stereo-seq; an .h5ad, .zarr, .rds or .rda; or a
    folder with a table of counts and one of positions. Several inputs are several samples.

    OUT gets report.html, result.h5ad, and a table for each result.

    \b
    Examples:
      stmn run xenium_output -o results
      stmn run section_1/outs section_2/outs -o results --n-domains 7
      stmn run --samples sheet.csv -o results
    """  # noqa: D301 (click keeps the lines of a paragraph that starts with a backspace)
    if bool(inputs) == bool(samples):
        msg = "Give either INPUT or --samples, not both." if inputs else "Give an INPUT, or a sheet with --samples."
        raise click.UsageError(msg)
    for flag, other in [("mask_var", "n_top_genes"), ("layer", "use_raw")]:
        if flags[flag] and flags[other]:
            msg = f"Give either --{flag} or --{other}, not both.".replace("_", "-")
            raise click.UsageError(msg)

    with plain_errors(debug=debug), Console(quiet=flags["quiet"]) as console:
        files = [value for name, value in flags.items() if isinstance(value, Path) and name != "output"]
        check_inputs_are_safe([*inputs, *flags["guide"], *files, samples], flags["output"])
        check_destination(flags["output"], overwrite=flags["overwrite"])
        console.step("Reading the data")
        from stmn._cli.job import run_inputs

        run_inputs(inputs, samples, console, **flags)


@main.command(short_help="Try stmn on a simulated tissue, with no download.")
@_output(default="stmn_demo", show_default=True)
@_overwrite
@_quiet
@_debug
def demo(debug: bool, **flags: Any) -> None:
    """Analyse a simulated tissue of five cell types, and write what `stmn run` writes. Nothing is downloaded."""
    with plain_errors(debug=debug), Console(quiet=flags["quiet"]) as console:
        check_destination(flags["output"], overwrite=flags["overwrite"])
        console.step("Simulating a tissue")
        from stmn._cli.job import run_demo

        run_demo(console, **flags)
