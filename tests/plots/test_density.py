import numpy as np
import pytest
from scipy import stats

from abcg.plots import style
from abcg.plots.density import density, draw_density, view


@pytest.mark.parametrize("law", [stats.uniform(), stats.halfnorm(), stats.norm(), stats.cauchy()])
def test_the_estimate_is_the_true_density_up_to_the_bounds_and_none_beyond(law):
    low, high = law.support()
    grid, values = density(law.rvs(50_000, random_state=1), (low, high))
    assert low <= grid.min() and grid.max() <= high
    assert values == pytest.approx(law.pdf(grid), abs=0.06 * values.max())


def test_the_view_ignores_a_heavy_tail_and_non_finite_draws():
    low, high = view(np.r_[stats.cauchy.rvs(size=1000, random_state=3), np.nan, np.inf])
    assert -10 < low < -3 and 3 < high < 10


def test_counts_become_probabilities_and_a_collapsed_sample_a_spike():
    ax = style.figure().subplots()
    assert draw_density(ax, [1, 1, 1, 2]) == 0.75
    draw_density(ax, np.full(100, 0.3))
    assert list(ax.lines[0].get_xdata()) == [0.3, 0.3]
