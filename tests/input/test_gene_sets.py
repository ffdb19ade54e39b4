import gzip

import pytest

from stmn._input.genes.gene_sets import as_table

GMT = "Hypoxia\thttp://a.b/c\tVEGFA\tNDRG1\nT cell – CD8\t\tCD8A\tNKG7\n"
SETS = {"Hypoxia": ["VEGFA", "NDRG1"], "T cell – CD8": ["CD8A", "NKG7"]}


@pytest.mark.parametrize(
    "text",
    [
        GMT,
        "\ufeff" + GMT.replace("\n", "\t\t\r\n") + "\t\t\r\n",
        "# made by hand\n\n" + GMT.replace("VEGFA", " VEGFA ").replace("Hypoxia", '"Hypoxia"'),
        GMT.replace("NDRG1", "NDRG1,1.0") + "Empty\tna\n",
    ],
    ids=["plain", "from a spreadsheet", "typed", "from Enrichr"],
)
def test_a_gmt_file_gives_its_sets(text, tmp_path):
    (path := tmp_path / "sets.gmt").write_bytes(text.encode())
    assert as_table(str(path)).groupby("source")["target"].agg(list).to_dict() == SETS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (GMT.replace("\t", ",").encode(), "line 1 .* is no gene set"),
        (gzip.compress(GMT.encode(), mtime=0), "not a GMT file in UTF-8"),
        (b"source\ttarget\nHypoxia\tVEGFA\n", "lists no genes"),
    ],
)
def test_another_file_is_refused(content, message, tmp_path):
    (path := tmp_path / "sets.gmt").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        as_table(path)
