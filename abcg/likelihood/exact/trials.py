"""The groups, and the values of the parameters, on which an exact likelihood is tried."""

from collections.abc import Iterator

import numpy as np

from abcg.graph.node import Node, Values, flat
from abcg.graph.simulator import Simulator
from abcg.likelihood.exact.table import Rectangle, lengths
from abcg.tracing.rows import some_rows, thinned

MOST_CELLS = 200_000  # in all the simulations of one check, which then takes under a second
FURTHER_ATTEMPTS = (
    4  # of 4 draws each, they mostly find the tenth of a prior where a function works
)
PRIOR_DRAWS = 50  # to choose from, where none are given


def trial(simulator: Simulator, node: Node, cases: int) -> tuple[Rectangle, int]:
    """A few groups of one length, long and with many gaps, and how many draws make ``cases``."""
    length = lengths(simulator, node)
    gaps = 0 if node.missing is None else node.missing.reshape(len(length), -1).sum(axis=1)
    present = length * node.shape[0] ** node.has_response_axis - gaps
    ranked = np.argsort(-present * (1 + gaps), kind="stable")
    cases = _affordable(node, cases)
    groups = ranked[length[ranked] == length[ranked[0]]][: max(1, int(cases**0.5) - 1)]
    rows = np.arange(length[ranked[0]])
    return Rectangle(simulator, node, np.sort(groups), rows), max(2, cases // len(groups))


def trials(
    rng: np.random.Generator,
    simulator: Simulator,
    node: Node,
    values: Values,
    cases: int,
) -> Iterator[tuple[Rectangle, Values]]:
    """About so many ``cases``, spread over as many groups as they reach."""
    length, cases = lengths(simulator, node), _affordable(node, cases)
    groups = np.sort(rng.permutation(len(length))[:cases])
    for n in np.unique(length[groups]):
        rows = rng.integers(max(map(len, values.values())), size=max(1, cases // len(groups)))
        own = groups[length[groups] == n]
        yield Rectangle(simulator, node, own, np.arange(n)), some_rows(values, rows)


def attempts(
    rng: np.random.Generator, simulator: Simulator, draws: Values, rows: int
) -> Iterator[Values]:
    """So many draws at a time, to be tried in turn until the simulator works at some."""
    yield central_draws(simulator, draws, rows)
    yield mild(rng, simulator, draws, rows)
    for _ in range(FURTHER_ATTEMPTS):
        yield thinned(rng, draws, rows)[1]


def central_draws(simulator: Simulator, draws: Values, rows: int) -> Values:
    """The draws that lie nearest the prior's centre, which are the least likely to overflow.

    Whole numbers tie there, and would hide what they move, so ties with the first come last.
    """
    parameters = [flat(draws[node.name]).astype(float) for node in simulator.of_kind("parameter")]
    distance = 0.0
    for own in parameters:
        ranks = np.nan_to_num(own, nan=np.inf).argsort(axis=0).argsort(axis=0) / len(own)
        distance += np.square(ranks - 0.5).mean(axis=(1, 2))
    first = np.argmin(distance)
    ties = np.sum([(own == own[first]).mean(axis=(1, 2)) for own in parameters], axis=0)
    ties[first] = 0
    return some_rows(draws, np.resize(np.lexsort((distance, ties)), rows))


def mild(rng: np.random.Generator, simulator: Simulator, draws: Values, rows: int) -> Values:
    """Central draws, but near 1 wherever a prior is so vague that its centre may overflow."""
    values = central_draws(simulator, draws, rows)
    for node in simulator.of_kind("parameter"):
        own, chosen = draws[node.name], values[node.name]
        if own.dtype.kind == "f":
            low, high = np.nanmin(own), np.nanmax(own)
            if low < 0.5 and high > 20:
                values[node.name] = rng.uniform(0.5, 1, chosen.shape)
    return values


def bind_draws(rng: np.random.Generator, simulator: Simulator) -> Values:
    """A few draws of the parameters, of which one at least should give a finite density."""
    draws = simulator.prior(rng, PRIOR_DRAWS)
    first, second = central_draws(simulator, draws, 2), mild(rng, simulator, draws, 1)
    own = [node.name for node in simulator.of_kind("parameter")]
    return first | {
        name: np.concatenate([first[name], second[name], draws[name][:5]]) for name in own
    }


def _affordable(node: Node, cases: int) -> int:
    return max(2, min(cases, MOST_CELLS // int(np.prod(node.shape))))
