import fcntl

import pytest

from abcg.paper import kernels
from abcg.paper.experiments import list_runs
from abcg.paper.warming import models_of, warm_kernels
from tests.workflow.project import configured


@pytest.fixture
def compiled(tmp_path, monkeypatch):
    compiled = []
    monkeypatch.setattr(kernels, "compile_kernels", compiled.append)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    return compiled


@pytest.mark.parametrize(
    ("experiments", "models"),
    [
        (["studies"], ["normal"]),
        (["heat", "ma2_toy"], ["ma2", "normal", "heat"]),
        (["efficiency"], ["networks", "normal"]),
        (["gk", "heat_sweep"], ["normal", "heat", "gk"]),
    ],
)
def test_a_build_compiles_only_what_its_runs_need(compiled, experiments, models):
    warm_kernels(models_of(list_runs(configured("smoke"), experiments)))
    assert compiled == models


def test_each_model_is_compiled_once(compiled):
    for models in ({"mine"}, {"yours"}, {"mine", "heat"}, {"heat"}):
        warm_kernels(models)
    assert compiled == ["normal", "heat"]


def test_a_model_that_another_job_is_compiling_is_left_to_it(compiled, tmp_path):
    with (tmp_path / "compiling-heat.lock").open("a") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        warm_kernels({"ma2", "heat", "gk"}, wait_for={"ma2"})
    assert compiled == ["ma2", "normal", "gk"]
    warm_kernels({"ma2", "heat", "gk"})  # that job died, and left no mark
    assert compiled[3:] == ["heat"]
