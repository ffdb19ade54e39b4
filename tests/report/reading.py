"""How the tests read and use a page."""

import base64
import io

import numpy as np
from PIL import Image
from playwright.sync_api import expect

MARKUP = "</script><img src=x onerror=alert(1)>"
ODD_GENES = [MARKUP, "=1+1", "<b>a&amp;b</b>", "$x$ %{y} {{ 7*7 }}", "基因"]
ODD_TYPE = "<u>T</u> & B"


def column(page, container, number):
    return page.locator(container).locator("table").first.locator(f"tbody td:nth-child({number})")


def picture(page, name):
    return page.locator(f"#{name} image").get_attribute("href")


def wait_for_change(page, name, before):
    page.wait_for_function(
        "([name, before]) => (document.querySelector(`#${name} image`)?.getAttribute('href') ?? before) !== before",
        arg=[name, before],
    )


def click_middle(page, target):
    """With the mouse, as Plotly lays a cover over its figures."""
    box = target.bounding_box()
    page.mouse.click(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2, delay=50)


def search(page, gene):
    page.fill("#search", gene)
    page.press("#search", "Enter")
    expect(page.locator("#gene-name")).to_have_text(gene)


def width_of_view(name):
    """As a share of the whole figure."""
    return (
        f"(({{layout}}) => (layout.xaxis.range[1] - layout.xaxis.range[0]) / "
        f"layout.width)(document.getElementById('{name}'))"
    )


def pixels(page, name):
    """Those of a map, as rows × columns × RGB."""
    content = base64.b64decode(picture(page, name).partition(",")[2])
    return np.asarray(Image.open(io.BytesIO(content)).convert("RGB")).astype(int)


def traces(page, name):
    return page.evaluate("name => document.getElementById(name).data", name)


def saved(page, button):
    with page.expect_download() as download:
        button.click()
    return download.value


def settle(page):
    """Wait for the frames in which figures are drawn."""
    page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(() => setTimeout(done))))")


def draw_square(page, reach):
    """Round the middle of the map of domains."""
    page.locator("#domain-map").scroll_into_view_if_needed()
    page.wait_for_function("document.getElementById('domain-map').layout.dragmode === 'lasso'")
    settle(page)
    box = page.locator("#domain-map").bounding_box()
    x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    page.mouse.move(x - reach, y - reach)
    page.mouse.down()
    for across, down in [(reach, -reach), (reach, reach), (-reach, reach)]:
        page.mouse.move(x + across, y + down, steps=4)
    page.mouse.up()
