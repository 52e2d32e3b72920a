"""Numba's decorator, for a package that may have nowhere to keep its compiled code."""

from collections.abc import Callable
from typing import Any

import numba


def njit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """As `numba.njit`, except that with no writable place for the cache, it does without."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(**options)(function)
        except RuntimeError:  # a read-only install, and no writable home
            if not options.get("cache"):
                raise
            return njit(**options | {"cache": False})(function)

    return decorate
