"""The page as a reader uses it. Opening a page takes seconds, so each test goes through several things."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb
from PIL import Image
from playwright.sync_api import expect

import stmn
from tests.report.reading import (
    MARKUP,
    ODD_GENES,
    ODD_TYPE,
    click_middle,
    column,
    picture,
    search,
    wait_for_change,
    width_of_view,
)

pytestmark = pytest.mark.slow


def test_search_click_and_filters_follow_the_edges(open_page, report, adata):
    page, edges = open_page(report), stmn.get.edges(adata)

    def expect_partners(gene, table):
        own = table[(table["gene_1"] == gene) | (table["gene_2"] == gene)]
        expect(page.locator("#gene-name")).to_have_text(gene)
        expect(column(page, "#partners", 1)).to_have_text(
            list(own["gene_1"].where(own["gene_1"] != gene, own["gene_2"]))
        )
        return own

    gene = next(name for name in edges["gene_2"] if name not in [*ODD_GENES, page.inner_text("#gene-name")])
    before = picture(page, "gene-map")
    page.fill("#search", gene.upper())
    page.press("#search", "Enter")
    page.click("nav >> text=Network")
    own = expect_partners(gene, edges)
    interval = column(page, "#partners", 4).first.inner_text().replace("−", "-").split(" to ")
    np.testing.assert_allclose(np.array(interval, dtype=float), own[["lower", "upper"]].iloc[0], atol=0.006)
    wait_for_change(page, "gene-map", before)

    page.click("#show-neighbors")
    expect(page.locator("#network-plot .point")).to_have_count(len(own) + 1)
    click_middle(page, page.locator("#network-plot .point").nth(1))
    expect(page.locator("#gene-name")).not_to_have_text(gene)
    clicked = page.text_content("#gene-name")
    assert clicked in {*own["gene_1"], *own["gene_2"]}
    expect_partners(clicked, edges)

    page.click("#show-overview")
    loose = stmn.get.edges(adata, fdr=0.2)
    large = loose[loose["partial_correlation"].abs() >= 0.1]
    assert len(loose) > len(edges) > len(large) > 0
    for change, kept in [
        (lambda: page.select_option("#network [data-filter=fdr]", "0.2"), loose),
        (lambda: page.check("#network [data-filter=direct]"), loose[loose["direct"]]),
        (lambda: page.uncheck("#edges [data-filter=direct]"), loose),
        (lambda: page.fill("#network input[data-filter=size]", "0.1"), large),
    ]:
        change()
        expect(page.locator("#network-count")).to_contain_text(f"{len(kept)} edges")
        expect(page.locator("#edge-table .pages")).to_contain_text(f"of {len(kept)}")

    for sign in (1, -1):
        page.locator("#edge-table").get_by_role("button", name="Partial correlation").click()
        best = large.loc[(sign * large["partial_correlation"]).idxmin()]
        expect(column(page, "#edge-table", 3).first).to_have_text(
            f"{best['partial_correlation']:.3f}".replace("-", "−")
        )

    unfitted = adata.var_names[-1]
    page.fill("#search", unfitted)
    expect(page.locator("#partners")).to_contain_text("is not among the 19 genes")
    page.fill("#search", "no such gene")
    expect(page.locator("#matches")).to_contain_text("no such gene is not in the data.")


def test_the_rest_of_the_page_works_and_users_text_stays_text(open_page, report, adata):
    page = open_page(report)
    before, marker = picture(page, "domain-map"), column(page, "#domain-markers", 1).first.inner_text()
    page.locator(".domain").nth(2).click()
    expect(page.locator("#domain-markers h3")).to_have_text("Markers of Domain 2")
    assert column(page, "#domain-markers", 1).first.inner_text() != marker
    wait_for_change(page, "domain-map", before)

    before = picture(page, "program-map")
    page.locator(".program").nth(1).click()
    wait_for_change(page, "program-map", before)
    expect(page.locator("#program-name")).to_contain_text("Module 1: ")
    genes = {text.removesuffix(" ↓") for text in page.locator("#program-genes .gene").all_text_contents()}
    assert genes == set(adata.var_names[adata.var["stmn_module"] == "1"])

    expect(page.locator("#comparisons h3")).to_have_text(["Domains by condition", "Edges by condition"])
    expect(page.locator("#comparisons .legendtext")).to_have_text(["<u>dark</u>", "light"] * 2)
    expect(page.locator("#domain-map .annotation-text")).to_contain_text(["<i>a</i> (<u>dark</u>)", "b", "c", "d"])
    page.select_option("#domains [data-view=sample]", label="c (light)")
    expect(page.locator("#program-map .annotation-text").first).to_have_text("c (light)")
    page.click("#domains summary")
    expect(page.locator("#composition .ytick").first).to_contain_text("<i>a</i>")

    expect(page.locator("h1")).to_have_text(MARKUP)
    expect(page.locator("#steps li")).to_have_text([MARKUP])
    expect(page.locator("#warnings")).to_contain_text("only two in '<u>dark</u>'")
    page.click("#show-neighbors")
    for gene in ODD_GENES:
        page.fill("#search", gene)
        expect(page.locator("#gene-name")).to_have_text(gene)
        expect(page.locator("#network-plot .textpoint")).to_contain_text([gene])
    assert page.locator("img, u").count() == 0

    with page.expect_download() as download:
        page.locator("#edge-table").get_by_text("Download CSV").click()
    expected = stmn.get.edges(adata)[["gene_1", "gene_2"]].replace("=1+1", "'=1+1")
    assert pd.read_csv(download.value.path())[["Gene 1", "Gene 2"]].to_numpy().tolist() == expected.to_numpy().tolist()


def test_cells_lie_on_their_image_and_answer_to_hover_click_and_zoom(open_page, tmp_path):
    adata = stmn.datasets.layered_tissue(n_cells=400, n_genes=12)
    adata.obsm["spatial"] = 300 + 10.0 * np.indices((20, 20)).reshape(2, -1).T
    stmn.tl.fit(adata)
    stmn.tl.spectral_domains(adata, n_domains=2)
    x, y = adata.obsm["spatial"].T
    adata.obs["stmn_domain"] = pd.Categorical(np.where((x > 395) & (y < 395), "corner", "rest"))
    adata.uns["stmn_domain_colors"] = ["tab:green", "#808080"]
    pixels = np.full((300, 400, 3), 255, dtype=np.uint8)
    pixels[:198, 198:] = 0  # black under the upper right quarter
    adata.uns["spatial"] = {"s": {"images": {"hires": pixels}, "scalefactors": {"tissue_hires_scalef": 0.5}}}
    page = open_page(stmn.pl.report(adata, tmp_path / "report.html"))

    def colors_at_opacity(opacity):
        before = picture(page, "domain-map")
        page.fill("[data-view=domain-map-opacity]", opacity)
        wait_for_change(page, "domain-map", before)
        shot = np.asarray(Image.open(io.BytesIO(page.locator("#domain-map").screenshot())).convert("RGB")) / 255
        row, col = np.array(shot.shape[:2]) // 2
        quarters = shot[row - 150 : row - 30, col + 30 : col + 150], shot[row + 30 : row + 150, col + 30 : col + 150]
        return [np.median(quarter, axis=(0, 1)) for quarter in quarters]

    np.testing.assert_allclose(colors_at_opacity("0"), [[0, 0, 0], [1, 1, 1]], atol=0.03)
    np.testing.assert_allclose(colors_at_opacity("1"), [to_rgb("tab:green"), to_rgb("#808080")], atol=0.03)

    box = page.locator("#domain-map").bounding_box()
    across, down = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    step = box["height"] / 21
    page.mouse.move(across + 3.5 * step, down + 3.5 * step)
    expect(page.locator("#tooltip")).to_have_text(re.compile(r"rest \(confidence \d+%\)"))

    before = picture(page, "domain-map")
    page.mouse.move(across + 40, down - 180)
    page.mouse.down()
    page.mouse.move(across + 160, down - 100, steps=4)
    page.mouse.up()
    wait_for_change(page, "domain-map", before)
    expect(page.get_by_text("Show all domains")).to_have_count(0)
    page.wait_for_timeout(500)  # sooner, Plotly takes the press of the drag and the click for a double click
    page.mouse.move(across, down)
    expect(page.locator("#tooltip")).to_contain_text("corner")


def test_a_thinned_volume_with_only_a_fit_opens(open_page, tmp_path, monkeypatch):
    monkeypatch.setattr("stmn._report.tissue.MOST_CELLS", 200)
    adata = stmn.datasets.layered_tissue(n_cells=400, n_genes=12)
    adata.obsm["spatial"] = np.random.default_rng(0).random((400, 3))
    stmn.tl.fit(adata, method="map")
    with pytest.warns(UserWarning, match="no edges"):
        page = open_page(stmn.pl.report(adata, tmp_path / "report.html"))
    expect(page.locator("h2")).to_have_text(["One gene", "Gene network", "Edges", "Methods"])
    expect(page.locator("#reductions")).to_contain_text("thinned to a random 200 of 400 cells")
    expect(page.locator("#network-plot")).to_contain_text("No edge passes")
    for control, value in [("tilt", "90"), ("cut", "0.5")]:
        before = picture(page, "gene-map")
        page.fill(f"#genes [data-view={control}]", value)
        wait_for_change(page, "gene-map", before)


def test_coexpressed_genes_are_all_the_significant_ones_and_follow_the_filter(open_page, report, adata):
    page, pairs = open_page(report), stmn.get.coexpression(adata, n_pairs=None)
    gene = pairs["gene_2"].iloc[0]
    own = pairs[(pairs["gene_1"] == gene) | (pairs["gene_2"] == gene)]
    search(page, gene)
    for level in ("0.05", "1e-12"):
        page.select_option("#network [data-filter=fdr]", level)
        expect(page.locator("#partners h4").last).to_contain_text(
            f"{(own['q_value'] <= float(level)).sum()} co-expressed"
        )
    expect(page.locator("#partners")).to_contain_text("are not edges")


def test_a_zoom_outlasts_a_resize_and_a_double_click_ends_it_and_keeps_the_domain(open_page, report):
    page, width = open_page(report), width_of_view("domain-map")
    page.locator("#domain-markers").evaluate("list => (list.scrollTop = 500)")
    page.locator(".domain").nth(1).click()
    assert page.locator("#domain-markers").evaluate("list => list.scrollTop") == 0
    page.locator("#domains").get_by_role("button", name="+", exact=True).click()
    page.wait_for_function(f"{width} < 0.6")
    before = picture(page, "domain-map")
    page.set_viewport_size({"width": 1200, "height": 700})
    wait_for_change(page, "domain-map", before)
    assert page.evaluate(width) < 0.6
    page.locator("#domain-map").scroll_into_view_if_needed()
    box = page.locator("#domain-map").bounding_box()
    page.mouse.dblclick(box["x"] + 0.3 * box["width"], box["y"] + 0.3 * box["height"], delay=30)
    page.wait_for_function(f"{width} > 0.99")
    page.wait_for_timeout(700)
    expect(page.locator("#domain-markers h3")).to_have_text("Markers of Domain 1")


def test_an_edge_opens_both_maps_and_the_view_survives_back_and_reload(open_page, report, adata):
    page, edge = open_page(report), stmn.get.edges(adata).iloc[0]
    column(page, "#edge-table", 3).first.click()
    expect(page.locator("#pair-name")).to_have_text(f"{edge['gene_1']} and {edge['gene_2']}")
    expect(page.locator("#pair image")).to_have_count(2)
    expect(page.locator("#pair-text")).to_contain_text(f"{abs(edge['partial_correlation']):.3f}")
    page.go_back()
    expect(page.locator("#pair")).to_be_hidden()

    first, second = adata.var_names[[7, 8]]
    search(page, first)
    page.select_option("#network [data-filter=fdr]", "0.01")
    search(page, second)
    page.click("#show-overview")
    expect(page.locator("#gene-name")).to_have_text(second)
    page.reload()
    expect(page.locator("#gene-name")).to_have_text(second)
    page.go_back()
    page.go_back()
    expect(page.locator("#gene-name")).to_have_text(first)
    expect(page.locator("#edges [data-filter=fdr]")).to_have_value("0.01")


def test_a_saved_picture_is_named_for_its_subject_and_has_room_for_its_title_and_key(open_page, report, adata):
    page = open_page(report)
    search(page, gene := adata.var_names[7])
    with page.expect_download() as download:
        page.locator("#gene").get_by_text("Save picture").click()
    assert download.value.suggested_filename == f"script_img_src_x_onerror_alert_1_{gene}.png"
    saved, box = Image.open(download.value.path()), page.locator("#gene-map").bounding_box()
    assert saved.width > 3 * box["width"] + 100
    assert np.asarray(saved.convert("L"))[: int(saved.height - 3 * box["height"])].min() < 80
    expect(page.locator("#domain-map .annotation-text").last).to_have_text(re.compile(r"\d (units|µm|mm)"))


def test_edges_are_filtered_by_whole_names_and_a_missing_gene_is_explained(open_page, fitted, tmp_path):
    edges = stmn.get.edges(fitted)
    first, second = edges.iloc[0][["gene_1", "gene_2"]]
    fitted.var["symbol"] = fitted.var_names.map(lambda name: {first: "Nts", second: "Ntsr2"}.get(name, name))
    page = open_page(stmn.pl.report(fitted, tmp_path / "report.html", gene_symbols="symbol"))
    page.fill("#edge-gene", "Nts")
    expect(page.locator("#edge-table tbody tr")).to_have_count(
        int((edges[["gene_1", "gene_2"]] == first).to_numpy().sum())
    )
    page.fill("#edge-gene", "ntsr2, Nts")
    expect(page.locator("#edge-table tbody tr")).to_have_count(1)
    page.fill("#edge-gene", "Ntrs2")
    expect(page.locator("#edge-table")).to_contain_text("No gene is named Ntrs2. The closest names: Ntsr2")


def test_the_picture_names_every_gene_that_it_draws(open_page, report, adata):
    page, edges = open_page(report), stmn.get.edges(adata)
    page.check("#network [data-filter=direct]")
    page.fill("#network input[data-filter=size]", "0.1")
    kept = edges[edges["direct"] & (edges["partial_correlation"].abs() >= 0.1)]
    genes = {*kept["gene_1"], *kept["gene_2"]}
    expect(page.locator("#network-plot .textpoint")).to_have_count(len(genes))
    assert set(page.locator("#network-plot .textpoint").all_text_contents()) == genes
    page.fill("#edge-gene", adata.var_names[-1])
    expect(page.locator("#edge-table")).to_contain_text("as it was not fitted")


def test_comparisons_show_their_replicates_and_the_page_and_the_focus_stay(open_page, report):
    page = open_page(report)
    expect(page.locator("#comparison1 .design")).to_contain_text("light: 2 replicates (c, d)")
    expect(page.locator("#comparison1 .verdict")).to_contain_text("finding none says little")
    expect(page.locator("#comparison1 .trace").first.locator(".point")).to_have_count(2 * 3)
    expect(page.locator("#comparison1 th")).to_contain_text(["Direction"])

    page.select_option("#edges [data-filter=fdr]", "0.2")
    (button := page.locator("#edge-table").get_by_role("button", name="Next")).focus()
    before = page.evaluate("scrollY")
    page.keyboard.press("Enter")
    expect(button).to_be_focused()
    page.focus("#search")
    page.keyboard.type("gene")
    assert page.evaluate("scrollY") == before > 0


def test_the_findings_lead_to_the_types_and_their_networks(open_page, typed, typed_report):
    page = open_page(typed_report)
    page.click("#findings >> text=Within cell types")
    expect(page.locator("#partner-name")).to_have_text(re.compile(" in (<u>T</u> & B|other|rare)"))
    page.locator(".label.type").first.click()
    expect(page.locator("#type-markers")).to_contain_text("of its molecules are not its own, most from ")
    page.get_by_text("See its network.").click()
    edges = stmn.get.edges(typed, cell_type=ODD_TYPE)
    expect(column(page, "#edge-table", 1)).to_have_text(list(edges["gene_1"][:15]))
    assert page.locator("u").count() == 0
