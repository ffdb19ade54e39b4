"""One table of bad inputs, run over every tool that reads what is bad."""

import re
import warnings

import anndata as ad
import numpy as np
import pytest
from scipy import sparse

import stmn
from tests.calls import TOOLS, name_of, run, study, takes

pytestmark = pytest.mark.filterwarnings("ignore:Few replicates")

NEED_NO_POSITIONS = [stmn.tl.compare_domains, stmn.tl.compare_genes, stmn.tl.cell_types, stmn.tl.deconvolve]
WITHIN_TYPES = [tool for tool in TOOLS if takes(tool, "cell_type_key") and not takes(tool, "cell_type")]
FIND_THEIR_INPUT = [
    tool for tool in TOOLS if takes(tool, "library_key") and tool not in NEED_NO_POSITIONS + WITHIN_TYPES
]
NEED_THE_FITTED_CELLS = [stmn.tl.spectral_domains, stmn.tl.coexpression]
ALSO_READ = {
    "expression": [stmn.tl.gene_modules],
    "samples": [*NEED_NO_POSITIONS, *WITHIN_TYPES],
    "positions": WITHIN_TYPES,
}


def set_value(value):
    def spoil(adata):
        values = adata.X.toarray().astype(float)
        values[5] = value
        adata.X = sparse.csr_matrix(values)

    return spoil


def set_positions(rows, value):
    def spoil(adata):
        adata.obsm["spatial"] = adata.obsm["spatial"].astype(float)
        adata.obsm["spatial"][rows] = value

    return spoil


def drop_positions(adata):
    adata.obs[["x", "y"]] = adata.obsm.pop("spatial")


def drop_expression(adata):
    adata.X = None


def unlabel_a_cell(adata):
    adata.obs.loc[adata.obs_names[5], "sample"] = np.nan


def repeat_gene_names(adata):
    adata.var_names = adata.var_names[[1, 1, *range(2, adata.n_vars)]]


def add_spots_off_the_tissue(adata):
    adata.obs["in_tissue"] = (np.arange(adata.n_obs) > 30).astype(int)


def use_local_positions(adata):
    adata.obs["fov"], adata.obsm["spatial"][:, 0] = np.divmod(adata.obsm["spatial"][:, 0], 110)


def use_intensities(adata):
    adata.X = (adata.X.toarray() + 0.5) * np.random.default_rng(0).lognormal(4, 0.3, adata.shape)


BAD_DATA = {
    "no positions": ("positions", drop_positions, r"no `adata.obsm\['spatial'\]`.*\['x', 'y'\]"),
    "a NaN position": ("positions", set_positions(5, np.nan), "positions for the cells"),
    "a placeholder position": ("positions", set_positions(5, -1e20), "absurdly far"),
    "one position for all": ("positions", set_positions(slice(None), 1), "same position"),
    "two cells": ("positions", lambda adata: adata[:2].copy(), "three cells|two groups|for 2 cells"),
    "no cells": ("positions", lambda adata: adata[:0].copy(), "three cells|two groups|for 0 cells"),
    "a cell with no sample": ("samples", unlabel_a_cell, r"'sample'\]` is missing"),
    "NaN expression": ("expression", set_value(np.nan), "NaN, infinite"),
    "infinite expression": ("expression", set_value(np.inf), "NaN, infinite"),
    "no expression": ("expression", drop_expression, "`adata.X` is empty"),
    "repeated gene names": ("genes", repeat_gene_names, "var_names_make_unique"),
    "one gene": ("genes", lambda adata: adata[:, :1].copy(), "genes"),
}
DOUBTFUL_DATA = {
    "spots off the tissue": (add_spots_off_the_tissue, {}, "in_tissue"),
    "fields that overlap": (use_local_positions, {}, "fov"),
    "slides that overlap": (lambda _: None, {"library_key": []}, "'sample'.* overlap"),
    "a pile of cells": (set_positions(slice(0, None, 10), 0), {}, "share the position"),
    "intensities": (use_intensities, {}, "log"),
}
BAD_ARGUMENTS = [
    ("layer", "absent", "no layer 'absent'"),
    ("use_raw", True, "`adata.raw` is empty"),
    ("values", "raw", "`values` must be"),
    ("depth_key", "absent", "no 'absent' in `adata.obs`"),
    ("spatial_key", "absent", r"no `adata.obsm\['absent'\]`"),
    ("library_key", "Sample", "no 'Sample'.*closest.*'sample'"),
    ("library_key", ["sample", "absent"], "no 'absent'"),
    ("library_key", 3, "`library_key` must name"),
    ("covariates", "absent", "no 'absent'"),
    ("groupby", "absent", "no 'absent'"),
    ("replicate_key", "absent", "no 'absent'"),
    ("groups", ["control", "absent"], "no group 'absent'"),
    ("mask_var", ["GENE_1", "gene_2"], "'GENE_1' not found.*closest.*'gene_1'"),
    ("mask_var", ["gene_1"], "two genes"),
    ("mask_var", [True, False], "mask of length 2"),
    ("gene_symbols", "absent", "no 'absent' in `adata.var`"),
    ("fit_key", "absent", r"Run `stmn.tl.fit` first"),
    ("key_added", "a/b", "without slashes"),
    ("n_jobs", 1.5, "`n_jobs` must be a whole number"),
    ("n_jobs", -5, "`n_jobs` must be"),
]


