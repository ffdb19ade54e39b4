"""Keyboard, addresses, marks, labels and saved files: what a reader does beyond looking at one result."""

import re

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.colors import to_rgb
from PIL import Image
from playwright.sync_api import expect

import stmn
from stmn._cli import main
from tests.report.reading import (
    ODD_TYPE,
    column,
    draw_square,
    picture,
    pixels,
    saved,
    search,
    settle,
    wait_for_change,
    width_of_view,
)

pytestmark = pytest.mark.slow
LEFT_EDGE = "document.getElementById('domain-map').layout.xaxis.range[0]"


def part_with_focus(page):
    return page.evaluate("document.activeElement.closest('section')?.id")


def test_the_focus_follows_the_menu_and_the_search_and_arrows_move_a_map(open_page, report, adata):
    page = open_page(report)
    page.locator("nav").get_by_text("Edges").press("Enter")
    page.keyboard.press("Tab")
    assert part_with_focus(page) == "edges"
    search(page, adata.var_names[7])
    page.keyboard.press("Tab")
    assert part_with_focus(page) == "genes"

    page.focus("#mark")
    page.keyboard.press("Tab")
    expect(page.locator("#domain-map")).to_be_focused()
    page.keyboard.press("+")
    page.wait_for_function(f"{width_of_view('domain-map')} < 0.6")
    left, scrolled = page.evaluate(LEFT_EDGE), page.evaluate("scrollY")
    page.keyboard.press("ArrowRight")
    page.keyboard.press("ArrowDown")
    page.wait_for_function(f"{LEFT_EDGE} > {left} + 20")
    assert page.evaluate("scrollY") == scrolled


def test_an_absent_gene_gets_a_notice_and_a_second_search_starts_afresh(open_page, typed_report):
    page = open_page(typed_report)
    page.click("#search")
    for gene in ("Glul", "Fos"):
        page.keyboard.type(f"{gene}\n")
        expect(page.locator("#gene-name")).to_have_text(gene)
    for absent in ("Glol", "Glu"):
        page.fill("#search", absent)
        page.keyboard.press("Enter")
        expect(page.locator("#matches")).to_contain_text(f"{absent} is not in the data")
        expect(page.locator("#gene-name")).to_have_text("Fos")
    page.keyboard.press("ArrowDown")
    page.keyboard.press("Enter")
    expect(page.locator("#gene-name")).to_have_text("Glul")


def test_an_address_holds_a_short_table_its_order_and_a_zoom(open_page, report, adata):
    page, gene = open_page(report), stmn.get.edges(adata)["gene_2"].iloc[-1]
    page.locator("#domains").get_by_role("button", name="+", exact=True).click()
    page.press("#domain-map", "ArrowLeft")
    page.fill("#edge-gene", gene)
    for _ in range(2):
        page.locator("#edge-table").get_by_role("button", name="q-value").click()
    settle(page)
    rows, left, address = page.inner_text("#edge-table"), page.evaluate(LEFT_EDGE), page.evaluate("location.hash")
    assert address.startswith("#edges?")

    page = open_page(report, address, anew=True)
    expect(page.locator("#edge-table")).to_be_in_viewport()
    expect(page.locator("#edge-table [aria-sort=descending]")).to_have_text("q-value")
    assert page.inner_text("#edge-table") == rows
    assert page.evaluate(width_of_view("domain-map")) == pytest.approx(0.5)
    assert page.evaluate(LEFT_EDGE) == pytest.approx(left, abs=1)


