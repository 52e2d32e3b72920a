"""Hands SciPy's draws to a tracer whole, for as long as a traced function is running.

SciPy tells a generator nothing of the family that it is drawing from. So ``rvs`` is wrapped while
any thread is in a traced call, and is put back when the last one leaves, however it leaves. A call
whose ``random_state`` is not a tracer goes through the wrapper untouched.

Wrapping it costs a tenth of a small evaluation, so a sampler holds it open around all of its calls.
"""

from collections.abc import Callable
from functools import cache, wraps
from threading import Lock
from typing import Any

from scipy import stats

BASE_CLASSES = (stats.rv_continuous, stats.rv_discrete)


class Diversion:
    """A context in which ``rvs`` goes to ``draw_from_scipy`` of a generator that has that method.

    Where the method returns None, SciPy draws in its own way.
    """

    def __init__(self) -> None:
        self._lock = Lock()
        self._open_calls = 0
        self._originals: dict[type, Any] = {}  # each class's `rvs`, or None if it is inherited

    def __enter__(self) -> None:
        with self._lock:
            self._open_calls += 1
            if self._open_calls == 1:
                for base in BASE_CLASSES:
                    self._originals[base] = base.__dict__.get("rvs")
                    base.rvs = _diverted(base.rvs)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._open_calls -= 1
            if self._open_calls == 0:
                for base in BASE_CLASSES:
                    if self._originals[base] is None:
                        del base.rvs
                    else:
                        base.rvs = self._originals[base]


SCIPY_DIVERTED = Diversion()


@cache
def _diverted(rvs: Callable[..., Any]) -> Callable[..., Any]:
    """SciPy's ``rvs``, wrapped so that it asks the generator first."""

    @wraps(rvs)
    def wrapper(family: Any, /, *args: Any, **keywords: Any) -> Any:
        draw = getattr(keywords.get("random_state"), "draw_from_scipy", None)
        drawn = draw(family, *args, **keywords) if draw else None
        return rvs(family, *args, **keywords) if drawn is None else drawn

    return wrapper
