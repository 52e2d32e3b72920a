"""A rectangle's data, and the parameters that are integrated out, as functions of normal noise.

With ``strict``, a call raises the generator's refusal, and its failures stay off the run's record.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from abcg.graph.origin import Origin
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.likelihood.exact.rectangle import Rectangle
from abcg.tracing.calls import TracedCall
from abcg.tracing.noise import NormalNoise, run_on_noise
from abcg.tracing.normal_draws import (
    DrawsOfCase,
    IndependentComponents,
    VectorDraw,
    find_normal_draws,
    vector_roots,
)
from abcg.tracing.rows import count_rows

CELLS_IN_A_CALL = 2_000_000  # which bounds the memory
# A first call has one of these numbers of draws, so that their axis can be told from the others.
UNUSUAL_COUNTS = (13, 19, 29)


@dataclass(frozen=True)
class NormalParameter:
    """A parameter whose prior makes only normal draws."""

    name: str
    draws: DrawsOfCase

    @classmethod
    def found(cls, simulator: Simulator, name: str, values: Values) -> "NormalParameter":
        """Run its prior at some draws. Raises ``Untraceable`` if that draws anything else."""
        node = simulator.nodes[name]
        many = _unusually_many(simulator, values, (simulator.count(node.plate), *node.shape))
        draws = find_normal_draws(_call_of_prior(simulator, name, many))
        # One root must serve all the lines of a rectangle, so a group's vectors are probed whole.
        return cls(name, draws._replace(vectors=()) if node.plate else draws)

    def value(
        self, simulator: Simulator, values: Values, noise: Array, strict: bool, probing: bool
    ) -> Array:
        """Its value, (draws, groups, *shape), from noise (draws, groups or 1, width)."""
        call = _call_of_prior(simulator, self.name, values)
        drawn = on_lines(call, self.draws, noise, strict, probing)
        return drawn if call.node.plate else drawn[:, None]


class NoiseMap:
    """The values that are present in a rectangle, as a function of each line's noise.

    The columns of that noise are those of the ``parameters``, and then the simulator's. The values
    go line by line, and row by row within a line.

    Attributes:
        draws: those of the simulator.
        widths: the number of columns of each draw, the parameters' included.
        vectors: the draws that have independent components on a probe, and so lack their ``roots``.
        line, row, response: of each value. A node with no axis of responses has only response 0.
        data: the observed values.
    """

    def __init__(
        self, rectangle: Rectangle, parameters: Sequence[NormalParameter], values: Values
    ) -> None:
        self.rectangle = rectangle
        self.parameters = parameters
        many = _unusually_many(rectangle.simulator, values, rectangle.data.shape)
        self.draws = find_normal_draws(rectangle.call(many))
        self.widths: list[int] = []
        self.vectors: list[VectorDraw] = []
        for draws in (*(parameter.draws for parameter in parameters), self.draws):
            before = sum(self.widths)
            self.vectors += [
                VectorDraw(before + start, before + stop, length)
                for start, stop, length in draws.vectors
            ]
            self.widths += [shape.width for shape in draws.shapes]
        self.width = sum(self.widths)

        lines, rows = rectangle.rows.shape
        places: Array = np.arange(rectangle.data.size)
        if rectangle.node.has_response_axis:
            places = places.reshape(lines, rows, -1)
        else:
            places = places.reshape(lines, -1, rows).swapaxes(1, 2)
        present = ~rectangle.absent.ravel()[places]
        self.lines = lines
        self.line, self.row, within_row = np.nonzero(present)
        self.response = within_row if rectangle.node.has_response_axis else 0 * within_row
        self._places = places[present]
        self.data = rectangle.data.ravel()[self._places].astype(float)
        # About how many numbers the functions work with, for one probe at one draw.
        products = rectangle.data.size * max(1, self.width - self.draws.width)
        self.cells_in_a_case = max(products, lines * self.width)

    def on_probes(self, values: Values, probes: Array, strict: bool) -> Array:
        """The values, (draws, probes, values), when all lines get each of (probes, width)."""
        draws = count_rows(values)
        draw, probe = np.divmod(np.arange(draws * len(probes)), len(probes))
        step = max(1, CELLS_IN_A_CALL // self.cells_in_a_case)
        parts = []
        for start in range(0, len(draw), step):
            repeated = taken(self.rectangle.simulator, values, draw[start : start + step])
            noise = probes[probe[start : start + step], None]
            repeated = self._with_parameters(repeated, noise, strict)
            of_simulator = noise[..., self.width - self.draws.width :]
            parts.append(self.on_noise(repeated, of_simulator, strict, probing=True))
        return np.concatenate(parts).reshape(draws, len(probes), len(self.data))

    def on_noise(self, values: Values, noise: Array, strict: bool, probing: bool = False) -> Array:
        """The values, (draws, values), given all the parameters and the simulator's noise."""
        call = self.rectangle.call(values)
        result = on_lines(call, self.draws, noise, strict, probing, self.rectangle.absent)
        return result.reshape(len(result), -1).take(self._places, axis=1).astype(float, copy=False)

    def roots(self, values: Values) -> list[Array]:
        """The root of each of its ``vectors`` at these draws: (draws, length, length)."""
        simulator = self.rectangle.simulator
        zeros = np.zeros((count_rows(values), 1, self.width))
        values = self._with_parameters(values, zeros, strict=False)
        roots = []
        for parameter in self.parameters:
            if parameter.draws.vectors:
                call = _call_of_prior(simulator, parameter.name, values)
                roots += vector_roots(call, parameter.draws)
        if self.draws.vectors:
            roots += vector_roots(self.rectangle.call(values), self.draws)
        return roots

    def _with_parameters(self, values: Values, noise: Array, strict: bool) -> Values:
        """The values, with the parameters that probes (draws, 1, width) give."""
        simulator = self.rectangle.simulator
        values = dict(values)
        for parameter in self.parameters:
            its_noise = noise[..., : parameter.draws.width]
            noise = noise[..., parameter.draws.width :]
            values[parameter.name] = parameter.value(simulator, values, its_noise, strict, True)
        return values


