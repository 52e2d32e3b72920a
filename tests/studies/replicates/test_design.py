"""What a replicate simulates, and what its fitted model then sees."""

import numpy as np
import pandas as pd
import pytest

import abcg
from abcg.errors import AbcgError
from abcg.graph.simulator import Simulator
from abcg.io.loading import user_errors
from abcg.models.groups import groups
from abcg.studies.replicates.design import StudyDesign
from abcg.studies.replicates.truth import true_value

PUPS = pd.DataFrame(
    {
        "litter": ["A", "B", "A", "A", "B", "A"],
        "pup": [1, 3, 1, 2, 3, 1],
        "cage": ["x", "x", "y", "y", "y", "x"],
        "age": [1.0, 2.0, 3.0, 4.0, 5.0, 6.0],
        "weight": [6.0, 7.0, np.nan, 8.0, 9.0, 5.0],
        "length": [0, 0, 0, 0, 0, 0],
    }
)


class Recipe:
    """A `ModelRecipe` of one of this file's functions."""

    spec = f"{__file__}:pups"

    def __init__(self, function):
        self.function = function

    def __call__(self, data):
        with user_errors(self.spec):
            return self.function(data.copy())


def design(data, function, generator=None, **settings):
    fit = Recipe(function)
    return StudyDesign(data, Recipe(generator) if generator else fit, fit, settings)


def replicate(design, seed=1):
    truth = design.draw_truth(seed)
    return truth, design.model_of(design.simulate(seed, truth))


def pups(table, columns=("weight",)):
    """Nested and crossed groups, with no noise, so that each response shows where it came from."""
    model = abcg.Model(table)
    for name, per in (("base", "litter"), ("gain", "pup"), ("shift", "cage")):
        model.parameter(lambda rng, size: rng.normal(10, 1, size), name=name, per=per)

    @model.observed(per="pup", column=list(columns))
    def y(rng, size, base, gain, shift, age):
        value = base + gain * age + shift
        return np.stack([value * (index + 1) for index in range(len(columns))], axis=-1)

    return model


def expected(design, truth, table):
    def of_rows(name, per):
        return true_value(name, per, [*map(str, table[per])], design.generator, truth)

    return of_rows("base", "litter") + of_rows("gain", "pup") * table.age + of_rows("shift", "cage")


@pytest.mark.parametrize("size", [{}, {"groups": 2}, {"groups": 8}, {"groups": {"litter": 5}}])
def test_each_response_lands_in_its_own_row_and_a_missing_one_stays_missing(size):
    def sorting(table):
        return pups(table.sort_values("age", ascending=False), ("weight", "length"))

    made = design(PUPS, sorting, **size)
    truth, model = replicate(made)
    table = model._frame.table
    np.testing.assert_allclose(table.length, 2 * expected(made, truth, table))
    np.testing.assert_allclose(table.weight, expected(made, truth, table).where(table.age != 3))


def test_groups_are_taken_in_turn_with_what_lies_in_them():
    def table(**settings):
        return design(PUPS, pups, **settings).models.fitted._frame.table

    more_pups = table(groups=7)
    assert more_pups.groupby("pup", sort=False).size().tolist() == [3, 2, 1, 3, 2, 1, 3]
    assert (set(more_pups.litter), set(more_pups.cage)) == ({"A", "B"}, {"x", "y"})
    more_litters = table(groups={"litter": 3, "cage": 4})
    assert more_litters.groupby("litter").pup.nunique().to_dict() == {"A": 2, "B": 1, "A_2": 2}
    assert (more_litters.pup.nunique(), more_litters.cage.nunique()) == (5, 4)
    assert table(rows=4).groupby("pup").size().tolist() == [4, 4, 4]


@pytest.mark.parametrize("weights", [PUPS.weight, 0.0, 1.0])
@pytest.mark.parametrize("transform", [np.sqrt, lambda weight: weight / 10])
def test_a_response_that_the_function_transforms_is_not_transformed_twice(transform, weights):
    made = design(PUPS.assign(weight=weights), lambda t: pups(t.assign(weight=transform(t.weight))))
    truth, model = replicate(made)
    np.testing.assert_array_equal(Simulator(model).known["y"][0], made.simulate(1, truth)["y"])


