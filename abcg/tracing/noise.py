"""Generators that make a function's draws from given standard normal noise.

Each call of the generator, such as ``rng.gamma(a, b, size)``, takes some columns of the noise, and
returns the matching quantiles of its distribution. Nothing is followed, so whatever comes after a
draw may be any code. The function thus becomes a plain function f(z) of its noise.

If all its draws are normal, it may be linear: f(z) = m + A z. Then f(0) is its mean m, and f at the
j-th unit vector is m plus the j-th column of A. To read those for ``cases`` of ``width + 1``::

    first = NormalNoise(some_cases)  # every draw is its mean
    first.run(function)
    rng = NormalNoise(cases, zero_and_unit_vectors(first.width), first.draw_shapes)
    results = rng.run(function)
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from typing_extensions import override

from abcg.graph.cases import Index, Size
from abcg.graph.values import Array
from abcg.tracing.calls import TracedCall, assembled
from abcg.tracing.distributions.base import Distribution, nonnegative
from abcg.tracing.distributions.continuous import Normal
from abcg.tracing.distributions.vectors import MultivariateNormal
from abcg.tracing.generator import Tracer
from abcg.tracing.pushforward import Pushforward

MOST_NORMAL_DRAWS = 20_000  # in one call; it ends a loop that waits for a draw that never comes
NUMBERS = (float, int)


class DrawShape(NamedTuple):
    """The axes of one draw that lie before those of the cases, and those that lie after."""

    before: Size
    after: Size

    @property
    def width(self) -> int:
        """How many columns of the noise it takes."""
        return math.prod(self.before + self.after)


ONE_NUMBER = DrawShape((), ())


class GivenNoise(Tracer):
    """Serves draws from ``noise``, (*cases, width), or from zeros if there is none.

    The draws take its columns in turn, by their ``draw_shapes``. With none given, those are found
    as the function asks. The first axis of the cases should then match no other axis in length.
    """

    def __init__(
        self,
        cases: Size,
        noise: Array | None = None,
        draw_shapes: Sequence[DrawShape] | None = None,
        *,
        shape: Size = (),
        broadcast: bool = False,
    ) -> None:
        super().__init__(cases, shape, broadcast)
        self.noise = noise
        self.finds_shapes = draw_shapes is None
        self.draw_shapes = list(draw_shapes or ())
        self.width = 0  # the columns that have been used

    @override
    def run(self, call: Any) -> Any:
        result = super().run(call)
        if self.refusal:  # even if the function caught it
            raise self.refusal
        if self.draws_made != len(self.draw_shapes):
            self.refuse("draws more often in some cases than in others")
        return result

    @override
    def draw(self, distribution: Pushforward, shape: Size) -> Any:
        self.require_suitable(distribution.base)
        if self.finds_shapes:
            self.draw_shapes.append(self._shape_of_one_case(shape))
        elif self.draws_made > len(self.draw_shapes):
            self.refuse("draws more often in some cases than in others")
        draw_shape = self.draw_shapes[self.draws_made - 1]
        before, after = draw_shape
        start = self.width
        self.width += draw_shape.width
        if self.noise is None:
            z = np.zeros((*self.cases, self.width - start))
        else:
            z = self.noise[..., start : self.width]
        if z.size != math.prod(shape) or not distribution.base.has_quantile:
            self.refuse("draws more in some cases than in others")
        if before:
            z = np.moveaxis(z.reshape(self.cases + before + after), len(self.cases), 0)
        return distribution.forward(distribution.base.from_normal(z.reshape(shape)))

    def require_suitable(self, distribution: Distribution) -> None:
        """Refuse a distribution that a subclass cannot use."""

    def _shape_of_one_case(self, shape: Size) -> DrawShape:
        axes = len(self.cases)
        if shape[:axes] == self.cases:
            return DrawShape((), shape[axes:])
        if shape[1 : 1 + axes] == self.cases:
            return DrawShape(shape[:1], shape[1 + axes :])
        return DrawShape((), (math.prod(shape) // math.prod(self.cases),))


class NormalNoise(GivenNoise):
    """Serves only normal draws, each as its mean plus its scale times the given noise.

    A lognormal draw is the exponential of one. It does not judge whether the function is linear:
    the caller must compare the results on other noise with m + A z.
    """

    def __init__(
        self,
        cases: Size,
        noise: Array | None = None,
        draw_shapes: Sequence[DrawShape] | None = None,
        *,
        shape: Size = (),
        broadcast: bool = False,
    ) -> None:
        super().__init__(cases, noise, draw_shapes, shape=shape, broadcast=broadcast)
        self.most_draws = MOST_NORMAL_DRAWS

    @override
    def require_suitable(self, distribution: Distribution) -> None:
        if not isinstance(distribution, Normal | MultivariateNormal):
            self.refuse("makes a draw that is not normal")

    @override
    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        # A loop over single numbers would otherwise spend most of its time in the tracer.
        is_number = size is None and isinstance(loc, NUMBERS) and isinstance(scale, NUMBERS)
        is_expected = self.draw_shapes[self.draws_made : self.draws_made + 1] == [ONE_NUMBER]
        if self.noise is None or self.cases or not (is_number and is_expected):
            return super().normal(loc, scale, size)
        self.draws_made += 1
        self.width += 1
        return loc + nonnegative(scale) * self.noise[self.width - 1]

    @override
    def standard_normal(self, size: Any = None, dtype: Any = None, out: Any = None) -> Any:
        return (
            self.normal()
            if size is None and out is None
            else super().standard_normal(size, dtype, out)
        )


def zero_and_unit_vectors(width: int) -> Array:
    """The noise that shows a linear function's mean, and then each column: (1 + width, width)."""
    return np.eye(1 + width, width, k=-1)


def run_on_noise(
    call: TracedCall,
    draw_shapes: Sequence[DrawShape],
    noise: Array,
    strict: bool = False,
    generator: type[GivenNoise] = GivenNoise,
    ignored: Any = False,
) -> Array:
    """The function's result, (*cases, *shape), with NaN in the cases for which it fails.

    With ``strict``, a refusal is raised, and the failures stay off the run's record. Otherwise
    they go on it, unless only the ``ignored`` values show them.
    """

    def work(index: Index, part: TracedCall) -> Array:
        given = generator(
            part.cases, noise[index], draw_shapes, shape=part.shape, broadcast=part.broadcast
        )
        return part.shaped(given.run(part))

    if strict:
        return assembled(call.attempts(work, strict), call.cases + call.shape)
    return call.evaluate(work, call.cases + call.shape, ignored=ignored)
