"""What one stored result needs of the AnnData, and what it records about its call."""

import numpy as np
import pandas as pd
import pytest

import stmn
from stmn._input.dataset import Dataset
from stmn._study.fitted import read_cell_fit


@pytest.mark.parametrize(
    "uses",
    [
        {"covariates": "stmn_domain", "library_key": "sample"},
        {"covariates": "stmn_domain_confidence", "library_key": "sample"},
        {"library_key": ["sample", "stmn_domain"]},
    ],
    ids=str,
)
def test_a_new_fit_keeps_the_columns_that_another_fit_reads(uses, clean):
    stmn.tl.fit(clean, key_added="within", **uses)
    before = stmn.get.cell_correlation(clean, cells=range(9), fit_key="within")
    stmn.tl.fit(clean, library_key="sample", n_neighbors=5)
    pd.testing.assert_frame_equal(stmn.get.cell_correlation(clean, cells=range(9), fit_key="within"), before)
    assert "X_stmn" not in clean.obsm


def test_replacing_a_column_that_a_fit_reads_says_so(clean, recwarn):
    stmn.tl.fit(clean, library_key="sample", covariates="stmn_domain", key_added="within")
    stmn.tl.spectral_domains(clean, 3)
    assert not recwarn
    with pytest.warns(UserWarning, match="an input of the fit 'within'"):
        stmn.tl.spectral_domains(clean, 2)


def test_results_go_with_their_column_through_any_number_of_steps(clean):
    for key, parent in [("third", "second"), ("second", "first"), ("first", "stmn_domain")]:
        clean.obs[parent] = clean.obs.get(parent, 0)
        clean.uns[key] = {
            "format_version": 1,
            "kind": "test",
            "slots": [f"obs/{key}"],
            "derived_from": [f"obs/{parent}"],
        }
    stmn.tl.spectral_domains(clean, 2)
    assert not {"first", "second", "third"} & {*clean.uns, *clean.obs}


def prune(matrix):
    matrix.data[np.abs(matrix.data) < np.median(np.abs(matrix.data))] = 0
    matrix.eliminate_zeros()


def binarize(matrix):
    matrix.data[:] = 1


def round_off_diagonal(matrix):
    matrix.data[matrix.data < 0] = np.floor(100 * matrix.data[matrix.data < 0]) / 100


@pytest.mark.parametrize(
    ("name", "edit"), [("correlations", prune), ("correlations", binarize), ("factor", round_off_diagonal)]
)
def test_an_edited_matrix_asks_for_a_new_fit(name, edit, fitted):
    edit(fitted.obsp[f"stmn_{name}"])
    with pytest.raises(ValueError, match=f"stmn_{name}.*pruned or changed.*fit again"):
        stmn.tl.spectral_domains(fitted, 3)


def test_the_graph_for_other_packages_may_be_pruned_and_matrices_converted(clean, assert_same):
    prune(clean.obsp["stmn_connectivities"])
    clean.obsp["stmn_correlations"] = clean.obsp["stmn_correlations"].toarray().astype(np.float64)
    stmn.tl.spectral_domains(clean, 3)
    assert_same(clean)


def test_pruning_is_noticed_in_a_fit_with_no_checksums(fitted):
    del fitted.uns["stmn"]["fingerprints"]["obsp"]
    read_cell_fit(Dataset(fitted))
    prune(fitted.obsp["stmn_correlations"])
    with pytest.raises(ValueError, match="pruned or changed"):
        read_cell_fit(Dataset(fitted))


def test_a_record_has_the_version_and_the_warnings_of_its_own_call(normalized):
    with pytest.warns(UserWarning, match="overlap") as caught:
        stmn.tl.fit(normalized)
    stmn.tl.fit(normalized, library_key="sample", key_added="quiet")
    assert list(normalized.uns["stmn"]["warnings"]) == [str(warning.message) for warning in caught]
    assert "warnings" not in normalized.uns["quiet"]
    assert normalized.uns["quiet"]["version"] == stmn.__version__
