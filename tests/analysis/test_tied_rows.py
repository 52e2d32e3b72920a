"""Rows of a series are scored given all the others, or in every run given the earlier ones."""

import numpy as np
import pytest
from scipy import stats

import abcg
from abcg.analysis import tied_rows
from tests.analysis.states import NOISE, SEEN, run_at, walk, walk_given

DATA = SEEN.dropna().reset_index(drop=True)
DRIFT = 0.4


def scored(model):
    """All its draws are as good as one, so a row's score is its log density at that."""
    drift = np.random.default_rng(0).normal(DRIFT, 1e-6, 100)
    return abcg.log_likelihood(run_at(model, drift=drift), model)


def exact_score(given):
    total = 0
    for row, (day, y) in DATA.iterrows():
        mean, sd = walk_given(given(row), [day], DRIFT)
        total += stats.norm.logpdf(y, mean[0], np.hypot(sd[0], NOISE))
    return total


def plain(simulator, **options):
    model = abcg.Model(DATA)
    model.parameter(stats.norm(), name="drift")
    model.observed(name="y", **options)(simulator)
    return model


def independent(rng, size, drift, day):
    return rng.laplace(drift * day, 1, size)


def row_after_row(rng, size, drift):
    path = [np.zeros((*size[:-1], 1))]
    for _ in range(size[-1]):
        path.append(rng.laplace(path[-1] + drift, 1, path[-1].shape))
    return np.concatenate(path[1:], axis=-1)


@pytest.fixture(scope="module")
def kalman():
    return scored(walk(DATA))


def test_beside_independent_rows_a_normal_series_is_given_all_its_other_rows(kalman):
    frame = abcg.compare({"walk": kalman, "line": scored(plain(independent))})
    assert frame.attrs["left_out"] == tied_rows.ROW
    assert frame["elpd"]["walk"] == pytest.approx(exact_score(DATA.drop), abs=0.01)


def test_beside_a_series_that_knows_only_its_past_it_is_given_the_earlier_rows(kalman):
    one_at_a_time = plain(row_after_row, vectorized=False)  # too costly to draw each row again
    frame = abcg.compare({"walk": kalman, "steps": scored(one_at_a_time)})
    assert frame.attrs["left_out"] == tied_rows.NEXT_ROW
    assert frame["elpd"]["walk"] == pytest.approx(exact_score(DATA.head), abs=0.01)


def test_a_traced_series_is_given_all_its_other_rows_too(kalman):
    frame = abcg.compare({"walk": kalman, "steps": scored(plain(row_after_row))})
    assert frame.attrs["left_out"] == tied_rows.ROW


def test_a_filter_of_nearly_the_same_model_gets_nearly_the_same_score(kalman):
    heavier = walk(DATA, measure=lambda rng, size, level: level + NOISE * rng.standard_t(1e4, size))
    frame = abcg.compare({"kalman": kalman, "particles": scored(heavier)})
    error = frame["likelihood_error"]["particles"]
    assert 0 < error < 0.1
    assert frame["difference"].max() < 4 * error + 0.01


def test_rows_that_decide_the_posterior_are_scored_from_the_prior_given_the_others():
    few = DATA[:2].assign(day=[30.0, 31])
    model = walk(few)
    prior = np.random.default_rng(0).normal(0, 1, 200)  # whose weights fail
    record = abcg.log_likelihood(run_at(model, drift=prior), model)["left_out"]["elpd"].values
    mean, sd = np.transpose([walk_given(few.drop(row), [few.day[row]]) for row in range(2)])[0]
    right = stats.norm.logpdf(few.y, mean, np.hypot(sd, NOISE))
    is_mended = np.isfinite(record)
    assert is_mended.any()
    assert record[is_mended] == pytest.approx(right[is_mended], abs=0.15)
