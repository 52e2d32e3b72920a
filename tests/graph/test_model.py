"""What a model can say, and what it is told when it is wrong."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abcg
from abcg.models.normal import exact_posterior
from tests.cases import assert_near, fit, location
from tests.zoo import errors_in_standard_errors, normal_data, plain_normal

QUICK = {"draws": 5, "warmup": 0, "chains": 1, "step": "best", "table_size": 5, "check": False}
FIT = {"draws": 1000, "chains": 1, "seed": 1, "table_size": 40, "check": False}


def with_prior(prior, **options):
    model = abcg.Model()
    model.parameter(prior, name="a", **options)
    model.observed([1.0], name="x")(lambda rng, size, a: rng.normal(a, 1, size))
    return model


@pytest.mark.parametrize(
    ("prior", "options", "message"),
    [
        (lambda rng, size, b: b, {}, "'a' names 'b', which is not a node"),
        (lambda rng, size, a: a, {}, "cycle, a → a"),
        (lambda rng, size, x: x, {}, "cycle, a → x → a"),
        (lambda rng, size: rng.normal(), {}, r"'a' returned shape \(\), not \(3,\)"),
        (lambda rng, size: rng.dirichlet([1, 1], size), {}, r"declare it with shape=\(2,\)"),
        (lambda rng, size: None, {}, "'a' must return an array of numbers"),
        (lambda rng, size: 1 / 0, {}, r"'a' raised ZeroDivisionError.*test_model.py, line"),
        (lambda rng, size: rng.random(size), {"per": "town"}, "'town', which is not a plate"),
        (lambda rng: 0, {}, r"'a' must be a function of \(rng, size"),
    ],
)
def test_a_mistake_is_reported_by_the_nodes_name(prior, options, message):
    with pytest.raises(abcg.AbcgError, match=message):
        abcg.gibbs(with_prior(prior, **options), **QUICK)


@pytest.mark.parametrize(
    ("data", "summary", "message"),
    [
        ([[1, np.inf], [1, 2]], np.mean, r"'x\[0\]' has infinite"),
        ({"a": [1], "b": []}, np.mean, r"'x\[b\]' is empty"),
        ([["one"], ["two"]], np.mean, "array of numbers"),
        ([[1, 2], [3, 4]], lambda x: x.mean(), "summary of 'x' returned shape"),
        ([[1, 2], [3, 4, 5]], lambda x: x, "more components for some groups"),
        ({"a": [1, 2], "b": [0, 0]}, lambda x: np.log(x.std(-1)), "not finite in group b"),
    ],
)
def test_bad_data_and_summaries_are_refused(data, summary, message):
    with pytest.raises(abcg.AbcgError, match=message):
        abcg.gibbs(plain_normal(data, summary), **QUICK)


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"draws": 0}, "draws must be a whole number"),
        ({"seed": -1}, "seed must be"),
        ({"table_size": "big"}, "table_size"),
        ({"table_size": {"alhpa": 3}}, "did you mean 'alpha'"),
        ({"step": "good"}, "step must be"),
        ({"draws": 10**12}, "GB"),
        ({"table_size": 10**12}, "GB"),
    ],
)
def test_bad_settings_are_refused(setting, message):
    with pytest.raises(abcg.AbcgError, match=message):
        abcg.gibbs(plain_normal(normal_data()), **QUICK | setting)


def test_unequal_labelled_groups_match_the_closed_form():
    rng = np.random.default_rng(0)
    data = {f"g{size}": rng.normal(rng.normal(1), 1, size) for size in (12, 1, 5, 1, 30, 2)}
    exact, draws = exact_posterior(data), abcg.gibbs(plain_normal(data), **FIT).posterior
    assert list(draws.group) == list(data)
    for j in range(len(data)):
        assert errors_in_standard_errors(draws.mu[..., j], exact.mu_mean[j], exact.mu_sd[j]) < 4


def test_a_data_frame_has_a_column_for_each_group_and_covariates_follow_labels():
    model = plain_normal(pd.DataFrame({"a": [1.0, 2, 3], "b": [4, 5, None]}))
    model.covariate("z", {"b": 20, "a": 10}, per="group")
    drawn = model.simulate(seed=1, fixed={"alpha": 2.0})
    assert [len(x) for x in drawn["x"]] == [3, 2]
    assert (list(drawn["z"]), drawn["alpha"]) == ([10, 20], 2)
    with pytest.raises(abcg.AbcgError, match="a group 'c' that plate 'group' does not"):
        model.covariate("w", {"a": 1, "c": 2}, per="group")


def gaussian_posterior(design, noise_variance, y):
    """Of independent N(0, 1) effects."""
    covariance = np.linalg.inv(np.eye(design.shape[1]) + design.T @ design / noise_variance)
    return covariance @ design.T @ y / noise_variance, covariance


@pytest.mark.slow
@pytest.mark.parametrize("summary", [np.mean, None])
def test_three_unbalanced_levels_match_the_closed_form(summary):
    regions = list("abcabcaab")
    y = np.random.default_rng(1).normal(1, 1.5, (9, 4))
    model = abcg.Model()
    model.plate("school", 9, within=("region", regions))
    model.parameter(stats.norm(), name="top")
    for name, per, draw in (
        ("middle", "region", lambda rng, size, top: rng.normal(top, 1, size)),
        ("low", "school", lambda rng, size, middle: rng.normal(middle, 1, size)),
    ):
        model.parameter(draw, name=name, per=per, summary=summary)
    model.observed(y, name="y", per="school", summary=summary)(
        lambda rng, size, low: rng.normal(low, 1, size)
    )
    draws = abcg.gibbs(model, **FIT).posterior

    design = np.hstack([np.ones((9, 1)), np.equal.outer(regions, list("abc")), np.eye(9)])
    mean, covariance = gaussian_posterior(design, 1 / 4, y.mean(axis=1))
    region_c = np.eye(13)[0] + np.eye(13)[3]
    for found, row in ((draws.top, np.eye(13)[0]), (draws.middle.sel(region="c"), region_c)):
        assert errors_in_standard_errors(found, row @ mean, np.sqrt(row @ covariance @ row)) < 4


def test_a_shared_slope_on_a_covariate_matches_the_closed_form():
    z = np.linspace(-1, 1, 12)
    y = np.random.default_rng(2).normal(0.7 * z[:, None], 1, (12, 3))
    model = abcg.Model()
    model.covariate("z", z, per="site")
    model.parameter(stats.norm(), name="slope")
    model.derived(lambda slope, z: slope * z, name="trend")
    model.observed(y, name="y", per="site", summary=np.mean)(
        lambda rng, size, trend: rng.normal(trend, 1, size)
    )
    draws = abcg.gibbs(model, **FIT).posterior
    mean, covariance = gaussian_posterior(z[:, None], 1 / 3, y.mean(axis=1))
    assert errors_in_standard_errors(draws.slope, mean[0], np.sqrt(covariance[0, 0])) < 4
    np.testing.assert_allclose(draws.trend[0], np.outer(draws.slope[0], z))


def test_an_integer_parameter_stays_whole_and_is_right():
    model = abcg.Model()
    model.parameter(stats.poisson(6), name="n")
    model.observed([4], name="seen")(lambda rng, size, n: rng.binomial(n, 0.5, size))
    tree = abcg.gibbs(model, **FIT | {"table_size": 100})
    assert tree.posterior.n.dtype.kind == "i"
    assert "cannot correct an integer" in tree.attrs["plan"]
    assert errors_in_standard_errors(tree.posterior.n, 4 + 3, np.sqrt(3)) < 4  # 4 + Poisson(3)


def test_a_simulator_of_one_draw_gives_the_bits_of_the_vectorised_one():
    def model(vectorized):
        built = abcg.Model()
        built.parameter(stats.multivariate_normal([0, 1]), name="a")
        options = {"per": "group", "summary": np.mean, "vectorized": vectorized}
        built.parameter(lambda rng, size, a: rng.normal(a[..., 0], 1, size), name="b", **options)
        built.observed([[1.0, 2], [3]], name="x", **options)(
            lambda rng, size, a, b: rng.normal(b + a[..., 1], 1, size)
        )
        return built

    slow, fast = (abcg.gibbs(model(way), seed=1, **QUICK) for way in (False, True))
    assert slow.posterior.a.shape == (1, 5, 2)
    # Only the calls that make the fingerprint differ.
    for run in (slow, fast):
        del (
            run["fingerprint"],
            run.attrs["check_simulations"],
            run.posterior.attrs["check_simulations"],
        )
    assert slow.identical(fast)


def test_components_need_a_block_each():
    model = abcg.Model()
    model.parameter(stats.norm([0, 0]), name="a")
    model.observed([1.0], name="x")(lambda rng, size, a: rng.normal(a.sum(axis=-1), 1, size))
    model.block("a", component=0, prior=lambda rng, size: rng.normal(size=size))
    with pytest.raises(abcg.AbcgError, match="write one for each"):
        abcg.gibbs(model, **QUICK)


@pytest.mark.parametrize("name", ["chain", "draw"])
def test_the_axes_of_a_run_are_refused_as_names_when_declared(name):
    for declare in (
        lambda model: model.plate(name, 2),
        lambda model: model.parameter(stats.norm(), name=name),
        lambda model: model.parameter(stats.norm(), name="a", per=name),
    ):
        with pytest.raises(abcg.AbcgError, match=f"cannot be called '{name}'"):
            declare(abcg.Model())


@pytest.mark.parametrize("method", [abcg.gibbs, abcg.smc])
def test_scipys_newer_distributions_are_priors(method):
    assert_near(fit(location(prior=stats.Normal(mu=0, sigma=2)), method, check=False).posterior.mu)


def test_they_may_be_vectors_counts_or_mixtures():
    model = location(prior=stats.Mixture([stats.Normal(), stats.Uniform(a=0, b=1)]))
    model.plate("town", 3)
    model.parameter(stats.Normal(mu=[0, 100], sigma=1), name="pair", per="town")
    model.parameter(stats.Binomial(n=10, p=0.5), name="count")
    drawn = model.simulate(seed=1)
    np.testing.assert_allclose(drawn["pair"], [[0, 100]] * 3, atol=5)
    assert drawn["count"].dtype.kind == "i"
