"""Each finding leads to what it rests on, and what was not tested says so."""

from urllib.parse import urlencode

import anndata as ad
import numpy as np
import pytest
from playwright.sync_api import expect

import stmn
from tests.report.reading import ODD_TYPE, column, picture, search, traces, wait_for_change

pytestmark = pytest.mark.slow


def number(value):
    return f"{value:.2f}".replace("-", "−")


def facts(page, panel, title):
    return page.locator(f"#{panel} .facts").filter(has=page.locator("h4", has_text=title))


def test_an_effect_shows_its_gene_against_the_nearness_of_the_neighbor(open_page, typed, typed_report):
    page, effects = open_page(typed_report, "#effects"), stmn.get.neighbor_effects(typed)
    planted = typed.uns["truth"]["effects"]["gene"]
    effects = effects[effects["gene"].isin(planted)].drop_duplicates("gene")
    assert {*np.sign(effects["effect"])} == {-1, 1}
    for _, row in effects.groupby(effects["effect"] > 0).head(1)[::-1].iterrows():
        before = picture(page, "effects-map")
        page.fill("[data-filter=effects-filter]", row["gene"])
        expect(column(page, "#effects-table", 5).first).to_have_text(
            f"{number(row['lower'])} to {number(row['upper'])}"
        )
        column(page, "#effects-table", 4).first.click()
        way = "higher" if row["effect"] > 0 else "lower"
        title = f"{row['gene']} is {way} in {row['cell_type']} near {row['neighbor']}"
        expect(page.locator("#effects-name")).to_have_text(title)
        wait_for_change(page, "effects-map", before)
        [curve] = traces(page, "effects-curve")
        assert curve["x"] == sorted(curve["x"])
        assert np.sign(np.mean(curve["y"][:3]) - curve["y"][-1]) == np.sign(row["effect"])


def test_a_gradient_is_a_curve_with_its_band(open_page, typed, typed_report):
    page = open_page(typed_report)
    link = page.locator("#findings a[href^='#gradients?']").filter(has_text="Glul").first
    link.click()
    expect(page.locator("#gradients-name")).to_contain_text("Glul rises in ")
    cell_type = page.inner_text("#gradients-name").removeprefix("Glul rises in ")
    expected = stmn.get.gradient_curves(typed, "Glul", cell_type=cell_type)
    for trace, name in zip(traces(page, "gradients-curve"), ("lower", "upper", "value"), strict=True):
        np.testing.assert_allclose(trace["y"], expected[name].astype(float), rtol=1e-3)


def test_the_finding_on_genes_leads_to_its_result_and_to_the_gene_in_each_type(open_page, typed, typed_report):
    page = open_page(typed_report)
    quoted = page.locator("#findings dt:has-text('Genes by condition') + dd").inner_text()
    page.click("#findings >> text=Genes by condition")
    card = page.locator(".part", has_text="Genes by condition")
    part = card.locator("option:checked").inner_text()
    assert quoted.startswith(f"In {part}, most surely higher is Fos")
    expect(card.locator("h4")).to_have_text(f"Genes: {part}")
    expect(card.locator("tbody td").first).to_have_text("Fos")

    card.locator("input").fill("fos")
    fos = stmn.get.gene_difference(typed, fdr=1).query("gene == 'Fos'").set_index("within")
    expect(card.locator("tbody tr", has_text="other")).to_contain_text(number(fos.loc["other", "log2_fold_change"]))
    expect(card.locator("tbody tr", has_text="rare")).to_contain_text("1 and 2not tested")
    expect(card.locator(".ytick", has_text="other")).to_contain_text("*")


def test_a_type_that_one_mouse_lacks_is_not_tested(open_page, typed_report):
    card = open_page(typed_report).locator(".part", has_text="Genes by condition")
    card.locator("select").select_option(label="light against dark, in rare")
    expect(card.locator(".design")).to_contain_text("dark: 1 replicate (")
    expect(card).to_contain_text("Not tested: a condition has only one replicate.")
    expect(card.locator("tbody tr")).to_have_count(0)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_types_that_follow_the_condition_are_warned_of_beside_the_finding(open_page, tmp_path):
    adata = stmn.datasets.segmented_cells(2400, 70, n_types=3, n_samples=4)
    is_light, types = adata.obs["sample"].cat.codes >= 2, adata.obs["cell_type"].cat.codes
    adata.obs["condition"] = np.where(is_light, "light", "dark")
    adata = adata[is_light | (types > 0)].copy()
    stmn.tl.cell_types(adata, library_key="sample")
    stmn.tl.compare_genes(adata, "condition", within=[None, "stmn_cell_type"], library_key="sample")
    page = open_page(stmn.pl.report(adata, tmp_path / "report.html"))
    for place in ("#findings", "#comparison1"):
        expect(page.locator(f"{place} .caution").first).to_contain_text("cell types follow the condition")
    expect(page.locator("#gene-facts")).to_contain_text("Not tested: no network was fitted.")


