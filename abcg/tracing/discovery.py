"""Find where a function's draws become its result, by following them through real simulations.

What is found is only a guess. It is used if it passes ``confirmation.confirm``.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import permutations, product
from typing import Any, NamedTuple

import numpy as np

from abcg.errors import Untraceable
from abcg.graph.node import Array
from abcg.tracing.calls import Call
from abcg.tracing.distributions import Size
from abcg.tracing.generator import Inconclusive, Line, users_line
from abcg.tracing.maps import Exp, Expit, forward
from abcg.tracing.operations import Maps, censor
from abcg.tracing.pushforward import Pushforward
from abcg.tracing.replay import IN_ORDER, Order, Plan, Route, Routes
from abcg.tracing.traced import COMBINES, TWICE, Draw, Follower, Path, Site, Traced

BEYOND: list[Maps] = [(), (Exp(),), (Expit(),)]  # as in np.exp(filled_array)
WILD = 1e15  # a simulation with a value beyond this has lost its digits, and says nothing
# Whether time comes first, and whether a draw holds more values of some cases than of others.
LAYOUTS = ((False, False), (True, False), (False, True))
STRETCH = 20.0  # times its own sd, for noise that is to reach any limit that could matter
MOST_COLUMNS = 4  # of which every order is tried


class Stage(NamedTuple):
    """A draw, after some maps."""

    site: Site
    path: Path
    value: Array
    discrete: bool


class Survey(Follower):
    """Runs the call with real draws, and lists every stage that they go through."""

    def __init__(
        self, call: Call, rng: np.random.Generator, follow: bool = True, stretched: bool = False
    ) -> None:
        super().__init__(call.cases, call.shape)
        self.rng, self.own, self.follow, self.stretched = rng, call.shape, follow, stretched
        self.lines: dict[Site, Line] = {}
        self.stages: list[Stage] = []
        self.doubts: dict[Site, str] = {}
        self.result = call.shaped(self.run(call)).astype(float).reshape(math.prod(call.cases), -1)

    def draw(self, distribution: Pushforward, shape: Size) -> Any:
        draw = Draw(self.count, users_line(), distribution, shape)
        base = distribution.base
        if self.stretched and base.has_quantile and not base.discrete:
            noise = (STRETCH * self.rng.standard_normal(shape)).clip(-STRETCH, STRETCH)
            drawn = distribution.forward(base.from_normal(noise * self.rng.uniform(0.9, 1, shape)))
        else:
            drawn = distribution.forward(base.sample(self.rng, shape))
        self.lines[draw.site] = draw.line
        traced = self.reached(Traced(self, draw, distribution, shape, drawn=drawn))
        return traced if self.follow else np.array(drawn)[()]

    def reached(self, traced: Traced) -> Traced:
        value, discrete = np.array(traced.drawn), traced.distribution.discrete
        self.stages.append(Stage(traced.draw.site, traced.path, value, discrete))
        return traced

    def settled(self, traced: Traced) -> bool:
        return False

    def value(self, traced: Traced, why: str) -> Array:
        if traced.draw.site not in self.doubts:
            line = users_line()
            where = "the same line" if line[:2] == traced.draw.line[:2] else line
            doubt = f"makes a draw that cannot be recovered from the data, because {where} {why}"
            self.doubts[traced.draw.site] = doubt
        return np.array(traced.drawn)

    def by_case(self, stage: Stage, route: Route, pooled: bool = False) -> Array | None:
        value: Any = stage.value.astype(float)
        if route.time_first:
            if value.shape[1 : 1 + len(self.cases)] != self.cases or not self.cases:
                return None
            value = np.moveaxis(value, 0, len(self.cases))
        value = forward(route.beyond, value)
        cases = 1 if pooled else len(self.result)
        return None if value.size % cases else value.reshape(cases, value.size // cases)

    def holds(self, stages: list[Stage], route: Route, pooled: bool) -> bool:
        """Whether each case's result has all the values of these stages."""
        parts = [self.by_case(stage, route, pooled) for stage in stages]
        if any(part is None for part in parts):
            return False
        # The function's own exp may differ a little.
        digits = np.float32 if route.beyond and route.beyond in BEYOND else float
        values, results = np.hstack(parts).astype(digits), self.result.astype(digits)  # type: ignore[arg-type]
        for own, result in zip(values, results.reshape(len(values), -1), strict=True):
            absent = Counter(own.tolist()) - Counter(result.tolist())
            if absent.total() > np.isnan(result).sum():
                return False
        return True


