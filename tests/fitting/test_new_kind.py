"""A new kind of likelihood needs its classes, its name and its place in the rule, and no more."""

import json
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import abcg
from abcg.fitting import choice
from abcg.fitting.request import Choice
from abcg.likelihood.kinds import KINDS
from tests.inference import hierarchy
from tests.mcmc.densities import is_near


@dataclass(frozen=True)
class ByHand:
    """The likelihood of the normal hierarchy, written out."""

    kind = "by hand"

    def bind(self, simulator):
        return BoundByHand(simulator.known["y"])

    def confirmed(self, rng, simulator, values, groups):
        return True

    def __str__(self):
        return "written out"


@dataclass(frozen=True)
class BoundByHand:
    y: np.ndarray  # (1, groups, rows)
    cost = 60.0

    @property
    def sizes(self):
        return np.isfinite(self.y[0]).sum(axis=1)

    def __call__(self, values):
        return self.by_row(values).sum(axis=2)

    def by_row(self, values):
        mean = values["mu"][..., None] + values["b"][..., None] * np.linspace(-1, 1, 5)
        return stats.norm.logpdf(self.y, mean, hierarchy.NOISE)


@pytest.fixture
def with_the_new_kind(monkeypatch):
    def choose(rng, simulator, node, *_, **__):
        bound = ByHand().bind(simulator)
        return Choice(node, "by hand", density=ByHand(), bound=bound, cost=bound.cost)

    monkeypatch.setattr("abcg.inference.settings.KINDS", (*KINDS, "by hand"))
    monkeypatch.setattr(choice, "choose", choose)
    monkeypatch.setattr(choice, "of_a_run", choose)


@pytest.mark.usefixtures("with_the_new_kind")
def test_it_is_fitted_checked_stored_and_compared(tmp_path):
    data = hierarchy.table()
    model = hierarchy.model(data)
    abcg.save(abcg.gibbs(model, likelihood="by hand", draws=400, seed=1), tmp_path / "run.nc")
    run = abcg.load(tmp_path / "run.nc")

    assert json.loads(run.attrs["likelihood"]) == {"y": "by hand"}
    assert "written out" in run.attrs["plan"]
    assert json.loads(run.attrs["warnings"]) == []
    for name, (mean, sd) in hierarchy.posterior(data).items():
        draws = run["posterior"][name].values
        assert is_near(draws, mean, 100) and is_near((draws - mean) ** 2, sd**2, 100)
    assert np.isfinite(abcg.log_likelihood(run, model)["log_likelihood/y"]).all()
