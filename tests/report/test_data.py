"""What the page holds, read back without a browser."""

import base64
import json
import re
import zlib

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc

import stmn
from tests.store.test_stored_format import unpack


def read_data(path):
    def as_array(entry):
        if "packed" not in entry:
            return entry
        if entry.get("is_json"):
            return json.loads(zlib.decompress(base64.b64decode(entry["packed"])))
        return np.frombuffer(zlib.decompress(base64.b64decode(entry["packed"])), dtype=entry["dtype"])

    text = re.search(r'<script id="data" type="application/json">(.*?)</script>', path.read_text("utf-8"))[1]
    return json.loads(text, object_hook=as_array)


def drawn_cells(data, adata):
    """The row of each drawn cell of a single sample, found by its position."""
    from scipy.spatial import KDTree

    positions = adata.obsm["spatial"]
    scaled = (positions - (positions.min(axis=0) + positions.max(axis=0)) / 2) / np.ptp(positions, axis=0).max()
    distances, rows = KDTree(scaled).query(np.column_stack(data["tissue"]["axes"]) / 65535 - 0.5)
    assert distances.max() < 1e-4
    return rows


def assert_maps_hold(layer, values, bins):
    """The levels are the means of `values` in `bins`, to half a step."""
    means = pd.DataFrame(values[:, layer["columns"]]).groupby(bins).mean().to_numpy().T
    low, high = layer["low"][:, None], layer["high"][:, None]
    step = (high - low) / (layer["n_levels"] - 1)
    errors = np.abs(low + step * layer["levels"].reshape(means.shape) - means.clip(low, high))
    assert (errors <= 0.51 * step + 1e-6).all()
    assert (means > high + 1e-5).mean() <= 0.011


@pytest.fixture(scope="module")
def _analysed():
    adata = stmn.datasets.layered_tissue(n_cells=1500, n_genes=80)
    stmn.tl.fit(adata, mask_var=adata.var_names[:20])
    stmn.tl.spectral_domains(adata, n_domains=2)
    stmn.tl.gene_modules(adata)
    return adata


@pytest.fixture
def adata(_analysed):
    return _analysed.copy()


@pytest.fixture(scope="module")
def logged(_analysed):
    return np.log1p(sc.pp.normalize_total(_analysed, inplace=False)["X"].toarray())


def test_maps_and_markers_are_those_of_the_log_normalised_counts(adata, logged, tmp_path, contents):
    before = contents(adata)
    data = read_data(stmn.pl.report(adata, tmp_path / "new" / "report.html"))
    assert contents(adata) == before
    rows = drawn_cells(data, adata)
    np.testing.assert_array_equal(data["domains"]["codes"], adata.obs["stmn_domain"].cat.codes.to_numpy()[rows])
    assert sum(len(layer["columns"]) for layer in data["gene_maps"]) == adata.n_vars
    for layer in data["gene_maps"]:
        assert_maps_hold(layer, logged[rows], np.arange(adata.n_obs))
    scores = data["program_maps"][0]["levels"].reshape(-1, adata.n_obs)[1]
    assert np.corrcoef(scores, adata.obs["stmn_module_1"].iloc[rows])[0, 1] > 0.98

    inside = (adata.obs["stmn_domain"] == "1").to_numpy()
    spread = np.sqrt((logged[inside].var(axis=0) + logged[~inside].var(axis=0)) / 2)
    effects = (logged[inside].mean(axis=0) - logged[~inside].mean(axis=0)) / spread
    best = pd.DataFrame(data["domains"]["markers"][1])
    np.testing.assert_allclose(best["effect"], np.sort(effects)[::-1][:15], atol=1e-3)
    np.testing.assert_allclose(best["inside"], (logged[inside][:, best["gene"]] > 0).mean(axis=0))


