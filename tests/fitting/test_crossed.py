"""Crossed groups, against the closed form of a linear normal model with known spreads."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abcg
from abcg.mcmc.moves import collapsed
from tests.zoo import errors_in_standard_errors

pytestmark = [
    pytest.mark.filterwarnings("ignore::abcg.AbcgWarning"),
    pytest.mark.usefixtures("no_network_trials"),
]
NOISE, SDS = 0.5, {"mean": 2.0, "a": 1.0, "b": 0.8, "c": 0.6}


def design(share=0.7, subjects=14, items=6):
    """Each subject meets some of the items, in an order of its own, and on one of three days."""
    rng = np.random.default_rng(0)
    table = pd.merge(
        *(pd.Series(range(n), name=c) for c, n in (("subject", subjects), ("item", items))),
        how="cross",
    )
    table = table.sample(frac=share, random_state=0, ignore_index=True)
    table = table.assign(day=rng.integers(3, size=len(table)), x=rng.normal(size=len(table)))
    signal = 1 + rng.normal(0, 1, subjects)[table.subject] + rng.normal(0, 0.8, items)[table.item]
    return table.assign(school=table.subject % 3, y=signal + rng.normal(0, NOISE, len(table)))


DATA = design()


def plain(rng, size, mean, a, b):
    return rng.normal(mean + a + b, NOISE, size)


def model(table=DATA, simulator=plain, per="subject", third=None, shape=(), **more):
    found = abcg.Model(table)
    found.parameter(stats.norm(0, SDS["mean"]), name="mean")
    found.parameter(lambda rng, size: rng.normal(0, SDS["a"], size), name="a", per="subject")
    found.parameter(stats.norm(0, SDS["b"]), name="b", per="item", shape=shape)
    if third:
        found.parameter(stats.norm(0, SDS["c"]), name="c", per=third)
    found.observed(name="y", per=per, **more)(simulator)
    return found


def columns(table, like=None, third=None, slopes=False):
    """The design matrix and the prior's sds, for the groups of the table ``like``."""
    like = table if like is None else like
    parts = {"mean": np.ones((len(table), 1))}
    for name, plate in {"a": "subject", "b": "item", "c": third}.items():
        if plate:
            parts[name] = 1.0 * (table[[plate]].to_numpy() == like[plate].unique())
    if slopes:
        both = np.stack([parts["b"], parts["b"] * table[["x"]].to_numpy()], -1)
        parts["b"] = both.reshape(len(table), -1)
    sds = np.concatenate([np.full(own.shape[1], SDS[name]) for name, own in parts.items()])
    return np.hstack(list(parts.values())), sds


def posterior(table, like=None, **kind):
    x, sds = columns(seen := table.dropna(), table if like is None else like, **kind)
    covariance = np.linalg.inv(x.T @ x / NOISE**2 + np.diag(sds**-2.0))
    return covariance @ x.T @ seen.y.to_numpy() / NOISE**2, covariance


def gaps(run, table=DATA, **kind):
    """Along the widest, the narrowest and two other axes of the posterior, and for the mean.

    The widest are those along which a constant passes between the factors.
    """
    centre, covariance = posterior(table, **kind)
    draws = [run["posterior"][n].to_numpy() for n in SDS if n in run["posterior"]]
    draws = np.concatenate([own.reshape(*own.shape[:2], -1) for own in draws], -1) - centre
    axes = np.linalg.eigh(covariance)[1][:, [0, 3, -3, -2, -1]]
    axes = np.column_stack([axes, np.eye(len(centre))[0]])
    return np.moveaxis(draws @ axes / np.sqrt(np.diag(axes.T @ covariance @ axes)), -1, 0)


def worst(run, table=DATA, **kind):
    return max(errors_in_standard_errors(own, 0, 1) for own in gaps(run, table, **kind))


def three(rng, size, mean, a, b, c):
    return rng.normal(mean + a + b + c, NOISE, size)


def sloped(rng, size, mean, a, b, x):
    return rng.normal(mean + a + b[..., 0] + b[..., 1] * x, NOISE, size)


def hidden(rng, size, mean, a, b):
    return rng.normal(rng.uniform(-1, 1, size) * 0.01 + mean + a + b, NOISE, size)


def density(y, mean, a, b):
    return stats.norm.logpdf(y, mean + a + b, NOISE)


KINDS = {
    "exact": {},
    "emulated": {"budget": 600},
    "learned": {"budget": 5000, "likelihood": "learned"},
}


@cache
def fitted(kind):
    return abcg.gibbs(model(), draws=300, seed=1, **KINDS[kind])


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_likelihood_gives_the_joint_posterior(kind):
    run = fitted(kind)
    assert json.loads(run.attrs["likelihood"]) == {"y": kind} and run.attrs["warnings"] == "[]"
    assert abcg.summarize(run)["ess"].min() > 200
    if kind == "learned":
        found = gaps(run).reshape(6, -1)
        assert abs(found.mean(axis=1)).max() < 0.3 and abs(found.std(axis=1) - 1).max() < 0.15
    else:
        assert worst(run) < 4


@pytest.mark.slow
def test_a_collapsed_move_that_forgets_the_priors_fails(monkeypatch):
    def data_alone(self, state):
        return self.target.log_density(state, ["y", "mean"], None)

    monkeypatch.setattr(collapsed.Walk, "_log_density", data_alone)
    assert worst(abcg.gibbs(model(), draws=300, seed=1, check=False)) > 4


