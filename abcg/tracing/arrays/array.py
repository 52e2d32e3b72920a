"""The face that a traced draw shows to the user's function: that of a NumPy array."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from typing_extensions import override

from abcg.graph.values import Array
from abcg.tracing.arrays import operations, thresholds
from abcg.tracing.arrays.dispatch import apply, as_censored, as_shares
from abcg.tracing.arrays.traced import CONVERTED, Assigned, Reason, Traced, all_plain
from abcg.tracing.maps.coarse import Below
from abcg.tracing.maps.invertible import Total

METHODS_LIKE_FUNCTIONS = ("clip", "round", "cumsum", "dot")  # x.clip(…) is np.clip(x, …)
REARRANGING_METHODS = ("reshape", "ravel", "flatten", "squeeze", "transpose", "swapaxes")
USED_AS_INDEX = Reason("uses it as an index")
# The reductions of a draw's comparisons with many thresholds that are followed.
REDUCTIONS: tuple[Callable[..., Any], ...] = (np.sum, np.count_nonzero, np.argmax, np.argmin)


class TracedArray(Traced, NDArrayOperatorsMixin):
    """A draw that acts as an array. The mixin turns its operators into calls of NumPy's ufuncs."""

    __array_priority__ = 1000  # in an operation with a real array, this one's method is called

    @property
    def dtype(self) -> np.dtype:
        """The type of the values that its base distribution draws."""
        return np.dtype(int if self.distribution.base.discrete else float)

    # Functions of NumPy

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        (out,) = options.pop("out", (None,))
        if method != "__call__" or options:  # a reduction, say, or a call with `where=`
            reason = Reason(f"passes it to {ufunc.__name__}")
            if out is not None:
                options["out"] = out
            return getattr(ufunc, method)(*all_plain(inputs, reason), **all_plain(options, reason))
        result = as_shares(*inputs) if ufunc is np.divide else Comparisons.of(ufunc, inputs)
        if result is None:
            result = apply(ufunc, operations.UFUNCS.get(ufunc), inputs, {})
        if out is None:
            return result
        if isinstance(out, TracedArray):  # as in `x += 1`, which leaves a real scalar unchanged
            return out._become(result) if out.shape else result
        if isinstance(result, Traced) and thresholds.has_thresholds(result) and inputs[0] is out:
            # `grade += x > cut` gives its name to what is returned, so that the next can be added.
            if result.drawn is not None:
                out[...] = result.drawn
            return result
        out[...] = result
        return out

    def __array_function__(self, function: Any, _: Any, args: Any, keywords: Any) -> Any:
        if function in operations.OF_THE_SHAPE_ALONE:
            blank = np.empty(self.shape, self.dtype)
            return function(*(blank if arg is self else arg for arg in args), **keywords)
        if function in operations.REARRANGEMENTS and args[0] is self:
            return self.rearranged(lambda array: function(array, *args[1:], **keywords))
        if function is np.sum and args[0] is self:
            return self.sum(*args[1:], **keywords)
        if function is np.where and len(args) == 3:
            censored = as_censored(*args)
            if censored is not None:
                return censored
        return apply(function, operations.FUNCTIONS.get(function), args, keywords)

    def _become(self, result: Any) -> Any:
        """Take on the result of an operation in place, so that every name for it sees that."""
        if isinstance(result, Traced):
            vars(self).update(vars(result))
            return self
        self.assigned = Assigned(np.ones(self.shape, bool), result)
        return result

    # Indexing

    def __getitem__(self, key: Any) -> Any:
        key = all_plain(key, USED_AS_INDEX)
        return self.rearranged(lambda array: array[key])

    def __setitem__(self, key: Any, value: Any) -> None:
        is_comparison = isinstance(key, Traced) and key.path[-1:] == (Below,)
        if is_comparison and key.shape == self.shape and not np.ndim(value):
            self._become(np.where(key, value, self))  # as in `y[y < limit] = limit`
            return
        key, value = all_plain((key, value), Reason("replaces some of its values"))
        assigned = self.assigned or Assigned(
            np.zeros(self.shape, bool), np.zeros(self.shape, self.dtype)
        )
        assigned.where[key] = True
        assigned.values[key] = value
        self.assigned = assigned

    def __len__(self) -> int:
        return len(np.empty(self.shape))  # which raises as NumPy does, if it has no axes

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))

    # Methods of an array

    def sum(self, *args: Any, **keywords: Any) -> Any:
        """Sum its elements. That is only followed for gammas, which may be divided by it next."""
        axis = args[0] if args else keywords.get("axis")
        is_divisor = axis in (-1, self.ndim - 1) and keywords.get("keepdims")
        is_followed = is_divisor and self.plain_if_known() is self
        if is_followed and operations.are_gammas(self.distribution):
            total = self.distribution.then(Total())
            drawn = None if self.drawn is None else Total()(self.drawn)
            return TracedArray(self.tracer, self.draw, total, self.shape, self.at, drawn)
        return self.plain(Reason("sums it")).sum(*args, **keywords)

    def astype(self, dtype: Any, **_: Any) -> Any:
        """Convert it to another type, which may round it."""
        return apply(np.astype, operations.cast, (self, dtype), {})

    def copy(self) -> Any:
        """An array of the same elements of the same draw, which may be changed separately."""
        return self.plain().copy() if self.assigned else TracedArray(**vars(self))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        if name in METHODS_LIKE_FUNCTIONS:
            return lambda *args, **keywords: getattr(np, name)(self, *args, **keywords)
        if name in REARRANGING_METHODS:
            return lambda *args, **keywords: self.rearranged(
                lambda array: getattr(array, name)(*args, **keywords)
            )
        if name == "T":
            return self.transpose()
        return getattr(self.plain(Reason(f"takes its {name}")), name)

    # Conversions

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.plain(), dtype)

    def __round__(self, digits: int | None = None) -> Any:
        return np.round(self).astype(int) if digits is None else np.round(self, digits)

    def __bool__(self) -> bool:
        return bool(self.plain(Reason("branches on it")))

    def __float__(self) -> float:
        return float(self.plain())

    def __int__(self) -> int:
        return int(self.astype(int).__array__())

    def __index__(self) -> int:
        return self.plain().__index__()

    @override
    def __str__(self) -> str:
        return str(self.plain())

    @override
    def __format__(self, spec: str) -> str:
        return format(self.plain(), spec)


