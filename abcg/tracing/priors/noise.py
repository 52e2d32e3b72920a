"""A function that draws, run as a plain function of standard normal noise.

Each call of the generator, such as ``rng.gamma(a, b, size)``, takes some columns of the noise, and
returns the matching quantiles of its distribution. Nothing is followed, so whatever comes after a
draw may be any code.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from typing_extensions import override

from abcg.graph.cases import Index, Size
from abcg.graph.values import Array
from abcg.tracing.calls import TracedCall, assembled
from abcg.tracing.generator import Tracer
from abcg.tracing.pushforward import Pushforward

MOST_COLUMNS = 1000  # for one case; a sampler gains nothing from more
SEEDS = 2**16  # a choice among more whole numbers than this is a seed, not a quantity


class DrawShape(NamedTuple):
    """The axes of one draw that lie before those of the cases, and those that lie after."""

    before: Size
    after: Size

    @property
    def width(self) -> int:
        """How many columns of the noise it takes."""
        return math.prod(self.before + self.after)


class GivenNoise(Tracer):
    """Makes the call on ``noise``, (*cases, width), whose columns serve draws of these shapes."""

    def __init__(self, call: TracedCall, draw_shapes: list[DrawShape], noise: Array) -> None:
        super().__init__(call.cases, call.shape, call.broadcast)
        self.draw_shapes = draw_shapes
        self.noise = noise
        self.columns_used = 0
        self.result = call.shaped(self.run(call))
        if self.draws_made != len(draw_shapes):
            self.refuse("draws more often in some cases than in others")

    @override
    def draw(self, distribution: Pushforward, shape: Size) -> Any:
        draw_shape = self._next_shape(distribution, shape)
        before, after = draw_shape
        start = self.columns_used
        self.columns_used += draw_shape.width
        z = self.noise[..., start : self.columns_used]
        if z.size != math.prod(shape) or not distribution.base.has_quantile:
            self.refuse("draws more in some cases than in others")
        if before:
            z = np.moveaxis(z.reshape(self.cases + before + after), len(self.cases), 0)
        return distribution.forward(distribution.base.from_normal(z.reshape(shape)))

    def _next_shape(self, distribution: Pushforward, shape: Size) -> DrawShape:
        if self.draws_made > len(self.draw_shapes):
            self.refuse("draws more often in some cases than in others")
        return self.draw_shapes[self.draws_made - 1]


class _ShapeFinder(GivenNoise):
    """Makes a first call, in which it notes the shape of each draw that is asked for."""

    @override
    def _next_shape(self, distribution: Pushforward, shape: Size) -> DrawShape:
        axes = len(self.cases)
        if shape[:axes] == self.cases:
            draw_shape = DrawShape((), shape[axes:])
        elif shape[1 : 1 + axes] == self.cases:
            draw_shape = DrawShape(shape[:1], shape[1 + axes :])
        else:
            draw_shape = DrawShape((), (math.prod(shape) // math.prod(self.cases),))
        base = distribution.base
        if getattr(base.family, "name", "") == "randint" and np.max(base.numbers[1]) > SEEDS:
            self.refuse("draws a seed")
        self.draw_shapes.append(draw_shape)
        return draw_shape


def find_draw_shapes(rng: np.random.Generator, call: TracedCall) -> list[DrawShape]:
    """The shapes of a function's draws, in the first of these cases that work; or none.

    The call's number of rows should match no other axis, so that the cases' axes can be found.
    """
    noise = rng.standard_normal((*call.cases, MOST_COLUMNS))

    def work(index: Index, part: TracedCall) -> list[DrawShape]:
        return _ShapeFinder(part, [], noise[index]).draw_shapes

    return next((draw_shapes for _, draw_shapes in call.attempts(work, strict=True)), [])


def run_on_noise(
    call: TracedCall, draw_shapes: list[DrawShape], noise: Array, strict: bool = False
) -> Array:
    """The function's result, (*cases, *shape), with NaN in the cases for which it fails.

    With ``strict``, a refusal is raised, and the failures stay off the run's record.
    """

    def work(index: Index, part: TracedCall) -> Array:
        return GivenNoise(part, draw_shapes, noise[index]).result

    if strict:
        return assembled(call.attempts(work, strict), call.cases + call.shape)
    return call.evaluate(work, call.cases + call.shape)