@pytest.fixture(scope="module")
def analyzed():
    adata = study()
    run(stmn.tl.fit, adata)
    run(stmn.tl.spectral_domains, adata)
    return adata


def cases(table):
    return pytest.mark.parametrize(
        ("tool", "case"), [pytest.param(tool, case, id=f"{name_of(tool)}: {case}") for tool, case in table]
    )


def readers_of(part):
    scores_by_position = [stmn.pp.spatially_variable_genes] if part == "genes" else []
    tools = [*FIND_THEIR_INPUT, *NEED_THE_FITTED_CELLS, *ALSO_READ.get(part, [])]
    return [tool for tool in tools if tool not in scores_by_position]


def kind_of_error(message):
    """A name that is not there gives a `KeyError`, and any other fault a `ValueError`."""
    is_missing = re.search(r"no (layer |group )?['`]|not found|Run `stmn", message)
    return KeyError if is_missing else TypeError if message.endswith(("must name", "a whole number")) else ValueError


@pytest.fixture
def assert_refuses(analyzed, contents):
    def check(tool, adata, message, **options):
        before = contents(adata)
        with pytest.raises(kind_of_error(message)) as error:
            run(tool, adata, analyzed, **options)
        assert re.search(message, error.value.args[0]), error.value.args[0]
        assert contents(adata) == before

    return check


def test_the_table_has_every_tool():
    assert {tool.__name__ for tool in TOOLS} >= set(stmn.tl.__all__) - {"analyze"}  # which only calls the others


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
@cases((tool, case) for case, (part, *_) in BAD_DATA.items() for tool in readers_of(part))
def test_bad_data_are_refused_and_nothing_is_written(tool, case, analyzed, assert_refuses):
    _, spoil, message = BAD_DATA[case]
    adata = analyzed.copy()
    adata = adata if (spoiled := spoil(adata)) is None else spoiled
    assert_refuses(tool, adata, "fit again|only . cells" if tool in NEED_THE_FITTED_CELLS else message)


@cases((tool, case) for case in DOUBTFUL_DATA for tool in FIND_THEIR_INPUT)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_doubtful_data_get_a_warning(tool, case, analyzed):
    spoil, options, message = DOUBTFUL_DATA[case]
    adata = study()
    spoil(adata)
    with warnings.catch_warnings(), pytest.raises(UserWarning, match=message):
        warnings.filterwarnings("error", f"(?s).*{message}", UserWarning)  # which also spares the rest of the work
        run(tool, adata, analyzed, **options)


@cases(
    (tool, case)
    for case in BAD_ARGUMENTS
    for tool in TOOLS
    if takes(tool, case[0]) and not (case[0] == "spatial_key" and tool in NEED_NO_POSITIONS)
)
def test_bad_arguments_are_refused_and_nothing_is_written(tool, case, analyzed, assert_refuses):
    keyword, value, message = case
    assert_refuses(tool, analyzed.copy(), message, **{keyword: value})


@pytest.mark.parametrize("tool", TOOLS, ids=name_of)
def test_what_cannot_take_a_result_is_refused(tool, analyzed, assert_refuses, tmp_path):
    with pytest.raises(TypeError, match="AnnData or a SpatialData, not DataFrame"):
        run(tool, analyzed.to_df(), analyzed)
    analyzed.copy().write_h5ad(tmp_path / "data.h5ad")
    with pytest.raises(ValueError, match="view of a backed AnnData"):
        run(tool, ad.read_h5ad(tmp_path / "data.h5ad", backed="r")[:], analyzed)
    if tool is not stmn.pp.spatially_variable_genes:  # which writes nothing to `uns`
        taken = analyzed.copy()
        taken.uns["notes"] = "of the user"
        assert_refuses(tool, taken, "did not write", key_added="notes")
