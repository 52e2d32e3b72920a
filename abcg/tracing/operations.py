"""NumPy's operations as maps of a draw.

A rule takes the place of the draw among the arguments, the draw, and the other arguments. It
returns the maps that do the same, or None if there are none.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from abcg.tracing import maps as m
from abcg.tracing.distributions import Gamma
from abcg.tracing.maps import Map, Rescale, Shift
from abcg.tracing.pushforward import Pushforward

Maps = tuple[Map, ...]
Rule = Callable[..., Maps | None]

NEGATE, EXP, LOG = Rescale(-1), m.Exp(), m.Inverse(m.Exp)
NEAREST = (Shift(0.5), m.Floor())


def censor(limit: Any, recorded: Any, upper: bool = False, inclusive: bool = False) -> Maps:
    if upper:
        return NEGATE, m.Censor(-1 * limit, -1 * recorded, option=inclusive), NEGATE
    return (m.Censor(limit, recorded, option=inclusive),)


def cast(place: int, x: Any, dtype: Any, **_: Any) -> Maps | None:
    dtype = np.dtype(dtype)
    whole = x.distribution.base.discrete and Rescale not in x.path
    if dtype.kind in "iu":
        return (m.Cast(option=dtype),) if whole else (m.Truncate(), m.Cast(option=dtype))
    if dtype.kind == "b":
        return m.Fold(), NEGATE, m.Below(0, option=False)
    return (m.Cast(option=dtype),) if dtype == np.float64 or x.distribution.discrete else None


def one_to_one(maps: Maps) -> bool:
    return not any(isinstance(map_, m.Coarse) for map_ in maps)


def are_gammas(distribution: Pushforward) -> bool:
    """With one scale along the last axis, so that their shares of the sum are Dirichlet."""
    if not isinstance(distribution.base, Gamma) or len(distribution.maps) > 1:
        return False
    return all(
        type(map_) is m.LocationScale
        and not np.any(map_.numbers[0])
        and np.shape(map_.numbers[1])[-1:] in ((), (1,))
        for map_ in distribution.maps
    )


def _always(*maps: Map) -> Rule:
    return lambda place, x: maps


def _power(place: int, x: Any, other: Any) -> Maps:
    if place:
        return Rescale(np.log(other)), EXP
    even = not np.ndim(other) and other % 2 == 0
    return (m.Fold(), m.Power(other)) if even else (m.Power(other),)


def _remainder(place: int, x: Any, turn: Any) -> Maps | None:
    """Of an angle whose values span one turn, so that no two of them meet."""
    base, maps = x.distribution
    linear = all(type(map_) in (Shift, Rescale, m.LocationScale) for map_ in maps)
    if place or np.ndim(turn) or not (linear and base.continuous and base.elementwise):
        return None
    first, second = (m.forward(maps, np.asarray(bound)) for bound in base.bounds)
    other_span = np.abs(np.abs(second - first) - turn) > m.ROUNDING * turn
    return None if other_span.any() else (m.Wrap(turn, np.minimum(first, second)),)


def _compare(less: bool, inclusive: bool) -> Rule:
    def rule(place: int, x: Any, other: Any) -> Maps:
        if less == (place == 0):
            return (m.Below(other, option=inclusive),)
        return NEGATE, m.Below(-1 * other, option=inclusive)

    return rule


def _not(place: int, x: Any) -> Maps | None:
    return (m.Below(0.5, option=False),) if x.path[-1:] == (m.Below,) else None


def _matmul(place: int, x: Any, matrix: Any) -> Maps | None:
    if not x.distribution.continuous or not one_to_one(x.distribution.maps):
        return None
    if np.shape(matrix) != x.shape[-1:] * 2 or (place and x.ndim > 1):
        return None
    return (m.Linear(matrix.T if place else matrix),)


def _cumsum(place: int, x: Any, axis: int | None = None, **others: Any) -> Maps | None:
    last = x.ndim == 1 or axis in (-1, x.ndim - 1)
    return (m.CumulativeSum(),) if last and not others and one_to_one(x.distribution.maps) else None


def _clip(place: int, x: Any, a_min: Any = None, a_max: Any = None, **named: Any) -> Maps | None:
    low, high = named.pop("min", a_min), named.pop("max", a_max)
    if place or named:
        return None
    maps = () if low is None else censor(low, low)
    return maps if high is None else maps + censor(high, high, upper=True)


def _round(place: int, x: Any, decimals: int = 0, **others: Any) -> Maps | None:
    if others:
        return None
    return (Rescale(10.0**decimals), *NEAREST, Rescale(10.0**-decimals)) if decimals else NEAREST


def _digitize(place: int, x: Any, bins: Any, right: bool = False) -> Maps | None:
    rising = not place and np.ndim(bins) == 1 and not (np.diff(bins) < 0).any()
    return (m.Bins(*bins, option=bool(right)),) if rising else None


def _searchsorted(place: int, x: Any, edges: Any, side: str = "left", **others: Any) -> Maps | None:
    return None if others else _digitize(1 - place, x, edges, side == "left")


def _where(place: int, x: Any, first: Any = None, second: Any = None) -> Maps | None:
    if second is None:
        return None
    if place:
        used = np.not_equal(first, 0) == (place == 1)
        blanks = np.ndim(second) == 0 and np.isnan(second)
        return (Shift(np.where(used, 0, np.nan)),) if blanks else (m.Select(used, second),)
    return (Rescale(1 * first - second), Shift(second)) if x.path[-1:] == (m.Below,) else None


UFUNCS: dict[Any, Rule] = {
    np.add: lambda place, x, c: (Shift(c),),
    np.subtract: lambda place, x, c: (NEGATE, Shift(c)) if place else (Shift(-1 * c),),
    np.multiply: lambda place, x, c: (Rescale(c),),
    np.divide: lambda place, x, c: (
        (m.Power(-1), Rescale(c)) if place else (Rescale(np.divide(1, c)),)
    ),
    np.floor_divide: lambda place, x, c: None if place else (Rescale(np.divide(1, c)), m.Floor()),
    np.remainder: _remainder,
    np.power: _power,
    np.float_power: _power,
    np.matmul: _matmul,
    np.maximum: lambda place, x, c: censor(c, c),
    np.minimum: lambda place, x, c: censor(c, c, upper=True),
    np.less: _compare(less=True, inclusive=False),
    np.less_equal: _compare(less=True, inclusive=True),
    np.greater: _compare(less=False, inclusive=False),
    np.greater_equal: _compare(less=False, inclusive=True),
    np.invert: _not,
    np.logical_not: _not,
    np.positive: _always(Rescale(1)),
    np.negative: _always(NEGATE),
    np.reciprocal: _always(m.Power(-1)),
    np.sqrt: _always(m.Power(0.5)),
    np.square: _always(m.Fold(), m.Power(2)),
    np.absolute: _always(m.Fold()),
    np.fabs: _always(m.Fold()),
    np.exp: _always(EXP),
    np.exp2: _always(Rescale(np.log(2)), EXP),
    np.expm1: _always(EXP, Shift(-1)),
    np.log: _always(LOG),
    np.log2: _always(LOG, Rescale(1 / np.log(2))),
    np.log10: _always(LOG, Rescale(1 / np.log(10))),
    np.log1p: _always(Shift(1), LOG),
    np.tanh: _always(Rescale(2), m.Expit(), Rescale(2), Shift(-1)),
    np.sinh: _always(m.Sinh()),
    np.arcsinh: _always(m.Inverse(m.Sinh)),
    np.degrees: _always(Rescale(180 / np.pi)),
    np.rad2deg: _always(Rescale(180 / np.pi)),
    np.radians: _always(Rescale(np.pi / 180)),
    np.deg2rad: _always(Rescale(np.pi / 180)),
    np.floor: _always(m.Floor()),
    np.ceil: _always(NEGATE, m.Floor(), NEGATE),
    np.rint: _always(*NEAREST),
    np.trunc: _always(m.Truncate()),
    special.expit: _always(m.Expit()),
    special.logit: _always(m.Inverse(m.Expit)),
    special.ndtri: _always(m.Probit()),
    special.ndtr: _always(m.Inverse(m.Probit)),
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

REARRANGEMENTS = {
    *(np.reshape, np.ravel, np.squeeze, np.expand_dims, np.atleast_1d, np.copy),
    *(np.transpose, np.moveaxis, np.swapaxes),
}
