"""The shapes of a prior's draws, by which ``tracing/noise.py`` runs it on given noise."""

import numpy as np
from typing_extensions import override

from abcg.graph.cases import Index
from abcg.tracing.calls import TracedCall
from abcg.tracing.distributions.base import Distribution
from abcg.tracing.noise import DrawShape, GivenNoise

MOST_COLUMNS = 1000  # for one case; a sampler gains nothing from more
SEEDS = 2**16  # a choice among more whole numbers than this is a seed, not a quantity


class _ShapeFinder(GivenNoise):
    """The generator of a first call, which shows the shape of each draw that is asked for."""

    @override
    def require_suitable(self, distribution: Distribution) -> None:
        is_integer = getattr(distribution.family, "name", "") == "randint"
        if is_integer and np.max(distribution.numbers[1]) > SEEDS:
            self.refuse("draws a seed")


def find_draw_shapes(rng: np.random.Generator, call: TracedCall) -> list[DrawShape]:
    """The shapes of a function's draws, in the first of these cases that work; or none.

    The call's number of rows should match no other axis, so that the cases' axes can be found.
    """
    noise = rng.standard_normal((*call.cases, MOST_COLUMNS))

    def work(index: Index, part: TracedCall) -> list[DrawShape]:
        finder = _ShapeFinder(part.cases, noise[index], shape=part.shape, broadcast=part.broadcast)
        part.shaped(finder.run(part))
        return finder.draw_shapes

    return next((draw_shapes for _, draw_shapes in call.attempts(work, strict=True)), [])
