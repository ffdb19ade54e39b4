"""Types for cells with no labels, and their names from a reference or from lists of markers."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse
from sklearn.metrics import adjusted_rand_score

import stmn

KEY = "stmn_cell_type"


def cells(n_cells=900, **options):
    return stmn.datasets.segmented_cells(n_cells, 120, n_types=4, **options)


def dissociated():
    """The same types with no spill-over, on a platform that sees each gene differently."""
    clean, rng = cells(600, spillover=0), np.random.default_rng(1)
    counts = rng.poisson(clean.X.toarray() * rng.lognormal(sigma=0.6, size=clean.n_vars))
    return ad.AnnData(sparse.csr_matrix(counts, dtype=np.float32), clean.obs[["cell_type"]], clean.var[[]])


def agreement(first, second):
    return adjusted_rand_score(first.cat.codes, second.cat.codes)


def is_right(adata):
    return adata.obs[KEY].astype(object) == adata.obs["cell_type"].astype(object)


def lists_of(adata, *names):
    return {name: list(adata.var_names[adata.var["marker_of"] == name][:4]) for name in names}


@pytest.fixture(scope="module")
def typed():
    return stmn.tl.cell_types(cells(), copy=True)


@pytest.fixture(scope="module")
def named():
    return stmn.tl.cell_types(cells(), reference=dissociated(), reference_key="cell_type", copy=True)


def test_the_types_are_the_lineages_and_are_named_by_markers_that_they_express(typed):
    assert agreement(typed.obs["cell_type"], typed.obs[KEY]) > 0.9
    for (name, own), markers in zip(typed.obs.groupby(KEY, observed=True), typed.uns[KEY]["markers"], strict=True):
        assert set(typed.var["marker_of"][name.split("+")]) == {own["cell_type"].mode()[0]}
        assert ((typed[own.index, markers[markers != ""]].X > 0).mean(axis=0) > 0.1).all()


def test_the_table_of_types_has_the_same_markers(typed):
    table = stmn.get.cell_types(stmn.tl.cell_type_networks(typed, KEY, n_top_genes=10, copy=True))
    assert list(table["markers"]) == [", ".join(own[own != ""]) for own in typed.uns[KEY]["markers"]]


def test_the_types_follow_from_the_counts_alone(typed):
    rng = np.random.default_rng(0)
    adata = cells()[rng.permutation(900)][:, rng.permutation(120)].copy()
    adata.obsm["spatial"], adata.obs["part"] = rng.random((900, 2)), rng.choice(["a", "b"], 900)
    stmn.tl.cell_types(adata, library_key="part", n_jobs=1)
    pd.testing.assert_series_equal(adata.obs[KEY][typed.obs_names], typed.obs[KEY])
    fewer = stmn.tl.cell_types(cells()[9:].copy(), copy=True)
    assert agreement(fewer.obs[KEY], typed.obs[KEY][9:]) > 0.97


def test_debris_and_cells_of_two_molecules_get_no_type(capsys):
    adata, rng = cells(), np.random.default_rng(0)
    counts = adata.X.toarray()
    counts[:100] = [
        rng.multinomial(1 + row % 2, own / own.sum(dtype=float) * 0.999999) for row, own in enumerate(counts[:100])
    ]
    counts[100:200] = rng.poisson(0.15, (100, 120)) * adata.var["marker_of"].isna().to_numpy()
    adata.X = counts
    stmn.tl.cell_types(adata)
    is_unlabeled, confidence = adata.obs[KEY].isna(), adata.obs[f"{KEY}_confidence"]
    assert adata.obs[KEY].nunique() == 4
    assert is_unlabeled[:100].all()
    assert is_unlabeled[100:200].mean() > 0.7
    assert is_unlabeled[200:].mean() < 0.03
    assert confidence[is_unlabeled].max() <= 0.5 < confidence[~is_unlabeled].min()
    assert adata.uns[KEY]["n_unlabeled"] == is_unlabeled.sum()
    assert f"Left {is_unlabeled.sum()} cells" in capsys.readouterr().out


def test_forty_lineages_are_found():
    adata = stmn.datasets.segmented_cells(4000, 810, n_types=40)
    stmn.tl.cell_types(adata)
    assert 38 <= adata.obs[KEY].nunique() <= 41


def test_one_population_is_one_type_unless_more_are_asked_for():
    adata = ad.AnnData(np.random.default_rng(0).poisson(2, (400, 40)).astype(np.float32))
    with pytest.warns(UserWarning, match="do not fall into distinct lineages"):
        stmn.tl.cell_types(adata)
    assert adata.obs[KEY].notna().all()
    assert stmn.tl.cell_types(adata, 3, copy=True).obs[KEY].nunique() == 3


def test_a_reference_names_the_types(named):
    assert is_right(named).mean() > 0.95
    confidence = named.obs[f"{KEY}_confidence"]
    assert confidence[is_right(named)].mean() > confidence[~is_right(named)].mean() + 0.1


@pytest.mark.parametrize("form", ["logged", "scaled", "backed", "file", "R", "ids", "unknowns"])
def test_every_form_of_the_reference_gives_the_same(named, form, tmp_path):
    reference = dissociated()
    if form in ("logged", "scaled"):
        sc.pp.normalize_total(reference, target_sum=1e4)
        sc.pp.log1p(reference)
    if form == "scaled":
        reference.raw = reference.copy()
        reference.X = reference.X.toarray() - 1
    elif form in ("backed", "file"):
        reference.write_h5ad(path := tmp_path / "reference.h5ad")
        reference = ad.read_h5ad(path, backed="r") if form == "backed" else path
    elif form == "R":
        reference.var_names = reference.var_names.str.upper().str.replace("_", "-")
    elif form == "ids":
        reference.var["feature_name"] = reference.var_names
        reference.var_names = [f"ENSG{number:011}" for number in range(120)]
    elif form == "unknowns":
        reference = ad.concat([reference, reference[:50]], index_unique="-")
        reference.obs["cell_type"] = [*reference.obs["cell_type"][:600], *["Doublet", None] * 25]
    found = stmn.tl.cell_types(cells(), reference=reference, reference_key="cell_type", copy=True)
    assert (found.obs[KEY].astype(object).fillna("") == named.obs[KEY].astype(object).fillna("")).mean() > 0.99


@pytest.mark.parametrize("source", ["reference", "markers"])
def test_a_type_that_has_no_name_is_not_forced_into_another(source):
    adata, reference = cells(), dissociated()
    known = {"reference": reference[reference.obs["cell_type"] != "type_2"], "reference_key": "cell_type"}
    known = known if source == "reference" else {"markers": lists_of(adata, "type_1", "type_3", "type_4")}
    with pytest.warns(UserWarning, match=f"Nothing in `{source}` fits the types 'gene_"):
        stmn.tl.cell_types(adata, **known)
    is_lacking = adata.obs["cell_type"] == "type_2"
    assert is_right(adata)[~is_lacking].mean() > 0.93
    [(name, share)] = adata.obs[KEY][is_lacking].value_counts(normalize=True).head(1).items()
    assert share > 0.9
    assert set(adata.var["marker_of"][name.split("+")]) == {"type_2"}


def test_a_type_that_the_tissue_lacks_names_no_cell():
    adata = cells(spillover=0)
    adata = adata[adata.obs["cell_type"] != "type_2"].copy()
    lists = lists_of(adata, "type_1", "type_2", "type_3", "type_4")
    for known in ({"markers": lists}, {"reference": dissociated(), "reference_key": "cell_type"}):
        stmn.tl.cell_types(adata, **known)
        assert set(adata.obs[KEY].cat.categories) == {"type_1", "type_3", "type_4"}


def test_what_cannot_name_types_is_refused(contents):
    adata, reference = cells(200), dissociated()
    renamed, scaled, before = reference.copy(), reference.copy(), contents(adata)
    renamed.var_names = [*reference.var_names[:5], *(f"ENSG{number:011}" for number in range(115))]
    scaled.X = scaled.X.toarray() - 1
    for options, error, text in [
        ({"reference": renamed, "reference_key": "cell_type"}, ValueError, "only 5 genes in common"),
        ({"reference": scaled, "reference_key": "cell_type"}, ValueError, "Scaled values"),
        ({"reference": reference}, ValueError, "Set `reference_key`.*'cell_type'"),
        ({"reference": reference, "reference_key": "kind"}, KeyError, "not 'kind'"),
        ({"reference": reference.to_df(), "reference_key": "cell_type"}, TypeError, "must be an AnnData"),
        ({"reference": reference, "markers": {"a": ["gene_1"]}}, ValueError, "not both"),
        ({"markers": {"T cell": "CD3E"}}, TypeError, "a list of genes"),
        ({"markers": {"T cell": ["CD3E"]}}, ValueError, "None of the genes"),
    ]:
        with pytest.raises(error, match=text):
            stmn.tl.cell_types(adata, **options)
    assert contents(adata) == before


def test_breast_b_cells_are_kept_apart_from_t_cells(shared):
    adata = ad.read_h5ad(shared / "data" / "xenium_breast.h5ad")
    stmn.tl.cell_types(adata)
    b, t = (adata[:, genes].to_df().sum(axis=1) for genes in (["MS4A1", "CD79A", "BANK1"], ["CD3E", "CD3D", "TRAC"]))
    [name] = [name for name in adata.obs[KEY].cat.categories if "MS4A1" in name]
    assert ((t >= 2) & (b == 0))[adata.obs[KEY] == name].mean() < 0.05
