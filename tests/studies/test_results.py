import json

import pytest

from abcg.errors import AbcgError
from abcg.studies.report.page import _likelihoods
from abcg.studies.results import NoRuns, Results
from tests.paper import invented


def test_rows_follow_the_experiments_and_numbers_sort_as_numbers(tmp_path):
    names = [
        "normal/tables_5/gibbs/run_000",
        "normal/tables_5/gibbs/run_001",
        "normal/tables_10/gibbs/run_000",
        "gk/simple/smc/run_000",
        "studies/a01/gibbs/run_000",
        "studies/a01/smc/run_000",
        "studies/a1/gibbs/run_000",
    ]
    rows = Results(tmp_path, ["normal", "gk", "studies"], reversed(names)).rows
    assert [run.name for row in rows for run in row.runs] == names
    assert [len(row.runs) for row in rows] == [2, 1, 1, 1, 1, 1]


def test_only_the_named_runs_are_read(tmp_path):
    for method in ("gibbs", "rejection"):
        invented.normal(tmp_path, f"heat/text/{method}", groups=2)
    results = Results(tmp_path, ["heat"], ["heat/text/gibbs/run_000"])
    assert results.one("heat", "text", "gibbs").first.draws("mu").shape == (invented.DRAWS, 2)
    with pytest.raises(NoRuns, match="heat/text/rejection"):
        results.one("heat", "text", "rejection")


def test_a_damaged_run_is_named_with_the_remedy(tmp_path):
    invented.normal(tmp_path, "normal/tables_30/gibbs")
    (path,) = tmp_path.rglob("*.nc")
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(AbcgError, match=r"run_000\.nc.*Delete it"):
        invented.results(tmp_path).rows[0].first.draws("alpha")


def test_the_report_names_the_kind_of_each_likelihood(tmp_path):
    for run, kind in enumerate(("emulated", "learned")):
        kinds = json.dumps({"cases": "exact", "deaths": kind})
        invented.normal(tmp_path, f"studies/towns/gibbs/run_{run:03}", likelihood=kinds)
    assert _likelihoods(invented.results(tmp_path, ["studies"]).rows[0]) == [
        "The likelihood of cases is exact.",
        "The likelihood of deaths is emulated in 1 of 2 runs.",
        "The likelihood of deaths is learned in 1 of 2 runs.",
    ]
