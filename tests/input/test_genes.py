import tracemalloc

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import stmn
from stmn._input.dataset import Dataset
from stmn._input.source import Source
from stmn._input.tissue import read_tissue

MASKS = {
    "column": lambda var: "chosen",
    "series": lambda var: var["chosen"],
    "series in another order": lambda var: var["chosen"][::-1],
    "nullable": lambda var: var["chosen"].astype("boolean"),
    "objects": lambda var: var["chosen"].to_numpy(dtype=object),
    "list": lambda var: var["chosen"].tolist(),
    "names": lambda var: list(var.index[var["chosen"]]),
    "names reversed and repeated": lambda var: 2 * list(var.index[var["chosen"]][::-1]),
    "set": lambda var: set(var.index[var["chosen"]]),
    "index": lambda var: var.index[var["chosen"]],
    "positions": lambda var: np.flatnonzero(var["chosen"]),
}


@pytest.mark.parametrize("form", MASKS)
def test_every_form_of_mask_chooses_the_same_genes_in_their_own_order(form, normalized):
    normalized.var["chosen"] = np.isin(np.arange(20), [1, 2, 7, 11])
    data = read_tissue(Dataset(normalized), Source(library_key="sample"), mask_var=MASKS[form](normalized.var))
    assert list(data.genes) == list(normalized.var_names[[1, 2, 7, 11]])
    np.testing.assert_array_equal(data.tissue.expression.take(slice(None)), normalized.X[:, [1, 2, 7, 11]].toarray())


def test_the_default_follows_the_marked_genes_and_none_takes_all(normalized):
    normalized.var["spatially_variable"] = np.arange(20) < 5
    assert len(read_tissue(Dataset(normalized), Source(library_key="sample")).genes) == 5
    assert len(read_tissue(Dataset(normalized), Source(library_key="sample"), mask_var=None).genes) == 20


def test_the_default_picks_the_spatial_genes_among_many_and_says_so(caplog):
    rng = np.random.default_rng(0)
    positions, values = rng.random((400, 2)), rng.normal(size=(400, 500))
    values[:, 200:] += 5 * positions[:, :1]
    data = read_tissue(Dataset(ad.AnnData(values, obsm={"spatial": positions})), Source())
    assert list(data.genes) == [str(gene) for gene in range(200, 500)]
    assert "300 most spatially variable of 500" in caplog.text


def test_unknown_genes_get_the_closest_names(normalized, assert_refused):
    normalized.var_names = ["Slc17a7", "Gad1", *normalized.var_names[2:]]
    assert_refused(
        normalized,
        "'GAD1', 'Slc17a' not found.*closest names are 'Gad1'.*'Slc17a7'",
        KeyError,
        mask_var=["GAD1", "Slc17a"],
    )


def test_masks_that_cannot_be_meant_are_refused(normalized, assert_refused):
    normalized.var["score"], normalized.var["partly"] = 0.5, pd.array([True] * 19 + [None])
    assert_refused(normalized, "true or false", mask_var="score")
    assert_refused(normalized, "true or false", mask_var="partly")
    assert_refused(normalized, "length 3.*20", mask_var=[True, True, False])
    assert_refused(normalized, "astype.bool", TypeError, mask_var=np.arange(20) % 2)
    assert_refused(normalized, "not below 20", mask_var=[0, 20])
    assert_refused(normalized, "list of names", TypeError, mask_var=300)


def test_repeated_gene_names_are_refused_only_if_chosen(normalized, assert_refused):
    normalized.var_names = ["twin", "twin", *normalized.var_names[2:]]
    assert_refused(normalized, "'twin'.*var_names_make_unique")
    assert_refused(normalized, "var_names_make_unique", mask_var=normalized.var_names[1:5])
    stmn.tl.fit(normalized, library_key="sample", mask_var=np.arange(20) >= 2)
    assert list(stmn.get.gene_correlation(normalized).index) == list(normalized.var_names[2:])


@pytest.mark.parametrize("names", [pd.RangeIndex(20), pd.CategoricalIndex([np.nan, *"abcdefghijklmnopqrs"])])
def test_gene_names_that_are_not_strings_work(names, normalized, job):
    normalized.var.index = names
    assert list(stmn.get.gene_correlation(job(normalized)).index) == [str(name) for name in names]


def test_repeated_cell_names_work_by_position(normalized, clean, job):
    normalized.obs_names = [f"cell{row % 300}" for row in range(600)]
    job(normalized)
    np.testing.assert_array_equal(normalized.obs["stmn_domain"], clean.obs["stmn_domain"])
    np.testing.assert_allclose(*(stmn.get.cell_correlation(a, cells=[301, 302]) for a in (normalized, clean)))
    with pytest.raises(ValueError, match="obs_names_make_unique"):
        stmn.get.cell_correlation(normalized, cells=["cell1", "cell2"])


def test_what_is_too_large_is_refused_before_it_is_allocated():
    n_cells = 300_000
    adata = ad.AnnData(sparse.csr_matrix((n_cells, 200_000)), obsm={"spatial": np.arange(2.0 * n_cells).reshape(-1, 2)})
    tracemalloc.start()
    with pytest.raises(ValueError, match="limit is 5,000.*mask_var"):
        stmn.tl.fit(adata, mask_var=None, copy=True)
    with pytest.raises(ValueError, match="too large.*`cells`"):
        stmn.get.cell_correlation(adata)
    with pytest.raises(ValueError, match="too large.*normalize_total"):
        stmn.pp.normalize_starmap(adata)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6