def test_a_region_inside_another_is_saved_outlasts_the_tab_and_is_loaded(open_page, report, adata):
    page = open_page(report, "#domains?sample=c")
    page.click("#mark")
    for number, (reach, name) in enumerate([(30, "=Cortex, deep"), (90, "outer")]):
        draw_square(page, reach)
        page.locator("#marks input").nth(number).fill(name)
    guide = saved(page, page.locator("#download-guide"))
    assert guide.suggested_filename == page.inner_text("#guide-name")
    marks = stmn.io.read_labels(guide.path(), adata).dropna()
    sizes = [f"{(marks == name).sum()} cells" for name in ("=Cortex, deep", "outer")]
    expect(page.locator("#marks .small")).to_have_text(sizes)
    assert set(adata.obs.loc[marks.index, "sample"]) == {"c"}
    positions = adata[adata.obs["sample"] == "c"].obsm["spatial"]
    inner = adata[marks.index[marks != "outer"]].obsm["spatial"]
    assert len(inner)
    assert (np.abs(inner - positions.mean(axis=0)) < 0.15 * np.ptp(positions)).all()

    page = open_page(report, anew=True)
    page.click("#mark")
    expect(page.locator("#marks .small")).to_have_text(sizes)
    for _ in sizes:
        page.locator("#marks").get_by_text("Remove").first.click()
    page.set_input_files("#guide-file", guide.path())
    expect(page.locator("#mark-count")).to_have_text(f"{len(marks)} cells in 2 regions")
    assert {field.input_value() for field in page.locator("#marks input").all()} == set(marks)
    page.click("#mark")


def lines_under_pointer(page, name, color, n_points):
    """The first line of the tooltip, at pixels of a map that have this colour."""
    settle(page)
    seen = pixels(page, name)
    rows, columns = np.nonzero(np.abs(seen - np.rint(255 * np.array(to_rgb(color)))).max(axis=2) <= 1)
    chosen = np.random.default_rng(0).choice(len(rows), n_points)
    points = np.column_stack([(columns[chosen] + 0.5) / seen.shape[1], (rows[chosen] + 0.5) / seen.shape[0]])
    script = """(map, points) => points.map(([x, y]) => {
        const { left, top, width, height } = map.getBoundingClientRect();
        const event = new MouseEvent("mousemove");
        const place = { clientX: { value: left + x * width }, clientY: { value: top + y * height } };
        map.dispatchEvent(Object.defineProperties(event, place));
        return document.getElementById("tooltip").textContent.split("\\n")[0];
    })"""
    return page.locator(f"#{name}").evaluate(script, points.tolist())


def test_the_pointer_names_the_type_on_the_map_of_types(open_page, typed_report):
    page = open_page(typed_report, "#cell-types")
    lines = lines_under_pointer(page, "type-map", "#e69f00", 40)
    assert lines.count("other") >= 36


def test_the_pointer_names_the_chosen_domain_of_a_volume(open_page, tmp_path):
    adata = stmn.datasets.layered_tissue(n_cells=1500, n_genes=12)
    adata.obsm["spatial"] = np.random.default_rng(0).random((1500, 3))
    stmn.tl.fit(adata)
    stmn.tl.spectral_domains(adata, n_domains=2)
    adata.obs["stmn_domain"] = pd.Categorical(np.where(adata.obsm["spatial"][:, 2] < 0.3, "deep", "top"))
    page = open_page(stmn.pl.report(adata, tmp_path / "report.html"), "#domains?domain=deep")
    lines = lines_under_pointer(page, "domain-map", "#0072b2", 100)
    assert all(line.startswith("deep") for line in lines)


def test_a_marker_opens_in_its_own_cells_whatever_network_was_viewed(open_page, typed_report):
    page = open_page(typed_report, "#network?within=rare&type=other")
    marker = column(page, "#type-markers", 1).first
    gene = marker.inner_text()
    marker.locator("button").click()
    expect(page.locator("#gene-name")).to_have_text(f"{gene} in other")
    expect(page.locator("#gene-name")).to_be_in_viewport()
    marker = column(page, "#domain-markers", 1).first
    marker.locator("button").click()
    expect(page.locator("#gene-name")).to_have_text(marker.inner_text())


