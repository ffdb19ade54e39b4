import anndata as ad
import pandas as pd
import pytest

import stmn
from stmn._input.genes.symbols import to_names, to_symbols


@pytest.fixture(params=[object, "category", "string"])
def adata(request):
    symbols = pd.Series(["Actb", "Tbce", "Tbce", None, "", "gone"], index=[f"id{gene}" for gene in range(6)])
    return ad.AnnData(var=symbols.astype(request.param).to_frame("symbol"))


def test_different_genes_never_look_the_same(adata):
    shown = to_symbols(adata, [*adata.var_names, "gone", "id0"], "symbol")
    assert list(shown) == ["Actb", "Tbce (id1)", "Tbce (id2)", "id3", "id4", "gone (id5)", "gone", "Actb"]
    assert list(to_symbols(adata, ["id1"], None)) == ["id1"]
    assert to_symbols(adata, [], "symbol").empty


def test_the_genes_to_fit_can_be_named_by_symbol(normalized):
    normalized.var["symbol"] = normalized.var_names.str.upper()
    options = {"library_key": "sample", "gene_symbols": "symbol"}
    stmn.tl.fit(normalized, mask_var=["GENE_7", "gene_2", "GENE_4"], **options)
    assert list(stmn.get.gene_correlation(normalized).index) == ["gene_2", "gene_4", "gene_7"]
    with pytest.raises(KeyError, match="'GENE_77' not found in `adata.var\\['symbol"):
        stmn.tl.compare_networks(normalized, "sample", mask_var=["GENE_77", "GENE_2"], **options)


def test_genes_are_found_as_they_are_shown_or_by_name(adata):
    assert list(to_names(adata, ["Tbce (id2)", "Actb", "id1"], "symbol", argument="genes")) == ["id2", "id0", "id1"]
    assert list(to_names(adata, "Actb", "symbol", argument="gene")) == ["id0"]


@pytest.mark.parametrize(
    ("gene", "column", "message"),
    [
        ("Tbce", "symbol", r"Choose among 'Tbce \(id1\)'"),
        ("ACTB", "symbol", "closest.*Actb"),
        ("Actb", "name", "no 'name'"),
    ],
)
def test_a_symbol_that_is_not_one_gene_is_refused(adata, gene, column, message):
    with pytest.raises((KeyError, ValueError), match=message):
        to_names(adata, gene, column, argument="gene")
