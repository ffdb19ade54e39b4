"""Figures that stand for a whole study."""

import numpy as np
import pytest

import stmn


@pytest.mark.parametrize(("column", "expected"), [("patient", [0, 6, 7, 8]), ("unnamed", [0, 3, 5, 8])])
def test_modules_are_mapped_all_through_a_cohort(column, expected):
    adata = stmn.datasets.layered_tissue(n_cells=900, n_genes=20, n_samples=9)
    adata.obs[column] = np.array(list("AAAAAABCD"))[adata.obs["sample"].cat.codes]
    stmn.tl.fit(adata, library_key="sample")
    stmn.tl.gene_modules(adata)
    maps = stmn.pl.gene_modules(adata, 0, show=False)[1:]
    assert [ax.get_title() for ax in maps] == list(adata.obs["sample"].cat.categories[expected])


def test_the_networks_of_the_types_have_a_legend():
    adata = stmn.datasets.segmented_cells(1200, 50, n_types=2)
    stmn.tl.cell_type_networks(adata, "cell_type")
    figure = stmn.pl.cell_type_networks(adata, show=False)[0].figure
    [legend] = figure.legends
    assert [text.get_text().split()[0] for text in legend.get_texts()[:2]] == ["Positive", "Negative"]
    figure.canvas.draw()
    assert not any(legend.get_window_extent().overlaps(ax.bbox) for ax in figure.axes)
