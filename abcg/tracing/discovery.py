"""Guess where a function's draws become its data, by following them through real simulations.

A survey lists the value of each draw after each of its maps. The longest path whose values all turn
up in the result is that draw's route. The order is then the one that puts most of them in their
true places.

This is only a guess, and may be bold. It is used if it passes ``confirmation.confirm``.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import permutations, product
from typing import Any, NamedTuple

import numpy as np

from abcg.errors import Untraceable
from abcg.graph.cases import Size
from abcg.graph.values import Array
from abcg.tracing.arrays.draws import Path, Site
from abcg.tracing.arrays.operations import censor
from abcg.tracing.calls import TracedCall
from abcg.tracing.generator import Inconclusive
from abcg.tracing.maps.base import Maps
from abcg.tracing.maps.invertible import Exp, Expit
from abcg.tracing.maps.steps import StepCount
from abcg.tracing.routing import IN_ORDER, Order, Route, Routes, Routing
from abcg.tracing.survey import Stage, Survey, has_unseen_limit

WILD = 1e15  # a simulation with a value beyond this has lost its digits, and says nothing
STRETCHED_DRAWS = 2  # of the parents, at which stretched noise seeks a limit
MOST_UNDRAWN_ROWS = 2  # at the start of a series, as for an autoregression of the second order
MOST_COLUMNS = 4  # of which every order is tried

# What may be done to a draw out of sight. A loop often fills an array, and returns np.exp of that.
UNSEEN_MAPS: list[Maps] = [(), (Exp(),), (Expit(),)]

Sightings = dict[Survey, list[Stage]]  # of one site's draws, at the end of one path


class Arrangement(NamedTuple):
    """How the values of a draw are shared out among the cases."""

    time_first: bool = False  # an axis comes before those of the cases
    pooled: bool = False  # some cases have more values than others, as where gaps are skipped


ARRANGEMENTS = (Arrangement(), Arrangement(time_first=True), Arrangement(pooled=True))


def guess_routings(
    rng: np.random.Generator, call: TracedCall, missing: Any, seek_limits: bool
) -> list[Routing]:
    """One or two routings that the function may have, the likelier first.

    With ``seek_limits``, a further simulation looks for limits that are set out of sight.
    """
    surveys = _survey(rng, call)
    routes = _find_routes(surveys, UNSEEN_MAPS)
    followed = surveys[0].follows
    if followed and seek_limits:
        routes |= _routes_through_limits(rng, call, surveys)
    routes = _without_terms_of_mixtures(surveys, routes)
    if not followed:
        _require_all_to_be_data(surveys[0], routes)
    doubts = _doubts(surveys, routes)
    orders = _likely_orders(surveys, routes, np.broadcast_to(missing, call.cases + call.shape))
    return [Routing(routes, order, doubts) for order in orders]


def _survey(rng: np.random.Generator, call: TracedCall) -> list[Survey]:
    """Surveys of all the cases for which the function works. There is at least one."""
    attempts = list(call.attempts(lambda _, part: Survey(part, rng), strict=True))
    if not attempts:  # compiled code, say, takes nothing but plain arrays
        attempts = list(
            call.attempts(lambda _, part: Survey(part, rng, follows=False), strict=True)
        )
    surveys = [survey for _, survey in attempts]
    if not any((np.abs(survey.result) < WILD).any() for survey in surveys):
        raise Inconclusive(f"the function of '{call.node.name}' fails wherever it is tried")
    return surveys


def _find_routes(surveys: list[Survey], unseen: list[Maps]) -> Routes:
    """The routes of each site whose draws end in the data, through any of the ``unseen`` maps."""
    sightings: dict[Site, dict[Path, Sightings]] = defaultdict(dict)
    for survey in surveys:
        for stage in survey.stages:
            sightings[stage.site].setdefault(stage.path, defaultdict(list))[survey].append(stage)
    routes = {site: _routes_of_site(paths, unseen) for site, paths in sightings.items()}
    return {site: of_site for site, of_site in routes.items() if of_site}


def _routes_of_site(paths: dict[Path, Sightings], unseen: list[Maps]) -> dict[Path, Route]:
    """The paths that end in the data, under the simplest explanation by which any does."""
    example = {path: next(iter(sightings.values()))[0] for path, sightings in paths.items()}
    # A subtotal of thresholds looks like the data, if no simulation has passed the others.
    most_thresholds = max(map(_thresholds_in, paths))
    paths = {
        path: sightings
        for path, sightings in paths.items()
        if _thresholds_in(path) == most_thresholds or not example[path].discrete
    }
    for unseen_maps, (time_first, pooled) in product(unseen, ARRANGEMENTS):
        routes = {}
        for path, sightings in paths.items():
            route = Route(example[path].value.dtype, time_first, unseen_maps)
            if route.dtype == bool and has_unseen_limit(route):
                continue  # any flag fits between limits that meet
            seen = sightings.items()
            if all(survey.result_holds(stages, route, pooled) for survey, stages in seen):
                routes[path] = route
        if routes:
            # Of a time and the flag that says whether it was censored, the time says all.
            not_discrete = {path: routes[path] for path in routes if not example[path].discrete}
            return _longest(not_discrete or routes)
    return {}


def _thresholds_in(path: Path) -> int:
    """How many thresholds a path has joined into a step function."""
    return sum(kind.thresholds for kind in path if isinstance(kind, StepCount))


def _longest(routes: dict[Path, Route]) -> dict[Path, Route]:
    """The routes that no other goes on from. So a limit counts, though no simulation reached it."""

    def is_continued(path: Path) -> bool:
        return any(other != path and other[: len(path)] == path for other in routes)

    return {path: route for path, route in routes.items() if not is_continued(path)}


def _routes_through_limits(
    rng: np.random.Generator, call: TracedCall, surveys: list[Survey]
) -> Routes:
    """The routes that end in a limit which is set on plain numbers, as by Python's ``max``.

    Noise that is stretched far enough shows it as a least or a greatest result that no draw has.
    """
    few = call.part((slice(STRETCHED_DRAWS), *(slice(None) for _ in call.cases[1:])))
    stretched = few.attempts(lambda _, part: Survey(part, rng, stretched=True))
    surveys = surveys + [survey for _, survey in stretched]
    results = np.concatenate([survey.result.ravel() for survey in surveys])
    least = np.nanmin(results)
    greatest = np.nanmax(results)
    lower = censor(least, least)
    upper = censor(greatest, greatest, upper=True)
    routes = _find_routes(surveys, [*UNSEEN_MAPS, lower, upper, lower + upper])
    return {
        site: of_site
        for site, of_site in routes.items()
        if all(map(has_unseen_limit, of_site.values()))
    }


def _without_terms_of_mixtures(surveys: list[Survey], routes: Routes) -> Routes:
    """If more is routed than was returned, drop the draws that were combined with later ones.

    A term of a mixture looks like data, if it happened to be chosen every time.
    """
    if _count_data(surveys, routes) <= sum(survey.result.size for survey in surveys):
        return routes
    combined = {
        site
        for survey in surveys
        for site, doubt in survey.doubts.items()
        if doubt.reason.is_combination
    }
    return {site: of_site for site, of_site in routes.items() if site not in combined}


def _require_all_to_be_data(survey: Survey, routes: Routes) -> None:
    """Refuse a function that takes only plain arrays, unless every draw can be pinned at once."""
    for site, line in survey.lines.items():
        if site not in routes:
            raise Untraceable(f"{line} makes a draw that goes into code which cannot be traced")


def _doubts(surveys: list[Survey], routes: Routes) -> dict[Site, str]:
    """What to blame if a replay fails: the draws that have no route, or that are used twice."""
    return {
        site: doubt.cause
        for survey in surveys
        for site, doubt in survey.doubts.items()
        if site not in routes or doubt.reason.is_reuse
    }


def _likely_orders(surveys: list[Survey], routes: Routes, missing: Array) -> list[Order]:
    """One or two orders in which the data may be drawn, the likelier first."""

    def count_in_place(order: Order) -> int:
        return sum(survey.count_in_place(routes, order) for survey in surveys)

    best = max(_possible_orders(surveys[0].case_shape), key=count_in_place)
    if missing.any() and _count_data(surveys, routes) == np.sum(~missing):
        return [Order(skips_missing=True), best]
    # Counts and flags have many ties, by which a wrong order may win.
    return [best] if best == IN_ORDER else [best, IN_ORDER]


def _possible_orders(shape: Size) -> Iterator[Order]:
    """The orders that are tried for data of this shape, the plainest first."""
    if len(shape) < 2:
        yield from map(Order, range(min(MOST_UNDRAWN_ROWS + 1, math.prod(shape))))
        return
    shuffles = list(permutations(range(shape[-1])))[1:] if shape[-1] <= MOST_COLUMNS else []
    for undrawn_rows, columns, by_column in product((0, 1), (None, *shuffles), (False, True)):
        yield Order(undrawn_rows, by_column, columns)


def _count_data(surveys: list[Survey], routes: Routes) -> int:
    return sum(survey.count_data(routes) for survey in surveys)
