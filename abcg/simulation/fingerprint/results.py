"""Compare the result of a call with what the same call gave before."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from abcg.graph.values import Array

ROUNDING = 1e-6  # relative; it allows for single precision, and for another processor
NUMBERS = 64  # two draws of so many counts are not equal by chance, even if each is 0 or 1
MOST_DRAWS = 16  # that are made to get so many
# An earlier result must be the odd one of three so many times, which chance does once in 3¹⁰.
OUTLIERS = 10

Verdict = Literal["same", "changed", "unrepeatable"]
# A few numbers by the description of each function. One that does not repeat itself has None.
Digests = Mapping[str, list[float] | None]


class EarlierCall(NamedTuple):
    """A call's result, and a way to make it again. That gives None if it cannot be compared."""

    result: Any
    again: Callable[[], Any]


def numbers(result: Any) -> Array:
    """All the numbers of a result, which may be several arrays, in a row. A failure has none."""
    if result is None:
        return np.empty(0)
    if isinstance(result, Mapping):
        return numbers([result[name] for name in sorted(result, key=str)])
    if isinstance(result, list | tuple):
        return np.concatenate([np.empty(0), *map(numbers, result)])
    flat = np.ravel(result)
    if flat.dtype.kind == "U":
        flat = np.frombuffer("\n".join(flat).encode(), np.uint8)
    return flat.astype(float)


def alike(first: Any, second: Any) -> bool:
    """Whether two results are equal but for rounding."""
    first = numbers(first)
    second = numbers(second)
    zero = ROUNDING**2 * np.abs(first[np.isfinite(first)]).max(initial=0)
    return len(first) == len(second) and np.allclose(first, second, ROUNDING, zero, equal_nan=True)


def first_difference(first: Digests, second: Digests) -> str | None:
    """The description of a function that differs, or that only one model has."""
    for name in {**first, **second}:
        pair = first.get(name, []), second.get(name, [])
        if None not in pair and not alike(*pair):
            return name
    return None


def has_finite(result: Any) -> bool:
    """Whether a result holds any finite number."""
    return bool(np.isfinite(numbers(result)).any())


def is_telling(result: Any) -> bool:
    """Whether a result has a fraction or many numbers, so that no other function would give it."""
    values = numbers(result)
    finite = values[np.isfinite(values)]
    return len(finite) >= NUMBERS or bool((finite % 1).any())


def draws_to_tell(counts: int) -> int:
    """How many draws, each of so many whole numbers, are telling together."""
    return min(MOST_DRAWS, math.ceil(NUMBERS / max(counts, 1)))


def repeats(result: Any, again: Callable[[], Any]) -> bool:
    """Whether a call gives this result every time."""
    times = 1 if is_telling(result) else draws_to_tell(len(numbers(result)))
    return all(alike(result, again()) for _ in range(times))


def verdict(compared: Iterable[tuple[EarlierCall, Any]], others: Sequence[EarlierCall]) -> Verdict:
    """Whether a function is the one that made some calls, each paired with its result now.

    One that cannot repeat itself has changed if its earlier results, in ``OUTLIERS`` of the
    ``others``, all lie apart from its present ones.
    """
    for call, result in compared:
        if result is None or alike(call.result, result):
            continue
        if repeats(result, call.again):
            return "changed"
        enough = len(others) >= OUTLIERS
        return "changed" if enough and all(map(_is_outlier, others[:OUTLIERS])) else "unrepeatable"
    return "same"


def _is_outlier(call: EarlierCall) -> bool:
    """Whether two new results are nearer to each other than either is to the earlier one."""
    earlier, first, second = map(numbers, (call.result, call.again(), call.again()))
    if not len(earlier) == len(first) == len(second):
        return False
    gaps = np.nansum(np.abs([first - second, earlier - first, earlier - second]), axis=1)
    return bool(gaps[0] < gaps[1:].min())
