"""A prior as a plain function of standard normal noise.

Each call of the generator, such as ``rng.gamma(a, b, size)``, takes some columns of the noise and
returns the matching quantiles of its distribution.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from abcg.graph.node import Array
from abcg.tracing.calls import Call, Index, assembled
from abcg.tracing.distributions import Size
from abcg.tracing.generator import Tracer
from abcg.tracing.pushforward import Pushforward

MOST_COLUMNS = 1000  # for one case; a sampler gains nothing from more
SEEDS = 2**16  # a choice among more whole numbers than this is a seed, not a quantity


class Layout(NamedTuple):
    """The shape of one draw, around the axes of the cases."""

    before: Size
    after: Size

    @property
    def width(self) -> int:
        return math.prod(self.before + self.after)


class Noise(Tracer):
    """Runs the call on ``columns``, shaped (*cases, width), which must serve these ``layouts``."""

    def __init__(self, call: Call, layouts: list[Layout], columns: Array) -> None:
        super().__init__(call.cases, call.shape, call.spread)
        self.layouts, self.columns, self.used = layouts, columns, 0
        self.result = call.shaped(self.run(call))
        if self.count != len(layouts):
            self.refuse("draws more often in some cases than in others")

    def draw(self, distribution: Pushforward, shape: Size) -> Any:
        layout = self.layout(distribution, shape)
        start, self.used = self.used, self.used + layout.width
        z = self.columns[..., start : self.used]
        if z.size != math.prod(shape) or not distribution.base.has_quantile:
            self.refuse("draws more in some cases than in others")
        if layout.before:
            z = np.moveaxis(
                z.reshape(self.cases + layout.before + layout.after), len(self.cases), 0
            )
        return distribution.forward(distribution.base.from_normal(z.reshape(shape)))

    def layout(self, distribution: Pushforward, shape: Size) -> Layout:
        if self.count > len(self.layouts):
            self.refuse("draws more often in some cases than in others")
        return self.layouts[self.count - 1]


class _Finder(Noise):
    def layout(self, distribution: Pushforward, shape: Size) -> Layout:
        axes, base = len(self.cases), distribution.base
        if shape[:axes] == self.cases:
            layout = Layout((), shape[axes:])
        elif shape[1 : 1 + axes] == self.cases:
            layout = Layout(shape[:1], shape[1 + axes :])
        else:
            layout = Layout((), (math.prod(shape) // math.prod(self.cases),))
        if getattr(base.family, "name", "") == "randint" and np.max(base.numbers[1]) > SEEDS:
            self.refuse("draws a seed")
        self.layouts.append(layout)
        return layout


def find_layouts(rng: np.random.Generator, call: Call) -> list[Layout] | None:
    """Those of the first call that works. Its number of rows should match no other axis."""
    columns = rng.standard_normal((*call.cases, MOST_COLUMNS))
    tried = call.attempts(lambda at, some: _Finder(some, [], columns[at]).layouts, strict=True)
    return next((layouts for _, layouts in tried), None)


def evaluate(call: Call, layouts: list[Layout], columns: Array, strict: bool = False) -> Array:
    """Shaped (*cases, *shape), with NaN in the cases for which the function fails."""

    def result(index: Index, some: Call) -> Array:
        return Noise(some, layouts, columns[index]).result

    if strict:
        return assembled(call.attempts(result, strict), call.cases + call.shape)
    return call.evaluate(result, call.cases + call.shape)
