"""Take the README's picture of the report. Run it as `python -m docs.overview`, with Chromium on the PATH."""

import io
import tempfile
from pathlib import Path

from PIL import Image

import stmn
from benchmarks.report import load, new_page

adata = stmn.datasets.xenium_breast()
stmn.tl.analyze(adata, cell_type_key="cell_type")

with tempfile.TemporaryDirectory() as folder, new_page(1366, 680) as page:
    load(page, stmn.pl.report(adata, Path(folder) / "report.html", title="Xenium breast cancer"))
    page.click("#findings dd a")  # the first program that the findings name
    page.evaluate("scrollTo(0, 0)")
    page.wait_for_timeout(3000)
    programs = page.locator("#programs").bounding_box()
    clip = {"x": 0, "y": 0, "width": 1366, "height": programs["y"] + programs["height"] + 14}
    picture = Image.open(io.BytesIO(page.screenshot(full_page=True, clip=clip))).convert("RGB")
picture.quantize(256, Image.Quantize.FASTOCTREE).save(Path(__file__).parent / "_static" / "overview.png", optimize=True)
