"""SciPy's univariate families as distributions, whether they are its own or a user's."""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy import stats
from typing_extensions import override

from abcg.tracing.distributions.base import Distribution

# What SciPy keeps in an instance that has no bearing on its distribution.
INCIDENTAL = frozenset({"_random_state", "_ctor_param", "__doc__"})


class FromScipy(Distribution):
    """A family of SciPy's, with no location or scale. Its numbers are the shape parameters."""

    def __init__(self, family: Any, *numbers: Any) -> None:
        # A function may edit its instance between two draws. `copy` would compile its methods anew.
        self.family = object.__new__(type(family))
        vars(self.family).update(vars(family))
        super().__init__(*numbers, option=FamilyKey(self.family))
        self.discrete = isinstance(family, stats.rv_discrete)
        self.supports = tuple("fixed" if self.discrete else "real" for _ in numbers)
        # SciPy's last resort finds each quantile by a search of its own, which is far too slow.
        self.has_quantile = type(family)._ppf is not stats.rv_continuous._ppf

    @property
    @override
    def bounds(self) -> tuple[Any, Any]:
        return self.family.support(*self.numbers)


class FamilyKey:
    """Compares instances of a family by what they hold, such as the counts of a histogram.

    Their identity would not do, since freezing a distribution makes a new instance.
    """

    def __init__(self, family: Any) -> None:
        self.family = family

    @override
    def __eq__(self, other: object) -> bool:
        if not isinstance(other, FamilyKey) or type(self.family) is not type(other.family):
            return False
        return _equal(self._state(), other._state())

    @override
    def __hash__(self) -> int:
        return hash(type(self.family))

    def _state(self) -> dict[str, Any]:
        state = self.family.__getstate__()
        return {name: value for name, value in state.items() if name not in INCIDENTAL}


def is_described_by_its_density(family: Any, shapes: list[Any]) -> bool:
    """Whether a family's density, at these shape parameters, is known to be that of its draws."""
    kind: type = type(family)
    if not _class_is_described(kind):
        return False
    return kind.__module__.startswith("scipy.") or _is_one_distribution(family, shapes)


@lru_cache(maxsize=256)
def _class_is_described(kind: Any) -> bool:
    """Whether the class has a density, and no way of drawing that might disagree with it."""
    base = stats.rv_discrete if issubclass(kind, stats.rv_discrete) else stats.rv_continuous
    if kind is type(stats.wrapcauchy):  # its `rvs` only wraps the result, which is traced
        return True
    if kind.rvs is not base.rvs:
        return False
    if kind.__module__.startswith("scipy."):
        return kind.__name__ != "rv_sample"  # whose values need not be whole
    # SciPy derives each of these from the other, without end if a family defines neither.
    defining = ("_cdf", "_pmf" if base is stats.rv_discrete else "_pdf")
    has_density = any(getattr(kind, name) is not getattr(base, name) for name in defining)
    return has_density and kind._rvs is base._rvs


def _is_one_distribution(family: Any, shapes: list[Any]) -> bool:
    """Whether a user's instance is a single distribution, and holds no number for each case.

    SciPy's densities would mix such numbers up. They flatten their arguments before they pass them
    on, where ``rvs`` leaves them in shape.
    """
    density = family._pmf if isinstance(family, stats.rv_discrete) else family._pdf
    first_shapes = [np.ravel(shape)[:1] for shape in shapes]
    point = np.clip(np.ones(1), family.a, family.b)
    with np.errstate(all="ignore"):
        return np.size(density(point, *first_shapes)) == 1


def _equal(first: Any, second: Any) -> bool:
    """Compare numbers, arrays and their containers by value, and other objects by identity."""
    if first is second:
        return True
    if type(first) is not type(second):
        return False
    if isinstance(first, dict):
        return first.keys() == second.keys() and all(_equal(first[k], second[k]) for k in first)
    if isinstance(first, list | tuple):
        return len(first) == len(second) and all(map(_equal, first, second))
    if isinstance(first, float):
        return np.array_equal(first, second, equal_nan=True)
    return isinstance(first, int | str | np.ndarray | np.generic) and np.array_equal(first, second)
