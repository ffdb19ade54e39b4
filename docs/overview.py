"""Take the README's picture of the report. Run it as `python -m docs.overview`, with Chromium on the PATH."""

import io
import tempfile
from pathlib import Path

from PIL import Image

import stmn
from benchmarks.report import load, new_page

adata = stmn.datasets.xenium_breast()
stmn.tl.analyze(adata, cell_type_key="cell_type")

with tempfile.TemporaryDirectory() as folder, new_page(1366, 620) as page:
    load(page, stmn.pl.report(adata, Path(folder) / "report.html", title="Xenium breast cancer"))
    page.select_option("#network [data-view=within]", label="T_Cell")
    page.add_style_tag(content="#domains { display: none; }")
    page.evaluate("scrollTo(0, 0)")
    page.wait_for_timeout(3000)
    network = page.locator("#network").bounding_box()
    clip = {"x": 0, "y": 0, "width": 1366, "height": network["y"] + network["height"] + 14}
    picture = Image.open(io.BytesIO(page.screenshot(full_page=True, clip=clip))).convert("RGB")
picture.quantize(256, Image.Quantize.FASTOCTREE).save(Path(__file__).parent / "_static" / "overview.png", optimize=True)
