"""A function that mixes the candidates, the groups or the rows of a call is refused; no other."""

import numba
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import abcg
from abcg.graph.simulator import Simulator
from abcg.inference import ties
from abcg.simulation.executor import Executor, Settings

RNG = np.random.default_rng(0)


def table(lengths):
    group = np.repeat(np.arange(len(lengths)), lengths)
    return pd.DataFrame(
        {
            "g": group,
            "x": RNG.normal(size=len(group)),
            "day": np.concatenate([np.arange(1, n + 1) for n in lengths]),
            "u": (group == 3).astype(int),
            "sex": np.where(group % 2, "M", "F"),
            "y": 1.0,
        }
    )


TABLES = {"equal": table([6] * 7), "unequal": table([3, 4, 5, 6, 7, 8]), "long": table([400] * 5)}


def model_of(simulator, data="equal", **declared):
    model = abcg.Model(TABLES[data])
    model.parameter(stats.norm(0, 1), name="b")
    model.parameter(stats.norm(0, 30), name="a", per="g")
    model.observed(name="y", per="g", **declared)(simulator)
    return model


def try_cases(model, budget=None, by_group=True):
    with Executor(Settings(budget)) as executor:
        ties.require_cases_apart(np.random.default_rng(1), Simulator(model, executor), by_group)
    return executor.ledger.total


def try_rows(model):
    ties.require_fit_for_new_rows(np.random.default_rng(1), Simulator(model))


def by_scipy(rng, size, a, b, x):
    return stats.norm.rvs(a + b * (x - x.mean()), 1, size=size, random_state=rng)


def in_a_loop(rng, size, a, b, x):
    level, result = a[..., 0], np.empty(size)
    for row in range(size[-1]):
        level = result[..., row] = rng.normal(level + b[..., 0] * (x[..., row] - x.mean()), 1)
    return result


TIED = {
    "centred": lambda rng, size, a, b, x: rng.normal(a + b * (x - x.mean()), 1, size),
    "counts": lambda rng, size, b, x: rng.poisson(np.exp(b * (x - x.mean())), size),
    "after the draw": lambda rng, size, a, b, x: a + b * (x - x.mean()) + rng.normal(0, 0.1, size),
    "one odd group": lambda rng, size, a, b, u: rng.normal(a + b * (u - u.mean()), 1, size),
    "effects": lambda rng, size, a: rng.normal(a - a.mean(1, keepdims=True), 1, size),
    "ranks": lambda rng, size, b, u: rng.normal(b * stats.rankdata(u, axis=1), 1, size),
    "scipy": by_scipy,
    "loop": in_a_loop,
}


@pytest.mark.parametrize("budget", [None, 1000])
@pytest.mark.parametrize("data", ["equal", "unequal"])
@pytest.mark.parametrize("name", TIED)
def test_groups_that_are_tied_are_refused_by_their_line(name, data, budget):
    with pytest.raises(abcg.AbcgError, match=r"ties one g to another.*test_ties\.py, line \d+"):
        try_cases(model_of(TIED[name], data), budget)


def test_a_slight_tie_of_long_groups_is_seen():
    with pytest.raises(abcg.AbcgError, match=r"x\.mean\(\)"):
        try_cases(model_of(TIED["centred"], "long"))


def test_days_are_tied_by_their_mean_only_where_groups_differ_in_them():
    def y(rng, size, a, b, day):
        return rng.normal(a + b * (day - day.mean()), 1, size)

    try_cases(model_of(y, "equal"))
    with pytest.raises(abcg.AbcgError, match="ties one g"):
        try_cases(model_of(y, "unequal"))


def test_a_draw_that_groups_share_is_refused():
    def y(rng, size, a):
        return rng.normal(a + rng.normal(0, 1, (size[0], 1, 1)), 1, size)

    with pytest.raises(abcg.AbcgError, match="one draw for several groups"):
        try_cases(model_of(y))


