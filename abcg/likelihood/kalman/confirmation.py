"""The tests that a process passes before a Kalman filter may stand for it.

Each holds what has been read against real simulations on the same noise, which are made just as
any other is. So it also finds a function that mixes the places of a call, as a sum over rows does.
Each raises ``Untraceable`` with its reason.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np

from abcg.errors import Untraceable
from abcg.graph.cases import Index
from abcg.graph.functions import Raised
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.likelihood.exact import trials
from abcg.likelihood.kalman import guided
from abcg.likelihood.kalman.lines import Lines, NormalDraws
from abcg.likelihood.kalman.reading import read_linear, tapes_of
from abcg.likelihood.kalman.table import on_random_cases
from abcg.tracing.calls import TracedCall
from abcg.tracing.generator import Inconclusive
from abcg.tracing.lines import describe_function
from abcg.tracing.tape.program import evaluate


@dataclass(frozen=True)
class Strictness:
    """How hard a process is tried."""

    tolerance: float = 1e-8  # as a share of the largest value in a line
    largest_draws: float = 1000.0  # in sds; a floor that these do not reach is beyond any data
    large_noise: float = 3.0  # of the data, where only they must be linear
    largest_value: float = 1e50  # of a simulation that is tested
    draws_to_find: int = 7  # which is unlike the length of any other axis


STRICTNESS = Strictness()

# Tests some lines, and says whether the simulation of each worked.
Test = Callable[[np.random.Generator, Lines], Array]


def find_draws(
    rng: np.random.Generator, simulator: Simulator, node: Node, values: Values
) -> NormalDraws:
    """The normal draws that a node's process makes, which must be all its draws."""
    if node.process is None or not node.process.states:
        raise Untraceable(f"'{node.name}' depends on no state")
    if node.crossed or not node.vectorized:
        cause = "has crossed parents" if node.crossed else "takes one case at a time"
        raise Untraceable(f"{describe_function(node)} {cause}")
    rectangle, _ = trials.hardest_groups(simulator, node, cases=1)
    for some in trials.draws_to_try(rng, simulator, values, STRICTNESS.draws_to_find):
        with np.errstate(all="ignore"):
            call = rectangle.call(some)._replace(divisible=False)
            for _, draws in call.attempts(_draws_of, strict=True):
                return draws
    raise Inconclusive(f"{describe_function(node)} failed whenever it was tried")


def require(
    test: Test,
    rng: np.random.Generator,
    simulator: Simulator,
    node: Node,
    draws: NormalDraws,
    values: Values,
    cases: int,
) -> None:
    """Make a test on about so many random ``cases``, of which some must be simulated."""
    worked = on_random_cases(rng, simulator, node, values, cases, draws, partial(test, rng), ())
    if not (worked == 1).any():
        raise Inconclusive(f"{describe_function(node)} failed whenever it was tried")


def linear(rng: np.random.Generator, lines: Lines) -> Array:
    """Test that the states and the data are linear in all their draws.

    It takes draws of any size from ordinary to huge, and those that give the observed data. A floor
    or a cap may be reached only by those.
    """
    noise = lines.noise(rng)
    ordinary_states, ordinary_data = lines.simulated(noise)
    worked = _worked(ordinary_states, ordinary_data)
    with _refusing(lines, "fails on large draws"):
        system = read_linear(lines)
        large = noise.scaled(STRICTNESS.largest_draws ** rng.random((lines.count, 1, 1)))
        for other in (large, system.conditioned(noise, lines.data)):
            states, data = lines.simulated(other)
            expected_states, expected_data = system.run(other)
            if _differ(states, expected_states, ordinary_states, worked):
                raise _refusal(lines, "has a state that is not linear in its normal draws")
            if _differ(data, expected_data, ordinary_data, worked):
                raise _refusal(lines, "is not linear in its row's state and normal draws")
    filtered = system.filtered(lines.data)
    _require_one_measure(lines, filtered.terms, filtered.is_drawn, worked)
    return worked


