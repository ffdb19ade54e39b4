"""What release 0.3.0 saved stays readable. Never rewrite a file in `stored/` to make these tests pass."""

import pytest

import stmn
from tests.store.stored.reading import assert_answers, read_answers, stored_keys, unpack
from tests.store.stored.write_cell_types import analyse


@pytest.mark.parametrize("container", ["h5", "zarr.tar"])
def test_every_getter_gives_its_old_answer_and_the_report_is_made(container, tmp_path):
    study = unpack(f"format-3-cell-types.{container}.gz", tmp_path)
    for answer in read_answers("format-3-cell-types"):
        assert_answers(study, *answer)
    assert "Module 0 of type_2" in stmn.pl.report(study, tmp_path / "report.html").read_text("utf-8")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_released_script_still_runs_and_stores_its_keys(tmp_path):
    assert stored_keys(unpack("format-3-cell-types.h5.gz", tmp_path)) - stored_keys(analyse()) == set()
