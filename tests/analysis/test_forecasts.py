"""Predictions given the data so far, against their closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abcg
from tests.inference import hierarchy

pytestmark = pytest.mark.filterwarnings("ignore::abcg.AbcgWarning")
RHO, SD, GROUPS, SEEN, AHEAD = 0.8, 0.5, 30, 8, 3


def y(rng, size, level):
    value, path = level, []
    for _ in range(size[-1]):
        value = rng.normal(level + RHO * (value - level), SD, (*size[:-1], 1))
        path.append(value)
    return np.concatenate(path, axis=-1)


def series(table):
    model = abcg.Model(table)
    model.parameter(stats.norm(0, 2), name="level")
    model.observed(per="g")(y)
    return model


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["exact", "learned"])
def test_a_series_goes_on_from_its_own_last_value(likelihood):
    truth = y(np.random.default_rng(0), (GROUPS, SEEN + AHEAD), 1.0)
    group, time = (index.ravel() for index in np.indices(truth.shape))
    whole = pd.DataFrame({"g": group, "t": time, "y": np.where(time < SEEN, truth.ravel(), np.nan)})
    model, budget = series(whole.dropna()), {"budget": 3000} if likelihood == "learned" else {}
    run = abcg.gibbs(model, likelihood=likelihood, draws=200, seed=1, check=False, **budget)
    found = abcg.predict(run, model, whole, given_data=True, seed=1)["y"].values
    found, level = found.reshape(-1, *truth.shape), run["posterior/level"].values
    assert (found[..., :SEEN] == truth[:, :SEEN]).all()

    decay = RHO ** np.arange(1, AHEAD + 1)
    mean = level.mean() + decay * (truth[:, [SEEN - 1]] - level.mean())
    noise = np.tril(RHO ** np.subtract.outer(*[np.arange(AHEAD)] * 2).astype(float)) * SD
    root = np.linalg.cholesky(noise @ noise.T + level.var() * np.outer(1 - decay, 1 - decay))
    white = (found[..., SEEN:] - mean) @ np.linalg.inv(root).T
    assert np.abs(white.mean(axis=0)).max() < 0.2  # four Monte Carlo errors are 0.13
    assert np.abs(np.cov(white.reshape(-1, AHEAD).T) - np.eye(AHEAD)).max() < 0.06

    low, high = np.quantile(found[..., SEEN:], [0.05, 0.95], axis=0)
    exact = stats.norm(mean, np.linalg.norm(root, axis=1))
    assert np.mean(exact.cdf(high) - exact.cdf(low)) == pytest.approx(0.9, abs=0.015)
    assert np.mean((low < truth[:, SEEN:]) & (truth[:, SEEN:] < high)) == pytest.approx(
        0.9, abs=0.1
    )
    # Left to follow its own path, it fails.
    plain = abcg.predict(run, model, whole, seed=1)["y"].values.reshape(found.shape)
    assert np.abs(plain[..., SEEN:].mean(axis=0) - mean).max() > SD
    assert len(abcg.plot(run, model, whole, x="t", given_data=True, draws=50).axes) == 12


@pytest.mark.slow
@pytest.mark.usefixtures("no_network_trials")
@pytest.mark.parametrize(
    "settings", [{}, {"budget": 1000}, {"budget": 4000, "likelihood": "learned"}], ids=str
)
def test_a_new_group_gets_its_parameters_from_its_own_rows(settings):
    data = hierarchy.table()
    model = hierarchy.model(data)
    run = abcg.gibbs(model, draws=300, seed=1, **settings)
    rows = {"g": [20, 20, 20, 21, 3], "x": [-1, 0, 1, 0, 1], "y": [2.4, 3.1, None, None, None]}
    found = abcg.predict(run, model, pd.DataFrame(rows), given_data=True, seed=1)
    assert found["new_group"].values.tolist() == [True] * 4 + [False]

    both = pd.concat([data, pd.DataFrame(rows)])
    seen, whole = both["y"].notna().to_numpy(), hierarchy.covariance(both)
    slopes = np.linalg.solve(whole[np.ix_(seen, seen)], whole[np.ix_(seen, ~seen)])
    mean = both["y"].to_numpy()[seen] @ slopes
    sd = np.sqrt(np.diag(whole[np.ix_(~seen, ~seen)] - whole[np.ix_(~seen, seen)] @ slopes))
    z = (found["y"].values[:, 2:] - mean) / sd
    # The shared parameters do not learn from the new rows, which moves the others by 0.1 sds.
    assert np.abs(z.mean(axis=0)).max() < 0.25 and np.abs(z.std(axis=0) - 1).max() < 0.1
