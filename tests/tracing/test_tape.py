"""A recorded function gives what NumPy gives, or is refused."""

from functools import partial

import numpy as np
import pytest
from scipy import special

from abcg.errors import Untraceable
from abcg.tracing.tape.program import evaluate
from abcg.tracing.tape.recording import Tape

LINES, PLACES = 5, 4
RNG = np.random.default_rng(0)
X = RNG.uniform(0.1, 0.9, (1, LINES, PLACES, 3))
OF_A_LINE = RNG.normal(size=(1, LINES, 1, 3))
OF_A_PLACE = RNG.normal(size=(1, 1, PLACES, 1))
MATRICES = RNG.normal(size=(1, LINES, PLACES, 3, 3))


def of_two(function, x):
    return function(x, x[..., ::-1] - 0.5)


def in_place(x):
    new = np.zeros_like(x)
    new[..., 0] = x[..., 1]
    new[..., 1:] += 2 * x[..., :2]
    new *= OF_A_LINE
    return new


def unpacked(x):
    a, b, c = np.moveaxis(x, -1, 0)
    return np.stack([a * b, np.ones(a.shape), np.broadcast_to(c, a.shape)], axis=-1)


UNARY = "sqrt exp expm1 log log1p log2 log10 tanh sin cos arctan square reciprocal negative abs"
BINARY = "add subtract multiply divide power maximum minimum hypot logaddexp"
RECORDED = {
    **{name: getattr(np, name) for name in UNARY.split()},
    **{name: partial(of_two, getattr(np, name)) for name in BINARY.split()},
    "constants": lambda x: (x + OF_A_LINE) * OF_A_PLACE - MATRICES[..., 0] / [1, 2, 3],
    "logistic": lambda x: special.expit(2 * special.logit(x)),
    "choices": lambda x: np.where((x > 0.3) & ~(x >= 0.7) | (x <= 0.2), x, np.nan) + (x < 0.5),
    "limits": lambda x: np.clip(x, 0.3, None) + x.clip(max=0.6) + np.clip(0.5, x - 0.1, x),
    "sums": lambda x: x / x.sum(axis=-1, keepdims=True) + np.sum(x, axis=-1)[..., None],
    "a matrix": lambda x: x @ MATRICES[0, 0, 0] + (x @ np.arange(3.0))[..., None],
    "matrices": lambda x: (MATRICES @ x[..., None])[..., 0] + np.matvec(MATRICES, x),
    "joined": lambda x: np.concatenate([np.roll(x, 1, axis=-1), np.unstack(x[None])[0]], -1),
    "in place": in_place,
    "unpacked": unpacked,
    "no argument": lambda x: np.broadcast_to(OF_A_LINE, x.shape),
}


def program_of(function):
    tape = Tape(LINES, PLACES)
    return tape.program(function(tape.arguments(3)))


@pytest.mark.parametrize("name", RECORDED)
def test_a_tape_gives_what_numpy_does(name):
    function = RECORDED[name]
    np.testing.assert_allclose(evaluate(program_of(function), X[0]), function(X)[0], atol=1e-12)


def into_a_plain_array(x):
    new = np.empty(x.shape)
    new[...] = x
    return new


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (into_a_plain_array, "plain numbers"),
        (lambda x: x if x > 0 else -x, "branches"),
        (lambda x: np.interp(x, [0, 1], [1, 2]), "interp"),
        (special.gammaln, "gammaln"),
        (lambda x: x[:, :, 1:], "picks among the cases"),
        (lambda x: x.reshape(-1, 3), "reshapes the cases"),
        (lambda x: x + x[..., 0], "mixes the cases"),
    ],
)
def test_anything_else_is_refused_by_its_line(function, cause):
    with pytest.raises(Untraceable, match=f"test_tape.py.*{cause}"):
        program_of(function)
