import warnings

import numpy as np
import pandas as pd
import pytest
import scanpy as sc

import stmn
from stmn._input.cells.labels import read_covariates, read_samples
from stmn._input.dataset import Dataset
from stmn._input.source import Source
from stmn._input.tissue import read_tissue

SAMPLE_LABELS = {
    "strings": lambda codes: np.array(["b", "a"], dtype=object)[codes],
    "string dtype": lambda codes: pd.array(np.array(["a", "b"])[codes], dtype="string"),
    "integers": lambda codes: 151507 - 3 * codes.astype(int),
    "nullable integers": lambda codes: pd.array(codes, dtype="Int64"),
    "floats": lambda codes: codes * -0.04,
    "booleans": lambda codes: codes == 0,
    "bytes": lambda codes: np.array([b"a", b"b"], dtype=object)[codes],
    "dates": lambda codes: pd.to_datetime(["2020-01-01", "2021-01-01"])[codes],
    "mixed types": lambda codes: np.array([1, "two"], dtype=object)[codes],
    "unused categories": lambda codes: pd.Categorical.from_codes(2 * codes + 1, list("abcde")),
    "a slash": lambda codes: pd.Categorical.from_codes(codes, ["slide/1", "slide/2"]),
}


@pytest.mark.parametrize("form", SAMPLE_LABELS)
def test_every_form_of_sample_labels_gives_the_same(form, normalized, job, assert_same):
    normalized.obs["sample"] = SAMPLE_LABELS[form](normalized.obs["sample"].cat.codes.to_numpy())
    assert_same(job(normalized))


def test_samples_are_in_natural_order_and_labels_that_read_the_same_are_one(normalized):
    normalized.obs["slide"] = np.resize(np.array([10, "2", 2, "10"], dtype=object), normalized.n_obs)
    codes, names = read_samples(normalized, "slide")
    assert list(names) == ["2", "10"]
    assert list(codes[:4]) == [1, 0, 0, 1]


@pytest.mark.parametrize("dtype", ["category", object, "string"])
def test_missing_sample_labels_name_the_cells(dtype, normalized, assert_refused):
    normalized.obs["sample"] = normalized.obs["sample"].astype(dtype).mask(np.arange(normalized.n_obs) == 3)
    assert_refused(normalized, f"'sample'.*missing.*'{normalized.obs_names[3]}'")


def test_a_wrong_library_key_is_explained(normalized, assert_refused):
    assert_refused(normalized, "closest names are 'sample'", KeyError, library_key="Samples")
    normalized.obs["cell"] = normalized.obs_names
    assert_refused(normalized, "No sample.*three cells", library_key="cell")


@pytest.mark.parametrize("size", [1, 2, 5])
def test_a_tiny_sample_works(size, normalized, job, assert_works):
    normalized.obs["sample"] = normalized.obs["sample"].astype(str).mask(np.arange(normalized.n_obs) < size, "tiny")
    assert_works(job(normalized))
    assert np.isfinite(stmn.get.kernel(normalized).select_dtypes("number")).all(axis=None)
    assert normalized.obsp["stmn_correlations"][:size, size:].nnz == 0


@pytest.mark.parametrize(("column", "shuffle"), [("sample", False), ("Slide_ID", True), ("origin", False)])
def test_overlapping_slides_are_noticed(column, shuffle, normalized):
    normalized.obs = normalized.obs.rename(columns={"sample": column})
    if shuffle:
        normalized = normalized[np.random.default_rng(0).permutation(normalized.n_obs)].copy()
    with pytest.warns(UserWarning, match=f"library_key='{column}'"):
        stmn.tl.fit(normalized)


