"""Pointwise likelihoods and their comparison, against the closed forms of a normal hierarchy."""

from functools import cache

import arviz
import numpy as np
import pytest
from scipy import stats

import abcg
from abcg.analysis import marginal
from tests.cases import fit, location
from tests.inference import hierarchy

pytestmark = [
    pytest.mark.filterwarnings("ignore::abcg.AbcgWarning"),
    pytest.mark.usefixtures("no_network_trials"),
]
DATA = hierarchy.table()
KINDS = {
    "exact": {},
    "emulated": {"budget": 1000},
    "learned": {"budget": 4000, "likelihood": "learned"},
}


@cache
def fitted(kind, slope):
    return abcg.gibbs(hierarchy.model(DATA, slope=slope), draws=250, seed=1, **KINDS[kind])


@cache
def scored(kind, slope, per="group"):
    return abcg.log_likelihood(fitted(kind, slope), hierarchy.model(DATA, slope=slope), per=per)


@pytest.mark.slow
@pytest.mark.parametrize("per", ["group", "row"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_difference_in_elpd_has_its_closed_form(kind, per):
    frame = abcg.compare({"flat": scored(kind, False, per), "slope": scored(kind, True, per)})
    best, worst = (hierarchy.elpd(DATA, slope, per) for slope in (True, False))
    assert list(frame.index) == ["slope", "flat"] and best - worst > 4
    assert frame["difference"].tolist() == pytest.approx([0, best - worst], abs=1)
    assert frame.loc["slope", "elpd"] == pytest.approx(best, abs=1)
    assert (frame["likelihood_error"] > 0).all() == (kind == "learned")


@pytest.mark.slow
def test_each_groups_own_parameter_is_integrated_out():
    run, rows = scored("exact", True), DATA[DATA.g == 3]
    mean, b = (run["posterior"][name].values[..., None] for name in ("mean", "b"))
    spread = hierarchy.SPREAD**2 + hierarchy.NOISE**2 * np.eye(5)
    exact = stats.multivariate_normal(cov=spread).logpdf(rows.y.values - mean - b * rows.x.values)
    errors = run["log_likelihood/y"].sel(g=3).values - exact
    assert abs(errors.mean()) < 0.01 and errors.std() < 0.06


@pytest.mark.slow
def test_it_fails_if_they_are_not(monkeypatch):
    monkeypatch.setattr(marginal.Marginal, "__call__", lambda self, rng, v, n: self.by_group(v))
    run = abcg.log_likelihood(fitted("exact", True), hierarchy.model(DATA))
    frame = abcg.compare({"broken": run, "right": scored("exact", True)})
    assert frame.loc["broken", "pareto_k"] > 0.7 and frame["difference"].max() > 2


@pytest.mark.slow
def test_arviz_agrees_on_the_stored_runs(tmp_path):
    runs = {"flat": scored("exact", False), "slope": scored("learned", True)}
    for name, run in runs.items():
        abcg.save(run, tmp_path / f"{name}.nc")
    theirs = arviz.compare({name: arviz.from_netcdf(tmp_path / f"{name}.nc") for name in runs})
    ours = abcg.compare({name: abcg.load(tmp_path / f"{name}.nc") for name in runs})
    assert ours["elpd"].to_dict() == pytest.approx(theirs["elpd_loo"].to_dict(), abs=0.1)


@pytest.mark.slow
def test_a_difference_that_a_learned_likelihood_could_explain_is_undecided():
    runs = {"flat": scored("exact", False), "slope": scored("exact", True).copy(deep=True)}
    runs["flat"] = runs["flat"].copy(deep=True)
    runs["flat"]["log_likelihood/y"] = runs["slope"]["log_likelihood/y"] - 0.5
    assert abcg.compare(runs)["verdict"].tolist() == ["best", "worse"]
    runs["flat"]["log_likelihood"].attrs["error"] = 4.0
    frame = abcg.compare(runs)
    assert frame.loc["flat", ["difference", "difference_se"]].tolist() == pytest.approx(
        [6, 4], abs=0.01
    )
    assert frame.loc["flat", "verdict"] == "undecided"


@pytest.mark.slow
def test_the_order_of_the_table_does_not_matter():
    model = hierarchy.model(DATA[::-1])
    other = abcg.log_likelihood(abcg.gibbs(model, draws=250, seed=1, check=False), model)
    frame = abcg.compare({"reversed": other, "plain": scored("exact", True)})
    assert frame["difference"].max() < 0.5 and frame["difference_se"].max() < 0.5


@pytest.mark.slow
def test_what_cannot_be_compared_is_refused_with_the_reason():
    other = hierarchy.model(hierarchy.table(seed=1))
    elsewhere = abcg.log_likelihood(abcg.gibbs(other, draws=50, seed=1, check=False), other)
    for run, words in [
        (elsewhere, "different data"),
        (scored("exact", True, "row"), "one leaves out groups and the other rows"),
        (fitted("exact", True), "'b' has no log likelihood"),
    ]:
        with pytest.raises(abcg.AbcgError, match=words):
            abcg.compare({"a": scored("exact", True), "b": run})
    with pytest.raises(abcg.AbcgError, match="not fitted to this model's data"):
        abcg.log_likelihood(fitted("exact", True), other)


@pytest.mark.slow
def test_so_are_likelihoods_of_different_summaries():
    def by(summary):
        model = location(summary=summary)
        return abcg.log_likelihood(abcg.gibbs(model, budget=300, draws=50, seed=1), model)

    with pytest.raises(abcg.AbcgError, match="different summaries"):
        abcg.compare({"mean": by(np.mean), "largest": by(np.max)})


def test_a_run_with_no_likelihood_takes_the_exact_one_or_says_why_not():
    run = abcg.log_likelihood(fit(location()), location())
    exact = stats.norm(run["posterior/mu"].values[..., None]).logpdf(run["observed_data/y"])
    np.testing.assert_allclose(run["log_likelihood/y"], exact)
    hidden = location(lambda rng, size, mu: rng.poisson(rng.lognormal(mu, 1, size)), data=[1, 4, 2])
    with pytest.raises(abcg.AbcgError, match=r"no exact one.*likelihood='learned'"):
        abcg.log_likelihood(fit(hidden, draws=20, check=False), hidden)


@pytest.mark.slow
def test_a_term_that_takes_few_values_needs_no_smoothing():
    run = scored("exact", True).copy(deep=True)
    terms = run["log_likelihood/y"]
    terms.values[:] = -1.0 - (np.arange(terms.sizes["draw"]) % 2)[:, None]
    frame = abcg.compare({"a": run, "b": run})
    assert frame["elpd"].tolist() == pytest.approx([-12 * np.log((np.e + np.e**2) / 2)] * 2)