def on_lines(
    call: TracedCall,
    draws: DrawsOfCase,
    noise: Array,
    strict: bool,
    probing: bool = False,
    ignored: Array | bool = False,
) -> Array:
    """The result of a call on noise (draws, lines or 1, width), shaped as the call has it."""
    if call.node.plate is None:
        noise = noise[:, 0]
    noise = np.broadcast_to(noise, (*call.cases, noise.shape[-1]))
    generator = IndependentComponents if probing and draws.vectors else NormalNoise
    return run_on_noise(call, draws.shapes, noise, strict, generator, ignored)


def taken(simulator: Simulator, values: Values, index: Array) -> Values:
    """The draws at an ``index``. Unlike ``some_rows``, it repeats a single draw too."""
    known = simulator.known
    return {
        name: value if name in known else value.take(index, axis=0, mode="wrap")
        for name, value in values.items()
    }


def _unusually_many(simulator: Simulator, values: Values, lengths: Sequence[int]) -> Values:
    """The draws, repeated to a number that is not near any of these ``lengths`` of axes."""
    apart = (count for count in UNUSUAL_COUNTS if all(abs(count - n) > 2 for n in lengths))
    return taken(simulator, values, np.arange(next(apart, UNUSUAL_COUNTS[-1])))


def _call_of_prior(simulator: Simulator, name: str, values: Values) -> TracedCall:
    node = simulator.nodes[name]
    batch = simulator.batches[name][0]
    parents = simulator.arguments(node, node.inputs, values, batch)
    cases = (count_rows(values), *batch.size)
    origin = Origin(simulator, node, values)
    return TracedCall(node, cases, (), node.shape, parents, simulator.executor, origin=origin)
