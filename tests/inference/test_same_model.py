"""A run knows its model: an edit is noticed, and another table or prior is not taken for one."""

import json
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import abcg
from abcg.inference import same_model
from abcg.models.normal import normal
from abcg.simulation.checkpoint import Journal
from abcg.simulation.fingerprint import samples, sampling

pytestmark = pytest.mark.filterwarnings("ignore::abcg.AbcgWarning")
QUICK = {"draws": 30, "chains": 2, "seed": 1, "check": False}
# Thirty groups, each with a dose of its own. Group 17 has neither the least nor the greatest.
DOSES = pd.DataFrame({"g": np.arange(30).repeat(4)}).assign(dose=lambda t: 1 + t.g / 10)
DOSES["y"] = np.random.default_rng(0).normal(2 * DOSES.dose, 0.5)
ANOTHER_MODEL = "fitted with another model"


def doses(table=DOSES, *, bump=0.0, power=1, spread=0.3, centre=0, vectorized=True, calls=None):
    """A ``bump`` changes group 17 alone."""
    model = abcg.Model(table)
    model.parameter(stats.norm(centre, 3), name="b")
    model.parameter(lambda rng, size: rng.normal(0, spread, size), name="offset", per="g")
    model.derived(lambda offset: offset**power, name="shift", per="g")

    @model.observed(per="g", vectorized=vectorized)
    def y(rng, size, b, shift, dose):
        if calls is not None:
            calls.append(np.prod(size[:-1], dtype=int))
        return rng.normal(b * dose + shift + bump * np.isclose(dose, 2.7), 0.5, size)

    return model


@cache
def fitted(vectorized=True):
    """Rejection is the quickest way to a run."""
    return abcg.rejection(doses(vectorized=vectorized), table_size=60, **QUICK)


