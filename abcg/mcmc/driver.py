"""The driver: run chains with fixed kernels, one for each mode, and jump between the modes."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from abcg.graph.values import Array, Values
from abcg.mcmc.kernel import Accepted, Kernel
from abcg.mcmc.moves.mode_jump import ModeJump
from abcg.mcmc.state import State, concatenate


class Sweep(NamedTuple):
    """The chains after one sweep."""

    state: State
    accepted: Accepted
    mode: Array  # (chains,): the index of the kernel in whose region each chain lies


class Draws(NamedTuple):
    """The sweeps that are kept. Arrays are (chains, draws, ...), and each chain is unbroken."""

    values: Values
    accepted: Accepted
    mode: Array


def sample(
    rng: np.random.Generator,
    kernels: Sequence[Kernel],
    starts: State,
    *,
    draws: int,
    warmup: int = 0,
    thinning: int = 1,
    progress: Callable[[int], object] = lambda count: None,
) -> Draws:
    """Run a chain from each of the ``starts``, and keep so many draws of it.

    A draw is made of ``thinning`` sweeps, and ``warmup`` draws are dropped first. ``progress`` is
    called with 1 after each draw, kept or not.
    """
    thinned = islice(sweeps(rng, kernels, starts), thinning - 1, None, thinning)
    for _ in islice(thinned, warmup):
        progress(1)
    first = next(thinned)
    kept = _room_for(draws, like=first)
    for draw, sweep in enumerate(islice(chain([first], thinned), draws)):
        kept.mode[:, draw] = sweep.mode
        for name, value in sweep.state.values.items():
            kept.values[name][:, draw] = value
        for level, accepted in sweep.accepted.items():
            kept.accepted[level][:, draw] = accepted
        progress(1)
    return kept


def sweeps(rng: np.random.Generator, kernels: Sequence[Kernel], state: State) -> Iterator[Sweep]:
    """Yield the chains after each sweep from ``state``, without end."""
    if len(kernels) == 1:
        return _sweeps_in_one_mode(rng, kernels[0], state)
    return _sweeps_with_jumps(rng, kernels, state)


def _sweeps_in_one_mode(rng: np.random.Generator, kernel: Kernel, state: State) -> Iterator[Sweep]:
    state = kernel.start(state)
    mode = np.zeros(len(state), int)
    while True:
        state, accepted = kernel(rng, state)
        yield Sweep(state, accepted, mode)


def _sweeps_with_jumps(
    rng: np.random.Generator, kernels: Sequence[Kernel], state: State
) -> Iterator[Sweep]:
    """Sweep each chain with the kernel of its mode, and then offer it a jump to another."""
    jump = ModeJump([kernel.approximation for kernel in kernels])
    mode = jump.mode_of(state)
    while True:
        parts = []
        for index in np.unique(mode):
            kernel = kernels[index]
            swept, accepted = kernel(rng, kernel.start(state[mode == index]))
            jumped, new_mode = jump(rng, swept, index)
            parts.append(Sweep(jumped, accepted, new_mode))
        # The parts hold the chains sorted by mode, and this puts them back.
        order = np.argsort(np.argsort(mode, kind="stable"))
        state = concatenate([part.state for part in parts])[order]
        mode = np.concatenate([part.mode for part in parts])[order]
        accepted = {
            level: np.concatenate([part.accepted[level] for part in parts])[order]
            for level in parts[0].accepted
        }
        yield Sweep(state, accepted, mode)


def _room_for(draws: int, like: Sweep) -> Draws:
    """Allocate the arrays for so many draws, with the shapes and types of one sweep."""

    def room(array: Array) -> Array:
        return np.empty((len(like.state), draws, *array.shape[1:]), array.dtype)

    values = {name: room(value) for name, value in like.state.values.items()}
    accepted = {level: room(moved) for level, moved in like.accepted.items()}
    return Draws(values, accepted, room(like.mode))
