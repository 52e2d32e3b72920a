"""What draws reveal of the support that they came from."""

import numpy as np
import pytest
from scipy import stats

from abcg.graph.support import Support


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_each_column_has_its_signs_and_a_missing_draw_is_left_out():
    support = Support(
        [[-1.0, 0.0, 0.2, 3.0, -2.0], [1.5, 1.0, 0.9, np.nan, 0.0], [0.5, 0.5, 0.4, 7.0, -1.0]]
    )
    assert support.non_negative.tolist() == [False, True, True, True, False]
    assert support.positive.tolist() == [False, False, True, True, False]
    assert support.unit.tolist() == [False, True, True, False, False]
    assert support.open_unit.tolist() == [False, False, True, False, False]
    assert support.one_sign.tolist() == [False, True, True, True, True]
    assert support.whole.tolist() == [False, False, False, True, True]


@pytest.mark.parametrize(
    "law", [stats.uniform(-4, 8), stats.expon(), stats.halfcauchy(), stats.norm(), stats.cauchy()]
)
def test_a_bound_is_told_from_a_tail(law):
    bounds = Support(law.rvs(500, random_state=2)).bounds()
    assert bounds == pytest.approx(law.support(), abs=0.1)


def test_bounds_hold_the_values_known_to_be_possible(rng):
    assert Support(rng.uniform(2, 3, 500)).bounds(including=[[2.0, 3.0, np.nan]]) == (2, 3)


def test_few_draws_show_no_bound(rng):
    assert Support(rng.random(20)).bounds() == (-np.inf, np.inf)


def test_only_shares_that_sum_to_one_are_a_simplex(rng):
    shares = rng.dirichlet([0.5, 1, 2], (50, 4))
    assert Support(shares).is_simplex
    assert not Support(shares[..., :2]).is_simplex
    assert not Support(np.full((50, 3), np.nan)).is_simplex


def test_spikes_holes_and_ties_are_seen(rng):
    normal = rng.normal(size=(4000, 2))
    plain = Support(normal)
    assert plain.is_box and not plain.has_atoms and not plain.has_hole
    assert Support(np.maximum(normal, 0)).has_atoms
    assert Support(normal + np.sign(normal)).has_hole
    assert not Support(np.sort(normal, axis=1)).is_box