def test_a_page_with_too_little_room_is_rasterised_and_says_so(adata, logged, tmp_path, monkeypatch):
    whole = stmn.pl.report(adata, tmp_path / "whole.html")
    assert "are rasterised" not in whole.read_text("utf-8")
    monkeypatch.setattr("stmn._report.html._BYTES_OF_TEXT", 25_000)
    monkeypatch.setattr("stmn._report.html.MOST_BYTES", limit := whole.stat().st_size - 20_000)
    small = stmn.pl.report(adata, tmp_path / "small.html")
    assert small.stat().st_size <= limit
    assert "are rasterised" in small.read_text("utf-8")

    data = read_data(small)
    rows, layer = drawn_cells(data, adata), data["gene_maps"][-1]
    assert_maps_hold(layer, logged[rows], layer["bins"])
    spans = pd.DataFrame(adata.obsm["spatial"][rows]).groupby(layer["bins"]).agg(np.ptp)
    assert spans.max(axis=None) < 2 * np.ptp(adata.obsm["spatial"], axis=0).max() / np.sqrt(layer["n_bins"])


def test_thinning_spares_small_samples_and_leaves_the_shares(clean, tmp_path, monkeypatch):
    monkeypatch.setattr("stmn._report.tissue.MOST_CELLS", 150)
    adata = clean[np.argsort(clean.obs["sample"].cat.codes.to_numpy(), kind="stable")[260:]]
    data = read_data(stmn.pl.report(adata, tmp_path / "report.html"))
    assert [sample["end"] - sample["start"] for sample in data["tissue"]["samples"]] == [40, 110]
    shares = pd.crosstab(adata.obs["sample"], adata.obs["stmn_domain"])
    np.testing.assert_array_equal(np.array(data["domains"]["counts"])[:, :-1], shares)


def test_the_same_page_comes_from_a_backed_file(adata, tmp_path):
    adata.write_h5ad(tmp_path / "result.h5ad")
    backed = stmn.pl.report(ad.read_h5ad(tmp_path / "result.h5ad", backed="r"), tmp_path / "backed.html")
    found, expected = read_data(backed), read_data(stmn.pl.report(adata, tmp_path / "report.html"))
    for layer, other in zip(found.pop("gene_maps"), expected.pop("gene_maps"), strict=True):
        assert (layer["levels"] == other["levels"]).mean() > 0.999
    np.testing.assert_equal(found["networks"], expected["networks"])


def test_edges_outlast_their_genes_and_the_expression(adata, tmp_path):
    edges = stmn.get.edges(adata, fdr=0.2)
    adata = adata[:, :4:-1].copy()
    adata.var["symbol"] = adata.var_names.str.upper()
    for has_expression in (True, False):
        adata.X = adata.X if has_expression else None
        path = stmn.pl.report(adata, tmp_path / "report.html", gene_symbols="symbol")
        data = read_data(path)
        shown = [data["genes"][gene] for gene in data["networks"][0]["edges"]["gene_2"]]
        assert shown == [name.upper() if name in adata.var_names else name for name in edges["gene_2"]]
        assert bool(data["gene_maps"]) == has_expression
        assert ("has no maps of genes" in path.read_text("utf-8")) != has_expression


def test_results_of_one_fit_are_shown_together(adata, tmp_path):
    stmn.tl.fit(adata, mask_var=adata.var_names[:10], key_added="few")
    stmn.tl.spectral_domains(adata, n_domains=4, fit_key="few", key_added="fine")
    for keys, expected in [
        ({}, (20, 2, True)),
        ({"key": "fine"}, (10, 4, False)),
        ({"fit_key": "few"}, (10, 4, False)),
    ]:
        data = read_data(stmn.pl.report(adata, tmp_path / "report.html", **keys))
        assert (
            len(data["networks"][0]["fitted"]),
            len(data["domains"]["names"]),
            bool(data["programs"]),
        ) == expected


