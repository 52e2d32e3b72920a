"""Counts that are seen exactly: data whose function makes no draw, and gives whole numbers.

The function f of the state then fixes the row y, whose probability is 1 if y = f(x) and otherwise
0. The filter keeps the particles that hit the data. A continuous value would never be hit, so data
with no noise must be whole.
"""

from typing import Any, NoReturn

import numpy as np

from abcg.errors import Untraceable
from abcg.graph.values import Array
from abcg.tracing.calls import TracedCall, assembled
from abcg.tracing.lines import describe_function


class _NoDraws:
    """Stands in for the generator, and refuses any use, so that even a rare draw is noticed."""

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        raise Untraceable("the function of its data makes a draw at some states only")


def outcome(call: TracedCall) -> Array:
    """What the function gives with no generator. It raises if the function needs one."""
    no_draws: Any = _NoDraws()
    return call.shaped(call(no_draws))


def serves(call: TracedCall) -> bool:
    """Whether the function gives whole numbers in all the cases of a call, without a draw."""
    outcomes = call._replace(divisible=False).outcomes(lambda _, part: outcome(part))
    return all(not isinstance(found, Exception) and _is_whole(found) for _, found in outcomes)


def confirm(call: TracedCall, simulated: Array) -> None:
    """Raise ``Untraceable`` unless the function gives these real simulations without a draw."""
    parts = call.attempts(lambda _, part: outcome(part), strict=True)
    again = assembled(parts, call.cases + call.shape)
    worked = np.isfinite(simulated)
    if not _is_whole(simulated) or (again != simulated)[worked].any():
        raise Untraceable(
            f"{describe_function(call.node)} neither ends in a draw, nor gives whole numbers that "
            "its states fix"
        )


def _is_whole(values: Array) -> bool:
    return bool((values[np.isfinite(values)] % 1 == 0).all())