def said(run, model, table=None):
    """What a prediction warns of the model."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        abcg.predict(run, model, table, draws=5, seed=1)
    return [str(each.message) for each in caught if ANOTHER_MODEL in str(each.message)]


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize(("edit", "culprit"), [({"bump": 0.01}, "'y'"), ({"power": 3}, "'shift'")])
def test_an_edit_stops_a_log_likelihood_and_is_said_of_a_prediction(edit, culprit, vectorized):
    run, edited = fitted(vectorized), doses(vectorized=vectorized, **edit)
    with pytest.raises(abcg.AbcgError, match=f"{ANOTHER_MODEL}: .*{culprit}"):
        abcg.log_likelihood(run, edited, per="row")
    (warning,) = said(run, edited)
    assert culprit in warning


@pytest.mark.parametrize("vectorized", [True, False])
def test_a_stored_run_takes_another_table_and_another_shared_prior(vectorized, tmp_path):
    abcg.save(fitted(vectorized), tmp_path / "run.nc")
    run = abcg.load(tmp_path / "run.nc")
    later = pd.DataFrame({"g": [3, 99, 99], "dose": [7.0, 0.5, 0.6], "y": 0.0})
    assert not said(run, doses(vectorized=vectorized, centre=5), later)
    assert not said(run, doses(later, vectorized=vectorized))
    assert "log_likelihood" in abcg.log_likelihood(
        run, doses(vectorized=vectorized, centre=5), per="row"
    )


def test_a_groups_prior_counts_only_where_groups_are_drawn_from_it():
    run, wider = fitted(), doses(spread=0.4)
    assert not said(run, wider)
    assert "'offset'" in said(run, wider, pd.DataFrame({"g": [99], "dose": [1.0]}))[0]
    abcg.log_likelihood(run, wider, per="row")
    with pytest.raises(abcg.AbcgError, match="the prior of 'offset'"):
        abcg.log_likelihood(run, wider)


def test_a_log_likelihood_needs_the_fitted_covariates():
    with pytest.raises(abcg.AbcgError, match="other values of 'dose'"):
        abcg.log_likelihood(fitted(), doses(DOSES.assign(dose=np.log(DOSES.dose))), per="row")


def test_a_run_with_no_fingerprint_is_taken_on_trust():
    run = fitted().copy()
    del run[same_model.GROUP]
    assert not said(run, doses(bump=1))
    assert "log_likelihood" in abcg.log_likelihood(run, doses(bump=1), per="row")


def test_held_parameters_are_no_edit():
    model = doses()
    run = abcg.rejection(model, table_size=60, fixed={"offset": 0.1}, **QUICK)
    assert not said(run, model, pd.DataFrame({"g": [1, 99], "dose": 1.0}))
    assert "log_likelihood" in abcg.log_likelihood(run, model, per="row")


def test_a_model_that_is_built_around_its_datas_length_predicts_another():
    def trend(data):
        times = np.arange(len(data))
        model = abcg.Model()
        model.parameter(stats.norm(0, 1), name="b")
        model.observed(data, name="y")(lambda rng, size, b: rng.normal(b * times, 1, size))
        return model

    run = abcg.rejection(trend([0.1, 1.2, 1.9]), table_size=60, **QUICK)
    assert not said(run, trend(np.zeros(7)))


def test_an_edit_that_a_vague_prior_hides_is_seen_at_the_posterior():
    def level(shift):
        model = abcg.Model()
        model.parameter(stats.norm(0, 1000), name="b")
        declare = model.observed([0.3, -0.2, 0.1], name="y")
        declare(lambda rng, size, b: rng.normal(b + shift * (abs(b) < 3), 1, size))
        return model

    assert said(abcg.gibbs(level(0), **QUICK), level(0.1))


def test_a_simulator_with_its_own_generator_is_not_taken_for_an_edited_one():
    def unseeded(generator):
        model = abcg.Model()
        model.parameter(stats.norm(0, 1), name="b")
        declare = model.observed(
            [0.3, -0.2], name="y", log_density=lambda y, b: stats.norm.logpdf(y, b)
        )
        declare(lambda rng, size, b: (generator or rng).normal(b, 1, size))
        return model

    model = unseeded(np.random.default_rng(0))
    run = abcg.rejection(model, table_size=60, **QUICK)
    assert not said(run, model)
    with pytest.warns(abcg.AbcgWarning, match="'y' cannot repeat itself"):
        abcg.log_likelihood(run, model)
    assert said(abcg.rejection(unseeded(None), table_size=60, **QUICK), model)


def test_a_slow_simulator_is_not_waited_for(monkeypatch):
    calls = []
    run, model = fitted(vectorized=False), doses(vectorized=False, calls=calls)
    monkeypatch.setattr(samples, "PATIENCE", -1.0)
    assert not said(run, model)
    assert len(calls) == 1 + 5 * 30


@pytest.mark.parametrize("vectorized", [True, False])
def test_the_samples_are_paid_for_from_the_budget(vectorized):
    calls = []
    settings = QUICK | {"draws": 5, "chains": 1}
    run = abcg.rejection(doses(vectorized=vectorized, calls=calls), budget=700, **settings)
    assert sum(calls) == run.attrs["simulations"] + run.attrs["check_simulations"] <= 700
    assert run.attrs["simulations"] >= 540
    assert said(run, doses(vectorized=vectorized, bump=0.01))


@pytest.mark.parametrize("vectorized", [True, False])
def test_a_checkpoint_sees_an_edit_to_one_group_of_thirty(vectorized, tmp_path):
    settings = QUICK | {"draws": 5, "chains": 1, "budget": 700, "checkpoint": tmp_path}
    run = abcg.rejection(doses(vectorized=vectorized), **settings)
    with pytest.raises(abcg.AbcgError, match="'y' gives other results now"):
        abcg.rejection(doses(vectorized=vectorized, bump=0.01), **settings)
    assert abcg.rejection(doses(vectorized=vectorized), **settings).identical(run)


@pytest.mark.parametrize("draws", [1, 2])
def test_so_does_one_with_only_large_calls_as_release_1_2_0_left_it(draws, tmp_path, monkeypatch):
    def model(bump):
        def y(rng, size, b, dose):
            calls.append(size[0] * size[1])
            noise = sum(rng.normal(0, 0.5, size) for _ in range(draws))
            return b * dose + bump * np.isclose(dose, 2.7) + noise

        built = abcg.Model(DOSES)
        built.parameter(stats.norm(0, 3), name="b")
        built.observed(per="g")(y)
        return built

    def put_without_groups(journal, key, entry, **options):
        put(journal, key, {k: v for k, v in entry.items() if k != "groups"}, **options)

    calls, put = [], Journal.put
    settings = QUICK | {"draws": 5, "chains": 1, "table_size": 40, "checkpoint": tmp_path}
    with monkeypatch.context() as patched:
        patched.setattr(sampling, "before_the_fit", lambda *_: [])
        patched.setattr(sampling, "after_the_fit", lambda *_: [])
        patched.setattr("abcg.simulation.store.SLOW_CALL", -1.0)  # so that its calls are kept
        patched.setattr(Journal, "put", put_without_groups)
        abcg.rejection(model(0), budget=1500, **settings)
    with pytest.raises(abcg.AbcgError, match="'y' gives other results now"):
        abcg.rejection(model(0.01), budget=1500, **settings)
    calls.clear()
    abcg.rejection(model(0), budget=1500, **settings)
    assert (sum(calls) < 200) == (draws == 1)


def answers(table, bump=0.0, centre=0):
    model = abcg.Model(table.assign(y=1 * (table.y > 5)))
    model.parameter(stats.norm(centre, 1), name="b")

    @model.observed(per="g", vectorized=False)
    def y(rng, size, b, dose):
        return rng.binomial(1, special.expit(b * (dose - 2.5) + bump * np.isclose(dose, 2.7)), size)

    return model


def test_an_emulator_sees_an_edit_that_changes_hardly_any_draw():
    first = abcg.gibbs(answers(DOSES), likelihood="emulated", budget=1000, **QUICK)
    with pytest.raises(abcg.AbcgError, match="not the one whose likelihood the run holds"):
        abcg.gibbs(answers(DOSES, bump=1e-3), likelihood=first, **QUICK)
    with pytest.raises(abcg.AbcgError, match="not the one whose likelihood the run holds"):
        abcg.log_likelihood(first, answers(DOSES, bump=1e-3), per="row")

    # A fit without that group still passes on what the likelihood was learned from.
    second = abcg.gibbs(answers(DOSES[DOSES.g != 17], centre=1), likelihood=first, **QUICK)
    assert json.loads(second.attrs["likelihood"]) == {"y": "emulated"}
    with pytest.raises(abcg.AbcgError, match="not the one whose likelihood the run holds"):
        abcg.gibbs(answers(DOSES, bump=1e-3), likelihood=second, **QUICK)


@pytest.mark.slow
def test_a_learned_likelihood_sees_an_edit_to_one_group_or_to_its_summary():
    def summarised(bump=0.0, summary=np.mean):
        model = abcg.Model(DOSES)
        model.parameter(stats.norm(2, 1), name="b")

        @model.observed(per="g", summary=summary, vectorized=False)
        def y(rng, size, b, dose):
            return rng.normal(b * dose + bump * np.isclose(dose, 2.7), 0.5, size)

        return model

    first = abcg.gibbs(summarised(), likelihood="learned", budget=1500, **QUICK)
    for edited in (summarised(bump=0.01), summarised(summary=np.median)):
        with pytest.raises(abcg.AbcgError, match="not the one whose likelihood the run holds"):
            abcg.gibbs(edited, likelihood=first, **QUICK)
    with pytest.raises(abcg.AbcgError, match="has another summary"):
        abcg.log_likelihood(first, summarised(summary=np.median))
    assert "log_likelihood" in abcg.log_likelihood(first, summarised())


def shapes(kind, scale):
    """Models of the less common shapes. The ``scale`` is an edit to the simulator."""
    table = pd.DataFrame({"g": [*"aaabbcc"], "h": [*"uvwuvvw"], "sex": [*"FFFMMFF"]})
    table = table.assign(x=np.arange(7.0), y=[1, 0, np.nan, 2, 1, 0, 3], z=np.arange(7) / 3)
    model = abcg.Model(table if kind not in ("matrix", "arrays") else None)
    model.parameter(lambda rng, size: rng.normal(0, 1, (*size, 2)), name="v", shape=2)
    vectorized = kind not in ("text, singly", "arrays")
    if kind == "responses":
        model.observed(name="both", per="g", column=["y", "z"])(
            lambda rng, size, v, x: rng.normal(v * x[..., None], scale, (*size, 2))
        )
    elif kind == "crossed":
        model.parameter(stats.norm(0, 1), name="e", per="h")
        model.observed(name="z", per="g")(lambda rng, size, e: rng.normal(e, scale, size))
    elif kind == "text, singly":
        model.parameter(
            lambda rng, size, sex: rng.normal(1.0 * (sex == "M")),
            name="e",
            per="g",
            vectorized=False,
        )
        model.observed(name="y", per="g", vectorized=False)(
            lambda rng, size, e, sex: rng.poisson(np.exp(e) * np.where(sex == "M", scale, 1), size)
        )
    else:
        data = np.ones((3, 2)) / 3 if kind == "matrix" else {"a": [0.5, 1], "b": [0.2]}
        model.observed(
            data, name="y", per=None if kind == "matrix" else "g", vectorized=vectorized
        )(lambda rng, size, v: rng.normal(v[..., 0], scale, size))
    return model


@pytest.mark.parametrize("kind", ["responses", "crossed", "text, singly", "matrix", "arrays"])
def test_every_shape_of_model_is_known_after_it_is_stored(kind, tmp_path):
    abcg.save(abcg.rejection(shapes(kind, 1), table_size=40, **QUICK), tmp_path / "run.nc")
    run = abcg.load(tmp_path / "run.nc")
    assert all(each.calls for each in same_model.of_run(run))
    assert not said(run, shapes(kind, 1))
    assert said(run, shapes(kind, 3))


def test_a_built_in_model_is_known_by_its_options():
    data = {"a": [0.1, 0.4], "b": [1.2, 0.8]}
    run = abcg.rejection(normal(data), table_size=40, **QUICK)
    assert not said(run, normal({"a": [0.0] * 5}, tau=2))
    assert said(run, normal(data, sigma=2))
