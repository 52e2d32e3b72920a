"""A study with a budget: its simulations spread over the workers, and nothing else simulates."""

import os
from collections import Counter

import numpy as np
import pytest

from abcg.errors import AbcgError
from abcg.io.store import load
from abcg.runs import Cluster, execute
from abcg.simulation.fingerprint.results import MOST_DRAWS
from abcg.studies.listing import study_runs
from tests.runs.checkout import assert_same_bits
from tests.workflow.project import ROOT, configured

MODEL = """
import os
from scipy import stats
import abcg

def counts(data, calls):
    model = abcg.Model()
    model.parameter(stats.uniform(0, 30), name="rate")

    @model.observed(data, per="group", summary=lambda y: y.mean(-1), vectorized=False)
    def y(rng, size, rate):
        with open(calls, "a") as file:
            file.write(f"{os.getpid()}\\n")
        return rng.poisson(rate, size)

    return model
"""


@pytest.fixture
def runs(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)

    def runs(**settings):
        study = {"model": f"{tmp_path}/model.py:counts", "runs": 1}
        study |= {"data": str(ROOT / "config/study/counts.csv")}
        study |= {"options": {"calls": str(tmp_path / "calls")}}
        study["rejection"] = {"draws": 10, "budget": 900} | settings
        return list(study_runs(configured(studies={"counts": study})))

    return runs


@pytest.mark.slow
def test_one_run_has_all_workers_and_keeps_its_budget_and_checkpoint(runs, tmp_path):
    def callers():
        return (tmp_path / "calls").read_text().split()

    stored = runs(checkpoint=str(tmp_path / "work"))
    assert execute(stored, tmp_path / "two", seed=1, cluster=Cluster(workers=2)) == (1, 0)
    made = len(callers())
    assert 800 < made <= 900
    # A process of each worker has a share. The study's own make only the few calls that check them.
    assert sum(calls > made / 10 for calls in Counter(callers()).values()) == 2
    assert str(os.getpid()) not in callers()
    distances = load(tmp_path / "two/distances/studies/counts/rejection/run_000.nc")["distance"]
    assert np.isfinite(distances).all() and (distances > 0).all()

    assert execute(stored, tmp_path / "one", seed=1, cluster=Cluster(workers=1)) == (1, 0)
    assert len(callers()) <= made + MOST_DRAWS * 2
    assert_same_bits(tmp_path / "one", tmp_path / "two")
    assert execute(runs(checkpoint="elsewhere"), tmp_path / "one", seed=1) == (0, 1)


@pytest.mark.slow
def test_a_run_that_is_led_fails_as_any_other(runs, tmp_path):
    with pytest.raises(AbcgError, match=r"(?s)1 of 1 runs failed.*budget is too small"):
        execute(runs(budget=20), tmp_path, seed=1, cluster=Cluster(workers=2))