def find_plans(rng: np.random.Generator, call: Call, missing: Any, limits: bool) -> list[Plan]:
    """One or two, the likelier first. With ``limits``, seek those that are set out of sight."""
    surveys = [s for _, s in call.attempts(lambda _, some: Survey(some, rng), strict=True)]
    if blind := not surveys:  # compiled code, say, takes nothing but plain arrays
        tried = call.attempts(lambda _, some: Survey(some, rng, follow=False), strict=True)
        surveys = [survey for _, survey in tried]
    if not any((np.abs(survey.result) < WILD).any() for survey in surveys):
        raise Inconclusive(f"the function of '{call.node.name}' fails wherever it is tried")
    routes = _routes(surveys, BEYOND)
    if limits and not blind:
        routes |= _limited_routes(rng, call, surveys)
    if _drawn(surveys, routes) > sum(survey.result.size for survey in surveys):
        # A term of a mixture looks like data, if it happened to be chosen every time.
        terms = {s for own in surveys for s, why in own.doubts.items() if why.endswith(COMBINES)}
        routes = {site: own for site, own in routes.items() if site not in terms}
    for site, line in surveys[0].lines.items() if blind else ():
        if site not in routes:
            raise Untraceable(f"{line} makes a draw that goes into code which cannot be traced")
    doubts = {
        s: why
        for survey in surveys
        for s, why in survey.doubts.items()
        if s not in routes or why.endswith(TWICE)
    }
    best = max(_orders(call.shape), key=lambda o: sum(_agreement(s, routes, o) for s in surveys))
    orders = [best, IN_ORDER]
    present = np.sum(~np.broadcast_to(missing, call.cases + call.shape))
    if np.any(missing) and _drawn(surveys, routes) == present:
        orders = [Order(present=True), best]
    return [Plan(routes, order, doubts) for order in dict.fromkeys(orders)]


def _drawn(surveys: list[Survey], routes: Routes) -> int:
    """How many values would be data."""
    stages = (stage for survey in surveys for stage in survey.stages)
    return sum(stage.value.size for stage in stages if stage.path in routes.get(stage.site, ()))


def _limited_routes(rng: np.random.Generator, call: Call, surveys: list[Survey]) -> Routes:
    """Through a limit that is set on plain numbers, as by Python's ``max``.

    Noise that is stretched far enough shows it as a least or a greatest result that no draw has.
    """
    few = call.part((slice(2), *(slice(None) for _ in call.cases[1:])))
    wide = [survey for _, survey in few.attempts(lambda _, some: Survey(some, rng, stretched=True))]
    results = np.concatenate([survey.result.ravel() for survey in surveys + wide])
    low, high = np.nanmin(results), np.nanmax(results)
    below, above = censor(low, low), censor(high, high, upper=True)
    found = _routes(surveys + wide, [*BEYOND, below, above, below + above])
    return {
        site: own
        for site, own in found.items()
        if all(route.beyond not in BEYOND for route in own.values())
    }


def _routes(surveys: list[Survey], beyond: list[Maps]) -> Routes:
    """Of each site whose draws end in the data, perhaps through one of the maps ``beyond``."""
    stages: dict[Site, dict[Path, dict[Survey, list[Stage]]]] = defaultdict(dict)
    for survey in surveys:
        for stage in survey.stages:
            stages[stage.site].setdefault(stage.path, defaultdict(list))[survey].append(stage)
    return {site: found for site, paths in stages.items() if (found := _ends(paths, beyond))}


def _ends(paths: dict[Path, dict[Survey, list[Stage]]], unseen: list[Maps]) -> dict[Path, Route]:
    """The longest paths that end in the data. A limit is on them, whether or not it bound."""
    first = {path: next(iter(stages.values()))[0] for path, stages in paths.items()}
    for beyond, (time_first, pooled) in product(unseen, LAYOUTS):
        found = {}
        for path, stages in paths.items():
            route = Route(first[path].value.dtype, time_first, beyond)
            if beyond not in BEYOND and route.dtype == bool:
                continue  # any flag fits between limits that meet
            if all(survey.holds(own, route, pooled) for survey, own in stages.items()):
                found[path] = route
        # Of a time and the flag that says whether it was censored, the time says all.
        found = {p: r for p, r in found.items() if not first[p].discrete} or found
        if found:
            return {p: r for p, r in found.items() if not any(q[: len(p)] == p != q for q in found)}
    return {}


def _orders(shape: Size) -> Iterator[Order]:
    if len(shape) < 2:
        yield from (Order(skipped) for skipped in range(min(3, math.prod(shape))))
        return
    others = list(permutations(range(shape[-1])))[1:] if shape[-1] <= MOST_COLUMNS else []
    for skipped, columns, by_column in product((0, 1), (None, *others), (False, True)):
        yield Order(skipped, by_column, columns)


def _agreement(survey: Survey, routes: Routes, order: Order) -> int:
    """How many values this order would pin to the data that they really became."""
    ends = ((stage, routes.get(stage.site, {}).get(stage.path)) for stage in survey.stages)
    parts = [survey.by_case(stage, route) for stage, route in ends if route]
    if not parts or any(part is None for part in parts):
        return 0
    drawn, data = np.hstack(parts), survey.result[:, order.positions(survey.own)]  # type: ignore[arg-type]
    count = min(drawn.shape[1], data.shape[1])
    return int(np.isclose(drawn[:, :count], data[:, :count], rtol=1e-7, atol=0).sum())