class Comparisons(TracedArray):
    """A draw's comparisons with many thresholds along one axis, as in ``x[..., None] > cuts``.

    They depend on one another, so only a reduction along that axis is followed.
    """

    def __init__(self, source: TracedArray, limits: Array, true_above: bool, axis: int) -> None:
        shape = (*source.shape[:axis], limits.shape[axis], *source.shape[axis + 1 :])
        super().__init__(source.tracer, source.draw, source.distribution, shape)
        self.source = source  # which has one element along the axis
        self.limits = limits  # with as many axes
        self.true_above = true_above
        self.axis = axis
        self.flag_type = np.dtype(bool)

    @classmethod
    def of(cls, ufunc: np.ufunc, inputs: tuple[Any, ...]) -> "Comparisons | None":
        """The result of a ufunc, or None unless it compares a continuous draw with many limits."""
        if ufunc not in thresholds.TRUE_ABOVE:
            return None
        is_first = isinstance(inputs[0], Traced)
        source, other = inputs if is_first else inputs[::-1]
        if isinstance(other, Traced) or source.plain_if_known() is not source:
            return None
        limits = np.array(other, ndmin=source.ndim)
        if limits.ndim > source.ndim or not thresholds.is_hidden_scale(source.distribution):
            return None
        shape = np.broadcast_shapes(source.shape, limits.shape)
        spread = [axis for axis, length in enumerate(shape) if length != source.shape[axis]]
        if len(spread) != 1:
            return None
        return cls(source.copy(), limits, thresholds.TRUE_ABOVE[ufunc] == is_first, spread[0])

    @property
    @override
    def dtype(self) -> np.dtype:
        return self.flag_type

    @override
    def plain(self, reason: Reason = CONVERTED) -> Any:
        if self.assigned is None:
            x = self.source.plain(Reason("spreads it over several values"))
            flags = x > self.limits if self.true_above else x < self.limits
            self.assigned = Assigned(np.ones(self.shape, bool), flags.astype(self.dtype))
        return self.assigned.values

    @override
    def plain_if_known(self) -> Any:
        return self.plain()

    @override
    def rearranged(self, move: Callable[[Any], Any]) -> Any:
        return move(self.plain())

    @override
    def __setitem__(self, key: Any, value: Any) -> None:
        self.plain()[all_plain(key, USED_AS_INDEX)] = all_plain(value, CONVERTED)

    @override
    def copy(self) -> Any:
        return self.astype(self.dtype)

    @override
    def astype(self, dtype: Any, **_: Any) -> Any:
        if self.assigned:
            return self.plain().astype(dtype)
        converted = Comparisons(self.source, self.limits, self.true_above, self.axis)
        converted.flag_type = np.dtype(dtype)
        return converted

    @override
    def sum(self, *args: Any, **keywords: Any) -> Any:
        return self._reduced(np.sum, *args, **keywords)

    @override
    def __getattr__(self, name: str) -> Any:
        if name in ("argmax", "argmin"):
            return partial(self._reduced, getattr(np, name))
        return super().__getattr__(name)

    @override
    def __array_function__(self, function: Any, _: Any, args: Any, keywords: Any) -> Any:
        if function in REDUCTIONS and args[0] is self:
            return self._reduced(function, *args[1:], **keywords)
        return super().__array_function__(function, _, args, keywords)

    def _reduced(self, reduction: Any, axis: Any = None, *more: Any, **options: Any) -> Any:
        """Reduce the flags. Along the axis of the thresholds, that is a step function."""
        is_known = self.assigned or self.tracer.is_settled(self.source)
        is_over_thresholds = axis in (self.axis, self.axis - self.ndim) and not (more or options)
        if is_known or not is_over_thresholds:
            return reduction(self.plain(), axis, *more, **options)
        steps = thresholds.reduced(
            np.moveaxis(self.limits, self.axis, 0),
            self.true_above,
            lambda flags, axis: reduction(flags.astype(self.dtype), axis=axis),
        )
        return self.source.rearranged(lambda array: array.squeeze(self.axis)).then(steps)