def test_slides_on_one_grid_are_noticed_whatever_their_name_and_order(normalized):
    rows = np.arange(normalized.n_obs)
    normalized.obs = pd.DataFrame({"origin": rows % 2}, index=normalized.obs_names)
    normalized.obsm["spatial"] = np.column_stack(divmod(rows // 2, 20))
    with pytest.warns(UserWarning, match="library_key='origin'"):
        read_tissue(Dataset(normalized), Source())


def test_neither_cell_types_nor_slides_side_by_side_count_as_overlap(normalized):
    normalized.obs["kind"] = np.random.default_rng(0).choice(list("abc"), normalized.n_obs)
    normalized.obs["library_size"] = np.random.default_rng(1).poisson(30, normalized.n_obs)
    with warnings.catch_warnings(action="error"):
        read_tissue(Dataset(normalized), Source(), fitted_apart="sample")
        normalized.obsm["spatial"][:, 0] += 1e4 * normalized.obs["sample"].cat.codes.to_numpy()
        read_tissue(Dataset(normalized), Source())


def test_redundant_covariates_change_nothing(normalized, job, assert_same):
    obs = normalized.obs
    obs["depth"] = np.random.default_rng(0).normal(size=len(obs))
    obs["rescaled"], obs["constant"], obs["one level"], obs["zero"] = 1e6 * obs["depth"] + 3, 5, "a", False
    expected = job(normalized.copy(), covariates="depth")
    assert_same(job(normalized, covariates=["depth", "rescaled", "constant", "one level", "zero", "sample"]), expected)


@pytest.mark.parametrize("dtype", ["category", object, "string"])
def test_a_categorical_covariate_removes_its_effect(dtype, normalized, job, assert_same):
    batches = np.random.default_rng(0).integers(3, size=normalized.n_obs)
    normalized.obs["batch"] = pd.Series(np.array(list("abc"))[batches], normalized.obs_names).astype(dtype)
    expected = job(normalized.copy(), covariates=["batch"], values="as_is")
    normalized.X = normalized.X.toarray() + batches[:, None] ** 2
    assert_same(job(normalized, covariates=["batch"], values="as_is"), expected)


@pytest.mark.parametrize("values", [[1.0, np.nan], [1.0, np.inf], ["a", None], pd.array([1, None])], ids=str)
def test_missing_covariates_name_the_cells(values, normalized, assert_refused):
    normalized.obs["depth"] = pd.Series(values).iloc[(np.arange(normalized.n_obs) == 4).astype(int)].array
    assert_refused(normalized, f"'depth'.*missing.*'{normalized.obs_names[4]}'", covariates="depth")


def test_covariates_that_cannot_be_meant_are_refused(normalized, assert_refused):
    normalized.obs["barcode"] = normalized.obs_names
    assert_refused(normalized, "600 levels", covariates="barcode")
    assert_refused(normalized, "no 'depth'", KeyError, covariates="depth")
    assert_refused(normalized, "must name", TypeError, covariates=np.ones((normalized.n_obs, 2)))


def test_each_combination_of_several_columns_is_a_sample(normalized, job, assert_same, tmp_path):
    normalized.obs["field"] = (normalized.obsm["spatial"][:, 0] > 150).astype(int)
    normalized.obs["joined"] = normalized.obs["sample"].astype(str) + normalized.obs["field"].astype(str)
    stmn.tl.fit(normalized, library_key=("sample", "field"), copy=True).write_h5ad(tmp_path / "fitted.h5ad")
    saved = sc.read_h5ad(tmp_path / "fitted.h5ad")
    stmn.tl.spectral_domains(saved, 3)
    assert_same(saved, job(normalized, library_key="joined"))
    assert list(stmn.get.kernel(saved)["sample"].unique()[:2]) == ["sample_1, 0", "sample_1, 1"]


def test_labels_that_are_stored_as_numbers_are_not_one_straight_line(normalized):
    codes = np.arange(normalized.n_obs) % 4
    normalized.obs = normalized.obs.assign(cell_type=codes + 1.0, dose=codes, n_nuclei=codes)
    assert read_covariates(normalized, ["cell_type"])[0].shape[1] == 4
    assert read_covariates(normalized, ["cell_type"], fitted=["cell_type"])[0].shape[1] == 1  # as 0.2.0 stored it
    with pytest.warns(UserWarning, match="'dose' .* straight line") as given:
        assert list(read_covariates(normalized, ["dose", "n_nuclei"])[1]) == ["dose", "n_nuclei"]
    assert len(given) == 1
