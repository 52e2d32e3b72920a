"""The surrogate step, which lets ABC-Gibbs move some of its blocks by Metropolis on a likelihood.

This is the one adapter between the two ways to a posterior: it dresses the tuned chains of
``fitting/`` as the blocks and steps of ``abc/``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from typing_extensions import override

from abcg.abc.blocks.block import Block
from abcg.abc.steps.step import Needs, Step, Update
from abcg.graph.model import BlockSpec
from abcg.graph.simulator import Simulator
from abcg.graph.values import Values
from abcg.mcmc.kernel import Kernel
from abcg.mcmc.state import Level, State
from abcg.mcmc.target import Target
from abcg.simulation.chain import Cost

if TYPE_CHECKING:
    from abcg.fitting.preparation import Prepared

# A value does not always tell the noise that made it. So in a chain with other steps, the kernel's
# coordinates travel with the nodes as one auxiliary variable, under a name that no node can have.
AUXILIARY = "<auxiliary>"


@dataclass(frozen=True)
class Surrogate(Step):
    """Draw by Metropolis on a learned likelihood. It simulates nothing while the chains run.

    If ``likelihood=`` asks for another kind, the step moves on that. An exact one may then call the
    simulator, to read its density.
    """

    # A user gives none of these. `steps_of` makes steps that have them.
    _kernel: Kernel | None = field(default=None, repr=False, kw_only=True)
    _level: Level | None = field(default=None, repr=False, kw_only=True)
    _exact: bool = field(default=False, repr=False, kw_only=True)
    needs = Needs(summaries=False, likelihood=True)

    @override
    def __call__(self, rng: np.random.Generator, block: Block, state: Values) -> Update:
        assert self._kernel is not None and self._level is not None
        target = self._kernel.approximation.target
        before = self._kernel.start(_as_state(target, state))
        after, accepted = self._kernel.update(rng, before, self._level)
        return Update(_as_values(target, after), {"accepted": accepted[0].astype(np.int8)}, Cost())

    def __str__(self) -> str:
        return f"Metropolis on the {'exact likelihood' if self._exact else 'surrogate'}"


def steps_of(prepared: "Prepared", simulator: Simulator | None = None) -> list[tuple[Block, Step]]:
    """Tuned chains as ABC-Gibbs sees them: a block and a step for each level.

    The blocks are of the model that the chains move, unless a ``simulator`` has more parameters.
    """
    sampler = prepared.sampler
    simulator = simulator or prepared.posterior.simulator
    return [
        (
            Block(simulator, BlockSpec(name, level.names)),
            Surrogate(_kernel=sampler.kernels[0], _level=level, _exact=sampler.exact),
        )
        for name, level in sampler.levels.items()
    ]


def origins_of(prepared: "Prepared") -> list[Values]:
    """The starts of tuned chains, for chains in which other steps take part."""
    starts = prepared.sampler.starts
    target = prepared.sampler.kernels[0].approximation.target
    return [_as_values(target, starts[[row]]) for row in range(len(starts))]


def remarks_on(steps: Sequence[tuple[Block, Step]]) -> list[str]:
    """A line of the printed plan for each level."""
    return [f"{', '.join(block.spec.parameters)}: {step}" for block, step in steps]


def _as_values(target: Target, state: State) -> Values:
    """The state of one chain, as ABC-Gibbs holds it."""
    coordinates = np.hstack([state.coordinates[name].reshape(1, -1) for name in target.variables])
    return target.constants | state.values | {AUXILIARY: coordinates}


def _as_state(target: Target, values: Values) -> State:
    """The state of one chain, as MCMC holds it."""
    coordinates = {}
    start = 0
    for name, variable in target.variables.items():
        groups = target.groups(variable.plate)
        stop = start + groups * variable.prior.width
        coordinates[name] = values[AUXILIARY][:, start:stop].reshape(
            1, groups, variable.prior.width
        )
        start = stop
    return State(coordinates, {name: values[name] for name in (*target.variables, *target.held)})
