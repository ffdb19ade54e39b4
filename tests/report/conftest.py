"""A headless Chromium, in which any error of a page, and any request beyond its own file, fails the test."""

import os
import shutil
import warnings

import numpy as np
import pytest

import stmn
from tests.report.reading import MARKUP, ODD_GENES, ODD_TYPE

FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
VIEWPORT = {"width": 1366, "height": 768}
GO_TO = """address => {
    history.pushState(null, "", address);
    dispatchEvent(new PopStateEvent("popstate"));
}"""


@pytest.fixture(scope="package")
def browser():
    program = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if program is None:
        reason = "there is no Chromium on the PATH (on Debian: apt-get install chromium)"
        if os.environ.get("STMN_REQUIRE_BROWSER"):
            pytest.fail(reason)
        pytest.skip(reason)
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=FLAGS)


@pytest.fixture(scope="package")
def tabs(browser):
    """One window, its open tabs by their files, and the faults of all of them."""
    context = browser.new_context(viewport=VIEWPORT, offline=True)
    context.set_default_timeout(60_000)
    yield context, {}, []
    context.close()


@pytest.fixture
def open_page(tabs, tmp_path):
    """Opening a page takes seconds, so the tab of a file that outlasts the test is kept, and put back to its start."""
    context, kept, faults = tabs

    def open_page(path, address="#top", *, anew=False):
        if path in kept and not anew:
            page = kept[path]
            page.bring_to_front()
            page.set_viewport_size(VIEWPORT)
            page.fill("#search", "")
            page.evaluate(GO_TO, address)
            return page
        if path in kept:
            kept[path].close()
        kept[path] = page = context.new_page()
        page.on("console", lambda message: message.type in ("error", "warning") and faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(error.stack))
        own = (path.as_uri(), "data:", "blob:")
        page.on("request", lambda request: request.url.startswith(own) or faults.append(request.url))
        page.goto(path.as_uri() + address)
        page.locator("#gene-map image").wait_for()
        return page

    yield open_page
    for path in [path for path in kept if path.is_relative_to(tmp_path)]:
        kept.pop(path).close()
    found, faults[:] = list(faults), []
    assert not found


@pytest.fixture(scope="package")
def adata():
    """Four samples in two conditions, whose names try to be markup. It has modules, and no programs."""
    adata = stmn.datasets.layered_tissue(n_cells=2400, n_genes=20, n_samples=4)
    adata.var_names = [*ODD_GENES, *adata.var_names[5:]]
    adata.obs["sample"] = adata.obs["sample"].cat.rename_categories(["<i>a</i>", "b", "c", "d"])
    adata.obs["condition"] = np.where(adata.obs["sample"].cat.codes < 2, "<u>dark</u>", "light")
    stmn.tl.fit(adata, library_key="sample", mask_var=adata.var_names[:-1])
    stmn.tl.spectral_domains(adata, n_domains=3)
    stmn.tl.coexpression(adata)
    stmn.tl.gene_modules(adata)
    stmn.tl.compare_networks(adata, "condition")
    with pytest.warns(UserWarning, match="Few replicates"):
        stmn.tl.compare_domains(adata, "condition")
    return adata


@pytest.fixture(scope="package")
def report(adata, tmp_path_factory):
    return stmn.pl.report(adata, tmp_path_factory.mktemp("page") / "report.html", title=MARKUP, notes=MARKUP)


@pytest.fixture(scope="package")
def typed():
    """Three types in four mice. The first lacks the type `rare`, and light raises one gene in the type `other`."""
    adata = stmn.datasets.segmented_cells(6000, 70, n_types=3, n_effects=6, depth=600, n_samples=4)
    adata.obs["cell_type"] = adata.obs["cell_type"].cat.rename_categories([ODD_TYPE, "other", "rare"])
    adata = adata[(adata.obs["cell_type"] != "rare") | (adata.obs["sample"].cat.codes > 0)].copy()
    adata.obs["condition"] = np.where(adata.obs["sample"].cat.codes < 2, "dark", "light")
    adata.obs["depth"] = adata.obsm["spatial"][:, 0]
    adata.var_names = [*adata.var_names[:-2], "Glul", "Fos"]
    counts, rng = adata.X.toarray(), np.random.default_rng(0)
    counts[:, -1] = rng.poisson(
        np.where((adata.obs["condition"] == "light") & (adata.obs["cell_type"] == "other"), 30, 3)
    )
    counts[:, -2] = rng.poisson(1 + 12 * adata.obs["depth"].rank(pct=True))
    adata.X = counts
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        stmn.tl.analyze(adata, cell_type_key="cell_type", groupby="condition", n_domains=3, along="depth")
    return adata


@pytest.fixture(scope="package")
def typed_report(typed, tmp_path_factory):
    return stmn.pl.report(typed, tmp_path_factory.mktemp("typed") / "report.html", title="Mouse cortex")
