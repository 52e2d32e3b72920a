"""The groups, and the values of the parameters, on which an exact likelihood is tried.

A vague prior makes many simulations overflow, and those show nothing. So the first trials are made
near its centre.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from abcg.graph.node import Node, flat
from abcg.graph.simulator import Simulator
from abcg.graph.values import Values
from abcg.likelihood.exact.rectangle import Rectangle, lengths
from abcg.tracing.rows import count_rows, some_rows, thinned


@dataclass(frozen=True)
class TrialSizes:
    """How much is tried, and where."""

    most_cells: int = 200_000  # in all the simulations of one check, which takes under a second
    spread_draws: int = 50  # over which random cases are spread, however many the groups
    random_attempts: int = 4  # of 4 draws each, they mostly find a tenth of a prior that works
    mild_low: float = 0.5  # mild values lie between this and one, where little overflows
    vague_high: float = 20.0  # a prior is vague if its draws reach from mild values to beyond this
    prior_draws: int = 50  # from which those to bind a table are chosen
    central_to_bind: int = 2  # of those, so many central ones
    random_to_bind: int = 5  # and so many others, beside one mild draw


TRIALS = TrialSizes()


def hardest_groups(simulator: Simulator, node: Node, cases: int) -> tuple[Rectangle, int]:
    """A few groups of one length, and the number of draws with which they make so many ``cases``.

    They are long and have many gaps, since those show the most of what a function does.
    """
    length = lengths(simulator, node)
    gaps = 0 if node.missing is None else node.missing.reshape(len(length), -1).sum(axis=1)
    responses = node.shape[0] if node.has_response_axis else 1
    present = length * responses - gaps
    ranked = np.argsort(-present * (1 + gaps), kind="stable")
    rows = length[ranked[0]]
    cases = _affordable(node, cases)
    # With fewer groups than draws, the two axes cannot be mistaken for one another.
    groups = ranked[length[ranked] == rows][: max(1, int(cases**0.5) - 1)]
    rectangle = Rectangle(simulator, node, np.sort(groups), np.arange(rows))
    return rectangle, max(2, cases // len(groups))


def random_groups(
    rng: np.random.Generator, simulator: Simulator, node: Node, values: Values, cases: int
) -> Iterator[tuple[Rectangle, Values]]:
    """About so many ``cases``, over as many groups as they reach, with draws for each rectangle.

    The groups of a rectangle share its draws. Many groups would thus use up the cases at one draw,
    and miss a branch that only some parameters take, so they are dealt among several rectangles.
    """
    length = lengths(simulator, node)
    cases = _affordable(node, cases)
    groups = np.sort(rng.permutation(len(length))[:cases])
    draws_for_each = cases // len(groups)
    # Two groups at least stay together, to show a function that mixes them.
    together = max(2, math.ceil(len(groups) * draws_for_each / TRIALS.spread_draws))
    for rows in np.unique(length[groups]):
        alike = groups[length[groups] == rows]
        for some in np.array_split(alike, max(1, len(alike) // together)):
            chosen = rng.integers(count_rows(values), size=draws_for_each)
            yield Rectangle(simulator, node, some, np.arange(rows)), some_rows(values, chosen)


def draws_to_try(
    rng: np.random.Generator, simulator: Simulator, draws: Values, count: int
) -> Iterator[Values]:
    """So many draws at a time, to be tried in turn until the simulator works at some."""
    yield central_draws(simulator, draws, count)
    yield _mild_draws(rng, simulator, draws, count)
    for _ in range(TRIALS.random_attempts):
        yield thinned(rng, draws, count)[1]


def central_draws(simulator: Simulator, draws: Values, count: int) -> Values:
    """So many of the draws that lie nearest the prior's centre, and are least likely to overflow.

    Whole numbers tie there, and would hide what they move, so ties with the first come last.
    """
    parameters = [flat(draws[node.name]).astype(float) for node in simulator.of_kind("parameter")]
    distance = 0.0
    for values in parameters:
        ranks = np.nan_to_num(values, nan=np.inf).argsort(axis=0).argsort(axis=0) / len(values)
        distance += np.square(ranks - 0.5).mean(axis=(1, 2))
    first = np.argmin(distance)
    ties = np.sum([(values == values[first]).mean(axis=(1, 2)) for values in parameters], axis=0)
    ties[first] = 0
    return some_rows(draws, np.resize(np.lexsort((distance, ties)), count))


def draws_to_bind(rng: np.random.Generator, simulator: Simulator) -> Values:
    """A few draws of the parameters, of which one at least should give a finite density."""
    draws = simulator.prior(rng, TRIALS.prior_draws)
    central = central_draws(simulator, draws, TRIALS.central_to_bind)
    mild = _mild_draws(rng, simulator, draws, 1)
    names = [node.name for node in simulator.of_kind("parameter")]
    return central | {
        name: np.concatenate([central[name], mild[name], draws[name][: TRIALS.random_to_bind]])
        for name in names
    }


def _mild_draws(
    rng: np.random.Generator, simulator: Simulator, draws: Values, count: int
) -> Values:
    """Central draws, but near 1 wherever a prior is so vague that its centre may overflow."""
    values = central_draws(simulator, draws, count)
    for node in simulator.of_kind("parameter"):
        drawn = draws[node.name]
        if drawn.dtype.kind != "f":
            continue
        if np.nanmin(drawn) < TRIALS.mild_low and np.nanmax(drawn) > TRIALS.vague_high:
            values[node.name] = rng.uniform(TRIALS.mild_low, 1, values[node.name].shape)
    return values


def _affordable(node: Node, cases: int) -> int:
    return max(2, min(cases, TRIALS.most_cells // math.prod(node.shape)))
