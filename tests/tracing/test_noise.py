"""A function whose normal draws are made from given noise."""

import numpy as np
import pytest
from scipy import stats

from abcg.errors import Untraceable
from abcg.tracing.noise import NormalNoise, zero_and_unit_vectors

WALK = np.minimum.outer(np.arange(1, 4), np.arange(1, 4))


def walk_in_a_loop(rng, cases):
    level = np.zeros(cases)
    return np.stack([level := rng.normal(level + 1, 1) for _ in range(3)], axis=-1)


@pytest.mark.parametrize(
    "walk",
    [
        walk_in_a_loop,
        lambda rng, cases: rng.normal(1, 1, (*cases, 3)).cumsum(axis=-1),
        lambda rng, cases: (1 + rng.standard_normal((3, *cases))).cumsum(axis=0).T,
        lambda rng, cases: stats.norm(1).rvs((*cases, 3), random_state=rng).cumsum(axis=-1),
        lambda rng, cases: rng.multivariate_normal([1, 2, 3], WALK, cases),
    ],
)
def test_zero_and_unit_vectors_show_the_mean_and_the_covariance(walk):
    first = NormalNoise((7,))
    first.run(lambda rng: walk(rng, (7,)))
    given = NormalNoise((4,), zero_and_unit_vectors(first.width), first.draw_shapes)
    results = given.run(lambda rng: walk(rng, (4,)))
    columns = results[1:] - results[0]
    np.testing.assert_allclose(results[0], [1, 2, 3])
    np.testing.assert_allclose(columns.T @ columns, WALK)


def waits_for_a_large_draw(rng):
    while rng.normal() < 1:
        pass


@pytest.mark.parametrize(
    ("function", "cause"),
    [(lambda rng: rng.standard_t(5), "not normal"), (waits_for_a_large_draw, "far more often")],
)
def test_other_functions_are_refused(function, cause):
    with pytest.raises(Untraceable, match=cause):
        NormalNoise(()).run(function)