def test_a_types_cells_without_the_gene_differ_from_other_cells(open_page, typed, typed_report):
    gene = typed.var_names[typed.var["marker_of"] == typed.var["marker_of"].cat.categories[0]][0]
    page = open_page(typed_report, f"#genes?gene={gene}&within=other")
    settle(page)
    colors, counts = np.unique(pixels(page, "gene-map").reshape(-1, 3), axis=0, return_counts=True)
    _, first, second = colors[np.argsort(-counts)[:3]]  # after the white of the page
    assert np.abs(first - second).max() > 50
    expect(page.locator("#gene .key")).to_contain_text("other cells")


def test_a_pair_with_no_edge_in_a_type_still_has_its_maps(open_page, typed, typed_report):
    edges = stmn.get.edges(typed, fdr=1, cell_type="other")
    first, second = edges.loc[edges["q_value"].idxmax(), ["gene_1", "gene_2"]]
    page = open_page(typed_report, "#edges?within=other")
    page.fill("#edge-gene", f"{first}, {second}")
    page.get_by_text("See both maps.").click()
    expect(page.locator("#pair image")).to_have_count(2)
    expect(page.locator("#pair-text")).to_contain_text("There is no edge between them in other")
    page.select_option("#pair [data-view=within]", label=ODD_TYPE)
    expect(page.locator("#pair-name")).to_have_text(f"{first} and {second} in {ODD_TYPE}")


def test_the_picture_around_a_gene_counts_the_edges_that_it_hides(open_page, typed, typed_report):
    edges = stmn.get.edges(typed, fdr=0.2)
    gene = pd.concat([edges["gene_1"], edges["gene_2"]]).mode()[0]
    own = edges[(edges["gene_1"] == gene) | (edges["gene_2"] == gene)].head(30)
    partners = {*own["gene_1"], *own["gene_2"]} - {gene}
    n_among = (edges["gene_1"].isin(partners) & edges["gene_2"].isin(partners)).sum()
    assert n_among > 60
    page = open_page(typed_report, f"#network?gene={gene}&picture=around&fdr=0.2")
    expect(page.locator("#network-count")).to_contain_text(f"the 60 strongest of {n_among} edges among these")


def test_a_pair_has_one_correlation_in_the_table_its_view_and_the_files(open_page, report, adata):
    edges = stmn.get.edges(adata)
    edge = edges.merge(stmn.get.coexpression(adata), on=["gene_1", "gene_2"], suffixes=("_fit", "")).iloc[0]
    assert edge["unshrunken_correlation"] == edge["correlation"] != edge["correlation_fit"]
    page = open_page(report, "#edges")
    place = edges.index[(edges["gene_1"] == edge["gene_1"]) & (edges["gene_2"] == edge["gene_2"])][0]
    table = pd.read_csv(saved(page, page.locator("#edge-table").get_by_text("Download CSV")).path())
    assert table["Correlation"][place] == pytest.approx(edge["correlation"], abs=1e-5)
    cell = column(page, "#edge-table", 6).nth(place)
    expect(cell).to_have_text(f"{edge['correlation']:.3f}")
    cell.click()
    expect(page.locator("#pair-text")).to_contain_text(f"their correlation is {edge['correlation']:.3f}")


def test_a_cut_list_of_edges_says_so_and_denies_no_edge(open_page, adata, tmp_path, monkeypatch):
    monkeypatch.setattr("stmn._report.network.MOST_EDGES", 5)
    page, edges = open_page(stmn.pl.report(adata, tmp_path / "report.html")), stmn.get.edges(adata, fdr=0.2)
    for caption in ("#edge-cut", "#network-count"):
        expect(page.locator(caption)).to_contain_text(f"only the 5 surest of the network's {len(edges)} edges")
    plain = edges[edges["gene_1"].isin(adata.var_names[5:]) & (edges["q_value"] <= 0.05)]
    page.fill("#edge-gene", ", ".join(plain.loc[plain["q_value"].idxmax(), ["gene_1", "gene_2"]]))
    expect(page.locator("#edge-table")).to_contain_text("is listed. The page holds only the 5 surest")


