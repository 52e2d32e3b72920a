"""What an operation on traced arrays gives: a traced array if it can be followed, or plain numbers.

Most operations follow their rule in ``operations.py``. Three idioms use one draw twice, and are
known by their pattern: gammas over their sum, ``np.where(y < limit, recorded, y)``, and several
comparisons of a draw.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from abcg.tracing.arrays import merging, thresholds
from abcg.tracing.arrays.operations import Rule, censor
from abcg.tracing.arrays.traced import COMBINED, USED_TWICE, Follower, Reason, Traced, all_plain
from abcg.tracing.distributions.vectors import Dirichlet
from abcg.tracing.maps.base import Map, Maps
from abcg.tracing.maps.coarse import Below
from abcg.tracing.maps.invertible import Rescale, Shares, Total
from abcg.tracing.pushforward import Pushforward

# A draw that goes through more maps is the start of a calculation, such as a solver's, and no
# observation. To follow it further would take a time that grows as the square of its steps.
MOST_MAPS = 24


def apply(function: Any, rule: Rule | None, args: Sequence[Any], keywords: dict[str, Any]) -> Any:
    """Call a function of NumPy, and follow the latest draw among its arguments by the ``rule``.

    Earlier draws become plain numbers, and so constants of the maps, unless they can be merged.
    """
    args = [arg.plain_if_known() if isinstance(arg, Traced) else arg for arg in args]
    places = [place for place, arg in enumerate(args) if isinstance(arg, Traced)]
    steps = _as_steps(function, args) if len(places) > 1 and not keywords else None
    if steps is not None:
        return steps
    if not rule or not places:
        return _on_plain_numbers(function, args, keywords, _cannot_be_undone(function))

    place = places[0]
    if len(places) > 1:
        place = max(places, key=lambda other: _time_of(args[other]))
        if any(_overlap(args[other], args[place]) for other in places if other != place):
            return _on_plain_numbers(function, args, keywords, USED_TWICE)
        merged = _merged(function, rule, args, place)
        if merged is not None:
            return merged

    traced = args[place]
    args = [arg if arg is traced else _constant(traced.tracer, arg) for arg in args]
    if keywords:
        keywords = all_plain(keywords, COMBINED)
    maps = rule(place, traced, *args[:place], *args[place + 1 :], **keywords)
    if maps is None:
        reason = _cannot_be_undone(function)
    elif len(traced.path) > MOST_MAPS:
        reason = Reason("takes it through a long calculation")
    elif not traced.can_take(maps):
        reason = Reason("spreads it over several values")
    else:
        return traced.then(*maps)
    return _on_plain_numbers(function, args, keywords, reason)


def as_shares(gammas: Any, total: Any) -> Any:
    """``gammas / total`` as a Dirichlet draw, or None unless the total is their own sum."""
    if [type(map_) for map_ in _maps_between(gammas, total)] != [Total]:
        return None
    alpha = np.broadcast_to(gammas.distribution.base.numbers[0], gammas.shape)
    return gammas.then(Shares(), distribution=Pushforward(Dirichlet(alpha)))


def as_censored(condition: Any, if_true: Any, if_false: Any) -> Any:
    """``np.where`` as a censored draw, or None unless it tests a draw and keeps that very draw."""
    maps = _censoring(condition, if_false, recorded=if_true, replaced_if=True)
    if maps:
        return if_false.then(*maps)
    maps = _censoring(condition, if_true, recorded=if_false, replaced_if=False)
    return if_true.then(*maps) if maps else None


def _as_steps(function: Any, args: Sequence[Any]) -> Any:
    """The result as a step function, or None unless all the draws are comparisons of one."""
    operands = [arg for arg in args if isinstance(arg, Traced)]
    if not all(map(thresholds.has_thresholds, operands)):
        return None
    tracer = operands[0].tracer
    args = [arg if isinstance(arg, Traced) else _constant(tracer, arg) for arg in args]
    return thresholds.joined(function, args)


def _on_plain_numbers(
    function: Any, args: Sequence[Any], keywords: dict[str, Any], reason: Reason
) -> Any:
    return function(*all_plain(args, reason), **all_plain(keywords, reason))


def _cannot_be_undone(function: Any) -> Reason:
    return Reason(f"passes it to {function.__name__}, which cannot be undone")


def _constant(tracer: Follower, value: Any) -> Any:
    """An argument beside the draw that is followed, as a number that a map can hold."""
    value = tracer.plain_argument(all_plain(value, COMBINED))
    return np.array(value) if type(value) is tuple else value


def _time_of(traced: Traced) -> tuple[int, int]:
    """A key that sorts arrays by when they were drawn, and within a draw by their last element."""
    return traced.draw.number, 0 if traced.at is None else traced.at.max(initial=0)


def _overlap(first: Traced, second: Traced) -> bool:
    return first.draw is second.draw and bool(np.isin(first.indices, second.indices).any())


def _merged(function: Any, rule: Rule, args: list[Any], place: int) -> Any:
    """The result as one draw, or None. The latest draw among the arguments is at this ``place``."""
    if function not in merging.RULES:
        return None
    latest = args[place]
    args = [arg if isinstance(arg, Traced) else _constant(latest.tracer, arg) for arg in args]
    # A survey merges nothing. The route that it finds is the path that the latest draw takes when
    # the others are plain numbers, so the merged draw must have that path too.
    others = [1.0 if isinstance(arg, Traced) else arg for arg in args[:place] + args[place + 1 :]]
    maps = rule(place, latest, *others)
    if maps is None:
        return None
    return latest.tracer.merged(function, args, latest, tuple(map(type, maps)))


def _maps_between(earlier: Any, later: Any) -> Maps:
    """The maps that made one traced array from another. It is empty if they are not so related."""
    if not (isinstance(earlier, Traced) and isinstance(later, Traced)):
        return ()
    if later.draw is not earlier.draw or later.at is not earlier.at:
        return ()
    depth = len(earlier.distribution.maps)
    if later.distribution.maps[:depth] != earlier.distribution.maps:
        return ()
    return later.distribution.maps[depth:] if earlier.plain_if_known() is earlier else ()


def _censoring(condition: Any, kept: Any, recorded: Any, replaced_if: bool) -> Maps:
    """The maps that put ``recorded`` in place of a draw, where the condition is ``replaced_if``.

    It is empty unless the condition compares the draw ``kept`` with a limit.
    """
    test = _maps_between(kept, condition)
    if not test or type(test[-1]) is not Below or isinstance(recorded, Traced):
        return ()
    *before, comparison = test
    tests_above = len(before) == 1 and _negates(before[0])  # y > limit is traced as −y < −limit
    if before and not tests_above:
        return ()
    limit = -comparison.numbers[0] if tests_above else comparison.numbers[0]
    upper = tests_above == replaced_if
    maps = censor(limit, recorded, upper, inclusive=comparison.option == replaced_if)
    return maps if kept.can_take(maps) else ()


def _negates(map_: Map) -> bool:
    return type(map_) is Rescale and bool(np.all(map_.numbers[0] == -1))
