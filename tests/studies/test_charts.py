"""Figures of a table's rows, drawn from invented measures."""

import itertools

import pytest
from scipy import stats

from abcg.studies import charts

SWEPT = ("simulate.truth.level", "gibbs.budget", "gibbs.draws")


@pytest.fixture
def chart():
    grid = itertools.product(["-1", "1"], ["1000", "2000"], ["50", "100"], ["gibbs", "smc"])
    measures = {"rmse": 1.0, "rmse_se": 0.1, "bias": 0.0, "bias_se": 0.1, "simulations": 900}
    rows = [
        dict(zip((*SWEPT, "method"), values, strict=True), parameter="level", ran="x", **measures)
        for values in grid
    ]
    return charts.Chart(rows, SWEPT, [])


@pytest.mark.parametrize("replicates", [1, 3, 10, 30, 100, 1000])
def test_the_band_holds_a_calibrated_coverage_19_times_in_20(replicates):
    low, high = (round(end * replicates) for end in charts.coverage_band(replicates))
    assert (low, high) == stats.binom.interval(0.95, replicates, 0.95)


def test_each_measure_has_panels_for_the_same_values_with_their_method_named(chart):
    axes = charts.over_the_sweep(chart, ["rmse", "bias"]).axes
    labels = [ax.texts[0].get_text() for ax in axes]
    assert labels[:3] == labels[3:] and labels[0] == "gibbs.budget = 1000\ngibbs.draws = 50"
    assert axes[-1].get_xlabel() == "simulate.truth.level"


def test_the_lines_of_one_method_are_told_apart(chart):
    ax = charts.against_cost(chart, "rmse", "simulations").axes[0]
    dashes = {line.get_label(): line.get_linestyle() for line in ax.lines}
    assert dashes["gibbs.draws = 50"] != dashes["gibbs.draws = 100"]
