"""Choose the form of each parameter's prior, and choose again if one fails at the posterior.

A parameter with parents is *centred* where its density can be confirmed, so that they can move
while it is held. Any other is *non-centred*: z is the noise that its function draws, on the scale
of a standard normal, or as a last resort the seed of its generator.
"""

from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from typing import Self, TypeVar

import numpy as np

from abcg.errors import Unsuitable, Untraceable
from abcg.graph.node import Node, flat
from abcg.graph.simulator import Simulator
from abcg.graph.values import Values
from abcg.tracing.declared import parameters_above
from abcg.tracing.priors.angles import Circular
from abcg.tracing.priors.centred import Centred
from abcg.tracing.priors.densities import Affine, DeclaredPrior, Replayed
from abcg.tracing.priors.form import Prior
from abcg.tracing.priors.non_centred import FromNoise, FromSeed, Tabulated
from abcg.tracing.rows import some_rows

Form = TypeVar("Form", bound=Prior)

# A form must pass so many tests to be chosen. That is harder than a later check, which is one test,
# so a form that has failed one of those is not chosen again.
TESTS_TO_CHOOSE = 3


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
        """A copy whose forms can be found again without changing these."""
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
            self.confirmed_at = self.simulator.known | {
                name: np.concatenate([self.confirmed_at[name], values[name]]) for name in self.forms
            }
        for name in wrong:
            self.forms[name] = self._find(rng, self.simulator.nodes[name])
        return wrong

    def recut_angles(self, rng: np.random.Generator, values: Values) -> list[str]:
        """Give new coordinates to the angles whose draws lie across their ends, and name them."""
        recut = []
        for name, prior in self.forms.items():
            circular = self._on_a_circle(rng, prior, values)
            if circular and circular.confirmed(rng, values):
                self.forms[name] = circular
                recut.append(name)
        return recut

    def use_noise(self, rng: np.random.Generator, name: str) -> bool:
        """Give a parameter its non-centred form if that has a coordinate for each component."""
        node = self.simulator.nodes[name]
        with np.errstate(all="ignore"), suppress(Untraceable):
            noise = FromNoise.found(rng, self.simulator, node, self.confirmed_at)
            if noise.one_to_one and noise.confirmed(rng, self.confirmed_at):
                self.forms[name] = noise
        return not self.forms[name].centred

    def _find(self, rng: np.random.Generator, node: Node) -> Prior:
        return find_prior(rng, self.simulator, node, self.confirmed_at, self.prefer_density)

    def _on_a_circle(self, rng: np.random.Generator, prior: Prior, values: Values) -> Prior | None:
        """The prior cut open opposite these draws, if it is an angle's that needs and allows it."""
        if isinstance(prior, Centred) and isinstance(prior.transform, Circular):
            return None
        transform = Circular.opposite(flat(values[prior.node.name]))
        if transform is None:
            return None
        if not prior.centred:
            prior = find_prior(
                rng, self.simulator, prior.node, self.confirmed_at, prefer_density=True
            )
        if not isinstance(prior, Centred):
            return None
        with self.simulator.executor.recording():  # it is asked about impossible values
            return prior.on_a_circle(transform, values)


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
        for prior in _forms_by_preference(rng, simulator, node, draws, prefer_density):
            if prior is not None:
                return prior
    raise Unsuitable(
        f"the function of '{node.name}' draws a group differently alone than among others",
        "let it draw each group by itself",
    )


def _forms_by_preference(
    rng: np.random.Generator, simulator: Simulator, node: Node, draws: Values, prefer_density: bool
) -> Iterator[Prior | None]:
    """Each form in its turn, or None in place of one that is not confirmed."""

    def confirmed(form: type[Form]) -> Form | None:
        with suppress(Untraceable):
            prior = form.found(rng, simulator, node, draws)
            shuffles = (rng.permutation(len(draws[node.name])) for _ in range(TESTS_TO_CHOOSE))
            if all(prior.confirmed(rng, some_rows(draws, order)) for order in shuffles):
                return prior
        return None

    # With no parents, nothing is gained by centring, and in its noise the prior is exactly normal.
    is_root = not parameters_above(simulator, node)
    noise_first = is_root and not prefer_density
    noise = confirmed(FromNoise) if noise_first else None
    replayed = confirmed(Replayed)
    if noise and noise.one_to_one and not _has_two_modes(noise, replayed):
        yield noise
    yield replayed
    if node.shape and not noise_first:
        yield confirmed(Affine)
    if node.log_density:
        yield confirmed(DeclaredPrior)
    yield noise if noise_first else confirmed(FromNoise)
    if is_root and not node.inputs and not node.shape:
        yield confirmed(Tabulated)
    yield confirmed(FromSeed)


def _has_two_modes(noise: FromNoise, replayed: Replayed | None) -> bool:
    """Whether two noises give each value, since the draw is folded but not about its middle."""
    return replayed is not None and replayed.folded and not noise.folded
