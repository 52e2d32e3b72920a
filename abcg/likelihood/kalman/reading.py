"""Read the matrices of a linear system from a process, by finite differences around a path.

One call of the step serves every stage of every line. It has a probe with no noise, one for each
component of the state, and one for each normal draw. The data's function is read likewise.

If the process is linear, any path gives its matrices exactly. If not, they are those of the
iterated extended Kalman filter (Jazwinski, 1970; Bell and Cathey, 1993) when the path is the
filter's own mean: each row is then linearised where the data up to it put the state, and so is
the step that leaves it. `settled` finds that path by filtering and reading in turn, which is
Newton's method on all the rows at once, and has no loop over time in Python.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from abcg.graph.values import Array
from abcg.likelihood.kalman import recursions
from abcg.likelihood.kalman.lines import Lines, width
from abcg.likelihood.kalman.system import LinearSystem
from abcg.tracing.noise import zero_and_unit_vectors


class Distances(NamedTuple):
    """How far a function's arguments are moved to read it."""

    state: float  # as a share of a component's size
    noise: float  # in sds


# A linear function is read over long distances, so that no slope is lost in rounding.
FAR = Distances(state=2.0**30, noise=2.0**20)
NEAR = Distances(state=2.0**-20, noise=2.0**-10)
LEAST_SIZE = 1e-4  # of a component, as a share of its largest along the line


@dataclass(frozen=True)
class Iteration:
    """When the path of a line counts as settled."""

    tolerance: float = 0.01  # the mean change of a value's log density in the last pass
    most_passes: int = 25
    inside: float = 1e-3  # of its last distance from a bound, which is left to a path that crosses


ITERATION = Iteration()


class Search(NamedTuple):
    """What the search for a path has been told about a process, by simulations of it."""

    low: Array  # (components,): zero for one that is never negative, and else minus infinity
    high: Array  # one for a share, and else infinity
    # The first path stays at the start, or else it is the mean given no data. That is better if the
    # step is nearly linear and the data's function is not.
    from_prediction: bool

    def within_bounds(self, path: Array, last: Array) -> Array:
        """Put what lies beyond a bound just inside it, on the side of the ``last`` path."""
        for component in np.flatnonzero(np.isfinite(self.low)):
            new = path[..., component]
            bound = new.clip(self.low[component], self.high[component])
            inside = bound + ITERATION.inside * (last[..., component] - bound)
            path[..., component] = np.where(bound == new, new, inside)
        return path


class Settled(NamedTuple):
    """A process linearised along the filter's path."""

    system: LinearSystem
    terms: Array  # (lines, rows, responses): each value's log density, given those before it
    passes: Array  # (lines,): how many each took, or infinity if it did not settle


def read_linear(lines: Lines) -> LinearSystem:
    """The system of a process that is linear."""
    system, path = _at_the_start(lines, FAR)
    _read_steps(lines, path, FAR, system.steps)
    _read_rows(lines, system.at_rows(path), FAR, system.responses)
    return system


def settled(lines: Lines, search: Search) -> Settled:
    """Linearise a process along the path that the filter finds with that same linearisation.

    Each line stops by itself, so its result does not depend on the others.
    """
    system, path = _at_the_start(lines, NEAR)
    _read_steps(lines, path, NEAR, system.steps)
    if search.from_prediction:
        path = search.within_bounds(system.predicted(), path)
        _read_steps(lines, path, NEAR, system.steps)
    _read_rows(lines, system.at_rows(path), NEAR, system.responses)
    terms, means, *_ = system.filtered(lines.data)

    passes = np.full(lines.count, np.inf)
    allowed = ITERATION.tolerance * np.isfinite(lines.data).sum(axis=(1, 2))
    active = np.arange(lines.count)
    part = system
    for number in range(2, ITERATION.most_passes + 1):
        path = search.within_bounds(means, path)
        # Where a function fails on the new path, its last matrix stays.
        _read_steps(lines, path, NEAR, part.steps)
        _read_rows(lines, part.at_rows(path), NEAR, part.responses)
        new_terms, means, *_ = part.filtered(lines.data)
        change = np.where(new_terms == terms[active], 0, np.abs(new_terms - terms[active]))
        terms[active] = new_terms
        is_done = change.sum(axis=(1, 2)) <= allowed[active]
        passes[active[is_done]] = number
        if is_done.any() or number == ITERATION.most_passes:
            system.steps[active] = part.steps
            system.responses[active] = part.responses
            if is_done.all():
                break
            left = np.flatnonzero(~is_done)
            active = active[left]
            lines = lines.some(left)
            part = part.some(left)
            path = path[left]
            means = means[left]
    return Settled(system, terms, passes)


def probed(
    function: Callable[[Array, Array], Array],
    points: Array,
    draws: int,
    distances: Distances,
    matrices: Array,
) -> None:
    """Fill ``matrices`` with those of ``function(states, noise)`` at the points.

    The points are (lines, places, components), and the function makes so many normal ``draws``.
    """
    size = points.shape[-1]
    moves = distances.state * recursions.sizes(points, LEAST_SIZE)
    states = np.repeat(points[None], 1 + size + draws, axis=0)
    for component in range(size):
        states[1 + component, ..., component] += moves[..., component]
    noise = distances.noise * zero_and_unit_vectors(size + draws)[:, None, None, size:]
    recursions.difference(function(states, noise), points, moves, distances.noise, matrices)


def _at_the_start(lines: Lines, distances: Distances) -> tuple[LinearSystem, Array]:
    """A system of which only the start has been read, and the path that stays at its mean."""
    size = lines.components
    start_draws, step_draws, row_draws = lines.draws.widths
    count, stages = lines.stages.row_at.shape
    steps = np.zeros((count, stages, size, 1 + size + max(start_draws, step_draws)))
    steps[:, 1:, :, 0] = np.nan
    responses = np.full((*lines.data.shape, 1 + size + row_draws), np.nan)

    mean, *moved = lines.start(distances.noise * zero_and_unit_vectors(start_draws)[:, None])
    steps[:, 0, :, 0] = mean
    for draw, start in enumerate(moved):
        steps[:, 0, :, 1 + size + draw] = (start - mean) / distances.noise
    system = LinearSystem(steps, responses, lines.stages.row_at, lines.stages.stage_of)
    return system, np.repeat(mean[:, None], stages, axis=1)


def _read_steps(lines: Lines, path: Array, distances: Distances, steps: Array) -> None:
    points = np.ascontiguousarray(path[:, :-1])
    probed(lines.step, points, width(lines.draws.step), distances, steps)


def _read_rows(lines: Lines, states: Array, distances: Distances, responses: Array) -> None:
    probed(lines.measure, states, width(lines.draws.row), distances, responses)
