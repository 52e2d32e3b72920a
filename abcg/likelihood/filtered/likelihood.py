"""The filtered likelihood as a value: the densities of a node's rows, given its states."""

from dataclasses import dataclass, replace

import numpy as np
from typing_extensions import override

from abcg.errors import Unsuitable, Untraceable
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.likelihood.exact.observed import WrongSign
from abcg.likelihood.exact.rectangle import by_length
from abcg.likelihood.filtered import declared, reach
from abcg.likelihood.filtered.bound import BoundFilter
from abcg.likelihood.filtered.confirmation import GivenStates, confirm_densities, find_densities
from abcg.likelihood.filtered.measurement import RowDensity
from abcg.likelihood.kinds import Kind
from abcg.likelihood.protocol import Completion, Likelihood
from abcg.tracing.calls import TracedCall
from abcg.tracing.closeness import close


@dataclass(frozen=True, eq=False)
class FilteredLikelihood(Likelihood):
    """The likelihood of the observed node ``name``, which a particle filter estimates."""

    name: str
    densities: tuple[RowDensity, ...]  # one for each of its measurements

    @property
    @override
    def kind(self) -> Kind:
        return "filtered"

    @override
    def __str__(self) -> str:
        is_read = all(density.routing or density.is_noiseless for density in self.densities)
        source = "read from its simulator" if is_read else "from its log_density"
        return f"filtered by particles, with each row's density {source}"

    @classmethod
    def found(
        cls, rng: np.random.Generator, simulator: Simulator, node: Node, draws: Values
    ) -> "FilteredLikelihood":
        """Read the densities at some of these ``draws``. Raises ``Untraceable`` if that fails."""
        if not node.has_states:
            raise Untraceable("it depends on no state")
        if node.crossed:
            raise Untraceable(f"'{min(node.crossed)}' changes from row to row within a series")
        with np.errstate(all="ignore"), simulator.executor.recording():
            try:
                densities = find_densities(rng, simulator, node, draws)
            except Untraceable:
                reach.require_counts(simulator, node)
                raise
        if any(density.routing is None for density in densities):  # nothing has read their range
            reach.require_counts(simulator, node)
        return cls(node.name, densities)

    def confirmed(
        self, rng: np.random.Generator, simulator: Simulator, values: Values, groups: int
    ) -> bool:
        """Test it on about so many simulated ``groups``, at these draws of the parameters.

        It returns True, or raises ``Untraceable``.
        """
        node = simulator.nodes[self.name]
        with np.errstate(all="ignore"), simulator.executor.recording():
            try:
                confirm_densities(rng, simulator, node, self.densities, values, groups)
            except WrongSign:
                reach.require_sign_within_reach(simulator, node)
                raise
        return True

    @override
    def bind(self, simulator: Simulator) -> BoundFilter:
        node = simulator.nodes[self.name]
        if node.crossed:
            raise Unsuitable(f"'{min(node.crossed)}' changes from row to row within a series")
        return BoundFilter(simulator, node, self.densities)

    def complete(
        self, rng: np.random.Generator, simulator: Simulator, values: Values
    ) -> Completion:
        """Draw a path at each draw, given all of its group's data, and the missing data on it.

        The path of a filter with N particles is off by about 1 / N times the variance that its
        rows add to the log likelihood. The particles are therefore chosen by that variance.
        """
        bound = self.bind(simulator)
        particles, doubtful_rows = bound.particles_for_paths(rng, values)
        found = bound.run(rng, values, particles, draws_paths=True)
        is_lost = ~np.isfinite(found.by_row.sum(axis=-1))
        data = self._with_gaps_filled(rng, simulator, values, found.paths, len(is_lost))
        data[is_lost] = np.nan
        paths = dict(found.paths)
        if is_lost.any():
            for name, path in found.paths.items():
                paths[name] = path.astype(float)
                paths[name][is_lost] = np.nan
        return Completion(data, paths, doubtful_rows)

    def _with_gaps_filled(
        self,
        rng: np.random.Generator,
        simulator: Simulator,
        values: Values,
        paths: Values,
        draws: int,
    ) -> Array:
        """The node's data for each draw, (draws, groups, *shape), with simulations in the gaps."""
        node = simulator.nodes[self.name]
        assert node.value is not None
        data = node.value.reshape(len(node.value), -1, node.shape[-1])[None].repeat(draws, axis=0)
        data = data.astype(float)
        for whole in by_length(simulator, node):
            rows = slice(whole.rows.shape[1])
            given = values | {name: path[:, whole.groups, rows] for name, path in paths.items()}
            for density in self.densities:
                rectangle = GivenStates(whole, density)
                if not rectangle.has_gaps:
                    continue
                with np.errstate(all="ignore"):
                    call = rectangle.call(given)
                    drawn = declared.simulate(rng, call).reshape(*call.cases, *call.size, -1)
                    _require_separate_responses(rectangle, call, drawn)
                drawn = drawn.reshape(draws, *whole.rows.shape, -1).swapaxes(2, 3)
                place = (slice(None), whole.groups, density.responses, rows)
                data[place] = np.where(np.isnan(data[place]), drawn, data[place])
        return data.reshape(draws, *node.value.shape)


def _require_separate_responses(rectangle: GivenStates, call: TracedCall, drawn: Array) -> None:
    """Refuse to fill a part of a row by simulation, if it depends on the rest of that row.

    It does not if the density of a simulated row is the product of those of the two parts.
    """
    absent = rectangle.absent.reshape(drawn.shape[1:])
    if (absent.all(axis=-1) == absent.any(axis=-1)).all():
        return
    density = replace(rectangle.density, responses=slice(None))
    parts = (drawn, np.where(absent, drawn, np.nan), np.where(absent, np.nan, drawn))
    whole, gaps, rest = (declared.terms(call, density, part) for part in parts)
    if not close(whole, gaps + rest, scale=1)[np.isfinite(whole)].all():
        raise Unsuitable(
            f"some rows of '{density.node.name}' lack a response that depends on their others"
        )
