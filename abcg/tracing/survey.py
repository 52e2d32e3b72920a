"""A real simulation that notes every value which its draws take on their way through the function.

Those of them that turn up in its result show where the draws become data.
"""

import math
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from typing_extensions import override

from abcg.graph.cases import Size
from abcg.graph.values import Array
from abcg.tracing.arrays.array import TracedArray
from abcg.tracing.arrays.draws import Draw, Path, Site
from abcg.tracing.arrays.traced import Follower, Reason, Traced
from abcg.tracing.calls import TracedCall
from abcg.tracing.lines import Line, users_line
from abcg.tracing.maps.base import forward
from abcg.tracing.maps.coarse import Censor
from abcg.tracing.pushforward import Pushforward
from abcg.tracing.routing import Order, Route, Routes

STRETCH = 20.0  # times its own sd, for noise that is to reach any limit that could matter
LEAST_JITTER = 0.9  # stretched noise is scaled by this to 1, lest its own ends look like limits
SAME_VALUE = 1e-7  # the relative difference within which a draw is taken to be a value of the data


class Stage(NamedTuple):
    """The value of a draw after some of its maps."""

    site: Site
    path: Path
    value: Array
    discrete: bool


class Doubt(NamedTuple):
    """The place at which a draw first became plain numbers, so that it may not be data."""

    reason: Reason
    where: str

    @property
    def cause(self) -> str:
        """What a refusal would say of the line that made the draw."""
        return (
            "makes a draw that cannot be recovered from the data, "
            f"because {self.where} {self.reason.phrase}"
        )


class Survey(Follower):
    """Makes the call with real draws, and lists every stage that they go through.

    Unless it ``follows`` them, the function gets plain arrays, and each draw has one stage.
    ``stretched`` noise lies far out in the tails. The ``result`` is (cases, values).
    """

    def __init__(
        self,
        call: TracedCall,
        rng: np.random.Generator,
        follows: bool = True,
        stretched: bool = False,
    ) -> None:
        super().__init__(call.cases, call.shape)
        self.rng = rng
        self.case_shape = call.shape
        self.follows = follows
        self.stretched = stretched
        self.lines: dict[Site, Line] = {}
        self.stages: list[Stage] = []
        self.doubts: dict[Site, Doubt] = {}
        self.result = call.shaped(self.run(call)).astype(float).reshape(math.prod(call.cases), -1)

    # While the function runs

    @override
    def draw(self, distribution: Pushforward, shape: Size) -> Any:
        draw = Draw.made_at(users_line(), self.draws_made, distribution, shape)
        base = distribution.base
        if self.stretched and base.has_quantile and not base.discrete:
            noise = (STRETCH * self.rng.standard_normal(shape)).clip(-STRETCH, STRETCH)
            x = base.from_normal(noise * self.rng.uniform(LEAST_JITTER, 1, shape))
        else:
            x = base.sample(self.rng, shape)
        drawn = distribution.forward(x)
        self.lines[draw.site] = draw.line
        traced = self.reached(TracedArray(self, draw, distribution, shape, drawn=drawn))
        return traced if self.follows else np.array(drawn)[()]

    @override
    def reached(self, traced: Traced) -> Traced:
        value = np.array(traced.drawn)
        self.stages.append(
            Stage(traced.draw.site, traced.path, value, traced.distribution.discrete)
        )
        return traced

    @override
    def is_settled(self, traced: Traced) -> bool:
        return False

    @override
    def value(self, traced: Traced, reason: Reason) -> Array:
        draw = traced.draw
        if draw.site not in self.doubts:
            line = users_line()
            is_same_line = line.file == draw.line.file and line.number == draw.line.number
            self.doubts[draw.site] = Doubt(reason, "the same line" if is_same_line else str(line))
        return np.array(traced.drawn)

    # Once it has returned

    def result_holds(self, stages: list[Stage], route: Route, pooled: bool) -> bool:
        """Whether each case's result has all its values of these stages, in whatever order.

        A NaN in the result may stand for any one of them. If ``pooled``, all cases count as one.
        """
        values = self._by_case([(stage, route) for stage in stages], pooled)
        if values is None:
            return False
        # The function's own exp may differ from NumPy's in its last digits.
        is_inexact = route.unseen_maps and not has_unseen_limit(route)
        precision = np.float32 if is_inexact else float
        results = self.result.astype(precision).reshape(len(values), -1)
        for drawn, result in zip(values.astype(precision), results, strict=True):
            absent = Counter(drawn.tolist()) - Counter(result.tolist())
            if absent.total() > np.isnan(result).sum():
                return False
        return True

    def count_data(self, routes: Routes) -> int:
        """How many of its values these routes would take for data."""
        return sum(stage.value.size for stage, _ in self._ends(routes))

    def count_in_place(self, routes: Routes, order: Order) -> int:
        """How many values this order would pin to the data that they really became."""
        drawn = self._by_case(self._ends(routes), pooled=False)
        if drawn is None:
            return 0
        data = self.result[:, order.positions(self.case_shape)]
        count = min(drawn.shape[1], data.shape[1])
        return int(np.isclose(drawn[:, :count], data[:, :count], rtol=SAME_VALUE, atol=0).sum())

    def _ends(self, routes: Routes) -> list[tuple[Stage, Route]]:
        """The stages that lie at the end of a route, in the order in which they were reached."""
        return [
            (stage, routes[stage.site][stage.path])
            for stage in self.stages
            if stage.path in routes.get(stage.site, ())
        ]

    def _by_case(self, ends: list[tuple[Stage, Route]], pooled: bool) -> Array | None:
        """The data that some stages would be, (cases, values), or None if they cannot be."""
        cases = 1 if pooled else len(self.result)
        parts = []
        for stage, route in ends:
            value: Any = stage.value.astype(float)
            if route.time_first:
                if not self.cases or value.shape[1 : 1 + len(self.cases)] != self.cases:
                    return None
                value = np.moveaxis(value, 0, len(self.cases))
            value = forward(route.unseen_maps, value)
            if value.size % cases:
                return None
            parts.append(value.reshape(cases, value.size // cases))
        return np.hstack(parts) if parts else None


def has_unseen_limit(route: Route) -> bool:
    """Whether the function limits the draw after it has become plain numbers."""
    return any(type(map_) is Censor for map_ in route.unseen_maps)
