"""Each parameter's prior, as free coordinates z with a density. The user need write neither.

A parameter with parents is *centred* where its density can be confirmed, so that they can move
while it is held. Any other is *non-centred*: z is the noise that its function draws, on the scale
of a standard normal, or as a last resort the seed of its generator.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Protocol

import numpy as np

from abcg.errors import Unsuitable
from abcg.graph.node import Array, Node, Values
from abcg.graph.simulator import Simulator
from abcg.tracing.calls import some_rows
from abcg.tracing.centred import Centred, Declared, Replayed
from abcg.tracing.declared import parameters_above
from abcg.tracing.generator import Untraceable
from abcg.tracing.non_centred import FromNoise, FromSeed, Tabulated

__all__ = ["Centred", "Prior", "find_prior"]


class Prior(Protocol):
    """Coordinates z are (rows, groups, width). Invalid parents give NaN or −∞."""

    centred: bool  # whether the value depends on z alone, and not on the parents
    smooth: bool  # if not, any change of z is a fresh draw
    width: int

    def draw(self, rng: np.random.Generator, rows: int, values: Values) -> Array: ...

    def value(self, z: Array, values: Values) -> Array: ...

    def log_density(self, z: Array, values: Values) -> Array: ...

    def confirmed(self, rng: np.random.Generator, values: Values) -> bool:
        """Whether it is the function's own distribution, at these draws of the parameters."""
        ...


def find_prior(rng: np.random.Generator, simulator: Simulator, node: Node, draws: Values) -> Prior:
    """The best form that is confirmed at these ``draws``, some hundreds of every parameter."""
    with np.errstate(all="ignore"):
        for prior in _confirmed_forms(rng, simulator, node, draws):
            return prior
    raise Unsuitable(
        f"the function of '{node.name}' draws a group differently alone than among others",
        "let it draw each group by itself",
    )


def _confirmed_forms(
    rng: np.random.Generator, simulator: Simulator, node: Node, draws: Values
) -> Iterator[Prior]:
    def found(form: type) -> Iterator[Prior]:
        with suppress(Untraceable):
            prior = form(rng, simulator, node, draws)
            # Harder than any later check, so that one which has failed is not chosen again.
            if all(prior.confirmed(rng, some_rows(draws, rng.permutation(rows))) for _ in range(3)):
                yield prior

    rows = len(draws[node.name])
    root = not parameters_above(simulator, node)
    noise = list(found(FromNoise)) if root else []
    yield from (prior for prior in noise if isinstance(prior, FromNoise) and prior.one_to_one)
    yield from found(Replayed)
    if node.log_density:
        yield from found(Declared)
    yield from noise if root else found(FromNoise)
    if root and not node.inputs and not node.shape:
        yield from found(Tabulated)
    yield from found(FromSeed)
