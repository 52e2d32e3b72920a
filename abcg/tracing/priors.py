"""Each parameter's prior, as free coordinates z with a density. The user need write neither.

A parameter with parents is *centred* where its density can be confirmed, so that they can move
while it is held. Any other is *non-centred*: z is the noise that its function draws, on the scale
of a standard normal, or as a last resort the seed of its generator.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import TypeVar

import numpy as np

from abcg.errors import Unsuitable, Untraceable
from abcg.graph.node import Node, Values
from abcg.graph.simulator import Simulator
from abcg.tracing.calls import some_rows
from abcg.tracing.centred import Affine, Centred, Declared, Replayed
from abcg.tracing.declared import parameters_above
from abcg.tracing.form import Prior
from abcg.tracing.non_centred import FromNoise, FromSeed, Tabulated

__all__ = ["Centred", "Prior", "find_prior"]


Form = TypeVar("Form", bound=Prior)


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
    def found(form: Callable[..., Form]) -> list[Form]:
        with suppress(Untraceable):
            prior = form(rng, simulator, node, draws)
            # Harder than any later check, so that one which has failed is not chosen again.
            if all(prior.confirmed(rng, some_rows(draws, rng.permutation(rows))) for _ in range(3)):
                return [prior]
        return []

    rows = len(draws[node.name])
    root = not parameters_above(simulator, node)
    noise, replayed = found(FromNoise) if root else [], found(Replayed)
    # A fold that is not about the middle of its noise would give that noise two modes.
    if noise and noise[0].one_to_one and (noise[0].folded or not any(p.folded for p in replayed)):
        yield from noise
    yield from replayed
    if node.shape and not root:
        yield from found(Affine)
    if node.log_density:
        yield from found(Declared)
    yield from noise if root else found(FromNoise)
    if root and not node.inputs and not node.shape:
        yield from found(Tabulated)
    yield from found(FromSeed)
