"""The maps that stand for a NumPy function do what it does, and know their own slopes."""

import numpy as np
import pytest

from abcg.tracing.arrays.operations import UFUNCS
from abcg.tracing.distributions.continuous import Uniform
from abcg.tracing.pushforward import Pushforward

X = np.linspace(0.05, 0.95, 8)
OF_FLAGS_OR_VECTORS = (np.invert, np.logical_not, np.matmul)
OF_ANGLES = (np.remainder,)
CALLS = [
    (f, place) for f in UFUNCS if f not in OF_FLAGS_OR_VECTORS + OF_ANGLES for place in range(f.nin)
]


@pytest.mark.parametrize(
    ("ufunc", "place"), CALLS, ids=lambda item: getattr(item, "__name__", None)
)
def test_the_maps_of_a_ufunc_give_its_values_and_their_density(ufunc, place):
    others = [0.37] * (ufunc.nin - 1)

    def apply(x):
        return 1.0 * ufunc(*others[:place], x, *others[place:])

    if (maps := UFUNCS[ufunc](place, None, *others)) is None:
        assert (ufunc, place) == (np.floor_divide, 1)
        return
    mapped, y = Pushforward(Uniform(), maps), apply(X)
    np.testing.assert_allclose(mapped.forward(X), y)
    slope = (apply(X + 1e-6) - apply(X - 1e-6)) / 2e-6
    mass = (apply(np.linspace(0, 1, 20_001)[1:-1])[:, None] == y).mean(axis=0)
    with np.errstate(all="ignore"):
        expected = np.where(slope == 0, mass, 1 / np.abs(slope))
        np.testing.assert_allclose(np.exp(mapped.log_density(y)), expected, rtol=1e-3)
