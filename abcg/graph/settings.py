"""Checks of the numbers that users set."""

import math
from contextlib import suppress
from numbers import Integral, Real
from pathlib import Path

import psutil

from abcg.errors import AbcgError


def whole_number(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise AbcgError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def finite_number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise AbcgError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def positive_number(name: str, value: object, *, or_zero: bool = False) -> float:
    number = finite_number(name, value)
    if number < 0 or (number == 0 and not or_zero):
        raise AbcgError(
            f"{name} must be {'zero or more' if or_zero else 'positive'}, not {value!r}"
        )
    return number


def _memory() -> int:
    """In bytes. A container or a batch job may be allowed less than the machine has."""
    total = psutil.virtual_memory().total
    with suppress(OSError, ValueError):
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total


def require_memory(what: str, numbers: int, remedy: str) -> None:
    """Each number is allowed four times its eight bytes, for its statistics and copies."""
    if (needed := 32 * numbers) > _memory():
        raise AbcgError(
            f"{what} would need about {needed / 1e9:,.0f} GB, more than this machine has; {remedy}"
        )
