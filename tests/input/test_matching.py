"""The same genes under two sets of names."""

import pandas as pd

from stmn._input.genes.matching import match_genes, namings


def test_case_spelling_and_versions_are_ignored_but_an_exact_name_comes_first():
    wanted = pd.Index(["HLA-DRA", "Cd3e", "2010300C02Rik", "ENSG00000000003", "PISD", "Pisd", "XBP1", "CD4"])
    available = pd.Index(["CD3E", "Pisd", "HLA.DRA", "PISD", "X2010300C02Rik", "ENSG00000000003.14", "BP1", "CD3E"])
    assert match_genes([wanted], [available]).tolist() == [2, 0, 4, 5, 3, 1, -1, -1]


def test_the_columns_that_agree_most_are_used():
    tissue = pd.DataFrame({"gene_ids": ["ENSG1", "ENSG2", None], "kind": "RNA"}, ["a", "b", "c"])
    reference = pd.DataFrame({"kind": "RNA", "old": ["c", None, "x"]}, ["ENSG3", "ENSG2", "ENSG1"])
    assert match_genes(namings(tissue), namings(reference)).tolist() == [2, 1, -1]
