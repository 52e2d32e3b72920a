"""Leave-one-out scores against exact ones, and the verdicts on those that cannot be trusted."""

import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

import abcg
from abcg.analysis import leave_one_out

pytestmark = pytest.mark.filterwarnings("ignore::abcg.AbcgWarning")
UNITS = 20


@pytest.mark.parametrize("seed", range(4))
def test_tied_weights_give_the_exact_score_of_a_change_point(seed):
    rng = np.random.default_rng(seed)
    y = rng.normal(np.repeat([0, 2], 20))
    terms = stats.norm(np.where(np.arange(40) < np.arange(1, 40)[:, None], 0, 2)).logpdf(y)
    total = terms.sum(axis=1)
    exact = special.logsumexp(total) - special.logsumexp(total[:, None] - terms, axis=0)
    draws = rng.choice(len(terms), (4, 1000), p=special.softmax(total))
    found = leave_one_out.from_posterior(np.moveaxis(terms[draws], -1, 0))
    assert np.isfinite(found.elpd).all() and found.reliable.mean() > 0.9
    np.testing.assert_allclose(found.elpd[found.reliable], exact[found.reliable], atol=0.25)


def test_tied_weights_that_a_few_draws_decide_are_unreliable():
    terms = np.zeros((2, 4, 1000))
    terms[0, 0, :3] = -12
    assert leave_one_out.from_posterior(terms).reliable.tolist() == [False, True]


def test_the_priors_draws_give_exact_scores_where_one_row_rules_them_out():
    y, rng = np.array([1.0, 2, 9]), np.random.default_rng(0)

    def evidence(rows):  # of y ~ U(0, θ), with θ ~ U(0, 20)
        return np.log(
            (1 / rows.max() ** (len(rows) - 1) - 20.0 ** (1 - len(rows))) / (len(rows) - 1)
        )

    def at_prior(count):
        return stats.uniform(0, rng.uniform(0, 20, (count, 1))).logpdf(y)

    exact = [evidence(y) - evidence(np.delete(y, row)) for row in (0, 2)]
    found = leave_one_out.from_prior(at_prior, np.array([0, 2]), 100_000)
    np.testing.assert_allclose(found, exact, atol=0.15)


def test_they_give_none_if_few_reach_the_posterior():
    rng = np.random.default_rng(0)
    found = leave_one_out.from_prior(
        lambda count: -(rng.normal(0, 1e5, (count, 1)) ** 2), np.array([0]), 10_000
    )
    assert np.isnan(found).all()


def test_one_observation_gets_its_evidence():
    runs = {}
    for name, prior in {"vague": stats.uniform(0, 500), "narrow": stats.gamma(8, scale=2)}.items():
        model = abcg.Model()
        model.parameter(prior, name="rate")
        model.observed([26], name="sites")(lambda rng, size, rate: rng.poisson(rate, size))
        run = abcg.rejection(model, draws=100, table_size=50_000, seed=1, check=False)
        runs[name] = abcg.log_likelihood(run, model)
    frame = abcg.compare(runs)
    exact = {"narrow": stats.nbinom(8, 1 / 3).logpmf(26), "vague": -np.log(500)}
    assert frame["elpd"].to_dict() == pytest.approx(exact, abs=0.1)
    assert frame["verdict"].tolist() == ["best", "undecided"]


def run(level, heavy=False, apart=0.0, error=0.0):
    """Each unit scores about ``level``. With ``heavy``, the first has weights of infinite mean."""
    rng = np.random.default_rng(0)
    terms = rng.normal(level, 0.1, (2, 500, UNITS))
    terms[0] += apart
    if heavy:
        terms[..., 0] = level - rng.exponential(1.5, (2, 500))
    scored = xr.Dataset({"y": (("chain", "draw", "row"), terms)}, attrs={"error": error})
    data = xr.Dataset({"y": ("y_dim_0", np.arange(UNITS) / 7)})
    return xr.DataTree.from_dict({"log_likelihood": scored, "observed_data": data})


@pytest.mark.parametrize(
    ("runs", "verdicts"),
    [
        ([run(-1), run(-3)], ["best", "worse"]),
        ([run(-1, heavy=True), run(-3), run(-5)], ["unreliable", "undecided", "worse"]),
        ([run(-1), run(-3, heavy=True)], ["best", "worse"]),
        ([run(-1), run(-0.9, heavy=True)], ["undecided", "unreliable"]),
        ([run(-1, apart=0.2), run(-3)], ["unreliable", "undecided"]),
        ([run(-1), run(-3, error=np.nan)], ["undecided", "unreliable"]),
    ],
    ids=["sound", "leader", "far below", "near", "chains apart", "unknown error"],
)
def test_no_model_is_best_while_an_untrusted_score_might_be(runs, verdicts):
    frame = abcg.compare(dict(zip("abc", runs, strict=False)))
    assert frame["verdict"].sort_index().tolist() == verdicts


def test_the_warning_names_the_units_that_must_be_fitted_again():
    runs = {"heavy": run(-1, heavy=True), "plain": run(-3)}
    runs["heavy"]["log_likelihood"] = runs["heavy"]["log_likelihood"].to_dataset().roll(row=7)
    with pytest.warns(abcg.AbcgWarning, match=r"leaving out 1 of its 20 units \(7\)"):
        abcg.compare(runs)
