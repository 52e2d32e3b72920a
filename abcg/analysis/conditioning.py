"""Draw a table's missing responses given those that it holds.

A series goes on from its earlier rows, by the conditional draws of an exact or a learned
likelihood. A group that the run does not know first gets its own parameters from its rows, by a
short chain for each of the run's draws.
"""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from abcg.errors import AbcgError, AbcgWarning, Unsuitable
from abcg.fitting import choice
from abcg.fitting.new_groups import given_their_rows, learned_at
from abcg.graph import structure
from abcg.graph.node import Array, Node, Values
from abcg.graph.simulator import Simulator
from abcg.likelihood import drawing, stored
from abcg.likelihood.exact import TracedLikelihood
from abcg.likelihood.exact.continuation import continued
from abcg.likelihood.factorised import LearnedLikelihood
from abcg.likelihood.protocol import Likelihood
from abcg.tracing.rows import some_rows, thinned

CONFIRMING = 200  # draws
FILLERS = 4  # data sets


def given_the_data(
    rng: np.random.Generator,
    run: xr.DataTree,
    simulator: Simulator,
    values: Values,
    new: Mapping[str, Array],
) -> Values:
    """``values`` are draws of the parameters; in ``new`` groups, from the population."""
    draws, nodes = max(map(len, values.values())), simulator.of_kind("observed")
    series = [
        _Series(rng, run, simulator, n, values)
        for n in nodes
        if np.isfinite(simulator.known[n.name]).any()
    ]
    view, claimed = simulator.by_row, [np.zeros_like(s.has_data) for s in series]
    for plate, unknown in new.items():
        # A new group is fitted together with all that lie in it.
        outer = structure.lineage(view.plates, plate)[1:]
        unknown, factors, informed = unknown.copy(), [], [np.empty(0, int)]
        for above in (own for own in outer if own and own in new):
            unknown &= ~new[above][view.enclosing(plate, above)]
        for own, taken in zip(series, claimed, strict=True):
            if plate in structure.lineage(view.plates, own.plate):
                owner = view.enclosing(own.plate, plate)
                _claim(taken, own.has_data & unknown[owner], own.node)
                factors.append(own)
                informed.append(owner[own.has_data & unknown[owner]])
        if len(groups := np.unique(np.concatenate(informed))):
            found = {s.node.name: s.of_groups(rng, plate, groups, values) for s in factors}
            values = given_their_rows(rng, simulator, plate, groups, found, values)
    drawn = {s.node.name: s.draw(rng, values) for s in series}
    return {
        n.name: drawn[n.name] if n.name in drawn else simulator.draw(n, rng, draws, values)
        for n in nodes
    }


def _claim(taken: Array, rows: Array, node: Node) -> None:
    if (taken & rows).any():
        raise AbcgError(
            f"some data of '{node.name}' lie in new groups of two kinds that cross, which cannot "
            "be fitted one after the other. Leave those rows empty, or fit the model to them"
        )
    taken |= rows


