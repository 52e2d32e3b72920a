"""Find the density of the data given their states, and make sure that a filter may use it.

The function of the data is traced on whole series, beside simulated paths, and must pass the tests
of any exact likelihood. A filter needs more. It asks for the density of one row at a time, so a row
must depend on nothing but its own state. Its terms are therefore held against those of the whole
series. That shows noise that carries over, and a function that looks at other rows.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from typing_extensions import override

from abcg.errors import AbcgError, Untraceable
from abcg.graph import structure
from abcg.graph.functions import named_arguments
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.likelihood.exact import observed, trials
from abcg.likelihood.exact.rectangle import Rectangle
from abcg.likelihood.filtered import declared, noiseless
from abcg.likelihood.filtered.measurement import RowDensity
from abcg.likelihood.filtered.particles import Swarm
from abcg.likelihood.filtered.running import filter_rectangle, responses_last
from abcg.simulation.ledger import BudgetSpent
from abcg.tracing.calls import TracedCall, assembled
from abcg.tracing.closeness import close
from abcg.tracing.confirmation import confirm, find_routing
from abcg.tracing.density import log_density
from abcg.tracing.generator import Inconclusive
from abcg.tracing.lines import describe_function
from abcg.tracing.replay import FILLER
from abcg.tracing.routing import Routing
from abcg.tracing.rows import some_rows

MEASUREMENT = "the data of"  # the role of their function when it is called with given states


@dataclass(frozen=True)
class FilterTrials:
    """How much is simulated to find and to confirm a density."""

    cases_to_find: int = 16  # series
    calls_to_confirm: int = 8  # among which the simulated groups of a confirmation are divided
    most_positions: int = 60  # at which a row's density is held against the whole series'
    particles: int = 3  # in each line of those tests


TRIAL_SIZES = FilterTrials()


class GivenStates(Rectangle):
    """The data of one measurement in some groups, whose function is called with given states.

    Beside the parameters, the values of a call hold each state: (draws, groups, rows, *components).
    """

    counts_may_shift = True

    def __init__(self, whole: Rectangle, density: RowDensity) -> None:
        self.whole = whole
        self.density = density
        node = whole.node
        assert node.value is not None
        by_response = node.value.reshape(len(node.value), -1, node.shape[-1])[:, density.responses]
        has_axis = density.node.has_response_axis
        value = by_response if has_axis else by_response[:, 0]
        part = replace(node, value=value, shape=value.shape[1:], has_response_axis=has_axis)
        super().__init__(whole.simulator, part, whole.groups, whole.rows[0])

    @override
    def call(self, values: Values) -> TracedCall:
        call = super().call(values)
        process = self.node.process
        assert process is not None
        known = call.parents | self.paths_in(values)
        known = process.with_formulas(call.cases + call.size, known, self.density.inputs)
        parents = {name: known[name] for name in self.density.inputs}
        return call._replace(node=self.density.node, parents=parents, role=MEASUREMENT, origin=None)

    def paths_in(self, values: Values) -> Values:
        """The states among the values, as a call takes them."""
        assert self.node.process is not None
        paths = {state.name: values[state.name] for state in self.node.process.states}
        return paths if self.node.plate else {name: path[:, 0] for name, path in paths.items()}


def find_densities(
    rng: np.random.Generator, simulator: Simulator, node: Node, draws: Values
) -> tuple[RowDensity, ...]:
    """The density of each measurement of a node, as it seems at some of these ``draws``."""
    whole, count = trials.hardest_groups(simulator, node, TRIAL_SIZES.cases_to_find)
    for some in trials.draws_to_try(rng, simulator, draws, count):
        try:
            values = _with_paths(rng, whole, some)
            return tuple(_found(rng, GivenStates(whole, each), values) for each in _blanks(node))
        except Inconclusive as error:
            failure = error
    raise failure


def confirm_densities(
    rng: np.random.Generator,
    simulator: Simulator,
    node: Node,
    densities: Sequence[RowDensity],
    draws: Values,
    groups: int,
) -> None:
    """Test the densities on about so many simulated ``groups``, at these draws.

    It raises ``Untraceable`` if one cannot serve, or ``AbcgError`` if the user's is wrong.
    """
    cases = groups // TRIAL_SIZES.calls_to_confirm
    failures = []
    chosen = list(trials.random_groups(rng, simulator, node, draws, cases))
    for whole, some in chosen:
        try:
            values = _with_paths(rng, whole, some)
            for density in densities:
                _confirm(rng, GivenStates(whole, density), values)
        except Inconclusive as error:
            failures.append(error)
    if len(failures) == len(chosen):
        raise failures[0]
    for density in densities:
        if density.node.log_density is not None:
            whole, count = trials.hardest_groups(simulator, node, cases)
            some = some_rows(draws, rng.integers(max(map(len, draws.values())), size=count))
            with suppress(Inconclusive):
                call = GivenStates(whole, density).call(_with_paths(rng, whole, some))
                parameters = [name for name in density.node.parents if name not in simulator.known]
                declared.check(rng, call, density, parameters)


def _blanks(node: Node) -> Iterator[RowDensity]:
    """A density for each measurement of the node, with no routing yet."""
    process = node.process
    assert process is not None
    start = 0
    for measurement in process.measurements:
        part = measurement.simulate
        responses = slice(start, start + (part.shape[0] if part.shape else 1))
        start = responses.stop
        if measurement.log_density is not None:
            names = named_arguments(measurement.log_density, 1, part.inputs)
            owner = f"the log density of '{part.name}'"
            structure.require_known(owner, names, part.inputs, "one of its parents")
        alone = Node(
            part.name,
            "observed",
            part.name,
            parents=tuple(name for name in part.inputs if name not in process.by_row),
            reads=tuple(name for name in part.inputs if name in process.by_row),
            function=part.function,
            log_density=measurement.log_density,
            vectorized=part.vectorized,
            responses=node.responses[responses],
            has_response_axis=bool(part.shape),
        )
        yield RowDensity(alone, responses, None)


def _with_paths(rng: np.random.Generator, whole: Rectangle, draws: Values) -> Values:
    """The draws at which the states can be simulated, each with a path of them."""
    if max(map(len, draws.values())) == 1:  # one row would be taken for a value that all share
        draws = {name: value.repeat(2, axis=0) for name, value in draws.items()}
    try:
        found = filter_rectangle(rng, whole, (), draws, TRIAL_SIZES.particles, draws_paths=True)
    except BudgetSpent:
        raise
    except AbcgError as error:
        raise Untraceable(f"its states cannot be simulated for many particles: {error}") from None
    works = np.isfinite(found.by_row.sum(axis=(1, 2)))
    if not works.any():
        raise Inconclusive(f"the states of '{whole.node.name}' fail wherever they are tried")
    return some_rows(draws | found.paths, np.resize(np.flatnonzero(works), len(works)))


def _found(rng: np.random.Generator, rectangle: GivenStates, values: Values) -> RowDensity:
    """The traced density, which has its constants for certain, or else the user's.

    Whole numbers that are made with no draw need neither.
    """
    try:
        routing, _ = find_routing(rng, rectangle.call(values), rectangle.absent, seek_limits=True)
        observed.require_fixed_support(rectangle, values, routing)
    except Untraceable as reason:
        if isinstance(reason, Inconclusive):
            raise
        if rectangle.density.node.log_density is not None:
            return rectangle.density
        if noiseless.serves(rectangle.call(values)):
            return replace(rectangle.density, is_noiseless=True)
        raise
    return replace(rectangle.density, routing=routing)


def _confirm(rng: np.random.Generator, rectangle: GivenStates, values: Values) -> None:
    """Test one density in one rectangle, on the observed data and on one simulation."""
    routing = rectangle.density.routing
    call = rectangle.call(values)
    if routing is None:
        simulated = declared.simulate(rng, call)
        if rectangle.density.is_noiseless:
            noiseless.confirm(call, simulated)
    else:
        replays = confirm(rng, call, routing, rectangle.absent)
        parts = ((index, replay.data) for index, replay in replays)
        simulated = assembled(parts, call.cases + call.shape)
        terms = observed.require_fit(rng, rectangle, values, routing, simulated)
        observed.require_right_sign(rectangle, values, routing, terms)

    real = responses_last(rectangle.whole)
    made_up = real.copy()  # possible at one draw at least, so that not only infinities are compared
    made_up[..., rectangle.density.responses] = simulated[0].reshape(*real.shape[:2], -1)
    made_up[np.isnan(real) | (made_up == FILLER)] = np.nan
    for data in (real, made_up):
        _require_rows_apart(rng, rectangle, values, data)


def _require_rows_apart(
    rng: np.random.Generator, rectangle: GivenStates, values: Values, data: Array
) -> None:
    """Refuse unless each row has the same density in a filter as within its whole series."""
    density = rectangle.density
    call = rectangle.call(values)
    if density.routing is None:
        expected = declared.terms(call, density, data[None] if len(call.cases) == 2 else data)
    else:
        expected = _traced_terms(call, density.routing, data[..., density.responses])
    rows = call.size[-1]
    positions = np.sort(rng.permutation(rows)[: TRIAL_SIZES.most_positions])
    whole = rectangle.whole.call(values)._replace(broadcast=True, divisible=False)
    paths = rectangle.paths_in(values)

    def agrees(_: object, part: TracedCall) -> bool:
        swarm = Swarm(part, [density], data, TRIAL_SIZES.particles)
        in_order = {name: swarm.series.in_order(path) for name, path in paths.items()}
        wanted = swarm.series.in_order(expected).reshape(swarm.lines, rows)
        return all(_agrees(swarm, in_order, wanted, position) for position in positions)

    ((_, outcome),) = whole.outcomes(agrees)
    if outcome is not True:
        raise Untraceable(
            f"{describe_function(density.node)} makes a row depend on other rows, and not only on "
            "its own state"
        )


def _agrees(swarm: Swarm, paths: Values, wanted: Array, position: int) -> bool:
    """Whether a row has the wanted term at its own state, beside particles from other rows."""
    axis = len(swarm.call.cases)
    rows = (position + np.arange(swarm.particles) - 1) % swarm.rows  # its own is the second
    states = {
        name: path.take(rows, axis).reshape(-1, *path.shape[axis + 1 :])
        for name, path in paths.items()
    }
    terms = swarm.log_density(states, np.ones((swarm.lines, swarm.particles)), position)
    is_comparable = ~np.isnan(wanted[:, position])
    return terms is None or bool(close(terms[:, 1], wanted[:, position], 1)[is_comparable].all())


def _traced_terms(call: TracedCall, routing: Routing, data: Array) -> Array:
    """The log density of each row within its whole series, with NaN where the function fails."""
    shape = call.cases + call.shape
    data = np.broadcast_to(data.reshape(shape[1:]), shape)
    missing = np.isnan(data)
    with call.executor.recording():  # these data may be impossible
        terms = log_density(call, routing, np.where(missing, FILLER, data), missing)
    terms = np.where(missing, 0, terms).reshape(*call.cases, *call.size, -1).sum(axis=-1)
    return np.where(np.isneginf(terms).all(axis=-1, keepdims=True), np.nan, terms)