@pytest.mark.parametrize("kind", ["derived", "prior"])
def test_other_nodes_are_tried_too(kind):
    model = model_of(lambda rng, size, effect: rng.normal(effect, 1, size))
    if kind == "derived":
        model.derived(lambda a: a - a.mean(-1, keepdims=True), name="effect", per="g")
    else:
        prior = lambda rng, size, b, u: rng.normal(b * (u - u.mean()), 1, size)  # noqa: E731
        model.parameter(prior, name="effect", per="g")
    with pytest.raises(abcg.AbcgError, match="'effect' ties one g"):
        abcg.gibbs(model, seed=1)
    try_cases(model, by_group=False)  # rejection and SMC never part them


@pytest.mark.parametrize(
    "prior",
    [
        lambda rng, size: rng.multivariate_normal(np.zeros(size[1]), np.eye(size[1]) + 1, size[0]),
        lambda rng, size: rng.dirichlet(np.ones(size[1]), size[0]),
    ],
)
def test_a_prior_that_ties_its_groups_within_one_draw_is_refused(prior):
    model = model_of(lambda rng, size, effect: rng.normal(effect, 1, size))
    model.parameter(prior, name="effect", per="g")
    try_cases(model)  # no comparison of calls shows it
    with pytest.raises(abcg.AbcgError, match="the prior of 'effect' ties one g"):
        abcg.gibbs(model, seed=1)


def test_candidates_that_are_mixed_are_refused():
    model = model_of(lambda rng, size, a, b: rng.normal(a * (b - b.mean()), 1, size))
    with pytest.raises(abcg.AbcgError, match="'y' mixes the candidates"):
        try_cases(model, budget=1000, by_group=False)


def test_a_vector_that_is_centred_over_the_candidates_is_refused():
    model = abcg.Model()
    model.parameter(stats.norm(), name="raw", shape=3)
    model.derived(lambda raw: raw - raw.mean(), name="effect")
    model.observed([1.0, 0.0, -1.0], name="y")(lambda rng, size, effect: rng.normal(effect[:, 0]))
    with pytest.raises(abcg.AbcgError, match="'effect' mixes the candidates"):
        abcg.rejection(model, seed=1)


def solved_together(rng, size, a, b, day):
    rate = np.broadcast_to(special.expit(a / 30 + b), (*size[:-1], 1)).ravel()
    times = np.linspace(0, 9, 200)
    solved = integrate.solve_ivp(
        lambda t, n: 2 * rate * n * (1 - n), (0, 9), np.full(len(rate), 0.05), t_eval=times
    )
    days = np.broadcast_to(day, size).reshape(len(rate), -1)
    curves = [np.interp(at, times, curve) for at, curve in zip(days, solved.y, strict=True)]
    return rng.normal(np.reshape(curves, size), 0.1)


def on_a_grid(rng, size, a, b, day):
    times = np.linspace(0, day.max(), 300)
    curve = np.exp(-special.expit(b) * times)
    nearest = np.broadcast_to(np.abs(day[..., None] - times).argmin(-1), size)
    return rng.normal(a * np.take_along_axis(curve, nearest, -1), 1)


def seeded(rng, size, a, x):
    other = np.random.default_rng(rng.integers(2**31))
    return other.normal(other.poisson(np.exp(a / 30), size) + x)


def seeded_by_candidate(rng, size, a):
    seeds = rng.integers(2**31, size=(size[0], 1))
    return a + [np.random.default_rng(seed).normal(size=size[1:]) for seed in seeds]


def until_all_are_done(rng, size, a):
    count, going = np.zeros(size), np.ones(size, bool)
    while going.any():
        going &= rng.random(size) < special.expit(a / 30)
        count += going
    return rng.normal(count)


def group_by_group(rng, size, a):
    return np.stack([rng.normal(a[:, g], 1, size[::2]) for g in range(size[1])], axis=1)


def shuffled(rng, size, a):
    noise = rng.standard_normal(size)
    rng.shuffle(noise, axis=-1)
    return a + noise


def series(rng, size, a, b, day):
    steps = rng.normal(b * np.diff(day, prepend=0), 1, size)
    return rng.poisson(special.expit((a + steps.cumsum(-1)) / 30))


