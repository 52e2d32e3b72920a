"""Normal parameters that enter linearly are integrated out where that helps, and drawn later."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, stats

import abcg
from abcg.errors import Untraceable
from abcg.fitting.integration import Marginalised
from tests.analysis.states import assert_near
from tests.inference import hierarchy
from tests.inference.test_plan import plan_of

SCALE = stats.halfnorm(0, 1)


def integrated(model, **settings):
    return plan_of(model, **settings).as_stored()["integrated_out"]


def regression(rows, columns, groups=None, mean=lambda sums: sums, prior=None):
    """Coefficients with a scale above them, and an intercept for each group if there are any."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(rows, columns))
    table = pd.DataFrame(design, columns=[f"x{i}" for i in range(columns)])
    group = pd.factorize(rng.integers(groups or 1, size=rows))[0]
    model = abcg.Model(table.assign(g=group, y=rng.normal(design[:, 0] + group % 2)))
    model.covariate("x", column=list(table))
    model.parameter(SCALE, name="scale")
    model.parameter(SCALE, name="noise")

    def normal(rng, size, scale):
        return rng.normal(0, scale[..., None], (*size, columns))

    model.parameter(prior or normal, name="beta", shape=columns)
    per = "g" if groups else None
    model.parameter(lambda rng, size: rng.normal(1, 2, size), name="level", per=per)
    model.derived(lambda beta: beta.sum(axis=-1), name="total")

    @model.observed(per=per)
    def y(rng, size, beta, level, noise, x):
        return rng.normal(level + mean((beta * x).sum(axis=-1)), noise, size)

    return model, design, group, model._frame.table["y"].to_numpy()


@pytest.mark.parametrize(
    ("rows", "columns", "groups"), [(30, 12, None), (90, 50, None), (40, 12, 5)]
)
def test_the_likelihood_and_the_draws_afterwards_are_those_of_a_normal(rows, columns, groups):
    model, design, group, y = regression(rows, columns, groups)
    integration = plan_of(model).integration
    (likelihood,) = integration.likelihoods
    assert integration.names == (["beta", "level"] if groups else ["beta"])
    assert bool(likelihood.table.system.low_rank) == (columns == 50)

    if groups:
        design = np.c_[design, np.eye(groups)[group]]
    variances = np.r_[np.full(columns, 0.09), np.full(groups or 0, 4.0)]
    covariance = design * variances @ design.T + 0.64 * np.eye(rows)
    held = {"scale": 0.3, "noise": 0.8} | ({} if groups else {"level": 1.0})
    values = integration.problem.simulator.known | {
        name: np.full((400, 1), value) for name, value in held.items()
    }
    right = stats.multivariate_normal(np.ones(rows), covariance).logpdf(y)
    np.testing.assert_allclose(likelihood(values), np.full((400, 1), right))

    drawn = likelihood.drawn(np.random.default_rng(1), values)
    found = np.c_[drawn["beta"][:, 0], drawn["level"] - 1] if groups else drawn["beta"][:, 0]
    weights = np.linalg.solve(covariance, design * variances)
    sd = np.sqrt(variances - np.einsum("rc,rc->c", design * variances, weights))
    assert_near(found, (y - 1) @ weights, sd)


