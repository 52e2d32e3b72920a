"""Checks of the numbers that users set."""

import math
from contextlib import suppress
from numbers import Integral, Real
from pathlib import Path

import psutil

from abcg.errors import AbcgError

BYTES_PER_NUMBER = 32  # four times its own eight, to allow for copies and for statistics


def whole_number(name: str, value: object, least: int = 1) -> int:
    """Return the setting ``name`` as an int, or refuse it if it is not one of ``least`` or more."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise AbcgError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def finite_number(name: str, value: object) -> float:
    """Return the setting ``name`` as a float, or refuse it if it is not a finite number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise AbcgError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def positive_number(name: str, value: object, *, or_zero: bool = False) -> float:
    """Return the setting ``name`` as a float, or refuse it if it is not finite and positive."""
    number = finite_number(name, value)
    if number < 0 or (number == 0 and not or_zero):
        raise AbcgError(
            f"{name} must be {'zero or more' if or_zero else 'positive'}, not {value!r}"
        )
    return number


def _memory() -> int:
    """The bytes that this process may use. In a container, that may be less than there are."""
    total = psutil.virtual_memory().total
    with suppress(OSError, ValueError):
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total


def require_memory(what: str, numbers: int, remedy: str) -> None:
    """Refuse work that would hold more ``numbers`` at once than there is memory for."""
    needed = BYTES_PER_NUMBER * numbers
    if needed > _memory():
        raise AbcgError(
            f"{what} would need about {needed / 1e9:,.0f} GB, more than this machine has; {remedy}"
        )
