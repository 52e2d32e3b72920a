"""States and derived values by row, in a picture."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abcg
from tests.analysis.states import SEEN, run_at, walk, walk_given
from tests.states import chain, chain_table


def lines_of(ax):
    return {line.get_label(): line for line in ax.get_lines()}


def test_a_path_runs_through_the_fitted_rows_into_the_forecast():
    model = walk()
    model.derived(lambda level: np.exp(level), name="size_")
    later = pd.DataFrame({"day": [16.0, 14]})
    figure = abcg.plot(run_at(model, drift=[0.4]), model, later, given_data=True)
    response, state, derived = map(lines_of, figure.axes)
    days = [*SEEN.day, 14, 16]
    assert list(state["Median"].get_xdata()) == days
    mean, sd = walk_given(SEEN, days, 0.4)
    assert np.abs((state["Median"].get_ydata() - mean) / sd).max() < 0.3
    assert state["Last data"].get_xdata()[0] == 12
    # The data are drawn only with what is on their scale.
    assert ["Observed" in lines for lines in (response, state, derived)] == [True, True, False]


def test_a_state_that_is_on_or_off_is_a_probability_in_each_group():
    model = chain(chain_table(2, 6))
    run = run_at(model, switch=[0.2], rise=[4.0])
    figure = abcg.plot(run, model, responses=["spell"], draws=200)
    assert [ax.get_title() for ax in figure.axes] == ["g 0", "g 1"]
    for ax in figure.axes:
        assert lines_of(ax)["Probability of 1"].get_ydata() == pytest.approx([0.5] * 6, abs=0.16)


def test_a_mean_curve_is_one_line_through_repeated_rows():
    model = abcg.Model(pd.DataFrame({"x": [0.0, 1, 1, 2], "y": [0.1, 2.2, 1.8, 3.9]}))
    model.parameter(stats.norm(0, 5), name="slope")
    model.derived(lambda x: x**2, name="known")
    model.derived(lambda slope, x: slope * x, name="curve")
    model.observed(name="y")(lambda rng, size, curve: rng.normal(curve, 0.3, size))
    _, curve = map(lines_of, abcg.plot(run_at(model, slope=[1.9, 2, 2.1]), model).axes)
    assert curve["Median"].get_xydata().tolist() == [[0, 0], [1, 2], [2, 4]]
    assert len(curve["Observed"].get_xdata()) == 4