def test_saved_files_name_their_tissue_and_their_subset(open_page, typed_report):
    page = open_page(typed_report, "#edges?within=other&gene=Fos&fdr=0.01")
    table = saved(page, page.locator("#edge-table").get_by_text("Download CSV"))
    assert table.suggested_filename == "Mouse_cortex_edges_in_other_q_0.01.csv"
    figure = saved(page, page.locator("#gene").get_by_text("Save picture"))
    assert figure.suggested_filename == "Mouse_cortex_Fos_in_other.png"


def test_small_samples_keep_their_scale_bars(open_page, report):
    page = open_page(report)
    page.set_viewport_size({"width": 1000, "height": 600})
    settle(page)
    expect(
        page.locator("#partner-map .annotation-text").filter(has_text=re.compile(r"\d (units|µm|mm)$"))
    ).to_have_count(4)


@pytest.fixture(scope="module")
def visium_report(tmp_path_factory):
    """The command's report of intensities on a Visium slide, with a black image."""
    folder, adata = tmp_path_factory.mktemp("visium"), stmn.datasets.layered_tissue(n_cells=400, n_genes=16)
    rows, columns = np.indices((20, 20)).reshape(2, -1)
    adata.obs["array_row"], adata.obs["array_col"] = rows, 2 * columns + rows % 2
    adata.obsm["spatial"] = 200 + np.column_stack([69.0 * adata.obs["array_col"], 120.0 * rows])
    adata.obs["group"] = np.where(rows < 10, "upper", "lower")
    adata.obs["patient"] = np.where(columns < 10, "A", "B")  # which is warned of
    adata.X = adata.X.toarray() + np.random.default_rng(0).gamma(2, size=adata.shape)
    adata.var_names = ["NegControlProbe_1", *adata.var_names[1:]]
    factors = {"tissue_hires_scalef": 0.1, "spot_diameter_fullres": 96.9}
    adata.uns["spatial"] = {"slide": {"images": {"hires": np.zeros((320, 320, 3))}, "scalefactors": factors}}
    adata.write_h5ad(folder / "slide.h5ad")
    flags = ["--log1p", "--n-top-genes", "10", "--groupby", "group", "-o", str(folder / "out")]
    result = CliRunner().invoke(main, ["run", str(folder / "slide.h5ad"), *flags])
    assert result.exit_code == 0, result.output
    return folder / "out" / "report.html"


def test_a_saved_map_has_a_true_legend_and_its_expression_after_the_domains_are_faded(open_page, visium_report):
    page = open_page(visium_report)
    expect(page.locator("#gene .key")).to_contain_text("log(1 + expression)")
    before = picture(page, "domain-map")
    page.fill("[data-view=domain-map-opacity]", "0")
    wait_for_change(page, "domain-map", before)
    image = np.asarray(Image.open(saved(page, page.locator("#gene").get_by_text("Save picture")).path()).convert("RGB"))
    assert (np.ptp(image, axis=2) > 40).mean() > 0.1


def test_a_visium_slide_is_measured_in_microns(open_page, visium_report):
    expect(open_page(visium_report).locator("#domain-map .annotation-text")).to_have_text("500 µm")


def test_the_commands_warnings_name_its_flags(open_page, visium_report):
    text = open_page(visium_report).inner_text("#warnings")
    assert "--replicate-key" in text
    assert "`" not in text


def test_the_methods_say_what_was_dropped_transformed_and_chosen(open_page, visium_report, typed_report):
    text = open_page(visium_report).inner_text("#paragraph")
    assert re.search(r"dropped 1 control probe.*took log\(1 \+ x\).*10 most spatially variable", text)
    assert "The domains were found in 15 genes, 5 of them variable genes that were not fitted." in text
    assert "as given" not in text
    assert "removed" not in open_page(typed_report).inner_text("#paragraph")