def test_a_refusal_leaves_the_file(adata, normalized, tmp_path):
    path = tmp_path / "report.html"
    path.write_text("earlier")
    with pytest.raises(KeyError, match="Run `stmn.tl.fit` first"):
        stmn.pl.report(normalized, path)
    with pytest.raises(KeyError, match="set `key` to 'stmn_domain'"):
        stmn.pl.report(adata, path, key="domains")
    with pytest.raises(ValueError, match="not a folder"):
        stmn.pl.report(adata, tmp_path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_results_of_the_first_release_are_shown_whole(tmp_path):
    adata = unpack("format-1-anndata-0.12.h5.gz", tmp_path)
    path = stmn.pl.report(adata, tmp_path / "report.html")
    data = read_data(path)
    assert data["networks"][0]["n_significant"] == len(stmn.get.edges(adata))
    assert data["domains"]["names"] == list(adata.obs["stmn_domain"].cat.categories)
    assert len(data["programs"]) == adata.var["stmn_module"].nunique()
    assert [comparison["kind"] for comparison in data["comparisons"]] == ["edges"]
    assert "analysed with stmn 0.1.0" in path.read_text("utf-8")
    assert "corrected for depth" not in path.read_text("utf-8")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_findings_name_the_genes_that_rise_and_fall(tmp_path):
    adata = stmn.datasets.layered_tissue(n_cells=1800, n_genes=30, n_samples=6)
    adata.obs["condition"] = np.where(is_light := adata.obs["sample"].cat.codes >= 3, "light", "dark")
    adata.X = adata.X.toarray()
    rising, falling = np.argsort(-adata.X.sum(axis=0))[10:12]
    adata.X[is_light, rising] *= 6
    adata.X[~is_light, falling] *= 6
    stmn.tl.analyze(adata, groupby="condition", progress=False)
    page = stmn.pl.report(adata, tmp_path / "report.html").read_text("utf-8")
    higher, lower = re.search(
        r"In light against dark, in all cells, most surely higher \w+ (.*?) and lower \w+ (.*?)\. ",
        re.sub("</?a.*?>", "", page[:100_000]),
    ).groups()
    assert (higher.split(", ")[0], lower.split(", ")[0]) == tuple(adata.var_names[[rising, falling]])


def test_programs_that_were_found_by_symbol_have_their_own_genes(tmp_path):
    adata = stmn.datasets.segmented_cells(1500, 50, n_types=2)
    adata.var["symbol"] = adata.var_names.str.upper()
    stmn.tl.gene_programs(adata, "cell_type", gene_symbols="symbol")
    data = read_data(stmn.pl.report(adata, tmp_path / "report.html", gene_symbols="symbol"))
    shown = {own["name"]: ", ".join(data["genes"][gene] for gene in own["genes"]) for own in data["programs"]}
    assert len(shown) > 1
    assert shown == stmn.get.gene_programs(adata).set_index("program")["genes"].to_dict()


@pytest.mark.parametrize("name", ["format-2-study.h5.gz", "format-3-cell-types.h5.gz"])
def test_stored_results_without_programs_show_their_modules(name, tmp_path):
    adata = unpack(name, tmp_path)
    data = read_data(stmn.pl.report(adata, tmp_path / "report.html"))
    n_modules = stmn.get.modules(adata)["module"].nunique() if "stmn_module" in adata.uns else 0
    n_modules += stmn.get.cell_types(adata)["n_modules"].sum() if "stmn_cell_type_networks" in adata.uns else 0
    assert data["program_noun"] == "module"
    assert len(data["programs"]) == sum(len(layer["columns"]) for layer in data["program_maps"]) == n_modules > 0


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_trend_and_an_interaction_have_a_lane_for_each_of_their_groups(tmp_path):
    adata = stmn.datasets.layered_tissue(n_cells=1600, n_genes=30, n_samples=8)
    mice = adata.obs["sample"].cat.codes.to_numpy()
    adata.obs = adata.obs.assign(
        age=mice // 2, diet=np.where(mice % 2, "fat", "lean"), sex=np.where(mice < 4, "f", "m")
    )
    stmn.tl.compare_genes(adata, "age", trend=True, key_added="trend")
    stmn.tl.compare_genes(adata, "diet", interaction="sex", key_added="interaction")
    trend, interaction = read_data(stmn.pl.report(adata, tmp_path / "report.html"))["comparisons"]
    assert (trend["parts"][0]["name"], trend["parts"][0]["sizes"]) == ("the trend with age, in all cells", [2] * 4)
    assert interaction["parts"][0]["lanes"] == ["f: fat", "f: lean", "m: fat", "m: lean"]
    expected = stmn.get.gene_difference(adata, fdr=1, comparison_key="interaction")["log2_fold_change"]
    np.testing.assert_allclose(interaction["rows"]["change"], expected, rtol=1e-4)
