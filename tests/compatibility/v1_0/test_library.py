"""The Python interface of release 1.0.0."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client
from scipy import stats

import abcg
from abcg.models.gk import gk
from abcg.models.heat import heat
from abcg.models.ma2 import ma2
from abcg.models.mixture import mixture
from abcg.models.normal import exact_posterior, normal

pytestmark = pytest.mark.filterwarnings("ignore::abcg.AbcgWarning")

DATA = {"a": [2.1, 3.0, 2.6], "b": [0.9, 1.7], "c": [2.2, 1.4, 1.9]}
SERIES = np.random.default_rng(0).normal(size=(2, 30))
QUICK = {"draws": 10, "warmup": 2, "chains": 1, "seed": 1, "table_size": 20, "check": False}
PLAIN = QUICK | {"step": "best"}


def hierarchy(data=DATA, latent=np.mean, **observed):
    model = abcg.Model()

    @model.parameter(log_density=lambda value: np.where(abs(value) < 4, 0.0, -np.inf))
    def alpha(rng, size):
        return rng.uniform(-4, 4, size)

    def log_density(value, alpha):
        return -0.5 * (value - alpha) ** 2

    @model.parameter(per="group", summary=latent, log_density=log_density, label="μ")
    def mu(rng, size, alpha):
        return rng.normal(alpha, 1, size)

    @model.observed(data, per="group", **{"summary": np.mean} | observed)
    def x(rng, size, mu):
        return rng.normal(mu, 1, size)

    return model


def shapes(run):
    assert all(np.isfinite(values).all() for values in run["posterior"].data_vars.values())
    return {name: values.shape[2:] for name, values in run["posterior"].data_vars.items()}


def check_layout(run, method):
    assert isinstance(run, xr.DataTree)
    assert run["posterior"]["mu"].dims == ("chain", "draw", "group")
    assert list(run["posterior"]["group"].values) == ["a", "b", "c"]
    assert run["observed_data"]["x"].dims == ("group", "x_dim_0")
    np.testing.assert_array_equal(run["observed_data"]["x"].sel(group="b"), [0.9, 1.7, np.nan])
    for attributes in (run.attrs, run["posterior"].attrs):
        assert (attributes["method"], attributes["seed"]) == (method, "1")
        assert attributes["format_version"] >= 1 and len(attributes["data_sha256"]) == 64
        assert json.loads(attributes["settings"])["draws"] == run["posterior"].sizes["draw"]
        assert "abcg" in json.loads(attributes["versions"])
        assert attributes["simulations"] > 0 and attributes["non_finite_simulations"] == 0
        assert attributes["latent_simulations"] >= 0 and attributes["check_simulations"] >= 0
        assert all(isinstance(json.loads(attributes[key]), list) for key in ("plan", "warnings"))


def test_gibbs_with_its_defaults_finds_the_exact_posterior(tmp_path):
    run = abcg.gibbs(hierarchy(), draws=250, seed=1)
    check_layout(run, "gibbs")
    assert run["posterior"].sizes["chain"] == 4
    assert {"prior", "posterior_predictive"} <= set(run.children)
    assert {"distance_mu", "distance_alpha", "outcome_mu"} <= set(run["sample_stats"].data_vars)

    table, exact = abcg.summarize(run), exact_posterior(DATA)
    assert isinstance(table, pd.DataFrame)
    assert {"mean", "sd", "q2.5", "q50", "q97.5", "ess", "r_hat"} <= set(table.columns)
    assert table.loc["alpha", "mean"] == pytest.approx(exact.alpha.mean(), abs=0.2)
    assert table.loc["mu[b]", "mean"] == pytest.approx(exact.mu_mean[1], abs=0.2)
    assert table.loc["mu[b]", "sd"] == pytest.approx(exact.mu_sd[1], rel=0.25)

    abcg.save(run, tmp_path / "run.nc")
    with pytest.raises(abcg.AbcgError):
        abcg.save(run, str(tmp_path / "run.nc"))
    abcg.save(run, tmp_path / "run.nc", overwrite=True)
    xr.testing.assert_equal(abcg.load(tmp_path / "run.nc"), run)


@pytest.mark.parametrize(
    "settings",
    [
        {"step": "best", "progress": True, "client": None},
        {"step": "regression", "table_size": "auto", "max_table_size": 100},
        {"table_size": {"mu": 20, "alpha": "auto"}},
        {"learn_summaries": True},
        {"learn_summaries": False},
        {"steps": {"mu": abcg.Best(10), "alpha": abcg.Regression(20)}},
        {"steps": {"mu": abcg.Best(table_size=10), "alpha": abcg.Regression(table_size=20)}},
        {"steps": {"mu": abcg.Metropolis(1.0), "alpha": abcg.Tolerance(1.0)}},
        {"steps": {"mu": abcg.Metropolis(tolerance=1.0)}},
        {"steps": {"alpha": abcg.Tolerance(tolerance=1.0, max_tries=100_000)}},
    ],
)
def test_the_settings_of_gibbs(settings):
    run = abcg.gibbs(hierarchy(), **QUICK | settings)
    assert shapes(run) == {"alpha": (), "mu": (3,)}
    assert "prior" not in run.children


@pytest.mark.parametrize("settings", [{}, {"table_size": 2000}, {"tolerance": 3.0}])
def test_rejection(settings):
    run = abcg.rejection(hierarchy(), draws=20, chains=2, seed=1, progress=False, **settings)
    check_layout(run, "rejection")
    assert run["sample_stats"]["distance"].shape == (2, 20)
    assert run["sample_stats"]["distance"].max() <= settings.get("tolerance", np.inf)


def test_smc():
    settings = {"steps": 3, "repeats": 2, "check": False, "client": None, "progress": False}
    run = abcg.smc(hierarchy(), draws=100, chains=1, seed=1, **settings)
    check_layout(run, "smc")
    assert run["history"]["tolerance"].dims == ("chain", "step")
    assert run["sample_stats"]["distance"].shape == (1, 100)


def test_only_some_nodes_are_stored():
    assert shapes(abcg.gibbs(hierarchy(), store=["alpha"], **PLAIN)) == {"alpha": ()}
    run = abcg.rejection(hierarchy(), draws=5, store=["alpha"], check=False)
    assert shapes(run) == {"alpha": ()} and run.attrs["seed"].isdecimal()


def test_a_client_changes_no_draw():
    settings = PLAIN | {"chains": 2}
    with Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None) as dask:
        there = abcg.gibbs(hierarchy(), client=dask, **settings)
    here = abcg.gibbs(hierarchy(), **settings)
    xr.testing.assert_equal(there["posterior"].dataset, here["posterior"].dataset)


def test_errors_and_warnings():
    with pytest.raises(abcg.AbcgError):
        abcg.gibbs(hierarchy(), draws=0)
    with pytest.warns(abcg.AbcgWarning):
        run = abcg.gibbs(hierarchy({"a": [90.0, 91], "b": [92.0]}), **PLAIN | {"check": True})
    assert json.loads(run.attrs["warnings"])


def test_calibrate():
    settings = {"method": "rejection", "draws": 99, "table_size": 500}
    result = abcg.calibrate(
        hierarchy(), replicates=20, seed=1, client=None, progress=False, **settings
    )
    assert {"rank", "p_value", "coverage"} <= set(result.data_vars)
    assert result.attrs["verdict"] in ("pass", "fail") and result.attrs["explanation"]


@pytest.mark.parametrize(
    "data",
    [
        np.array([[1.0, 2], [2, 3]]),
        [np.array([1.0, 2]), np.array([2.0])],
        pd.DataFrame({"u": [1.0, 2], "v": [2.0, 3]}),
    ],
)
def test_the_forms_of_grouped_data(data):
    assert shapes(abcg.gibbs(hierarchy(data), **PLAIN))["mu"] == (2,)


def mean(x):
    return x.mean(-1)


@pytest.mark.parametrize(
    "declared",
    [
        {"summary": lambda x: (x.mean(-1), x.std(-1))},
        {"summary": lambda x: np.stack([x.mean(-1), x.std(-1)], axis=-1)},
        {"summary": {"mu": np.mean}, "overall": np.median},
        {"summary": abcg.Summary(mean, distance="euclidean")},
        {"summary": abcg.Summary(statistic=mean, distance=lambda a, b: abs(a - b).max(-1))},
        {
            "summary": abcg.Summary(
                mean, simulate=lambda rng, size, mu: mean(rng.normal(mu, 1, size))
            )
        },
        {"summary": None, "latent": None},
    ],
)
def test_summaries(declared):
    model = hierarchy(**declared)
    assert shapes(abcg.gibbs(model, **PLAIN))["mu"] == (3,)
    assert shapes(abcg.rejection(model, draws=5, table_size=50, seed=1, check=False))["mu"] == (3,)


def test_a_summary_that_names_a_node():
    model = abcg.Model()
    model.parameter(stats.norm(0, 5), name="mu")
    model.parameter(stats.halfcauchy(scale=5), name="tau")

    def spread(theta, mu):
        return np.log(np.mean((theta - mu) ** 2, axis=-1))

    @model.parameter(per="school", summary={"mu": np.mean, "tau": spread})
    def theta(rng, size, mu, tau):
        return rng.normal(mu, tau, size)

    @model.observed(DATA, name="y", label="Y", per="school", summary=np.mean)
    def scores(rng, size, theta):
        return rng.normal(theta, 1, size)

    run = abcg.gibbs(model, **QUICK)
    assert shapes(run) == {"mu": (), "tau": (), "theta": (3,)} and "y" in run["observed_data"]


def test_covariates_integers_and_derived_values():
    model = abcg.Model()
    model.covariate("dose", {"low": 0.5, "high": 2.0}, per="arm")
    model.parameter(stats.norm(0, 1), name="slope")
    model.parameter(stats.poisson(40), name="animals", per="arm")

    @model.derived
    def risk(slope, dose):
        return 1 / (1 + np.exp(-slope * dose))

    @model.observed({"low": [19, 23], "high": [30, 34, 31]}, per="arm", summary=np.mean)
    def affected(rng, size, animals, risk):
        return rng.binomial(animals, risk, size)

    run = abcg.gibbs(model, **QUICK)
    assert shapes(run) == {"slope": (), "animals": (2,), "risk": (2,)}
    assert run["constant_data"]["dose"].sel(arm="high") == 2
    drawn = model.simulate(seed=1, fixed={"slope": 0.0})
    assert list(drawn["risk"]) == [0.5, 0.5] and len(drawn["affected"]) == 2


def test_three_levels():
    model = abcg.Model()
    model.plate("school", ["Ash", "Elm", "Oak"], within=("region", ["north", "north", "south"]))
    model.parameter(stats.norm(0, 2), name="country")

    @model.parameter(per="region", summary=np.mean)
    def regional(rng, size, country):
        return rng.normal(country, 1, size)

    @model.parameter(per="school", summary=np.mean)
    def local(rng, size, regional):
        return rng.normal(regional, 1, size)

    @model.observed([[0.3, 1.1], [0.8], [-1.2, -0.4, 0.1]], per="school", summary=np.mean)
    def score(rng, size, local):
        return rng.normal(local, 1, size)

    run = abcg.gibbs(model, **QUICK)
    assert shapes(run) == {"country": (), "regional": (2,), "local": (3,)}
    assert list(run["posterior"]["region"].values) == ["north", "south"]


def test_functions_that_make_one_draw_at_a_time():
    model = abcg.Model()

    @model.parameter(vectorized=False)
    def stay(rng, size):
        return rng.uniform(0.1, 0.9)

    @model.observed([3, 1, 6, 2], summary=np.mean, vectorized=False)
    def nights(rng, size, stay):
        assert np.ndim(stay) == 0
        return [rng.geometric(1 - stay) for _ in range(size[0])]

    assert shapes(abcg.gibbs(model, **QUICK)) == {"stay": ()}


def test_exact_conditionals():
    def draw_mu(rng, alpha, x):
        count, total = np.array([len(v) for v in x]), np.array([v.sum() for v in x])
        return rng.normal((alpha + total) / (1 + count), (1 + count) ** -0.5)

    model = hierarchy()
    assert shapes(abcg.gibbs(model, steps={"mu": abcg.Exact(draw=draw_mu)}, **PLAIN))["mu"] == (3,)
    model.block("mu", step=abcg.Exact(draw_mu))
    assert shapes(abcg.gibbs(model, **PLAIN))["mu"] == (3,)


def test_a_joint_block():
    model = hierarchy()
    model.block("alpha", "mu", name="both")
    run = abcg.gibbs(model, **QUICK | {"table_size": {"both": 100}})
    assert "distance_both" in run["sample_stats"]


def test_blocks_by_hand():
    model = abcg.Model()
    model.parameter(stats.uniform(0.5, 1), name="noise")

    @model.parameter(shape=2)
    def beta(rng, size):
        return rng.normal(0, 1, (*size, 2))

    @model.observed([0.2, 0.9, 2.1, 2.8], summary=lambda y: y)
    def y(rng, size, beta, noise):
        return rng.normal(beta[..., 0] + beta[..., 1] * np.arange(4), noise, size)

    def prior(rng, size):
        return rng.normal(0, 1, size)

    model.block("beta", component=0, prior=prior, summary={"y": np.mean}, name="level")
    model.block("beta", component=1, prior=prior, given=lambda noise: {"noise": noise / 2})
    run = abcg.gibbs(model, steps={"level": abcg.Best(5)}, **PLAIN)
    assert shapes(run) == {"noise": (), "beta": (2,)}
    assert run["posterior"]["beta"].dims == ("chain", "draw", "beta_dim_0")


def test_the_normal_model_and_its_exact_posterior():
    options = {"sigma": 2, "tau": 1.5, "alpha_min": -5, "alpha_max": 5}
    assert shapes(abcg.gibbs(normal(DATA, **options), **PLAIN)) == {"alpha": (), "mu": (3,)}
    exact = exact_posterior(DATA, **options)
    assert exact.alpha.cdf(5) == pytest.approx(1) and len(exact.mu_mean) == len(exact.mu_sd) == 3
    middle = exact.mu_ppf(0, 0.5)
    assert middle == pytest.approx(exact.mu_mean[0], abs=0.05)
    assert exact.mu_pdf(0, middle) == pytest.approx(stats.norm.pdf(0) / exact.mu_sd[0], rel=0.05)


def test_the_other_built_in_models():
    def names(model):
        return set(shapes(abcg.gibbs(model, **PLAIN | {"draws": 2})))

    priors = {"B_max": 2, "g_max": 2, "k_max": 0.5, "alpha_min": -5, "alpha_max": 5}
    assert names(gk(SERIES, c=0.8, tau=2, **priors)) == {"alpha", "mu", "B", "g", "k"}
    assert names(gk(SERIES, B=1, g=0.2, k=0.1)) == {"alpha", "mu"}
    series = ma2(SERIES, alpha_rate=2, varsigma_scale=2, normalisers=np.ones((2, 2)))
    assert names(series) >= {"alpha", "beta", "mu", "sigma", "varsigma"}
    assert names(heat(np.full((10, 20), 7.0), reading="scripts")) == {"theta"}
    assert names(mixture()) == names(mixture(4.0)) == {"theta"}
