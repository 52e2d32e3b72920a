"""NumPy's operations on one draw, as maps.

A *rule* takes the draw's ``place`` among the arguments, the draw ``x``, and then the other
arguments, which are plain numbers. It returns the maps that do the same, or None if there are none.
For ``3 - x``, the rule of ``np.subtract`` gets (1, x, 3) and returns (Rescale(-1), Shift(3)).
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from abcg.tracing.arrays.traced import Traced, are_invertible
from abcg.tracing.distributions.continuous import Gamma
from abcg.tracing.maps.base import ROUNDING, Map, Maps, forward
from abcg.tracing.maps.coarse import Below, Bins, Censor, Floor, Fold, Select, Truncate, Wrap
from abcg.tracing.maps.invertible import (
    Cast,
    CumulativeSum,
    Exp,
    Expit,
    Inverse,
    Linear,
    LocationScale,
    Power,
    Probit,
    Rescale,
    Shift,
    Sinh,
)
from abcg.tracing.pushforward import Pushforward

Rule = Callable[..., Maps | None]

NEGATE = Rescale(-1)
EXP = Exp()
LOG = Inverse(Exp)
NEAREST = (Shift(0.5), Floor())  # rounds to the nearest whole number


def censor(limit: Any, recorded: Any, upper: bool = False, inclusive: bool = False) -> Maps:
    """The maps that put ``recorded`` for a value below a limit, or above an ``upper`` one."""
    if upper:
        # `-1 *` takes truth values too, which NumPy's minus does not.
        return NEGATE, Censor(-1 * limit, -1 * recorded, option=inclusive), NEGATE
    return (Censor(limit, recorded, option=inclusive),)


def cast(place: int, x: Traced, dtype: Any, **_: Any) -> Maps | None:
    """The rule of ``astype``. It has no maps for a float with fewer digits than the draw."""
    dtype = np.dtype(dtype)
    if dtype.kind in "iu":
        is_whole = x.distribution.base.discrete and Rescale not in x.path
        return (Cast(option=dtype),) if is_whole else (Truncate(), Cast(option=dtype))
    if dtype.kind == "b":  # x ≠ 0 is −|x| < 0
        return Fold(), NEGATE, Below(0, option=False)
    return (Cast(option=dtype),) if dtype == np.float64 or x.distribution.discrete else None


def are_gammas(distribution: Pushforward) -> bool:
    """Whether it is of gammas with one scale along the last axis, whose shares are Dirichlet."""
    base, maps = distribution
    if not isinstance(base, Gamma) or len(maps) > 1:
        return False
    if not maps:
        return True
    if type(maps[0]) is not LocationScale:
        return False
    location, scale = maps[0].numbers
    return not np.any(location) and np.shape(scale)[-1:] in ((), (1,))


def _always(*maps: Map) -> Rule:
    """The rule of a function with one argument."""
    return lambda place, x: maps


def _subtract(place: int, x: Traced, other: Any) -> Maps:
    return (Shift(-1 * other),) if place == 0 else (NEGATE, Shift(other))


def _divide(place: int, x: Traced, other: Any) -> Maps:
    return (Rescale(np.divide(1, other)),) if place == 0 else (Power(-1), Rescale(other))


def _floor_divide(place: int, x: Traced, other: Any) -> Maps | None:
    return (Rescale(np.divide(1, other)), Floor()) if place == 0 else None


def _power(place: int, x: Traced, other: Any) -> Maps:
    if place == 1:
        return Rescale(np.log(other)), EXP
    is_even = not np.ndim(other) and other % 2 == 0
    return (Fold(), Power(other)) if is_even else (Power(other),)


def _remainder(place: int, x: Traced, turn: Any) -> Maps | None:
    """The rule of ``x % turn``, for an angle whose values span one turn, so that no two meet."""
    if place == 1 or np.ndim(turn):
        return None
    base, maps = x.distribution
    is_linear = all(type(map_) in (Shift, Rescale, LocationScale) for map_ in maps)
    if not (is_linear and base.continuous and base.elementwise):
        return None
    first, second = (forward(maps, np.asarray(bound)) for bound in base.bounds)
    has_other_span = np.abs(np.abs(second - first) - turn) > ROUNDING * turn
    return None if has_other_span.any() else (Wrap(turn, np.minimum(first, second)),)


def _compare(less: bool, inclusive: bool) -> Rule:
    """The rule of <, ≤, > or ≥. Each is a test for being below, of the draw or of its negative."""

    def rule(place: int, x: Traced, other: Any) -> Maps:
        if less == (place == 0):
            return (Below(other, option=inclusive),)
        return NEGATE, Below(-1 * other, option=inclusive)

    return rule


def _is_comparison(x: Traced) -> bool:
    return x.path[-1:] == (Below,)


def _not(place: int, x: Traced) -> Maps | None:
    return (Below(0.5, option=False),) if _is_comparison(x) else None


def _matmul(place: int, x: Traced, matrix: Any) -> Maps | None:
    if not x.distribution.continuous or not are_invertible(x.distribution.maps):
        return None
    is_square = np.shape(matrix) == x.shape[-1:] * 2
    mixes_cases = place == 1 and x.ndim > 1
    if not is_square or mixes_cases:
        return None
    return (Linear(matrix if place == 0 else matrix.T),)


def _cumsum(place: int, x: Traced, axis: int | None = None, **others: Any) -> Maps | None:
    along_last = x.ndim == 1 or axis in (-1, x.ndim - 1)
    if others or not along_last or not are_invertible(x.distribution.maps):
        return None
    return (CumulativeSum(),)


def _clip(
    place: int, x: Traced, a_min: Any = None, a_max: Any = None, **others: Any
) -> Maps | None:
    low = others.pop("min", a_min)
    high = others.pop("max", a_max)
    if place != 0 or others:
        return None
    maps = () if low is None else censor(low, low)
    return maps if high is None else maps + censor(high, high, upper=True)


def _round(place: int, x: Traced, decimals: int = 0, **others: Any) -> Maps | None:
    if others:
        return None
    return (Rescale(10.0**decimals), *NEAREST, Rescale(10.0**-decimals)) if decimals else NEAREST


def _digitize(place: int, x: Traced, bins: Any, right: bool = False) -> Maps | None:
    if place != 0 or np.ndim(bins) != 1 or (np.diff(bins) < 0).any():
        return None
    return (Bins(*bins, option=bool(right)),)


def _searchsorted(
    place: int, x: Traced, edges: Any, side: str = "left", **others: Any
) -> Maps | None:
    """The rule of ``np.searchsorted``, which is ``np.digitize`` with its arguments swapped."""
    return None if others else _digitize(1 - place, x, edges, right=side == "left")


def _where(place: int, x: Traced, first: Any = None, second: Any = None) -> Maps | None:
    """The rule of ``np.where``, in which the draw is the condition or one of the two results."""
    if second is None:
        return None
    if place == 0:
        return (Rescale(1 * first - second), Shift(second)) if _is_comparison(x) else None
    kept = np.not_equal(first, 0) == (place == 1)
    if np.ndim(second) == 0 and np.isnan(second):  # the rest are missing, and have no mass
        return (Shift(np.where(kept, 0, np.nan)),)
    return (Select(kept, second),)


UFUNCS: dict[Any, Rule] = {
    np.add: lambda place, x, other: (Shift(other),),
    np.subtract: _subtract,
    np.multiply: lambda place, x, other: (Rescale(other),),
    np.divide: _divide,
    np.floor_divide: _floor_divide,
    np.remainder: _remainder,
    np.power: _power,
    np.float_power: _power,
    np.matmul: _matmul,
    np.maximum: lambda place, x, limit: censor(limit, limit),
    np.minimum: lambda place, x, limit: censor(limit, limit, upper=True),
    np.less: _compare(less=True, inclusive=False),
    np.less_equal: _compare(less=True, inclusive=True),
    np.greater: _compare(less=False, inclusive=False),
    np.greater_equal: _compare(less=False, inclusive=True),
    np.invert: _not,
    np.logical_not: _not,
    np.positive: _always(Rescale(1)),
    np.negative: _always(NEGATE),
    np.reciprocal: _always(Power(-1)),
    np.sqrt: _always(Power(0.5)),
    np.square: _always(Fold(), Power(2)),
    np.absolute: _always(Fold()),
    np.fabs: _always(Fold()),
    np.exp: _always(EXP),
    np.exp2: _always(Rescale(np.log(2)), EXP),
    np.expm1: _always(EXP, Shift(-1)),
    np.log: _always(LOG),
    np.log2: _always(LOG, Rescale(1 / np.log(2))),
    np.log10: _always(LOG, Rescale(1 / np.log(10))),
    np.log1p: _always(Shift(1), LOG),
    np.tanh: _always(Rescale(2), Expit(), Rescale(2), Shift(-1)),
    np.sinh: _always(Sinh()),
    np.arcsinh: _always(Inverse(Sinh)),
    np.degrees: _always(Rescale(180 / np.pi)),
    np.rad2deg: _always(Rescale(180 / np.pi)),
    np.radians: _always(Rescale(np.pi / 180)),
    np.deg2rad: _always(Rescale(np.pi / 180)),
    np.floor: _always(Floor()),
    np.ceil: _always(NEGATE, Floor(), NEGATE),
    np.rint: _always(*NEAREST),
    np.trunc: _always(Truncate()),
    special.expit: _always(Expit()),
    special.logit: _always(Inverse(Expit)),
    special.ndtri: _always(Probit()),
    special.ndtr: _always(Inverse(Probit)),
}

FUNCTIONS: dict[Any, Rule] = {
    np.clip: _clip,
    np.round: _round,
    np.around: _round,
    np.where: _where,
    np.digitize: _digitize,
    np.searchsorted: _searchsorted,
    np.cumsum: _cumsum,
    np.dot: _matmul,
    np.astype: cast,
}

# Functions that only move the elements of their first argument, and so need no map.
REARRANGEMENTS = {
    np.reshape,
    np.ravel,
    np.squeeze,
    np.expand_dims,
    np.atleast_1d,
    np.copy,
    np.transpose,
    np.moveaxis,
    np.swapaxes,
}

# Functions that never look at an array's values.
OF_THE_SHAPE_ALONE = {
    np.shape,
    np.ndim,
    np.size,
    np.zeros_like,
    np.ones_like,
    np.full_like,
    np.empty_like,
}
