import itertools

import numpy as np
import pytest
from tqdm import tqdm

import stmn
from stmn._compute import begin_stage, progress_bar


def test_an_hour_of_progress_is_a_few_whole_lines_in_a_log(capsys, monkeypatch):
    clock = itertools.count()
    monkeypatch.setattr("stmn._compute.progress.time", type("Clock", (), {"monotonic": clock.__next__}))
    with progress_bar("First", total=10, show=True) as bar:
        begin_stage(bar, "Second", 3600)
        for _ in range(3600):
            bar.update()
            bar.refresh()
    log = capsys.readouterr().err
    assert 3 <= len(log.splitlines()) <= 8
    assert "\r" not in log
    assert log.splitlines()[-1].startswith("Second: ")


def test_a_terminal_gets_a_bar_that_is_redrawn(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    with progress_bar("Work", total=10, show=True):
        pass
    assert "\rWork:   0%|" in capsys.readouterr().err


def test_the_share_of_a_fit_that_is_done_only_rises(normalized, monkeypatch):
    shares, update = [], tqdm.update
    monkeypatch.setattr(tqdm, "update", lambda bar, n=1: (update(bar, n), shares.append(bar.n / bar.total)))
    stmn.tl.fit(normalized, library_key="sample", progress=True)
    assert np.diff(shares).min() > -1e-9
    assert np.diff(shares).max() < 0.3
    assert shares[-1] == pytest.approx(1)
