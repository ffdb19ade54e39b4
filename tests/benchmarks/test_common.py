import numpy as np
import pandas as pd

from benchmarks.common import ResultCache, markdown_table


def test_an_interrupted_benchmark_goes_on_where_it_stopped(tmp_path):
    measured = []

    def square(seed):
        measured.append(seed)
        return {"square": np.float32(seed**2)}

    def run(seeds, **keywords):
        cache = ResultCache("squares", folder=tmp_path, **keywords)
        return [cache.run(square, seed=seed) for seed in seeds]

    run([1, 2])
    saved = tmp_path / "squares.jsonl"
    saved.write_text(saved.read_text()[:-5])
    assert run([1, 2, 3]) == [{"seed": seed, "square": seed**2} for seed in [1, 2, 3]]
    run([1, 2, 3])
    run([1], fresh=True)
    assert measured == [1, 2, 2, 3, 1]


def test_saved_runs_do_not_outlive_the_code(tmp_path, monkeypatch):
    assert ResultCache("runs", folder=tmp_path).run(lambda: {"value": 1}) == {"value": 1}
    assert ResultCache("runs", folder=tmp_path).run(lambda: {"value": 2}) == {"value": 1}
    monkeypatch.setattr("benchmarks.common.code_fingerprint", lambda: "edited")
    assert ResultCache("runs", folder=tmp_path).run(lambda: {"value": 2}) == {"value": 2}


def test_markdown_table():
    table = pd.DataFrame({"cells": [10, 20], "error": [0.126, np.nan]}, index=pd.Index(["a|b", "c"], name="method"))
    assert markdown_table(table, digits=2).splitlines() == [
        "| method | cells | error |",
        "| --- | --- | --- |",
        r"| a\|b | 10 | 0.13 |",
        "| c | 20 | – |",
    ]