GAPPY = DATA.assign(y=DATA.y.mask(DATA.index % 7 == 0))
FORMS = {
    "complete": (design(1.0), {}, {}),
    "with gaps": (GAPPY, {}, {}),
    "by item": (DATA, {"per": "item"}, {}),
    "no groups of its own": (DATA, {"per": None}, {}),
    "three factors": (DATA, {"simulator": three, "third": "day"}, {"third": "day"}),
    "beside nested ones": (DATA, {"simulator": three, "third": "school"}, {"third": "school"}),
    "vectors": (DATA, {"simulator": sloped, "shape": 2}, {"slopes": True}),
    "a density": (DATA, {"simulator": hidden, "log_density": density}, {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_other_designs(form):
    table, declared, kind = FORMS[form]
    run = abcg.gibbs(model(table, **declared), draws=150, seed=1)
    assert json.loads(run.attrs["likelihood"]) == {"y": "exact"}
    assert worst(run, table, **kind) < 4 and abcg.summarize(run)["ess"].min() > 50


@pytest.mark.slow
def test_one_draw_at_a_time_and_a_checkpoint(tmp_path):
    def fit():
        settings = {"budget": 600, "checkpoint": tmp_path, "likelihood": "learned"}
        return abcg.gibbs(model(vectorized=False), draws=100, seed=1, **settings)

    first = fit()
    assert abs(gaps(first).mean(axis=(1, 2))).max() < 0.6
    assert fit()["posterior"].equals(first["posterior"])


@pytest.mark.slow
@pytest.mark.parametrize("given", [False, True])
def test_new_levels_of_either_factor_are_predicted(given):
    new = pd.DataFrame({"subject": [0, 0, 99, 99, 99, 1], "item": [0, 77, 0, 1, 2, 77]})
    new = new.assign(x=0.0, y=[None, None, None, 3.5, 3.0, 0.5])
    both = pd.concat([DATA, new])[list(new)].astype({"y": float})
    found = abcg.predict(fitted("exact"), model(), new, seed=1, given_data=given)
    assert found["new_group"].values.tolist() == [False] + [True] * 5
    centre, covariance = posterior(both if given else DATA, both)
    x = columns(new[:3], both)[0]
    sd = np.sqrt(np.diag(x @ covariance @ x.T) + NOISE**2)
    assert found["y"].mean("draw").values[:3] == pytest.approx(x @ centre, abs=0.15)
    assert found["y"].std("draw").values[:3] == pytest.approx(sd, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("per", ["group", "row"])
@pytest.mark.parametrize("kind", ["exact", "learned"])
def test_the_elpd_has_its_closed_form(kind, per):
    x, sds = columns(DATA)
    whole, y = (x * sds**2) @ x.T + NOISE**2 * np.eye(len(x)), DATA.y.to_numpy()
    units = DATA.subject.to_numpy() if per == "group" else np.arange(len(y))

    def evidence(kept):
        return stats.multivariate_normal(cov=whole[np.ix_(kept, kept)]).logpdf(y[kept])

    exact = sum(evidence(units >= 0) - evidence(units != unit) for unit in np.unique(units))
    run = abcg.log_likelihood(fitted(kind), model(), per=per)
    assert abcg.compare({"a": run, "b": run})["elpd"].iloc[0] == pytest.approx(exact, abs=2)


@pytest.mark.slow
def test_a_likelihood_is_used_again_and_a_parameter_is_held():
    again = abcg.gibbs(model(), draws=150, seed=2, likelihood=fitted("learned"), check=False)
    assert again.attrs["simulations"] <= 500 and abs(gaps(again).mean(axis=(1, 2))).max() < 0.35
    held = abcg.gibbs(model(), draws=150, seed=1, fixed={"mean": 0}, check=False)["posterior"]
    centre, covariance = posterior(DATA)
    given = centre - covariance[0] / covariance[0, 0] * centre[0]
    assert held["b"].mean(["chain", "draw"]).values == pytest.approx(given[-6:], abs=0.08)


@pytest.mark.slow
def test_it_is_stored_and_drawn(tmp_path):
    abcg.save(fitted("exact"), tmp_path / "run.nc")
    run = abcg.load(tmp_path / "run.nc")
    assert abcg.plot(run).axes and abcg.plot(abcg.sample_prior(model(), draws=50, seed=1)).axes
    for figure in (abcg.plot(run, by="item_of_y"), abcg.plot(run, model(), by="item", x="x")):
        assert len([ax for ax in figure.axes if ax.get_title()]) == 6


def test_rejection_serves_them_and_table_steps_say_that_they_do_not():
    run = abcg.rejection(model(summary=np.mean), draws=50, table_size=2000, seed=1, check=False)
    assert run["posterior/b"].sizes["item"] == 6
    with pytest.raises(abcg.AbcgError, match="cross"):
        abcg.gibbs(model(), step="regression")


@pytest.mark.parametrize("likelihood", ["exact", "learned"])
def test_a_row_that_feels_another_rows_item_is_refused(likelihood):
    def carried_over(rng, size, mean, a, b):
        return rng.normal(mean + a + np.cumsum(b, axis=-1), NOISE, size)

    with pytest.raises(abcg.AbcgError, match="cannot have crossed groups"):
        abcg.gibbs(model(simulator=carried_over), likelihood=likelihood, seed=1)
