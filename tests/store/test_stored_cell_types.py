"""What releases 0.3.0 and 0.4.0 saved stays readable. Never rewrite a file in `stored/` to make these tests pass."""

import pytest

import stmn
from tests.store.stored import write_cell_types, write_programs
from tests.store.stored.reading import assert_answers, read_answers, stored_keys, unpack

SCRIPTS = {"format-3-cell-types": write_cell_types, "format-4-programs": write_programs}


@pytest.mark.parametrize("container", ["h5", "zarr.tar"])
@pytest.mark.parametrize("name", SCRIPTS)
def test_every_getter_gives_its_old_answer_and_the_report_is_made(name, container, tmp_path):
    study = unpack(f"{name}.{container}.gz", tmp_path)
    for answer in read_answers(name):
        assert_answers(study, *answer)
    expected = "Gene programs" if "stmn_gene_programs" in study.uns else "Module 0 of type_2"
    assert expected in stmn.pl.report(study, tmp_path / "report.html").read_text("utf-8")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", SCRIPTS)
def test_the_released_script_still_runs_and_stores_its_keys(name, tmp_path):
    assert stored_keys(unpack(f"{name}.h5.gz", tmp_path)) - stored_keys(SCRIPTS[name].analyse()) == set()