def walks(table, state=False):
    """The model of the tumours of mice: a random walk on the log scale, seen with noise."""
    model = abcg.Model(table)
    model.parameter(stats.norm(5, 1), name="mu0")
    model.parameter(stats.norm(0.1, 0.1), name="mu_rate")
    for name, scale in {"sd0": 1, "sd_rate": 0.1, "diffusion": 0.3, "noise": 0.3}.items():
        model.parameter(stats.halfnorm(0, scale), name=name)
    model.parameter(
        lambda rng, size, mu0, sd0: rng.normal(mu0, sd0, size), name="start", per="mouse"
    )

    @model.parameter(per="mouse")
    def rate(rng, size, mu_rate, sd_rate):
        return rng.normal(mu_rate, sd_rate, size)

    def at_the_start(rng, size, start):
        return np.broadcast_to(start, size)

    def log_size(rng, size, log_size, rate, diffusion, dt):
        return rng.normal(log_size + rate * dt, diffusion * np.sqrt(dt), size)

    def measured(rng, size, log_size, noise):
        return rng.lognormal(log_size, noise, size)

    def plain(rng, size, start, rate, diffusion, noise, day):
        steps = log_size(rng, size, 0, rate, diffusion, np.diff(day, axis=-1, prepend=1))
        return measured(rng, size, start + steps.cumsum(axis=-1), noise)

    if state:
        model.state(log_size, per="mouse", time="day", t0=1, initial=at_the_start)
    model.observed(name="volume", per="mouse")(measured if state else plain)
    return model


MICE = pd.DataFrame(
    {"mouse": [0, 0, 0, 1, 1], "day": [1, 3, 4, 1, 5], "volume": [150, 190, 230, 90, 170.0]}
)


@pytest.mark.parametrize("state", [False, True])
def test_a_series_start_and_rate_are_integrated_out_of_each_group(state):
    integration = plan_of(walks(MICE, state)).integration
    assert integration.names == ["start", "rate"]
    held = {"mu0": 5, "mu_rate": 0.1, "sd0": 0.7, "sd_rate": 0.05, "diffusion": 0.2, "noise": 1e-6}
    values = {name: np.full((1, 1), value, float) for name, value in held.items()}
    found = integration.likelihoods[0](values | integration.problem.simulator.known)
    for mouse, rows in MICE.groupby("mouse"):
        t, y = rows.day.to_numpy() - 1, np.log(rows.volume)
        covariance = 0.49 + 0.05**2 * np.outer(t, t) + 0.04 * np.minimum.outer(t, t)
        right = stats.multivariate_normal(5 + 0.1 * t, covariance).logpdf(y) - y.sum()
        assert found[0, mouse] == pytest.approx(right)


def test_nothing_else_is_integrated_out():
    assert integrated(hierarchy.model(hierarchy.table())) == []
    assert integrated(regression(30, 3)[0]) == []
    assert integrated(regression(700, 12)[0]) == []
    assert integrated(regression(2100, 25)[0]) == []
    assert integrated(regression(30, 12, prior=stats.norm())[0]) == []
    assert integrated(regression(30, 12, mean=np.tanh)[0]) == []
    assert integrated(regression(30, 12, mean=lambda sums: np.maximum(sums, -20))[0]) == []
    assert integrated(regression(30, 25, prior=stats.laplace())[0]) == []
    assert integrated(regression(30, 12)[0], budget=200_000) == []
    shared = regression(30, 12)[0]
    shared.observed([0.3], name="other")(lambda rng, size, total: rng.normal(total, 1, size))
    assert integrated(shared) == []


@pytest.mark.parametrize(
    ("settings", "kind"),
    [
        ({}, "exact"),
        ({"speed": {"volume": "slow"}}, "learned"),
        ({"speed": {"volume": "very slow"}}, "learned"),
        ({"budget": 5000}, "learned"),
        ({"budget": 10**7}, "exact"),
        ({"likelihood": "exact", "speed": {"volume": "very slow"}}, "exact"),
        ({"likelihood": "learned"}, "learned"),
    ],
    ids=str,
)
def test_a_linear_simulator_is_exact_where_that_can_be_afforded(settings, kind):
    plan = plan_of(walks(MICE), **settings)
    assert plan.kinds == {"volume": kind}
    assert (plan.integration is not None) == (kind == "exact")


@pytest.mark.slow
def test_the_chains_move_everything_if_the_integral_fails_at_the_posterior(monkeypatch):
    def refuse(*_):
        raise Untraceable("it is not linear there")

    monkeypatch.setattr(Marginalised, "confirmed", refuse)
    run = abcg.gibbs(regression(30, 12)[0], draws=20, check=False, seed=1)
    record = json.loads(run.attrs["plan_record"])
    assert record["integrated_out"] == [] and "integrating out beta" in record["changes"][0]
    assert json.loads(run.attrs["likelihood"]) == {"y": "exact"}


