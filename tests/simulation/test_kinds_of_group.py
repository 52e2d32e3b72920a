"""A fingerprint is tried on every kind of group that a function can tell apart."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abcg
from abcg.graph.simulator import Simulator
from abcg.simulation.fingerprint.kinds import known_inputs, one_of_each

TABLE = pd.DataFrame({"g": np.arange(30).repeat(2), "y": 0.0, "x": 1.0, "sex": "F"})


def simulator_of(table, function):
    model = abcg.Model(table)
    model.parameter(stats.norm(0, 1), name="b", per="g")
    model.derived(lambda b, x: b * x, name="effect", per="g")
    model.derived(lambda x: np.log(x), name="log_x", per="g")
    model.observed(name="y", per="g")(function)
    return Simulator(model)


def kinds(table, function):
    simulator = simulator_of(table, function)
    values = simulator.prior(np.random.default_rng(0), 1)
    return one_of_each(simulator, simulator.nodes["y"], values).tolist()


def test_groups_that_differ_only_in_their_parameters_or_in_unread_columns_are_one_kind():
    table = TABLE.assign(x=1.0 + TABLE.g)
    assert kinds(table, lambda rng, size, b: rng.normal(b, 1, size)) == [0]


@pytest.mark.parametrize(
    ("table", "function"),
    [
        (TABLE.assign(x=np.where(TABLE.g == 17, 2.0, 1.0)), lambda rng, size, b, x: b),
        (TABLE.assign(x=np.where(TABLE.g == 17, 2.0, 1.0)), lambda rng, size, effect: effect),
        (TABLE.assign(sex=np.where(TABLE.g == 17, "M", "F")), lambda rng, size, b, sex: b),
        (TABLE.assign(day=np.where(TABLE.index == 35, 2, 1)), lambda rng, size, b, day: b),
        (TABLE.drop(index=34), lambda rng, size, b: b),
    ],
    ids=["covariate", "through a derived node", "text", "one row", "length"],
)
def test_one_group_of_thirty_is_a_kind_of_its_own(table, function):
    assert sorted(kinds(table, function)) == [0, 17]


def test_the_extremes_and_the_rare_levels_come_first():
    x = np.random.default_rng(0).uniform(1, 2, 30)
    table = TABLE.assign(x=x.repeat(2), sex=np.where(TABLE.g == 17, "G", "F"))
    table.loc[table.g < 9, "sex"] = "M"
    found = kinds(table, lambda rng, size, b, x, sex: b)
    assert sorted(found) == list(range(30))
    assert {x.argmin(), x.argmax(), 17} <= set(found[:7])


def test_what_is_derived_from_covariates_alone_is_known():
    simulator = simulator_of(TABLE, lambda rng, size, effect, log_x, sex: effect)
    assert known_inputs(simulator) == {"x", "log_x", "sex", "y"}
