"""Run filters on a rectangle of the data: through the executor, and in chunks of bounded memory.

A chunk is one piece of the executor's work, so it is made in a supervised process if the fit has
one. If it hangs or crashes there, it is halved, and only the lines at fault are lost.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from abcg.graph.cases import Index, Size
from abcg.graph.values import Array, Values
from abcg.likelihood.exact.rectangle import Rectangle
from abcg.likelihood.filtered.bootstrap import FilterOutput, run_filter
from abcg.likelihood.filtered.measurement import RowDensity
from abcg.likelihood.filtered.particles import Swarm
from abcg.likelihood.filtered.pooled import DistinctSeries, run_pool
from abcg.tracing.calls import Result, TracedCall, Work
from abcg.tracing.diversion import SCIPY_DIVERTED


@dataclass(frozen=True)
class Chunking:
    """How much one chunk holds. A line with more particles than that is a chunk by itself."""

    particles: int = 1 << 15  # these stay in the processor's cache, and dwarf Python's overhead
    particles_one_by_one: int = 1 << 8  # of a state that takes one at a time, for its time-out
    stored_states: int = 1 << 23  # particles times rows, where the paths are wanted
    pooled_cells: int = 1 << 18  # distinct values times paths


CHUNKING = Chunking()


def responses_last(rectangle: Rectangle) -> Array:
    """The data of a rectangle as (groups, rows, responses)."""
    return rectangle.data.reshape(*rectangle.rows.shape, -1).astype(float)


def filter_rectangle(
    rng: np.random.Generator,
    rectangle: Rectangle,
    densities: Sequence[RowDensity],
    values: Values,
    particles: int,
    draws_paths: bool = False,
) -> FilterOutput:
    """Filter each group at each draw. Arrays are (draws, groups, rows, ...).

    With no ``densities`` the data are ignored, and the paths are those of the prior.
    """
    call = rectangle.call(values)
    data = responses_last(rectangle)
    if not densities:
        data = np.full(data.shape, np.nan)
    most = _most_particles(call)
    if draws_paths:
        most = min(most, CHUNKING.stored_states // call.size[-1])

    def work(chunk: Index) -> Work[FilterOutput]:
        of_groups = data[chunk[1]] if len(chunk) == 2 else data
        return partial(_filter, rng, densities, of_groups, particles, draws_paths)

    by_row = np.full(call.cases + call.size, -np.inf)
    paths: Values = {}
    for chunk in _chunks(call.cases, most // particles):
        for index, found in _outcomes(call, chunk, work(chunk)):
            by_row[chunk][index] = found.by_row
            for name, path in found.paths.items():
                shape = call.cases + path.shape[len(call.cases) :]
                whole = paths[name] if name in paths else np.zeros(shape, path.dtype)
                paths[name] = whole.astype(np.result_type(whole, path), copy=False)
                paths[name][chunk][index] = path
    if len(call.cases) == 1:
        return FilterOutput(by_row[:, None], {name: path[:, None] for name, path in paths.items()})
    return FilterOutput(by_row, paths)


def pool_rectangle(
    rng: np.random.Generator,
    one_group: Rectangle,
    densities: Sequence[RowDensity],
    series: DistinctSeries,
    values: Values,
    paths: int,
) -> Array:
    """Estimate the log likelihood of groups that are like ``one_group``: (draws, groups)."""
    call = one_group.call(values)
    most = max(1, min(_most_particles(call), CHUNKING.pooled_cells // series.cells))
    parts = -(-paths // most)
    in_a_part = -(-paths // parts)
    work = partial(_pool, rng, densities, responses_last(one_group), series, in_a_part, parts)
    estimates = np.full((call.cases[0], len(series.rows)), -np.inf)
    for chunk in _chunks(call.cases, most // in_a_part):
        for index, found in _outcomes(call, chunk, work):
            estimates[chunk[0]][index[0]] = found
    return estimates[:, series.of_group]


def _filter(
    rng: np.random.Generator,
    densities: Sequence[RowDensity],
    data: Array,
    particles: int,
    draws_paths: bool,
    index: Index,
    call: TracedCall,
) -> FilterOutput:
    with SCIPY_DIVERTED:
        swarm = Swarm(call, densities, data[index[1]] if len(index) == 2 else data, particles)
        return run_filter(rng, swarm, draws_paths)


def _pool(
    rng: np.random.Generator,
    densities: Sequence[RowDensity],
    data: Array,
    series: DistinctSeries,
    paths: int,
    parts: int,
    index: Index,
    call: TracedCall,
) -> Array:
    with SCIPY_DIVERTED:
        swarm = Swarm(call, densities, data, paths)
        estimates = [run_pool(rng, swarm, series) for _ in range(parts)]
    return special.logsumexp(estimates, axis=0) - np.log(parts)


def _most_particles(call: TracedCall) -> int:
    process = call.node.process
    assert process is not None
    is_vectorized = all(state.step.vectorized for state in process.states)
    return CHUNKING.particles if is_vectorized else CHUNKING.particles_one_by_one


def _chunks(cases: Size, lines: int) -> Iterator[Index]:
    """Divide the cases, (draws,) or (draws, groups), into chunks of at most so many ``lines``."""
    lines = max(lines, 1)
    groups = cases[1] if len(cases) == 2 else 1
    for draws in _spans(cases[0], max(1, lines // groups)):
        for some in _spans(groups, lines):
            yield (draws, some)[: len(cases)]


def _spans(count: int, most: int) -> list[slice]:
    """Cut ``count`` things into spans of nearly equal length."""
    parts = -(-count // most)
    return [slice(count * i // parts, count * (i + 1) // parts) for i in range(parts)]


def _outcomes(call: TracedCall, chunk: Index, work: Work[Result]) -> list[tuple[Index, Result]]:
    """Do the work on a chunk. Return it for the lines that it served, and record those lost."""
    # A swarm itself takes apart the cases of a function that is not vectorised.
    some = call.part(chunk)._replace(broadcast=True)
    with np.errstate(all="ignore"):
        outcomes = list(some.outcomes(work))
    if errors := [(at, error) for at, error in outcomes if isinstance(error, Exception)]:
        places = [(_within(chunk, at), error) for at, error in errors]
        call.record(None, places)
    return [(at, result) for at, result in outcomes if not isinstance(result, Exception)]


def _within(chunk: Index, index: Index) -> Index:
    """An index among the cases of a chunk, as one among those of the whole call."""
    spans = zip(chunk, index, strict=True)
    return tuple(slice(outer.start + at.start, outer.start + at.stop) for outer, at in spans)