@pytest.mark.slow
def test_a_time_out_and_a_budget_leave_the_draws_as_they_are():
    model, settings = regression(20, 12)[0], {"draws": 10, "check": False, "seed": 1}
    here = abcg.gibbs(model, budget=10**6, **settings)
    apart = abcg.gibbs(model, budget=10**6, timeout=60, **settings)
    assert "integrated out" in here.attrs["plan"]
    assert here["posterior"].dataset.equals(apart["posterior"].dataset)
    assert here.attrs["simulations"] == apart.attrs["simulations"]
    np.testing.assert_allclose(here["posterior/total"], here["posterior/beta"].values.sum(axis=-1))


def assert_posterior(run, name, mean, sd):
    draws = run["posterior"][name].values
    assert draws.mean() == pytest.approx(mean, abs=0.3 * sd)
    assert draws.std() == pytest.approx(sd, rel=0.2)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::abcg.AbcgWarning")
def test_a_spline_of_thirty_coefficients_finds_its_step():
    rng = np.random.default_rng(0)
    x = np.sort(rng.beta(1.3, 2, 130))
    curve = 70 * np.exp(-((x - 0.52) ** 2) / 0.006) - 130 * np.exp(-((x - 0.33) ** 2) / 0.008)
    y, knots = rng.normal(curve, 22), np.r_[0, 0, 0, np.linspace(0, 1, 28), 1, 1, 1]
    basis = interpolate.BSpline.design_matrix(x, knots, 3).toarray()
    model = abcg.Model(pd.DataFrame({"y": y}))
    model.parameter(stats.halfnorm(0, 50), name="step")
    model.parameter(stats.halfnorm(0, 50), name="noise")

    @model.parameter(shape=30)
    def beta(rng, size, step):
        return np.cumsum(rng.normal(0, step[..., None], (*size, 30)), axis=-1)

    @model.observed(name="y")
    def simulate(rng, size, beta, noise):
        return rng.normal((beta * basis).sum(-1), noise, size)

    run, sums = abcg.gibbs(model, draws=400, seed=1), basis @ np.tri(30)
    values, vectors = np.linalg.eigh(sums @ sums.T)
    step, noise = np.meshgrid(np.linspace(5, 90, 170), np.linspace(14, 32, 90))
    variance = step[..., None] ** 2 * values + noise[..., None] ** 2
    log_density = -(np.log(variance) + (y @ vectors) ** 2 / variance).sum(-1) / 2
    weights = np.exp(log_density - log_density.max() - (step**2 + noise**2) / 5000)
    for name, grid in {"step": step, "noise": noise}.items():
        mean = np.average(grid, weights=weights)
        assert_posterior(run, name, mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5)
    assert run["posterior/beta"].shape == (4, 400, 30)


# By importance sampling on the multivariate normal likelihood of each mouse.
TUMOURS = {
    "mu0": (4.904, 0.160),
    "sd0": (0.985, 0.117),
    "mu_rate": (0.1352, 0.0180),
    "sd_rate": (0.0887, 0.0174),
    "diffusion": (0.2064, 0.0117),
    "noise": (0.040, 0.0272),
}


@pytest.mark.slow
@pytest.mark.parametrize("state", [False, True])
def test_the_tumours_of_mice_have_their_posterior(state, mirror):
    # The file is utilities/tumorlong_nofollowup.txt of github.com/umbertopicchini/sdemem-tumor.
    if not (mirror / "tumours.txt").exists():
        pytest.skip("ABCG_DATA_MIRROR is not a folder that holds tumours.txt")
    model = walks(pd.read_csv(mirror / "tumours.txt", sep=" "), state)
    run = abcg.gibbs(model, draws=300, check=False, seed=1)
    for name, right in TUMOURS.items():
        assert_posterior(run, name, *right)
