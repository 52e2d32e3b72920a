"""The checks of a reference table: data outside it, and the coverage of held-out rows."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from abcg.abc.reference.choice import Classifier, ModelChoice
from abcg.abc.reference.table import ReferenceTable
from abcg.checks import held_out, outside


def outside_problems(frame, observed):
    table = ReferenceTable.of(np.random.default_rng(0), frame, observed)
    rows = np.arange(len(frame))
    return outside.problems(table, rows, rows, "the simulations")


def related_summaries(rng, rows):
    x = rng.normal(size=rows)
    angle = rng.uniform(0, 2 * np.pi, rows)
    columns = {
        "x": x,
        "twin": rng.normal(x, 0.1),
        "square": rng.normal(x**2, 0.1),
        "east": rng.normal(np.cos(angle), 0.03),
        "north": rng.normal(np.sin(angle), 0.03),
        "skewed": np.exp(4 * rng.normal(size=rows)),
        "wild": rng.standard_cauchy(rows),
        "rare": rng.poisson(0.2, rows),
        "constant": 0.1,
    }
    return pd.DataFrame(columns | {f"useless{j}": rng.random(rows) for j in range(20)})


def test_one_more_row_of_the_table_is_not_outside():
    rng = np.random.default_rng(1)
    alarms = 0
    for _ in range(30):
        frame = related_summaries(rng, 301)
        alarms += len(outside_problems(frame[1:], frame.iloc[0].to_dict()))
    assert alarms <= 1


@pytest.mark.parametrize(
    ("change", "named", "is_joint"),
    [
        ({"constant": 0.2}, ["constant"], False),
        ({"useless3": 1.2, "skewed": -1}, ["useless3", "skewed"], False),
        ({"twin": -0.5}, ["twin"], True),
        ({"square": 2.5}, ["square"], True),
        ({"east": 0, "north": 0.1}, ["east", "north"], True),
    ],
)
def test_the_summaries_at_fault_are_named(change, named, is_joint):
    frame = related_summaries(np.random.default_rng(1), 2000)
    sound = frame.median().to_dict() | {"x": 1, "twin": 1, "square": 1, "east": 1, "north": 0}
    (problem,) = outside_problems(frame, sound | change)
    assert all(f"'{name}'" in problem for name in named)
    assert "'wild'" not in problem and "'useless1'" not in problem
    assert ("within the range of each summary" in problem) == is_joint


def test_a_gap_between_clusters_is_outside():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"x": rng.normal(rng.choice([-10, 10], 2000)), "y": rng.random(2000)})
    assert not outside_problems(frame, {"x": 9, "y": 0.5})
    (problem,) = outside_problems(frame, {"x": 0, "y": 0.5})
    assert "'x'" in problem and "'y'" not in problem


@pytest.mark.parametrize(
    ("mean", "sd", "fault"),
    [(0, 1, None), (0, 0.6, "too narrow"), (1, 1, "off centre"), (0, 1.7, "too wide")],
)
def test_a_wrong_posterior_has_the_wrong_coverage(mean, sd, fault):
    def draws(rng, count, size):
        return rng.normal([0, mean], [1, sd], (count, size, 2))

    rng = np.random.default_rng(1)
    estimator = SimpleNamespace(held_out=2000, draws=draws)
    coverage = held_out.coverage(rng, estimator, rng.normal(size=(2000, 2)))
    found = held_out.problems(coverage, ["sound", "other"])
    assert len(found) == (fault is not None)
    assert all(fault in problem and "'sound'" not in problem for problem in found)


@pytest.mark.parametrize(("claimed", "alarms"), [(0.7, 0), (0.9, 1), (0.55, 1)])
def test_wrong_probabilities_are_not_those_of_the_rows_nearby(claimed, alarms):
    models = (np.random.default_rng(1).random(2000) > 0.7).astype(int)
    rows = np.arange(2000)
    shares = np.array([claimed, 1 - claimed])
    classifier = Classifier("", rows, np.tile(shares, (2000, 1)), shares[None], 2000)
    choice = ModelChoice(shares, None, None, classifier, rows)
    assert len(held_out.of_a_choice(choice, models, "first")[1]) == alarms
