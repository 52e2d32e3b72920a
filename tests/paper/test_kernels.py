import subprocess

import pytest

from abcg.paper import kernels
from abcg.paper.experiments import list_runs, model_of
from tests.workflow.project import configured


@pytest.mark.parametrize(
    ("experiments", "here", "beside"),
    [
        (["studies"], ["normal"], []),
        (["heat", "ma2_toy"], ["ma2", "normal"], ["heat"]),
        (["gk", "heat_sweep"], ["normal"], ["heat", "gk"]),
    ],
)
def test_a_build_compiles_only_what_its_runs_need(monkeypatch, experiments, here, beside):
    tried, started, popen = [], [], subprocess.Popen

    def start(command, **options):
        started.extend(command[4:])
        return popen([command[0], "-c", ""], **options)

    models = {model_of(run) for run in list_runs(configured("smoke"), experiments)}
    monkeypatch.setattr(kernels, "_try_out", lambda model, step: tried.append(model.__name__))
    monkeypatch.setattr(kernels.subprocess, "Popen", start)
    kernels.compile_kernels(models)
    assert (tried, started) == (here, beside)
