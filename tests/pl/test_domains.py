import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_hex

import stmn
from benchmarks.common import read_data
from stmn.pl import _maps


@pytest.fixture
def tissue():
    return stmn.datasets.layered_tissue(300, 2, n_samples=2)


def drawn_colors(ax):
    """The colour at each position."""
    (cells,) = ax.collections
    return dict(zip(map(tuple, cells.get_offsets()), map(to_hex, cells.get_facecolors()), strict=True))


def legend_colors(ax):
    (legend,) = ax.figure.legends
    return {text.get_text(): dot.get_color() for text, dot in zip(legend.texts, legend.legend_handles, strict=True)}


def test_each_cell_is_in_its_samples_panel_in_the_colour_of_its_label(fitted):
    stmn.tl.spectral_domains(fitted, 3)
    adata = fitted[::-2]  # the labels of a subset still hold
    axes = stmn.pl.domains(adata, show=False)

    assert [ax.get_title() for ax in axes] == ["sample_1", "sample_2"]
    legend = legend_colors(axes[-1])
    assert len(set(legend.values())) == 3
    for ax in axes:
        cells = adata[adata.obs["sample"] == ax.get_title()]
        expected = zip(map(tuple, cells.obsm["spatial"]), map(legend.get, cells.obs["stmn_domain"]), strict=True)
        assert drawn_colors(ax) == dict(expected)


def test_stored_colours_missing_labels_and_odd_names(tissue):
    tissue.obs["region"] = pd.Categorical(["_a", r"$\b$", None] * 100, categories=["unused", "_a", r"$\b$"])
    tissue.uns["region_colors"] = ["#000000", "#ff0000", "#00ff00"]
    ax = stmn.pl.domains(tissue, "region", show=False)
    ax.figure.canvas.draw()
    assert legend_colors(ax) == {"_a": "#ff0000", r"\$\b\$": "#00ff00", "no label": "#d9d9d9"}
    assert list(drawn_colors(ax).values()).count("#d9d9d9") == 100


def test_visium_spots_lie_on_the_tissue_of_their_image(shared):
    adata = read_data("dlpfc_151510")
    slide = adata.uns["spatial"]["151510"]
    (image,) = stmn.pl.domains(adata, "domain", show=False).images
    side = 600 / slide["scalefactors"]["tissue_lowres_scalef"]
    assert image.get_extent() == pytest.approx([0, side, side, 0])
    assert not stmn.pl.domains(adata, "domain", image=False, show=False).images


def test_a_volume_is_drawn_in_three_dimensions_unless_the_axes_are_flat(tissue):
    tissue.obsm["spatial"] = np.column_stack([tissue.obsm["spatial"], np.linspace(0, 99, 300)])
    assert stmn.pl.domains(tissue, "domain", show=False).name == "3d"
    flat = stmn.pl.domains(tissue, "domain", ax=plt.subplots()[1])
    assert set(drawn_colors(flat)) == set(map(tuple, tissue.obsm["spatial"][:, :2]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("positions", [np.arange(300.0)[:, None], np.zeros((300, 2)), np.outer(range(300), [0, 1])])
def test_tissues_with_no_area_are_drawn(tissue, positions):
    tissue.obsm["spatial"] = positions
    ax = stmn.pl.domains(tissue, "domain", show=False)
    ax.figure.canvas.draw()
    assert len(ax.collections[0].get_offsets()) == 300


def test_a_large_sample_is_thinned_and_says_so(tissue, monkeypatch):
    monkeypatch.setattr(_maps, "_MOST_CELLS", 100)
    ax = stmn.pl.domains(tissue, "domain", show=False)
    assert len(drawn_colors(ax)) == 100
    assert ax.get_xlabel() == "100 of 300 cells shown"


@pytest.mark.filterwarnings("error")
def test_a_long_legend_fits_beside_a_flat_tissue(tissue):
    tissue.obsm["spatial"][:, 0] *= 4
    tissue.obs["cluster"] = np.arange(300) % 40
    ax = stmn.pl.domains(tissue, "cluster", show=False)
    ax.figure.canvas.draw()
    legend = ax.figure.legends[0].get_window_extent()
    assert ax.figure.bbox.count_contains(legend.corners()) == 4
    assert not legend.overlaps(ax.bbox)


def test_samples_can_be_chosen(tissue):
    ax = stmn.pl.domains(tissue, "domain", library_key="sample", samples="sample_2", show=False)
    assert set(drawn_colors(ax)) == set(map(tuple, tissue.obsm["spatial"][150:]))


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({}, KeyError, "Run `stmn.tl.spectral_domains` first"),
        ({"key": "depth"}, TypeError, "measurements, not labels"),
        ({"key": "domain", "library_key": "sample", "samples": ["third"]}, KeyError, "'sample_2', not 'third'"),
    ],
)
def test_bad_arguments_leave_no_figure_behind(tissue, keywords, error, message):
    tissue.obs["depth"] = tissue.obsm["spatial"][:, 1]
    with pytest.raises(error, match=message):
        stmn.pl.domains(tissue, **keywords)
    assert not plt.get_fignums()
