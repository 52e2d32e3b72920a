"""The rows of a reference table that repeat others, and those that are equal by chance."""

import numpy as np
import pandas as pd
import pytest

import abcg
from abcg.abc.reference.repeats import copied_rows
from abcg.errors import AbcgError, AbcgWarning

pytestmark = pytest.mark.filterwarnings("error")


def job(seed, rows=300, shift=0.0):
    rng = np.random.default_rng(seed)
    theta = rng.normal(size=rows)
    return pd.DataFrame({"theta": theta, "x": rng.normal(theta + shift, 1)})


def test_a_fit_counts_the_rows_of_jobs_with_one_seed_once():
    table = pd.concat([job(1)] * 20 + [job(2)]).sample(frac=1, random_state=0)
    with pytest.warns(AbcgWarning, match="5,700 of the table's 6,300 rows repeat others"):
        run = abcg.fit_table(table, {"x": 1.0}, adjust="none", seed=1)
    assert run["prior"].sizes["draw"] == 600
    drawn = table.iloc[np.unique(run["sample_stats"]["table_row"])]
    assert not drawn.duplicated().any()
    with pytest.raises(AbcgError, match=r"without the rows that repeat others, .* has 50 usable"):
        abcg.fit_table(pd.concat([job(1, rows=50)] * 20), {"x": 1.0})


def test_rows_that_share_only_their_parameters_stay_with_a_warning():
    table = pd.concat([job(1)] * 2)
    table["x"] = np.random.default_rng(2).normal(table["theta"], 1)
    with pytest.warns(AbcgWarning, match="300 of the table's rows repeat the parameters"):
        run = abcg.fit_table(table, {"x": 1.0}, adjust="none", seed=1)
    assert run["prior"].sizes["draw"] == 600


def test_a_choice_counts_them_once_and_their_failures_too():
    failing = job(1).assign(model="a")
    failing.loc[:9, "x"] = np.nan
    table = pd.concat([failing] * 3 + [job(1, shift=2).assign(model="b")])
    with pytest.warns(AbcgWarning, match="600 of the table's 1,200 rows repeat others"):
        choice = abcg.choose_model(table, {"x": 1.0}, seed=1)
    assert choice[["rows", "failed"]].to_numpy().tolist() == [[290, 10], [300, 0]]
    assert choice["probability"]["a"] == pytest.approx(0.5, abs=0.1)


def spike_and_slab(rng, rows):
    return rng.exponential(1, rows) * (rng.random(rows) < 0.5)


PRIORS = {
    "rounded": lambda rng, rows: rng.normal(3, 1, rows).round(4),
    "coarse": lambda rng, rows: rng.normal(3, 1, rows).round(2),
    "six digits": lambda rng, rows: np.array([float(f"{v:g}") for v in rng.lognormal(0, 2, rows)]),
    "whole": lambda rng, rows: rng.zipf(1.5, rows).astype(float),
    "logarithm of whole": lambda rng, rows: np.log10(rng.integers(1, 50_000, rows)),
    "grid": lambda rng, rows: rng.choice(np.logspace(-3, 2, 60), rows),
    "spike": spike_and_slab,
    "ratio": lambda rng, rows: rng.poisson(20, rows) / (1 + rng.poisson(20, rows)),
}


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("rows", [200, 3000, 30_000])
def test_rows_that_are_equal_by_chance_are_no_copies(prior, rows):
    rng = np.random.default_rng(1)
    theta = PRIORS[prior](rng, rows)
    assert not copied_rows(rng, [theta], [rng.poisson(np.abs(theta).clip(max=5)) * 1.0]).any()
    if prior != "ratio":  # only its summaries show that so uneven a prior is discrete
        assert not copied_rows(rng, [theta]).any()


def test_a_spike_keeps_its_share_among_the_rows_that_are_left():
    rng = np.random.default_rng(1)
    theta = np.tile(spike_and_slab(rng, 1000), 4)
    left = theta[~copied_rows(rng, [theta])]
    assert (len(left), (left == 0).mean()) == (1000, (theta == 0).mean())
