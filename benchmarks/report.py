"""The size of the report, and how long it takes to write and to open in headless Chromium.

The tissues are the Xenium brain, a whole transcriptome, and a million simulated cells of which 20 genes are fitted.
The pages stay in benchmarks/results.
"""

import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import anndata as ad
import pandas as pd
from playwright.sync_api import Page, sync_playwright

import stmn
from benchmarks.common import RESULTS, argument_parser, read_data

CHROMIUM_FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


def main() -> None:
    """Print a row for each tissue."""
    parser = argument_parser(__doc__)
    names = ["xenium_mouse_brain", "st_her2_breast", "simulated"]
    parser.add_argument("--tissues", nargs="+", choices=names, default=names)
    options = parser.parse_args()
    rows = {}
    for name in ["simulated"] if options.quick else options.tissues:
        adata = analysed(name, n_simulated=5000 if options.quick else 1_000_000)
        start = time.perf_counter()
        path = stmn.pl.report(adata, RESULTS / f"{name}.html")
        written = {"MB": path.stat().st_size / 1e6, "seconds to write": time.perf_counter() - start}
        rows[name] = {"cells": adata.n_obs, "genes": adata.n_vars, **written, **time_to_open(path)}
    print(pd.DataFrame.from_dict(rows, orient="index").round(1).to_string())


def analysed(name: str, *, n_simulated: int) -> ad.AnnData:
    """A tissue with its fit, domains and programs."""
    if name == "simulated":
        adata = stmn.datasets.layered_tissue(n_simulated, n_genes=100)
        stmn.tl.fit(adata, mask_var=adata.var_names[:20])
    else:
        adata = read_data(name)
        stmn.tl.fit(adata, library_key="sample" if "sample" in adata.obs else None)
    stmn.tl.spectral_domains(adata, n_domains=5)
    if adata.n_vars > 300:
        stmn.tl.coexpression(adata)
    stmn.tl.gene_programs(adata)
    return adata


def time_to_open(path: Path) -> dict[str, float]:
    """Until the maps and the network are drawn: by the clock, and in processor time of the page's process."""
    with new_page() as page:
        session = page.context.new_cdp_session(page)
        session.send("Performance.enable")
        start = time.perf_counter()
        load(page, path)
        seconds = time.perf_counter() - start
        metrics = {metric["name"]: metric["value"] for metric in session.send("Performance.getMetrics")["metrics"]}
    return {"seconds to open": seconds, "CPU seconds to open": metrics["ProcessTime"]}


@contextmanager
def new_page(width: int = 1366, height: int = 768) -> Iterator[Page]:
    """An empty tab of the Chromium on the PATH."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=CHROMIUM_FLAGS)
        page = browser.new_page(viewport={"width": width, "height": height}, offline=True)
        page.set_default_timeout(120_000)
        yield page


def load(page: Page, path: Path) -> None:
    """Open a report, and wait until it is drawn."""
    page.goto(path.resolve().as_uri())
    for figure in ("#domain-map image", "#gene-map image", "#network-plot .point"):
        page.locator(figure).first.wait_for()


if __name__ == "__main__":
    main()
