"""Independent draws that an operation makes into one, whose distribution is known.

A rule takes the operation's arguments, with each draw as its distribution. It returns the
distribution of the result, or None if it knows of none.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from abcg.tracing.distributions.base import Distribution, nonnegative
from abcg.tracing.distributions.continuous import Normal, Uniform
from abcg.tracing.distributions.discrete import Binomial
from abcg.tracing.maps.base import forward
from abcg.tracing.maps.coarse import Below, Select
from abcg.tracing.maps.invertible import Rescale, Shift
from abcg.tracing.pushforward import Mixture, Pushforward


def _sum(first: Pushforward, second: Pushforward) -> Normal | None:
    """A sum of two normals, as of proportional and additive error, is normal."""
    one = _as_normal(first)
    other = _as_normal(second)
    if one is None or other is None:
        return None
    means, sds = zip(one.numbers, other.numbers, strict=True)
    return Normal(means[0] + means[1], np.hypot(*sds))


def _choice(condition: Any, first: Any, second: Any) -> Mixture | None:
    """``np.where`` makes a mixture. Any of its arguments may be a constant."""
    known = not isinstance(condition, Pushforward)
    chance = 1.0 * np.not_equal(condition, 0) if known else _chance_of_one(condition)
    if chance is None:
        return None
    return Mixture(chance, _as_draw(first), _as_draw(second), known)


def _product(first: Pushforward, second: Pushforward) -> Mixture | None:
    """A draw times a random zero or one is a mixture of that draw and zero."""
    return _choice(first, second, 0) or _choice(second, first, 0)


def _as_normal(draw: Pushforward) -> Normal | None:
    """A normal that was only shifted and rescaled, with no maps; None for any other draw."""
    is_linear = all(type(map_) in (Shift, Rescale) for map_ in draw.maps)
    if type(draw.base) is not Normal or not is_linear:
        return None
    mean, sd = draw.base.numbers
    sd = nonnegative(sd)
    for map_ in draw.maps:
        if type(map_) is Rescale:
            sd = sd * np.abs(map_.numbers[0])
    return Normal(draw.forward(mean), sd)


def _as_draw(value: Any) -> Pushforward:
    """The distribution of an argument. A constant is a draw that is always replaced by it."""
    if isinstance(value, Pushforward):
        return value
    return Pushforward(Uniform(), (Select(False, value),))


def _chance_of_one(draw: Pushforward) -> Any:
    """The probability that a draw is one, or None if it may be anything but zero and one."""
    comparisons = [depth for depth, map_ in enumerate(draw.maps) if type(map_) is Below]
    if comparisons:
        later_maps = draw.maps[comparisons[-1] + 1 :]
    elif type(draw.base) is Binomial and np.all(draw.base.numbers[0] == 1):
        later_maps = draw.maps
    else:
        return None
    if_false, if_true = (1.0 * forward(later_maps, np.array(flag)) for flag in (0.0, 1.0))
    stay_zero_and_one = (if_false + if_true == 1) & (if_false * if_true == 0)
    if not np.all(stay_zero_and_one):
        return None
    of_zero, of_one = (np.exp(draw.log_density(np.array(value))) for value in (0.0, 1.0))
    return np.where(of_zero + of_one > 0, of_one, np.nan)  # both are zero if it is invalid


RULES: dict[Any, Callable[..., Distribution | None]] = {
    np.add: _sum,
    np.multiply: _product,
    np.where: _choice,
}
