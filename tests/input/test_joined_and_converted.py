"""Faults that joining slides, or converting them from other tools, leaves behind."""

import warnings

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import stmn
from stmn._input.cells.overlap import warn_of_overlap
from stmn._input.cells.positions import read_coordinates


def slide(seed=0):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(rng.gamma(2, 1, (200, 1)) * rng.gamma(1, 1, 20)).astype(np.float32)
    counts[:, 0] += 1
    var = pd.DataFrame(index=[f"G{n}" for n in range(20)])
    return ad.AnnData(counts, var=var, obsm={"spatial": rng.uniform(0, 300, (200, 2))})


def warnings_of(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*arguments, **options)
    return " ".join(str(own.message) for own in caught)


@pytest.mark.parametrize(("unit", "step", "is_torn"), [(1e-3, 1, True), (1, 1, False), (1, 100, False)])
def test_numbers_of_planes_beside_millimetres_are_named(unit, step, is_torn):
    adata = slide()
    adata.obsm["spatial"] = np.column_stack([unit * adata.obsm["spatial"], step * (np.arange(200) % 7)])
    assert ("third column" in warnings_of(read_coordinates, adata)) == is_torn


@pytest.mark.parametrize("joined", ["{cell}", "{cell}-{slide}", "{cell}_{slide}", "s{slide}_{cell}"])
@pytest.mark.parametrize("has_barcodes", [False, True])
@pytest.mark.parametrize("shift", [0, 400])
def test_slides_that_only_their_names_tell_apart_must_not_overlap(joined, has_barcodes, shift):
    own = [
        "".join("ACGT"[n >> 2 * base & 3] for base in range(16)) + "-1" if has_barcodes else f"cell_{n}"
        for n in range(200)
    ]
    names = [joined.format(cell=cell, slide=number) for number in (1, 2) for cell in own]
    with warnings.catch_warnings(action="ignore"):
        adata = ad.AnnData(obs=pd.DataFrame(index=names))
    positions = np.vstack([slide(0).obsm["spatial"], slide(1).obsm["spatial"] + shift])
    assert ("library_key" in warnings_of(warn_of_overlap, adata, positions, np.zeros(400, int), None, None)) == (
        not shift
    )
    assert not warnings_of(warn_of_overlap, adata, positions, np.arange(400) // 200, None, None)


@pytest.mark.parametrize("column", ["_index", "features", None])
def test_the_genes_of_a_converted_raw_get_their_names(column, tmp_path):
    adata = slide()
    adata.raw = ad.AnnData(
        adata.X, var=pd.DataFrame({column or "mean": adata.var_names if column else 0.5}, list(map(str, range(20))))
    )
    adata = adata[:, 5:].copy()
    said = warnings_of(stmn.tl.fit, adata, use_raw=True)
    assert ("only numbers its genes" in said) == (column is None)
    assert ("G19" in stmn.get.gene_correlation(adata).index) == (column is not None)
    if column == "features":
        adata.write_h5ad(tmp_path / "a.h5ad")
        assert stmn.io.read(tmp_path / "a.h5ad", use_raw=True).var_names[0] == "G0"


@pytest.mark.filterwarnings("ignore:.*names are not unique")
@pytest.mark.parametrize("library_key", [None, "sample"])
@pytest.mark.parametrize("is_logged", [False, True])
def test_fractional_counts_beside_logarithms_are_named(library_key, is_logged):
    parts = {"a": slide(0), "b": slide(1)}
    for part in parts.values():
        part.X *= np.random.default_rng(0).uniform(0.5, 1, part.shape).astype(np.float32)
    if is_logged:
        parts["b"].X = np.log1p(100 * parts["b"].X / parts["b"].X.sum(axis=1, keepdims=True))
    adata = ad.concat(parts, label="sample", index_unique="-")
    assert ("different scales" in warnings_of(stmn.tl.fit, adata, library_key=library_key)) == is_logged


def test_controls_are_known_as_r_spells_them():
    adata, genes = slide(), ["NEGR1", "blanks", "Blnk", "MSI1", "HOXA-AS2"]
    controls = [
        "Blank.12",
        "BLANK.0006",
        "Negative.1",
        "NegControlProbe.00042",
        "antisense-PROKR2",
        "Ms.IgG1",
        "Intergenic.Region.1",
    ]
    adata = adata[:, :12].copy()
    adata.var_names, adata.var["feature_type"] = [*genes, *controls], "protein_coding"
    stmn.pp.clean(adata)
    assert list(adata.var_names) == genes
