"""Ordered categories that are written as several comparisons of one hidden draw."""

import numpy as np
import pytest
from scipy import special, stats

from abcg.errors import Untraceable
from tests.likelihood.exact.test_exact import confirmed, expected_rows
from tests.likelihood.simulators import table_of


def cuts_of(s):
    """Three thresholds, of which the last lies below the second if s is small."""
    return np.stack(np.broadcast_arrays(0.0, s, 2 - s), axis=-1)


def count_of_thresholds(cdf):
    def log_density(y, m, s, t):
        edges = np.r_[-np.inf, np.sort(cuts_of(s)), np.inf]
        return np.log(cdf(edges[y.astype(int) + 1] - m * t) - cdf(edges[y.astype(int)] - m * t))

    return log_density


probit = count_of_thresholds(stats.norm.cdf)
logit = count_of_thresholds(special.expit)


def added(rng, size, m, s, t):
    hidden = rng.normal(m * t, 1, size)
    return (hidden > 0).astype(int) + (hidden > s) + (2 - s <= hidden)


def along_an_axis(rng, size, m, s, t):
    return (rng.logistic(m * t, 1, size)[..., None] > cuts_of(s)).sum(-1)


def counted_from_the_top(rng, size, m, s, t):
    hidden = m * t + rng.standard_normal(size)
    return 3 - np.sum((cuts_of(s) > hidden[..., None]).astype(float), axis=-1)


def in_place(rng, size, m, s, t):
    hidden = rng.normal(m * t, 1, size)
    grade = np.zeros(size, int)
    for cut in (0, s, 2 - s):
        grade += hidden > cut
    return grade


def by_pythons_sum(rng, size, m, s, t):
    noise = stats.logistic.rvs(size=size, random_state=rng)
    return sum((m * t - cut + noise) / s > 0 for cut in (-np.inf, 0, s, 2 - s, np.inf)) - 1


def by_cumulative_chances(rng, size, m, s, t):
    chances = special.expit(np.sort(cuts_of(s)) - (m * t)[..., None])
    chances = np.concatenate([chances, np.ones_like(chances[..., :1])], axis=-1)
    return (rng.random(size)[..., None] < chances).argmax(axis=-1)


def row_by_row(rng, size, m, s, t):
    hidden = rng.normal(m * t, 1, size)
    cuts = cuts_of(s[..., 0])
    rows = [(hidden[..., row, None] > cuts).sum(axis=-1) for row in range(size[-1])]
    return np.stack(rows, axis=-1)


def one_group_at_a_time(rng, size, m, s, t):
    return np.count_nonzero(rng.normal(m * t, 1, size)[:, None] > cuts_of(s), axis=1)


def nested(rng, size, m, s, t):
    hidden = rng.normal(m * t, 1, size)
    low, middle, high = np.moveaxis(np.sort(cuts_of(s)), -1, 0)
    return np.where(hidden < low, 0, np.where(hidden > high, 3, np.where(hidden > middle, 2, 1)))


def outside_a_band(rng, size, m, s, t):
    hidden = rng.normal(m * t, 1, size)
    return (hidden < 0) | (hidden > s)


def of_the_band(y, m, s, t):
    inside = stats.norm.cdf(s - m * t) - stats.norm.cdf(-m * t)
    return np.log(np.where(y, 1 - inside, inside))


def with_a_grade_that_is_never_seen(rng, size, m, s, t):
    hidden = rng.normal(m * t, 1, size)
    return 1 * (hidden > 0) + (hidden > 30 * s)


def with_log_density(function, log_density, **options):
    return pytest.param(function, log_density, options, id=function.__name__)


@pytest.mark.parametrize(
    ("function", "log_density", "options"),
    [
        with_log_density(added, probit),
        with_log_density(along_an_axis, logit),
        with_log_density(counted_from_the_top, probit),
        with_log_density(in_place, probit),
        with_log_density(by_pythons_sum, logit),
        with_log_density(by_cumulative_chances, logit),
        with_log_density(row_by_row, probit),
        with_log_density(one_group_at_a_time, probit, vectorized=False),
        with_log_density(nested, probit),
        with_log_density(outside_a_band, of_the_band),
    ],
)
def test_the_categories_have_the_probabilities_of_their_intervals(function, log_density, options):
    simulator = table_of(function, **options)
    values = simulator.prior(np.random.default_rng(3), 12)
    assert (values["s"] < 1).any() and (values["s"] > 1).any()
    rows = confirmed(simulator).bind(simulator).by_row(values)
    np.testing.assert_allclose(rows, expected_rows(simulator, log_density, values), atol=1e-8)


def test_a_threshold_counts_though_no_simulation_passes_it():
    simulator = table_of(with_a_grade_that_is_never_seen)
    values = simulator.prior(np.random.default_rng(3), 2)
    values["s"] = values["s"] / 30

    def log_density(y, m, s, t):
        below_zero = stats.norm.cdf(-m * t)
        return np.log(np.where(y, stats.norm.cdf(30 * s - m * t) - below_zero, below_zero))

    rows = confirmed(simulator).bind(simulator).by_row(values)
    np.testing.assert_allclose(rows, expected_rows(simulator, log_density, values), atol=1e-8)


def a_draw_for_each_threshold(rng, size, m, s):
    return (rng.normal(m, 1, size) > 0).astype(int) + (rng.normal(m, 1, size) > s)


def a_noise_for_each_threshold(rng, size, m, s):
    return (rng.normal(m[..., None], 1, (*size, 3)) > cuts_of(s)).sum(-1)


def a_random_threshold(rng, size, m, s):
    cut = rng.normal(s, 0.3, size)
    hidden = rng.normal(m, 1, size)
    return (hidden > 0).astype(int) + (hidden > cut)


def one_draw_for_a_group(rng, size, m, s, t):
    hidden = rng.normal(m, 1)
    return (hidden > t).astype(int) + (hidden > t + s)


def a_neighbours_draw(rng, size, m, s):
    hidden = rng.normal(m, 1, size)
    return (hidden > 0).astype(int) + (hidden[..., ::-1] > s)


def the_draw_is_used_again(rng, size, m, s):
    hidden = rng.normal(m, 1, size)
    return (hidden > 0).astype(int) + (hidden > s) + (np.sin(hidden) > 0.9)


def grades_that_move(rng, size, m, s):
    hidden = rng.normal(m, 1, size)
    return (hidden > 0) + s * (hidden > 1)


def a_flag_for_each_threshold(rng, size, m, s):
    return rng.normal(m, 1, size)[..., None] > cuts_of(s)


@pytest.mark.parametrize(
    "function",
    [
        a_draw_for_each_threshold,
        a_noise_for_each_threshold,
        a_random_threshold,
        one_draw_for_a_group,
        a_neighbours_draw,
        the_draw_is_used_again,
        grades_that_move,
        a_flag_for_each_threshold,
    ],
)
def test_what_only_looks_like_a_sum_of_thresholds_is_not_exact(function):
    columns = ["y", "z", "w"] if function is a_flag_for_each_threshold else "y"
    with pytest.raises(Untraceable):
        confirmed(table_of(function, columns=columns))
