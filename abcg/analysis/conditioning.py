"""Draw a table's missing responses given those that it holds.

A likelihood draws them, with the paths of any hidden states, by ``protocol.Completing``. A learned
one goes on from the earlier rows. A group that the run does not know first gets its own parameters
from its rows, by a short chain for each of the run's draws.
"""

import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from abcg.analysis import filter_noise
from abcg.checks import surrogate
from abcg.errors import AbcgError, AbcgWarning, Unsuitable, Untraceable
from abcg.fitting import choice, prediction_error
from abcg.fitting.new_groups import given_their_rows, learned_at
from abcg.graph import structure
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.likelihood import drawing, stored
from abcg.likelihood.exact.continuation import without_gaps
from abcg.likelihood.factorised import LearnedLikelihood
from abcg.likelihood.protocol import Completing, Completion, Likelihood
from abcg.likelihood.trained import Trained
from abcg.tracing.rows import count_rows, some_rows, thinned

CONFIRMING_DRAWS = 200  # at which a likelihood is chosen and confirmed
FILLINGS = 4  # the ways in which a table's gaps are filled, to see which rows depend on them


def given_the_data(
    rng: np.random.Generator,
    run: xr.DataTree,
    simulator: Simulator,
    values: Values,
    new: Mapping[str, Array],
) -> tuple[Values, dict[str, Completion]]:
    """Complete each observed node of which the table holds some values.

    ``values`` are draws of the parameters. ``new`` says, by plate, which groups have data that the
    run has not seen. Their parameters are drawn again, and all the draws are returned too.
    """
    observed = simulator.of_kind("observed")
    partly_known = {
        node.name: _PartlyKnown(rng, run, simulator, node, values)
        for node in observed
        if np.isfinite(simulator.known[node.name]).any()
    }
    for plate in new:
        values = _with_new_groups_fitted(rng, simulator, partly_known.values(), plate, new, values)
    completions = {name: data.complete(rng, values) for name, data in partly_known.items()}
    for data in partly_known.values():
        data.warn_of_a_large_error(rng, values)
    return values, completions


def _with_new_groups_fitted(
    rng: np.random.Generator,
    simulator: Simulator,
    partly_known: Iterable["_PartlyKnown"],
    plate: str,
    new: Mapping[str, Array],
    values: Values,
) -> Values:
    """Draw the parameters of a plate's new groups again, given the rows that they hold."""
    view = simulator.by_row
    is_fitted_here = new[plate].copy()
    # A new group is fitted together with all that lie in it, so those need no fit of their own.
    for outer in structure.lineage(view.plates, plate)[1:]:
        if outer and outer in new:
            is_fitted_here &= ~new[outer][view.enclosing(plate, outer)]

    inside = [data for data in partly_known if plate in structure.lineage(view.plates, data.plate)]
    has_rows = np.zeros(len(is_fitted_here), bool)
    for data in inside:
        enclosing = view.enclosing(data.plate, plate)
        used = data.has_data & is_fitted_here[enclosing]
        data.mark_as_used(used)
        has_rows[enclosing[used]] = True
    if not has_rows.any():
        return values
    groups = np.flatnonzero(has_rows)
    likelihoods = {data.node.name: data.of_groups(rng, plate, groups, values) for data in inside}
    return given_their_rows(rng, simulator, plate, groups, likelihoods, values)


