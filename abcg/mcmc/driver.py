"""Run chains with fixed kernels, one for each mode, and jump between the modes."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from abcg.graph.node import Array, Values
from abcg.mcmc.kernel import Accepted, Kernel
from abcg.mcmc.moves.mode_jump import ModeJump
from abcg.mcmc.state import State, concatenate


class Sweep(NamedTuple):
    state: State
    accepted: Accepted
    mode: Array  # (chains,)


class Draws(NamedTuple):
    """Arrays are (chains, draws, ...). Each chain is one run from one start."""

    values: Values
    accepted: Accepted
    mode: Array


def sweeps(rng: np.random.Generator, kernels: Sequence[Kernel], state: State) -> Iterator[Sweep]:
    """The chains from ``state``, without end."""
    if len(kernels) == 1:
        state, mode = kernels[0].start(state), np.zeros(len(state), int)
        while True:
            state, accepted = kernels[0](rng, state)
            yield Sweep(state, accepted, mode)

    jump = ModeJump([kernel.approximation for kernel in kernels])
    z = state.z(jump.modes[0].target.smooth[0])[:, 0]
    mode = np.argmax([own.target.region.holds(z) for own in jump.modes], axis=0)
    while True:
        parts = []
        for own in np.unique(mode):
            moved, accepted = kernels[own](rng, kernels[own].start(state[mode == own]))
            parts.append((*jump(rng, moved, own), accepted))
        states, modes, records = zip(*parts, strict=True)
        order = np.argsort(np.argsort(mode, kind="stable"))
        state, mode = concatenate(states)[order], np.concatenate(modes)[order]
        yield Sweep(
            state, {n: np.concatenate([r[n] for r in records])[order] for n in accepted}, mode
        )


def sample(
    rng: np.random.Generator,
    kernels: Sequence[Kernel],
    starts: State,
    *,
    draws: int,
    warmup: int = 0,
    thinning: int = 1,
    progress: Callable[[int], object] = int,
) -> Draws:
    """A draw is made of ``thinning`` sweeps, and the first ``warmup`` draws are dropped."""
    chain = islice(sweeps(rng, kernels, starts), thinning - 1, None, thinning)

    def room(value: Array) -> Array:
        return np.empty((len(starts), draws, *value.shape[1:]), value.dtype)

    for draw, (state, accepted, mode) in zip(range(-warmup, draws), chain, strict=False):
        if draw == 0:
            values = {name: room(value) for name, value in state.values.items()}
            kept = Draws(values, {level: room(own) for level, own in accepted.items()}, room(mode))
        if draw >= 0:
            kept.mode[:, draw] = mode
            for name, value in state.values.items():
                kept.values[name][:, draw] = value
            for level, own in accepted.items():
                kept.accepted[level][:, draw] = own
        progress(1)
    return kept
