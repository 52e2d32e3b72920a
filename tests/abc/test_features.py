"""The generic features of data are the statistics that their names promise."""

import numpy as np
import pytest
from scipy import stats

import abcg
from abcg.abc.blocks.features import DATA_FEATURES, FEATURE_NAMES, QUANTILES, data_features
from abcg.graph.simulator import Simulator


def by_numpy(series):
    centred = series - series.mean()
    ordered = np.sort(series)
    products = np.correlate(centred, centred, "full")[len(series) - 1 :]
    return [
        series.mean(),
        series.std(),
        *(ordered[round(share * (len(series) - 1))] for share in QUANTILES),
        *products[1:3] / products[0],
        *(part.mean() for part in np.split(series, 4)),
    ]


@pytest.mark.parametrize("dtype", [float, int])
@pytest.mark.parametrize("length", [4, 8, 200])
def test_features_are_those_of_numpy(length, dtype):
    values = np.random.default_rng(0).normal(1e6, 50, (length, 2, 3)).astype(dtype).T
    expected = np.apply_along_axis(by_numpy, -1, values)
    np.testing.assert_allclose(DATA_FEATURES.statistic(values), expected, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("length", [1, 2, 3])
def test_a_short_constant_series_has_no_spread_and_no_autocorrelation(length):
    found = dict(zip(FEATURE_NAMES, DATA_FEATURES.statistic(np.full(length, 2.0)), strict=True))
    assert [found.pop(name) for name in ("sd", "acf1", "acf2")] == [0, 0, 0]
    assert set(found.values()) == {2}


@pytest.mark.parametrize("shape", [(2, 12), (2, 3, 12)])
def test_several_series_give_their_features_one_kind_after_another(shape):
    data = np.random.default_rng(0).normal(size=shape)
    model = abcg.Model()
    model.parameter(stats.norm(), name="level")
    model.observed(data, name="x")(lambda rng, size, level: rng.normal(level, 1, size))
    means, sds, *_ = data_features(Simulator(model).nodes["x"]).statistic(data[None])
    np.testing.assert_allclose(means[0], data.mean(axis=-1))
    np.testing.assert_allclose(sds[0], data.std(axis=-1))