def two_series(rng, size, a, b):
    def walk(drift):
        return np.stack([rng.normal(drift[..., 0], 1, size[:-1]) for _ in range(size[-1])], -1)

    return walk(a).cumsum(-1) + walk(b)


@numba.njit
def compiled_noise(rng, count):
    return rng.standard_normal(count)


SOUND = [
    lambda rng, size, a, b, x, sex: rng.normal(a + b * x + (sex == "M"), 1, size),
    lambda rng, size, a: rng.poisson(rng.gamma(2, np.exp(a / 30), size)),
    lambda rng, size, a: rng.choice([0.0, 1.0, 5.0], size) + a,
    lambda rng, size, a: stats.t.rvs(3, a, size=size, random_state=rng),
    lambda rng, size, a: a + compiled_noise(rng, int(np.prod(size))).reshape(size),
    lambda rng, size, a: a + rng.spawn(1)[0].normal(size=size),
    solved_together,
    on_a_grid,
    seeded,
    seeded_by_candidate,
    until_all_are_done,
    group_by_group,
    shuffled,
    series,
    two_series,
]


@pytest.mark.parametrize("data", ["equal", "unequal"])
@pytest.mark.parametrize("simulator", SOUND)
def test_sound_functions_pass_within_their_cost(simulator, data):
    model = model_of(simulator, data)
    assert 0 < try_cases(model, budget=1000) <= ties.MOST_SIMULATIONS
    assert 0 < try_cases(model, budget=1000, by_group=False) <= ties.MOST_SIMULATIONS
    try_rows(model)


@pytest.mark.filterwarnings("ignore::abcg.AbcgWarning")
@pytest.mark.parametrize("simulator", [SOUND[0], SOUND[5], seeded])
def test_the_plan_names_a_function_that_could_not_be_tested(simulator, tmp_path):
    for _ in range(2):  # the second fit takes the verdict from the checkpoint
        run = abcg.rejection(
            model_of(simulator), draws=5, table_size=10, seed=1, check=False, checkpoint=tmp_path
        )
        is_named = "not checked: whether 'y' treats each candidate" in run.attrs["plan"]
        assert is_named == (simulator is not SOUND[0])


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize(
    "prepared",
    [
        lambda day: day - day.mean(-1, keepdims=True),
        lambda day: day / day.max(-1, keepdims=True),
        lambda day: day - day.min(-1, keepdims=True),
        lambda day: np.linspace(0, 1, day.shape[-1]),
    ],
)
def test_rows_that_are_tied_may_be_fitted_but_not_replaced(prepared, vectorized):
    def y(rng, size, a, b, day):
        return rng.normal(a + 10 * b * prepared(day), 1, size)

    model = model_of(y, "unequal", vectorized=vectorized)
    try_cases(model)
    with pytest.raises(abcg.AbcgError, match=r"new rows of 'y' cannot be predicted.*line \d+"):
        try_rows(model)


def test_only_a_prediction_of_other_rows_is_refused():
    data = pd.DataFrame({"x": np.linspace(0, 10, 30), "y": 0.0})
    model = abcg.Model(data)
    model.parameter(stats.norm(), name="b")
    model.observed(name="y")(lambda rng, size, b, x: rng.normal(b * (x - x.mean()), 1, size))
    run = abcg.rejection(model, draws=20, table_size=200, seed=1, check=False)
    assert abcg.predict(run, model, data, seed=1).identical(abcg.predict(run, model, seed=1))
    with pytest.raises(abcg.AbcgError, match="cannot be predicted"):
        abcg.predict(run, model, pd.DataFrame({"x": [8.0]}))


@pytest.mark.filterwarnings("error")
def test_overflow_at_the_draws_that_test_new_rows_is_not_the_users_concern():
    def y(rng, size, a, b, x):
        return rng.normal(1 / (1 + np.exp(1e4 * (a + b * x))), 1, size)

    try_rows(model_of(y))
