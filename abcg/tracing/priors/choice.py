"""Each parameter's prior, as free coordinates z with a density. The user need write neither.

A parameter with parents is *centred* where its density can be confirmed, so that they can move
while it is held. Any other is *non-centred*: z is the noise that its function draws, on the scale
of a standard normal, or as a last resort the seed of its generator.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from copy import copy
from typing import Self, TypeVar

import numpy as np

from abcg.errors import Unsuitable, Untraceable
from abcg.graph.node import Node, Values, flat
from abcg.graph.simulator import Simulator
from abcg.tracing.declared import parameters_above
from abcg.tracing.priors.angles import Circular
from abcg.tracing.priors.centred import Centred
from abcg.tracing.priors.densities import Affine, Declared, Replayed
from abcg.tracing.priors.form import Prior
from abcg.tracing.priors.non_centred import FromNoise, FromSeed, Tabulated
from abcg.tracing.rows import some_rows

Form = TypeVar("Form", bound=Prior)


class ModelPriors:
    """The form of each parameter's prior, and the draws at which those are confirmed."""

    def __init__(
        self,
        rng: np.random.Generator,
        simulator: Simulator,
        draws: Values,
        prefer_density: bool = False,
    ) -> None:
        self.simulator = simulator
        self.confirmed_at = draws
        self.prefer_density = prefer_density
        self.forms = {node.name: self._find(rng, node) for node in simulator.of_kind("parameter")}

    def copy(self) -> Self:
        """One whose forms can be found again without changing these."""
        other = copy(self)
        other.forms = dict(self.forms)
        return other

    def on_their_own_scales(self) -> dict[str, Prior]:
        """The forms, with a parameter's values as its coordinates wherever it has a density."""
        return {
            name: prior.untransformed() if isinstance(prior, Centred) else prior
            for name, prior in self.forms.items()
        }

    def find_again(self, rng: np.random.Generator, values: Values) -> list[str]:
        """Replace the forms that fail at these draws by ones that hold there too, and name them."""
        wrong = [name for name, prior in self.forms.items() if not prior.confirmed(rng, values)]
        if wrong:
            both = {n: np.concatenate([self.confirmed_at[n], values[n]]) for n in self.forms}
            self.confirmed_at = self.simulator.known | both
        for name in wrong:
            self.forms[name] = self._find(rng, self.simulator.nodes[name])
        return wrong

    def recut_angles(self, rng: np.random.Generator, values: Values) -> list[str]:
        """Give new coordinates to the angles whose draws lie across their ends, and name them."""
        recut = []
        for name, prior in self.forms.items():
            if isinstance(prior, Centred) and isinstance(prior.transform, Circular):
                continue
            if (transform := Circular.opposite(flat(values[name]))) is None:
                continue
            if not prior.centred:
                prior = find_prior(
                    rng, self.simulator, prior.node, self.confirmed_at, prefer_density=True
                )
            with self.simulator.executor.recording():  # it is asked about impossible values
                circular = isinstance(prior, Centred) and prior.on_a_circle(transform, values)
            if circular and circular.confirmed(rng, values):
                self.forms[name] = circular
                recut.append(name)
        return recut

    def _find(self, rng: np.random.Generator, node: Node) -> Prior:
        return find_prior(rng, self.simulator, node, self.confirmed_at, self.prefer_density)


def find_prior(
    rng: np.random.Generator,
    simulator: Simulator,
    node: Node,
    draws: Values,
    prefer_density: bool = False,
) -> Prior:
    """The best form that is confirmed at these ``draws``, some hundreds of every parameter.

    With ``prefer_density``, a parameter with no parents is centred too where it can be.
    """
    with np.errstate(all="ignore"):
        for prior in _confirmed_forms(rng, simulator, node, draws, prefer_density):
            return prior
    raise Unsuitable(
        f"the function of '{node.name}' draws a group differently alone than among others",
        "let it draw each group by itself",
    )


def _confirmed_forms(
    rng: np.random.Generator, simulator: Simulator, node: Node, draws: Values, prefer_density: bool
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
    noise_first = root and not prefer_density
    noise, replayed = found(FromNoise) if noise_first else [], found(Replayed)
    # A fold that is not about the middle of its noise would give that noise two modes.
    if noise and noise[0].one_to_one and (noise[0].folded or not any(p.folded for p in replayed)):
        yield from noise
    yield from replayed
    if node.shape and not noise_first:
        yield from found(Affine)
    if node.log_density:
        yield from found(Declared)
    yield from noise if noise_first else found(FromNoise)
    if root and not node.inputs and not node.shape:
        yield from found(Tabulated)
    yield from found(FromSeed)
