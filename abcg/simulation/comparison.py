"""Know a simulator by what it does: make a call again, and compare the results."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np

from abcg.graph.functions import Array

ROUNDING = 1e-6  # relative; it allows for single precision, and for another processor
NUMBERS = 64  # two draws of so many counts are not equal by chance, even if each is 0 or 1
# Stored calls that are made again. Counts need more, since a change leaves many as they were.
CALLS, CALLS_OF_COUNTS = 4, 16
LARGE_CALL = 0.02  # of all the stored results in hand; such a call is too costly to repeat
OUTLIERS = 10  # by chance, the stored result is the odd one of three so often once in 3¹⁰ times

# A few numbers from each of a model's functions, or None from one that does not repeat itself.
Behaviour = Mapping[str, list[float] | None]
Stored = Mapping[str, Any]  # a call in a checkpoint, with its "request" and its "result"


def numbers(value: Any) -> Array:
    """All those of a result, which may be a tuple of arrays. A failure, None, has none."""
    if isinstance(value, list | tuple):
        return np.concatenate([numbers(None), *map(numbers, value)])
    return np.empty(0) if value is None else np.ravel(value).astype(float)


def alike(first: Any, second: Any) -> bool:
    first, second = numbers(first), numbers(second)
    zero = ROUNDING**2 * np.abs(first[np.isfinite(first)]).max(initial=0)
    return len(first) == len(second) and np.allclose(first, second, ROUNDING, zero, equal_nan=True)


def first_difference(first: Behaviour, second: Behaviour) -> str | None:
    for name in {**first, **second}:
        pair = first.get(name, []), second.get(name, [])
        if None not in pair and not alike(*pair):
            return name
    return None


def has_finite(result: Any) -> bool:
    return bool(np.isfinite(numbers(result)).any())


def is_telling(result: Any) -> bool:
    """Whether another simulator could hardly give this result too."""
    finite = (values := numbers(result))[np.isfinite(values)]
    return len(finite) >= NUMBERS or bool((finite % 1).any())


def repeats(result: Any, again: Callable[[], Any]) -> bool:
    """Whether a call gives this result every time."""
    times = 1 if is_telling(result) else NUMBERS // max(len(numbers(result)), CALLS)
    return all(alike(result, again()) for _ in range(max(1, times)))


def verdict(
    stored: Sequence[Stored], again: Callable[[Stored], Any]
) -> Literal["same", "changed", "unrepeatable"]:
    """On the simulator that made some calls. ``again`` makes one, or gives None if it cannot."""
    telling = any(is_telling(call["result"]) for call in stored)
    for call in _spread_out(stored, CALLS if telling else CALLS_OF_COUNTS):
        if (result := again(call)) is None or alike(call["result"], result):
            continue
        if repeats(result, partial(again, call)):
            return "changed"
        some = _spread_out(stored, OUTLIERS)
        odd = (_is_outlier(own["result"], again(own), again(own)) for own in some)
        return "changed" if len(some) == OUTLIERS and all(odd) else "unrepeatable"
    return "same"


def _spread_out(stored: Sequence[Stored], count: int) -> list[Stored]:
    """Small calls, evenly from the lowest arguments to the highest."""

    def level(call: Stored) -> float:
        arguments = [v for v in call["request"][-1].values() if np.asarray(v).dtype.kind in "fiub"]
        return float(np.nansum([np.mean(value) for value in arguments]))

    sizes = [len(numbers(call["result"])) for call in stored]
    largest = max(min(sizes, default=0), LARGE_CALL * sum(sizes))
    pairs = zip(stored, sizes, strict=True)
    small = sorted((c for c, size in pairs if size <= largest or "specimen" in c), key=level)
    return [small[i] for i in np.linspace(0, len(small) - 1, min(count, len(small))).astype(int)]


def _is_outlier(*results: Any) -> bool:
    """Whether the last two of three are nearer to each other than either is to the first."""
    stored, first, second = map(numbers, results)
    if not len(stored) == len(first) == len(second):
        return False
    gaps = np.nansum(np.abs([first - second, stored - first, stored - second]), axis=1)
    return bool(gaps[0] < gaps[1:].min())