def test_a_genes_panel_gathers_what_is_known_and_what_was_not_tested(open_page, typed, typed_report):
    page = open_page(typed_report)
    search(page, "Fos")
    conditions = facts(page, "gene-facts", "Conditions: light against dark")
    expect(conditions.locator("dt:text-is('other') + dd")).to_contain_text("higher in light")
    expect(conditions.locator("dt:has-text('Not tested') + dd")).to_contain_text("rare")
    search(page, "Glul")
    expect(facts(page, "gene-facts", "Gradients").get_by_text("rises along the axis")).to_have_count(3)

    effects = stmn.get.neighbor_effects(typed)
    effect = effects[
        effects["gene"].isin(typed.uns["truth"]["effects"]["gene"]) & (effects["cell_type"] == "other")
    ].iloc[0]
    search(page, effect["gene"])
    for title in ("Partners", "Neighbours"):  # in the other types its molecules are spill-over
        expect(facts(page, "gene-facts", title).locator("dt:has-text('Not tested') + dd")).to_have_text(
            f"{ODD_TYPE}, rare"
        )
    facts(page, "gene-facts", "Neighbours").get_by_text(f"near {effect['neighbor']}").click()
    expect(page.locator("#effects-name")).to_contain_text(f"in other near {effect['neighbor']}")
    expect(page.locator("#effects-name")).to_be_in_viewport()


def test_the_page_opens_with_programs_each_with_its_genes_map_and_replicates(open_page, typed, typed_report):
    page, programs = open_page(typed_report), stmn.get.gene_programs(typed)
    expect(page.locator("#findings dt").first).to_have_text("Programs")
    expect(page.locator("h2").first).to_have_text("Gene programs")
    expect(page.locator(".program")).to_have_count(len(programs))
    assert "module" not in page.inner_text("#findings").lower()

    before, link = picture(page, "program-map"), page.locator("#findings dd").first.locator("a").nth(1)
    link.click()
    wait_for_change(page, "program-map", before)
    program = programs.set_index("program").loc[page.inner_text("#program-name")]
    genes = program["genes"].split(", ")
    assert link.inner_text() == ", ".join(genes[:3])
    expect(page.locator("#program-genes .gene")).to_have_text(genes)
    n_mice = typed.obs.loc[typed.obs["cell_type"] == program["cell_type"], "sample"].nunique()
    expect(facts(page, "program-facts", "Evidence")).to_contain_text(
        f"{program['n_replicates']} of {n_mice} replicates"
    )
    page.check("[data-view=centered]")
    expect(page.locator("#programs .key")).to_contain_text("less its sample's mean")

    page.locator("#program-genes .gene").first.click()
    expect(page.locator("#gene-name")).to_have_text(f"{genes[0]} in {program['cell_type']}")
    expect(facts(page, "gene-facts", "Programs")).to_contain_text(f"{', '.join(genes[:3])} gene 1 of {len(genes)}")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_spots_show_the_shares_of_their_types_and_a_programs_caution(open_page, tmp_path):
    cells = stmn.datasets.segmented_cells(2000, 70, n_types=3, layers=True)
    squares = np.unique(cells.obsm["spatial"] // 40, axis=0, return_inverse=True)
    members = np.equal.outer(np.arange(len(squares[0])), squares[1].ravel())
    spots = ad.AnnData(members @ cells.X.toarray(), var=cells.var[[]], obsm={"spatial": 40.0 * squares[0]})
    stmn.tl.deconvolve(spots, cells, "cell_type")
    stmn.tl.gene_programs(spots)
    spots.uns["stmn_gene_programs"]["programs"]["caution"][0] = "it follows depth"
    page, shares = open_page(stmn.pl.report(spots, tmp_path / "report.html")), spots.obsm["stmn_composition"].mean()
    expect(page.locator("#program-facts .caution")).to_have_text("Caution: it follows depth.")
    expect(page.locator("#share-list .share")).to_have_text([f"{share:.0%}" for share in shares])
    before = picture(page, "share-map")
    page.locator("#findings").get_by_text(shares.idxmax(), exact=True).click()
    expect(page.locator("#share-name")).to_have_text(f"Share of {shares.idxmax()}")
    wait_for_change(page, "share-map", before)


def test_a_program_says_what_changes_it_and_leads_to_its_replicates(open_page, typed, typed_report):
    row = stmn.get.gene_difference(typed, fdr=1, kind="program").query("within == 'other'").iloc[0]
    page = open_page(typed_report, f"#programs?{urlencode({'program': row['program']})}")
    conditions = facts(page, "program-facts", "Conditions: light against dark")
    expect(conditions.locator("dt:text-is('other') + dd")).to_contain_text(number(row["log2_fold_change"]))
    expect(facts(page, "program-facts", "Neighbours")).not_to_contain_text("Not tested")
    conditions.get_by_text("See each replicate.").click()
    card = page.locator(".part", has_text="Programs by condition")
    expect(card).to_be_in_viewport()
    expect(card.locator("tbody td:first-child").first).to_have_text(row["program"])
    expect(card.locator(".trace").first.locator(".point")).to_have_count(2 * card.locator("tbody tr").count())
