import numpy as np
import pytest

from abcg.graph import guard, reductions


@pytest.mark.parametrize("count", [1, 2, 7, 300])
@pytest.mark.parametrize("odd", [0, np.nan, np.inf, -np.inf])
def test_they_agree_with_numpy_for_any_layout_and_type(count, odd):
    x = np.random.default_rng(0).normal(size=(4, 3, count))
    x[2, 1, -1] = odd
    for array in (x, x.T, x[::2], x.astype(np.float32), x > 0, np.broadcast_to(x[2], x.shape)):
        assert guard.all_finite(array) == np.isfinite(array).all()
        np.testing.assert_allclose(reductions.mean(array), array.mean(axis=-1))
