"""Where groups cross, each row has its own copy of the parents. None may be made for all draws."""

import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abcg
from abcg.fitting import crossed
from abcg.fitting.tasks import Outcome
from abcg.graph.simulator import Simulator
from abcg.likelihood import drawing, error, parents, terms, trained
from abcg.likelihood.examples import Examples
from abcg.likelihood.learned.learner import DensityLearner
from abcg.simulation.groups import GroupSimulator

pytestmark = pytest.mark.usefixtures("no_network_trials")
SUBJECTS, ITEMS, SHARED, DRAWS = 30, 20, 8, 200
ALL_PARENTS = 8 * DRAWS * SUBJECTS * ITEMS * (SHARED + 2)  # bytes, of every row in every draw


@cache
def simulator():
    rng = np.random.default_rng(0)
    subject, item = np.indices((SUBJECTS, ITEMS)).reshape(2, -1)
    model = abcg.Model(pd.DataFrame({"s": subject, "i": item, "y": rng.normal(size=len(item))}))
    model.parameter(stats.norm(0, 1), name="beta", shape=SHARED)
    model.parameter(stats.norm(0, 1), name="a", per="s")
    model.parameter(stats.norm(0, 1), name="b", per="i")

    @model.observed(per="s")
    def y(rng, size, beta, a, b):
        return rng.normal(beta[..., 0] + a + b, 1, size)

    return Simulator(model)


def simulated_rows(each):
    """Simulate each subject so many times from the prior, and cut those into rows."""
    rng, model = np.random.default_rng(0), simulator()
    node, source = model.nodes["y"], GroupSimulator(model, {}, [0])
    values = {name: v for name, v in model.prior(rng, 2000).items() if name not in model.known}
    tasks = [source.task(node, s, values, rng.integers(2000, size=each)) for s in range(SUBJECTS)]
    results = source.simulate(tasks)
    outcomes = [Outcome(*pair, np.ones(each, bool)) for pair in zip(tasks, results, strict=True)]
    return crossed.for_the_learner(rng, source, node, outcomes)


@cache
def learner():
    rng, found = np.random.default_rng(0), DensityLearner(simulator(), simulator().nodes["y"])
    found.add(simulated_rows(5))
    found.fit(rng)
    found.final(rng)
    return found


def measured_error(values):
    rng = np.random.default_rng(0)
    return error.measure(rng, simulator(), [learner()], values, ["beta", "b"]).total["beta"]


def drawn(values):
    """Say whether each row of drawn data lies about the mean that its own parents give it."""
    rng = np.random.default_rng(0)
    data = drawing.data_sets(rng, learner().trained().likelihood, simulator(), values)
    expected = values["beta"][..., :1] + values["a"][..., None] + values["b"][:, None]
    return (data - expected).std(axis=0) < 1.3


USES = {
    "error": measured_error,
    "covers": lambda values: learner().trained().covers(simulator(), values),
    "density": lambda values: learner().trained().likelihood.bind(simulator())(values),
    "rows": lambda values: learner().trained().likelihood.bind(simulator()).by_row(values),
    "draws": drawn,
}


@pytest.mark.parametrize("use", USES)
def test_blocks_save_memory_and_change_nothing(use, monkeypatch):
    values = simulator().prior(np.random.default_rng(1), DRAWS)
    values |= {name: values[name] / 3 for name in ("beta", "a", "b")}  # within what was simulated
    monkeypatch.setattr(parents, "NUMBERS_AT_ONCE", ALL_PARENTS)
    whole = USES[use](values)
    monkeypatch.setattr(parents, "NUMBERS_AT_ONCE", 20_000)
    monkeypatch.setattr(trained, "CELLS_AT_ONCE", 5000)
    tracemalloc.start()
    try:
        in_blocks = USES[use](values)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < ALL_PARENTS
    assert np.any(whole) and np.allclose(in_blocks, whole)


def test_no_more_rows_are_kept_than_can_be_used_and_each_keeps_its_parents(monkeypatch):
    monkeypatch.setattr(crossed, "MOST_KEPT", 4000)
    monkeypatch.setattr(crossed, "VALUES_AT_ONCE", 7 * ITEMS)
    parts = simulated_rows(20)
    y = np.concatenate([part.results for part in parts]).ravel()
    of_rows = np.concatenate([part.parents for part in parts])
    assert len(parts) == ITEMS and len(y) == pytest.approx(4000, rel=0.05)
    assert np.std(y - of_rows[:, [0, -2, -1]].sum(axis=1)) == pytest.approx(1, abs=0.04)


def test_a_regression_in_blocks_is_the_same(monkeypatch):
    rng = np.random.default_rng(0)
    x, owner = rng.normal(size=(1000, 1)), np.arange(1000) // 10
    examples = Examples(rng.normal(size=(100, 2)), owner, x, x, rng.normal(size=1000))
    some = terms.Terms(np.array([[0, 0], [1, 2]]), np.array([[0, 1], [0, 1]]), np.zeros(2))
    columns = np.column_stack([x, x[:, 0] * examples.parents[owner].prod(axis=1)])
    monkeypatch.setattr(terms, "STEPWISE", terms.Stepwise(cells_at_once=330))
    fitted = some.fitted(some.columns(examples), examples.y, np.ones(1000))
    assert fitted.weights == pytest.approx(np.linalg.lstsq(columns, examples.y)[0])