def test_a_covariate_that_is_made_of_the_responses_stays_that_of_the_design():
    made = design(PUPS, lambda table: pups(table.assign(age=table.weight.fillna(0).cumsum())))
    ages = Simulator(replicate(made)[1]).nodes["y"].columns["age"]
    np.testing.assert_array_equal(ages, made.generator.nodes["y"].columns["age"])


def test_the_fitted_model_may_transform_what_another_model_simulates():
    made = design(PUPS, lambda table: pups(table.assign(weight=np.log(table.weight))), pups)
    truth, model = replicate(made)
    simulated = made.simulate(1, truth)["y"]
    np.testing.assert_allclose(Simulator(model).known["y"][0], np.log(simulated))


def test_a_prior_that_follows_the_data_follows_the_replicate():
    data = {"a": np.array([0.0, 1, 2]), "b": np.array([1.0, 3])}
    made = design(data, groups, groups=3, truth={"mean": 500, "spread": 1, "noise": 1})
    fitted = Simulator(replicate(made)[1])
    assert fitted.nodes["x"].lengths.tolist() == [3, 2, 3]
    assert fitted.prior(np.random.default_rng(0), 100)["mean"].mean() == pytest.approx(500, abs=10)


def test_a_model_that_looks_its_groups_up_by_label_still_gets_more_of_them():
    def towns(data):
        model = abcg.Model()
        model.covariate("people", {town: {"a": 10, "b": 1000}[town] for town in data}, per="town")
        model.parameter(lambda rng, size: rng.uniform(1, 2, size), name="rate", per="town")
        model.observed(data, name="y", per="town")(
            lambda rng, size, rate, people: np.broadcast_to(rate * people, size)
        )
        return model

    made = design({"a": np.ones(2), "b": np.ones(1)}, towns, groups=3, truth={"rate": [1, 2]})
    np.testing.assert_array_equal(
        Simulator(replicate(made)[1]).known["y"][0], [[10, 10], [2000, np.nan], [10, 10]]
    )


def test_a_truth_is_given_by_label_and_the_rest_does_not_depend_on_it():
    given, _ = replicate(design(PUPS, pups, groups={"litter": 3}, truth={"base": {"B": 2, "A": 1}}))
    drawn, _ = replicate(design(PUPS, pups))
    assert given["base"].tolist() == [[1, 2, 1]]
    np.testing.assert_array_equal(given["shift"], drawn["shift"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"truth": {"gian": 1}}, "simulate.truth names 'gian'.*did you mean 'gain'"),
        ({"truth": {"gain": [1, 2]}}, r"simulate.truth.gain must be .* each pup \(3 in"),
        ({"truth": {"base": {"A": 1}}}, "simulate.truth.base has no value for 'B'"),
        ({"groups": {"liter": 3}}, "simulate.groups needs the column 'liter'.*'litter'"),
        ({"generator": lambda t: pups(t, ["length"])}, "simulate.model does not simulate all"),
        ({"generator": lambda t: pups(t[t.age > 1])}, "simulate.model does not simulate all"),
        ({"generator": lambda t: pups(t.assign(weight=-t.weight))}, "simulate.model prepares"),
    ],
)
def test_a_mistake_is_named_by_its_key(settings, message):
    with pytest.raises(AbcgError, match=message):
        design(PUPS, pups, **settings)


@pytest.mark.parametrize(
    ("given", "without"),
    [
        ([], set()),
        (["spread"], {"top"}),
        (["mu"], {"level", "centre", "new"}),  # the spread is also that of the noise
        (["mu", "level"], set()),
    ],
)
def test_what_reaches_the_data_only_through_a_given_truth_has_none(given, without):
    def nested(table):
        model = abcg.Model(table)
        model.parameter(lambda rng, size: rng.gamma(2, 1, size), name="top")
        model.parameter(lambda rng, size, top: rng.gamma(2, top, size), name="spread")
        model.parameter(lambda rng, size: rng.normal(0, 1, size), name="level")
        model.derived(lambda level: 2 * level, name="centre")
        model.parameter(lambda rng, size, centre: rng.normal(centre, 1, size), name="new")

        @model.parameter(per="pup")
        def mu(rng, size, centre, spread):
            return rng.normal(centre, spread, size)

        @model.observed(per="pup")
        def weight(rng, size, mu, spread):
            return rng.normal(mu, spread, size)

        return model

    assert design(PUPS, nested, truth=dict.fromkeys(given, 1)).without_a_truth == without
