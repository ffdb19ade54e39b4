import pytest

from stmn.io._sheet import read_sheet

CLEAN = "path,name,condition\nin/a 1.h5ad,Müller 1,dark\nin/b.h5ad,007,light\nin/c.h5ad,NA,dark\n"
EXPECTED = [("a 1.h5ad", "Müller 1", "dark"), ("b.h5ad", "007", "light"), ("c.h5ad", "NA", "dark")]


@pytest.fixture
def read(tmp_path):
    (tmp_path / "in").mkdir()
    for name, *_ in EXPECTED:
        (tmp_path / "in" / name).touch()

    def read(content):
        (tmp_path / "sheet.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_sheet(tmp_path / "sheet.csv")

    return read


SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]},
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "separator hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "Windows": CLEAN.replace("\n", "\r\n").replace("/", "\\"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "padded": CLEAN.replace(",", "\xa0, "),
    "empty rows and columns": "\n" + CLEAN.replace("\n", ",,\n,,,,\n"),
    "empty first column": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "title": 'Path of each sample name,,\n"Run 3; file,,\n\n' + CLEAN,
    "title that is a heading": "File,,\n" + CLEAN,
    "other headings": CLEAN.replace("path,name,condition", "File Path,SAMPLE,Group:"),
    **{
        f"a condition typed {typed}": CLEAN.replace("NA,dark", f"NA,{typed}") for typed in ["Dark", "dark.", "ｄａｒｋ"]
    },
    "pasted from Markdown": f"```csv\n{CLEAN}```\n",
    "decomposed accent": CLEAN.replace("ü", "u\u0308"),
    "quoted": "".join(",".join(f'"{cell}"' for cell in line.split(",")) + "\n" for line in CLEAN.splitlines()),
    "comment and repeated header": CLEAN.replace("in/b", "# redone\npath,name,condition\nin/b"),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_every_way_to_save_a_sheet_gives_the_same(read, tmp_path, content):
    found = [(source.path, source.name, source.annotations) for source in read(content)]
    assert found == [(tmp_path / "in" / file, name, {"condition": group}) for file, name, group in EXPECTED]


def test_only_paths_are_needed_and_other_columns_are_kept(read):
    first, second = read("Mouse ID,path,condition\nm1,in/b.h5ad,\nm2,in/c.h5ad,\n")
    assert (first.name, first.annotations, second.annotations) == (None, {"mouse_id": "m1"}, {"mouse_id": "m2"})


REFUSED = {
    "": "no column 'path'. It is empty",
    "in/b.h5ad,b,dark\n": "no column 'path'. Its first line is 'in/b",
    "path,name\n": "lists no sample",
    "path,name,Name\nin/b.h5ad,b,c\n": "several columns named 'name'",
    CLEAN.replace("light", ""): "line 3: the condition is missing",
    CLEAN.replace("light", "#N/A"): "line 3: the condition is missing",
    CLEAN.replace("in/b.h5ad", ""): "line 3: the path is missing",
    CLEAN.replace("b.h5ad", "bb.h5ad"): "line 3: there is no 'in/bb.h5ad'.*closest names are 'b.h5ad'",
    CLEAN.replace("007", "left, upper"): "line 3: 'light' is in a column with no heading",
    CLEAN.replace("007", '"007'): "line 3: a quotation mark is not closed",
    CLEAN.replace("Müller", "Мышь").encode("cp1251"): "line 2: the text is not UTF-8.*CSV UTF-8",
    CLEAN.encode("mac-roman"): "line 2: the text is not UTF-8",
    b"PK\x03\x04\x14\x00": "is a workbook",
}


@pytest.mark.parametrize(("content", "message"), REFUSED.items(), ids=REFUSED.values())
def test_a_doubtful_sheet_is_refused_with_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)