class _Series:
    """One observed node. Its likelihood is found only when it is needed."""

    def __init__(
        self,
        rng: np.random.Generator,
        run: xr.DataTree,
        simulator: Simulator,
        node: Node,
        values: Values,
    ) -> None:
        self.simulator, self.node, self.given = simulator, node, simulator.known[node.name][0]
        seen = simulator.by_row.known[node.name][0]
        self.plate = simulator.by_row.nodes[node.name].plate
        self.has_data = np.isfinite(seen).reshape(len(seen), -1).any(axis=1)
        few = thinned(rng, values, CONFIRMING)[1]
        examples = simulator.draw(node, rng, FILLERS, _first(few, FILLERS))
        # The table with no gaps, whose values only show a likelihood what the data are like.
        self.whole = self._with(max(examples, key=lambda own: np.isfinite(own).sum()))
        self.likelihood: Likelihood | None = None
        self.independent = False  # whether its rows are known to be, given the parameters
        held = stored.of_run(run).get(node.name)
        if held and held.likelihood.rows.summarised:  # that of a summary draws no rows
            held = None
        drawable = replace(self.whole.nodes[node.name], log_density=None)  # nor does a given one
        with suppress(AbcgError):  # one is then learned for this table, if it is needed
            chosen = choice.of_a_run(rng, self.whole, drawable, held, few, fitted_model=False)
            self._take(rng, chosen, few)

    def _take(self, rng: np.random.Generator, chosen: choice.Choice, values: Values) -> None:
        """Keep the chosen likelihood, if it can go on from this table's rows."""
        if isinstance(chosen.density, TracedLikelihood) and chosen.bound:
            continued(rng, chosen.density, self.whole, values, self.given)
            self.likelihood = chosen.density
            return
        self.independent = chosen.kind == "emulated"
        if chosen.earlier and chosen.earlier.trained.covers(self.whole, values):
            self.likelihood = stored_one = chosen.earlier.trained.likelihood
            if isinstance(stored_one, LearnedLikelihood):
                self.independent = not (stored_one.remembers or self.node.has_response_axis)

    def draw(self, rng: np.random.Generator, values: Values) -> Array:
        """(draws, groups, *shape), with the given values in their places."""
        if self.independent:
            drawn = self.simulator.draw(self.node, rng, max(map(len, values.values())), values)
            return np.where(np.isnan(self.given), drawn, self.given)
        own = self._found(rng, values)
        if isinstance(own, TracedLikelihood):
            return continued(rng, own, self.whole, values, self.given)
        return drawing.data_sets(rng, own, self.whole, values, self.given)

    def of_groups(
        self, rng: np.random.Generator, plate: str, groups: Array, values: Values
    ) -> tuple[Callable[[Values], Array], float]:
        """The log likelihood of the rows that these groups hold, and its cost.

        The gaps are filled in several ways. A row whose density then differs is left out.
        """
        own, few = self._found(rng, values), _first(values, FILLERS)
        parts = [self._with(filled).restrict(plate, groups) for filled in self.draw(rng, few)]
        bounds, few = [own.bind(part) for part in parts], parts[0].select(few) | parts[0].known
        first, *others = (bound.by_row(few) for bound in bounds)
        gaps = np.isnan(self.simulator.restrict(plate, groups).by_row.known[self.node.name][0])
        whole = ~gaps.reshape(len(gaps), -1, gaps.shape[-1]).any(axis=1)
        if whole.shape != first.shape[1:]:  # the rows of a matrix are on its first axis
            whole = ~gaps.reshape(*first.shape[1:], -1).any(axis=2)
        usable = whole & np.all(
            [np.isclose(first, other, 1e-4, equal_nan=True) for other in others], axis=(0, 1)
        )
        if lost := int((whole & ~usable).sum()):
            message = (
                f"{lost} rows of '{self.node.name}' depend on a missing one before them, so "
                "they are not used for their new group's parameters. Fit those too"
            )
            warnings.warn(message, AbcgWarning, stacklevel=5)
        if self.node.crossed and plate not in structure.lineage(
            self.simulator.plates, self.node.plate
        ):
            # All the rows are still there, and those of other groups are not to count.
            usable &= np.isin(self.simulator.by_row.enclosing(self.plate, plate), groups)[:, None]
        return partial(_of_rows, bounds[0].by_row, usable), bounds[0].cost

    def _found(self, rng: np.random.Generator, values: Values) -> Likelihood:
        if self.likelihood is None:
            try:
                self.likelihood = learned_at(
                    rng, self.whole, self.whole.nodes[self.node.name], values
                )
            except Unsuitable as reason:
                raise AbcgError(
                    f"'{self.node.name}' cannot go on from its data: {reason.cause}"
                ) from None
        return self.likelihood

    def _with(self, data: Array) -> Simulator:
        return self.simulator.with_nodes([replace(self.node, value=data.astype(float))])


def _first(values: Values, count: int) -> Values:
    return some_rows(values, np.arange(count) % max(map(len, values.values())))


def _of_rows(by_row: Callable[[Values], Array], usable: Array, values: Values) -> Array:
    return np.where(usable, by_row(values), 0).sum(axis=2)