class _PartlyKnown:
    """An observed node of which the table holds some values, and the means to draw the rest.

    It takes the exact likelihood or the run's, if one serves. Otherwise one is learned for this
    table, but only when it is needed, and never for a state. Its groups are those of
    ``simulator.by_row``.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        run: xr.DataTree,
        simulator: Simulator,
        node: Node,
        values: Values,
    ) -> None:
        self.simulator = simulator
        self.node = node
        self.states = node.process.states if node.process else ()
        self.given = simulator.known[node.name][0]
        self.plate = simulator.by_row.nodes[node.name].plate
        by_group = simulator.by_row.known[node.name][0]
        self.has_data = np.isfinite(by_group).reshape(len(by_group), -1).any(axis=1)
        self.is_used = np.zeros_like(self.has_data)  # to fit a new group
        self.likelihood: Likelihood | None = None
        self.trained: Trained | None = None  # with its replicates, if it is a learned one
        self.independent = False  # whether its rows are known to be, given the parameters

        _, few = thinned(rng, values, CONFIRMING_DRAWS)
        if self.states:
            self.filled = simulator  # only a likelihood that allows for the gaps can give a path
            self.likelihood = self._likelihood_of_states(rng, few)
            return
        self.filled = without_gaps(rng, simulator, node, few)
        with suppress(AbcgError):  # no likelihood serves
            self._choose_likelihood(rng, run, few)

    def mark_as_used(self, groups: Array) -> None:
        """Note that these groups of data fit some new groups, and refuse to use any twice."""
        if (self.is_used & groups).any():
            raise AbcgError(
                f"some data of '{self.node.name}' lie in new groups of two kinds that cross, which "
                "cannot be fitted one after the other. Leave those rows empty, or fit the model to "
                "them"
            )
        self.is_used |= groups

    def complete(self, rng: np.random.Generator, values: Values) -> Completion:
        """Draw the missing data, and the paths of any states."""
        if self.independent:
            drawn = self.simulator.draw(self.node, rng, count_rows(values), values)
            return Completion(np.where(np.isnan(self.given), drawn, self.given), paths={})
        likelihood = self._required_likelihood(rng, values)
        if not isinstance(likelihood, Completing):
            data = drawing.data_sets(rng, likelihood, self.filled, values, self.given)
            return Completion(data, paths={})
        try:
            completion = likelihood.complete(rng, self.simulator, values)
        except (Unsuitable, Untraceable) as reason:
            raise self._cannot_go_on(reason) from None
        assert len(completion.paths) == len(self.states)
        return completion

    def of_groups(
        self, rng: np.random.Generator, plate: str, groups: Array, values: Values
    ) -> tuple[Callable[[Values], Array], float]:
        """Return the log likelihood of the rows that these groups hold, and its cost.

        Unless the likelihood allows for the gaps, they are filled in several ways. A row whose
        density then differs is left out.
        """
        likelihood = self._required_likelihood(rng, values)
        if isinstance(likelihood, Completing) and not self.node.crossed:
            with suppress(Unsuitable, Untraceable):
                part = self.simulator.restrict(plate, groups)
                with_gaps = likelihood.bind(part)
                for_chains = filter_noise.for_chains(
                    rng, with_gaps, part.select(values) | part.known
                )
                return for_chains, for_chains.cost
        few = _first_draws(values, FILLINGS)
        completed = self.complete(rng, few).data
        fillings = [self._with_data(data).restrict(plate, groups) for data in completed]
        bound = [likelihood.bind(filling) for filling in fillings]
        few = fillings[0].select(few) | fillings[0].known
        first, *others = (each.by_row(few) for each in bound)
        agreeing = [np.isclose(first, other, rtol=1e-4, equal_nan=True) for other in others]
        complete = self._complete_rows(plate, groups, first.shape[1:])
        usable = complete & np.all(agreeing, axis=(0, 1))
        if lost := int((complete & ~usable).sum()):
            message = (
                f"{lost} rows of '{self.node.name}' depend on a missing one before them, so "
                "they are not used for their new group's parameters. Fit those too"
            )
            warnings.warn(message, AbcgWarning, stacklevel=6)
        nested_in_plate = plate in structure.lineage(self.simulator.plates, self.node.plate)
        if self.node.crossed and not nested_in_plate:
            # All the rows are still there, and those of other groups are not to count.
            usable &= np.isin(self.simulator.by_row.enclosing(self.plate, plate), groups)[:, None]
        return partial(_sum_of_rows, bound[0].by_row, usable), bound[0].cost

    def warn_of_a_large_error(self, rng: np.random.Generator, values: Values) -> None:
        """Measure the error that a learned likelihood gave the prediction at these draws."""
        if self.trained is None:
            return
        of_values = 0.0
        of_groups = 0.0
        if not self.independent:
            of_values = prediction_error.of_missing_values(
                rng, self.trained, self.filled, values, self.given
            )
        if self.is_used.any():
            of_groups = prediction_error.of_new_groups(
                rng, self.trained, self.simulator, values, self.is_used
            )
        for message in surrogate.problems_of_a_prediction(self.node.name, of_values, of_groups):
            warnings.warn(message, AbcgWarning, stacklevel=5)

    def _complete_rows(self, plate: str, groups: Array, shape: tuple[int, ...]) -> Array:
        """Mark the rows of these groups that have no gap, in a likelihood's (groups, rows)."""
        gaps = np.isnan(self.simulator.restrict(plate, groups).by_row.known[self.node.name][0])
        complete = ~gaps.reshape(len(gaps), -1, gaps.shape[-1]).any(axis=1)
        if complete.shape == shape:
            return complete
        return ~gaps.reshape(*shape, -1).any(axis=2)  # the rows of a matrix are on its first axis

    def _likelihood_of_states(self, rng: np.random.Generator, values: Values) -> Likelihood:
        """Read or filter the likelihood of the table, whatever method made the run."""
        try:
            chosen = choice.of_a_run(
                rng, self.simulator, self.node, None, values, fitted_model=False
            )
        except (Unsuitable, Untraceable) as reason:
            raise self._cannot_go_on(reason) from None
        if chosen.density is None or not isinstance(chosen.density, Completing):
            raise self._cannot_go_on(Untraceable("its likelihood draws no paths"))
        return chosen.density

    def _cannot_go_on(self, reason: Unsuitable | Untraceable) -> AbcgError:
        cause = reason.cause if isinstance(reason, Unsuitable) else str(reason)
        if not self.states:
            return AbcgError(f"'{self.node.name}' cannot go on from its data: {cause}")
        return AbcgError(
            f"the path of '{self.states[0].name}' cannot be drawn given the data of "
            f"'{self.node.name}': {cause}. Let the data's function end in a draw whose density can "
            "be read, or give observed() a log_density=; or predict without given_data"
        )

    def _choose_likelihood(
        self, rng: np.random.Generator, run: xr.DataTree, values: Values
    ) -> None:
        """Take the exact likelihood or the run's, if it can go on from this table's rows."""
        # Neither the likelihood of a summary nor a user's `log_density` can draw rows.
        of_the_run = stored.of_run(run).get(self.node.name)
        if of_the_run and of_the_run.likelihood.rows.summarised:
            of_the_run = None
        node = replace(self.filled.nodes[self.node.name], log_density=None)
        choose = partial(choice.of_a_run, rng, self.filled, node, draws=values, fitted_model=False)
        chosen = choose(held=of_the_run)
        if chosen.kind == "learned" and self._has_data_after_a_gap():
            with suppress(Untraceable):  # a learned likelihood cannot use those data
                chosen = choose(held=None)

        if isinstance(chosen.density, Completing) and chosen.bound:
            chosen.density.complete(rng, self.simulator, values)  # raises if it cannot
            self.likelihood = chosen.density
            return
        self.independent = chosen.kind == "emulated"
        if chosen.earlier and chosen.earlier.trained.covers(self.filled, values):
            self.likelihood = chosen.earlier.trained.likelihood
            if isinstance(self.likelihood, LearnedLikelihood):
                self.trained = chosen.earlier.trained
                self.independent = not (self.likelihood.remembers or self.node.has_response_axis)

    def _has_data_after_a_gap(self) -> bool:
        gaps = np.isnan(self.given).reshape(len(self.given), -1, self.given.shape[-1])
        after_a_gap = np.logical_or.accumulate(gaps.any(axis=1), axis=-1)
        return bool((after_a_gap & ~gaps.all(axis=1)).any())

    def _required_likelihood(self, rng: np.random.Generator, values: Values) -> Likelihood:
        """Return the likelihood, which is learned at these draws if there is none yet."""
        if self.likelihood is None:
            node = self.filled.nodes[self.node.name]
            try:
                self.trained = learned_at(rng, self.filled, node, values)
            except Unsuitable as reason:
                raise self._cannot_go_on(reason) from None
            self.likelihood = self.trained.likelihood
        return self.likelihood

    def _with_data(self, data: Array) -> Simulator:
        return self.simulator.with_nodes([replace(self.node, value=data.astype(float))])


def _first_draws(values: Values, count: int) -> Values:
    """Take the first so many draws, starting again if there are fewer."""
    return some_rows(values, np.arange(count) % count_rows(values))


def _sum_of_rows(by_row: Callable[[Values], Array], usable: Array, values: Values) -> Array:
    return np.where(usable, by_row(values), 0).sum(axis=2)
