"""The draws of a function that makes only normal ones, and the covariances of its normal vectors.

Each component of a vector from ``rng.multivariate_normal`` depends on all of its noise, in a way
that changes with the parameters. It would take a call for each column to read that. But the
generator is told the covariance. So the function can be read with the components made independent,
and a root of the covariance be put back afterwards.
"""

from typing import Any, NamedTuple

import numpy as np
from typing_extensions import override

from abcg.graph.cases import Index, Size
from abcg.graph.values import Array
from abcg.tracing.calls import TracedCall, assembled
from abcg.tracing.distributions.continuous import Normal
from abcg.tracing.distributions.vectors import MultivariateNormal
from abcg.tracing.generator import Inconclusive
from abcg.tracing.lines import describe_function
from abcg.tracing.noise import DrawShape, NormalNoise
from abcg.tracing.pushforward import Pushforward


class VectorDraw(NamedTuple):
    """The columns of the noise that one draw of normal vectors takes, a vector after another."""

    start: int
    stop: int
    length: int  # of each vector


class DrawsOfCase(NamedTuple):
    """The draws of one case of a function."""

    shapes: tuple[DrawShape, ...]
    # Those of vectors, but none if the function takes many cases, which then share each covariance.
    vectors: tuple[VectorDraw, ...]

    @property
    def width(self) -> int:
        """How many columns of the noise they take."""
        return sum(shape.width for shape in self.shapes)


class IndependentComponents(NormalNoise):
    """Serves a normal vector as its mean plus the noise, and keeps the covariance that it lacks."""

    def __init__(self, *args: Any, **keywords: Any) -> None:
        super().__init__(*args, **keywords)
        self.vectors: list[VectorDraw] = []
        self.covariances: list[Array] = []

    @override
    def draw(self, distribution: Pushforward, shape: Size) -> Any:
        if not isinstance(distribution.base, MultivariateNormal):
            return super().draw(distribution, shape)
        covariance, mean = distribution.base.numbers
        start = self.width
        drawn = super().draw(Pushforward(Normal(mean, 1.0), distribution.maps), shape)
        self.vectors.append(VectorDraw(start, self.width, shape[-1]))
        self.covariances.append(covariance)
        return drawn


def find_normal_draws(call: TracedCall) -> DrawsOfCase:
    """The draws of the first of these cases that works. A draw that is not normal is refused.

    The first axis of the cases should match no other axis in length.
    """

    def work(_: Index, part: TracedCall) -> DrawsOfCase:
        finder = IndependentComponents(part.cases)
        part.shaped(finder.run(part))
        vectors = () if part.takes_all_cases else tuple(finder.vectors)
        return DrawsOfCase(tuple(finder.draw_shapes), vectors)

    for _, draws in call.attempts(work, strict=True):
        return draws
    raise Inconclusive(f"{describe_function(call.node)} gave no finite simulation")


def vector_roots(call: TracedCall, draws: DrawsOfCase) -> list[Array]:
    """For each draw of vectors, the root by which it multiplies its noise: (cases, length, length).

    A case for which the function fails has NaN.
    """

    def work(_: Index, part: TracedCall) -> Array:
        generator = IndependentComponents(part.cases, None, draws.shapes)
        generator.run(part)
        if tuple(generator.vectors) != draws.vectors:
            generator.refuse("draws vectors in some cases, and not in others")
        roots = [
            MultivariateNormal(covariance, 0).from_normal(np.eye(len(covariance)))
            for covariance in generator.covariances
        ]
        return np.concatenate(roots, axis=None)

    ends = np.cumsum([vector.length**2 for vector in draws.vectors])
    joined = assembled(call.attempts(work), (*call.cases, ends[-1])).reshape(-1, ends[-1])
    parts = zip(np.split(joined, ends[:-1], axis=1), draws.vectors, strict=True)
    return [part.reshape(-1, vector.length, vector.length) for part, vector in parts]
