"""Independent draws that an operation makes into one, whose distribution is known.

A rule takes the operation's arguments, with each draw as its distribution. It returns the
distribution of the result, or None if it knows of none.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from abcg.tracing.distributions import Binomial, Distribution, Normal, Uniform, nonnegative
from abcg.tracing.maps import Below, Rescale, Select, Shift, forward
from abcg.tracing.pushforward import Mixture, Pushforward


def _sum(first: Pushforward, second: Pushforward) -> Normal | None:
    a, b = _as_normal(first), _as_normal(second)
    if a is None or b is None:
        return None
    return Normal(a.numbers[0] + b.numbers[0], np.hypot(a.numbers[1], b.numbers[1]))


def _choice(condition: Any, first: Any, second: Any) -> Mixture | None:
    known = not isinstance(condition, Pushforward)
    chance = 1.0 * np.not_equal(condition, 0) if known else _chance_of_one(condition)
    if chance is None:
        return None
    return Mixture(chance, _as_draw(first), _as_draw(second), known)


def _product(first: Pushforward, second: Pushforward) -> Mixture | None:
    return _choice(first, second, 0) or _choice(second, first, 0)


def _as_normal(draw: Pushforward) -> Normal | None:
    if type(draw.base) is not Normal or not all(type(m) in (Shift, Rescale) for m in draw.maps):
        return None
    sd = nonnegative(draw.base.numbers[1])
    for map_ in draw.maps:
        sd = sd * np.abs(map_.numbers[0]) if type(map_) is Rescale else sd
    return Normal(draw.forward(draw.base.numbers[0]), sd)


def _as_draw(value: Any) -> Pushforward:
    """A constant is a draw that is never used."""
    if isinstance(value, Pushforward):
        return value
    return Pushforward(Uniform(), (Select(False, value),))


def _chance_of_one(draw: Pushforward) -> Any:
    """None unless it takes no values but zero and one."""
    comparisons = [i for i, map_ in enumerate(draw.maps) if type(map_) is Below]
    if not comparisons and not (type(draw.base) is Binomial and np.all(draw.base.numbers[0] == 1)):
        return None
    later = draw.maps[comparisons[-1] + 1 :] if comparisons else draw.maps
    a, b = (1.0 * forward(later, np.array(value)) for value in (0.0, 1.0))
    if not np.all((a + b == 1) & (a * b == 0)):
        return None
    zero, one = (np.exp(draw.log_density(np.array(value))) for value in (0.0, 1.0))
    return np.where(zero + one > 0, one, np.nan)


RULES: dict[Any, Callable[..., Distribution | None]] = {
    np.add: _sum,
    np.multiply: _product,
    np.where: _choice,
}