def normal_data(rng: np.random.Generator, lines: Lines) -> Array:
    """Test that the data are normal given the state, and that a filter can run the functions.

    The extended filter runs their tapes, and the guided one calls them a stage at a time.
    """
    noise = lines.noise(rng)
    noise = noise._replace(of_rows=STRICTNESS.large_noise * noise.of_rows)
    states, data = lines.simulated(noise)
    worked = _worked(states, data)
    with _refusing(lines, "cannot take many steps in one call"):
        of_step, of_row = tapes_of(lines)
        path = np.zeros((*lines.stages.row_at.shape, lines.components))
        for stage in range(path.shape[1]):
            last = path[None, :, stage - 1]
            path[:, stage] = lines.advanced(stage, last, noise.of_steps[None, :, stage])[0]
        if_normal = np.empty_like(data)
        for row in range(data.shape[1]):
            rows = np.full((lines.count, 1), row)
            mean, loadings = guided.mean_and_loadings(lines, states[:, [row]], rows)
            if_normal[:, [row]] = mean + (loadings @ noise.of_rows[:, [row], :, None])[..., 0]
    if _differ(data, if_normal, data, worked):
        raise _refusal(lines, "gives data that are not normal, given the state in their row")

    steps = evaluate(of_step, np.concatenate([path[:, :-1], noise.of_steps[:, 1:]], axis=-1))
    pairs = (
        (states, np.take_along_axis(path, lines.stages.stage_of[..., None], axis=1)),
        (path[:, 1:], steps),
        (data, evaluate(of_row, np.concatenate([states, noise.of_rows], axis=-1))),
    )
    if any(_differ(simulated, found, simulated, worked) for simulated, found in pairs):
        raise _refusal(lines, "or its state gives other results when it takes all steps at once")
    return worked


def _draws_of(_: Index, call: TracedCall) -> NormalDraws:
    return NormalDraws.of(call)


def _worked(states: Array, data: Array) -> Array:
    """Whether each line's simulation is far from overflow, which a vague prior may cause."""
    largest = np.abs(np.concatenate([states, data], axis=-1)).max(axis=(1, 2))
    return largest < STRICTNESS.largest_value


def _differ(simulated: Array, expected: Array, ordinary: Array, worked: Array) -> bool:
    """Whether two arrays (lines, rows, columns) differ, in a line that ``worked``.

    Rounding is allowed for, by their size and by that of an ``ordinary`` simulation.
    """
    size = np.maximum(np.abs(ordinary), np.abs(simulated)).max(axis=1, keepdims=True)
    agrees = np.isfinite(size) & (np.abs(simulated - expected) <= STRICTNESS.tolerance * size)
    return not agrees[worked].all()


def _require_one_measure(lines: Lines, terms: Array, is_drawn: Array, worked: Array) -> None:
    """Refuse a value with no noise, unless the simulation gives just that value at every draw."""
    by_draw = (lines.call.cases[0], -1, *terms.shape[1:])
    counts = np.isfinite(lines.data) & worked[:, None, None]
    is_certain = (counts & ~is_drawn).reshape(by_draw)
    matches = is_certain & (terms == 0).reshape(by_draw)
    never_drawn = is_certain.all(axis=0) & (len(is_certain) > 1)
    at_some_draws = matches.any(axis=0) & (counts.reshape(by_draw) & ~matches).any(axis=0)
    if (at_some_draws | (never_drawn & ~matches.any(axis=0))).any():
        raise _refusal(lines, "returns some values that have no noise, and so no density")


def _refusal(lines: Lines, cause: str) -> Untraceable:
    return Untraceable(f"{describe_function(lines.call.node)} {cause}")


@contextmanager
def _refusing(lines: Lines, cause: str) -> Iterator[None]:
    """Turn a failure into a refusal, once an ordinary simulation of the same lines has worked."""
    try:
        yield
    except Raised:
        raise _refusal(lines, f"or its state {cause}") from None
