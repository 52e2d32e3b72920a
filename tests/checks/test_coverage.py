"""The check of the data against their own predictive bands, on replicates made by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import abcg
from abcg.checks import coverage
from abcg.graph.node import Node
from tests.cases import said

MEANS = np.exp(3.3 + np.linspace(-1, 1, 60))
SOUND = {
    "normal": lambda rng, n: rng.normal(size=(n, 60)),
    "heavy tails": lambda rng, n: rng.standard_cauchy((n, 60)),
    "one row": lambda rng, n: rng.normal(size=(n, 1)),
    "three rows": lambda rng, n: rng.normal(size=(n, 3)),
    "rare events": lambda rng, n: rng.binomial(1, 0.03, (n, 40)),
    "small counts": lambda rng, n: rng.poisson(0.7, (n, 12)),
    "autoregression": lambda rng, n: signal.lfilter([1], [1, -0.9], rng.normal(size=(n, 60))),
    "random walk": lambda rng, n: rng.normal(size=(n, 60)).cumsum(axis=1),
    "shared shock": lambda rng, n: rng.normal(rng.normal(0, 3, (n, 1)), 1, (n, 60)),
}


def problems(data, replicates, **settings):
    node = Node("y", "observed", "y", value=np.array([data], float), **settings)
    return coverage.problems(node, replicates[:, None])


@pytest.mark.parametrize("replicates", [50, 500])
@pytest.mark.parametrize("kind", SOUND)
def test_data_from_the_model_itself_pass(kind, replicates):
    rng = np.random.default_rng(0)
    sets = (SOUND[kind](rng, replicates + 1) for _ in range(300))
    assert sum(bool(problems(drawn[0], drawn[1:])) for drawn in sets) <= 2


@pytest.mark.parametrize("replicates", [60, 500])
def test_counts_with_four_times_the_variance_are_found(replicates):
    rng = np.random.default_rng(0)
    found = [
        problems(rng.negative_binomial(MEANS / 3, 1 / 4), rng.poisson(MEANS, (replicates, 60)))
        for _ in range(100)
    ]
    assert sum(map(bool, found)) >= 80


def test_a_slight_excess_in_many_rows_passes():
    rng = np.random.default_rng(0)
    assert not problems(rng.normal(0, 1.1, 10_000), rng.normal(size=(60, 10_000)))


def test_one_response_is_named_among_gaps_and_failures():
    rng = np.random.default_rng(0)
    data = rng.normal(0, [[1], [3]], (2, 100))
    data[:, ::3] = np.nan
    replicates = rng.normal(size=(200, 2, 100))
    replicates[rng.random(replicates.shape) < 0.1] = np.nan
    (text,) = problems(data, replicates, responses=("sound", "wide"), has_response_axis=True)
    assert "the data 'wide'" in text


@pytest.mark.filterwarnings("ignore::abcg.AbcgWarning")
def test_a_fit_warns_though_a_covariate_decides_the_mean_sd_and_extremes():
    counts = np.random.default_rng(1).negative_binomial(MEANS / 3, 1 / 4)
    model = abcg.Model(pd.DataFrame({"x": np.linspace(-1, 1, 60), "y": counts}))
    model.parameter(stats.norm(3, 1), name="a")
    model.observed(name="y")(lambda rng, size, a, x: rng.poisson(np.exp(a + x), size))
    assert "outside their 90% predictive bands" in said(abcg.gibbs(model, draws=200, seed=1))
