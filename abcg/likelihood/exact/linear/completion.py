"""Draw a table's missing data, and the paths of its hidden states, given all that it holds.

The noise is drawn given the data, and the simulator is run on that noise. What it returns in the
gaps, and the states that it passes through, then have their conditional distribution.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from abcg.graph.cases import Size
from abcg.graph.functions import Composite
from abcg.graph.hidden.process import HiddenProcess
from abcg.graph.values import Array, Function, Values
from abcg.likelihood.exact.linear.noise_map import NoiseMap, on_lines
from abcg.likelihood.exact.linear.table import LinearTable
from abcg.likelihood.protocol import Completion


def completed(rng: np.random.Generator, table: LinearTable, values: Values) -> Completion:
    """Complete a table with no padding, once at each of these draws."""
    with table.simulator.executor.recording():
        parts = [_of_chunk(rng, table, chunk) for chunk in table.chunks(values, gains=True)]
    paths = {name: np.concatenate([part.paths[name] for part in parts]) for name in parts[0].paths}
    return Completion(np.concatenate([part.data for part in parts]), paths)


def _of_chunk(rng: np.random.Generator, table: LinearTable, values: Values) -> Completion:
    node = table.node
    system, probed = table.system.probed(values, strict=False)
    noise = table.noise_given_the_data(rng, system, probed)
    given = table.simulator.known[node.name]
    data = np.full((len(noise), *given.shape[1:]), np.nan)
    states = node.process.states if node.process else ()
    by_row = (*data.shape[:2], node.shape[-1])
    paths = {state.name: np.full(by_row + state.step.shape, np.nan) for state in states}
    for sheet, columns in zip(system.sheets, system.sheet_columns, strict=True):
        noise_map = sheet.noise_map
        rectangle = noise_map.rectangle
        length = rectangle.rows.shape[1]
        call = rectangle.call(values)
        drawn = on_lines(call, noise_map.draws, noise[:, columns], strict=False)
        if node.has_response_axis:
            drawn = drawn.swapaxes(-1, -2)
        data[..., :length][:, rectangle.groups] = drawn if node.plate else drawn[:, None]
        for name, path in paths.items():
            drawn = _path(noise_map, name, path.shape[3:], values, noise[:, columns])
            path[:, rectangle.groups, :length] = drawn if node.plate else drawn[:, None]
    return Completion(np.where(np.isnan(given), data, given), paths)


def _path(noise_map: NoiseMap, state: str, components: Size, values: Values, noise: Array) -> Array:
    """The path of one state in each line of a rectangle, on this noise."""
    call = noise_map.rectangle.call(values)
    assert call.node.process is not None
    node = replace(call.node, function=_PathOfState(call.node.process, state))
    call = call._replace(node=node, shape=call.size + components)
    return on_lines(call, noise_map.draws, noise, strict=False)


@dataclass(frozen=True, eq=False)
class _PathOfState(Composite):
    """Makes the same draws as a process, but returns the path of one state in place of the data."""

    process: HiddenProcess
    state: str

    @property
    def functions(self) -> list[Function]:
        """All the user's functions that it calls."""
        return self.process.functions

    def __call__(self, rng: Any, size: Size, /, **inputs: Any) -> Array:
        if not self.process.vectorized:
            size, inputs = self.process.as_vectorized(size, inputs)
        paths = self.process.paths(rng, size, inputs)
        self.process.measure(rng, size, inputs | paths)
        return paths[self.state]
