"""The likelihood that a user gives as ``log_density=``, checked against their simulator.

If the simulator can be traced too, the two densities are compared value by value
(``comparison.py``). Otherwise the user's is tested on simulations (``tracing/declared.py``).
"""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from typing_extensions import override

from abcg.errors import AbcgError, Untraceable
from abcg.graph import structure
from abcg.graph.cases import Index
from abcg.graph.executor import DENSITY
from abcg.graph.functions import named_arguments
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.likelihood.exact import trials
from abcg.likelihood.exact.comparison import DensityVerdict, compare
from abcg.likelihood.exact.rectangle import Rectangle, lengths
from abcg.likelihood.exact.table import quickest_table
from abcg.likelihood.kinds import Kind
from abcg.likelihood.protocol import BoundLikelihood, Likelihood
from abcg.tracing.calls import TracedCall, Work, assembled
from abcg.tracing.closeness import close
from abcg.tracing.confirmation import confirm
from abcg.tracing.declared import SAMPLES_AT_THE_DRAWS, disagreement, parameters_above
from abcg.tracing.routing import Routing
from abcg.tracing.rows import count_rows, some_rows

GROUPS_TO_TEST = 4000  # simulated; with so many, a noise's sd that is a third too large is found
# At the posterior. One group says little of a shared parameter, so power goes with whole data sets.
DATA_SETS_TO_TEST = 400  # they find a term that moves a mean by about a third of its sd
CALLS_TO_COMPARE = 6  # two to confirm the routing, a simulation, and three replays of that
CASES_TO_TRY = 4  # on which it is seen whether the density takes many cases at once


@dataclass(frozen=True, eq=False)
class DeclaredLikelihood(Likelihood):
    """The likelihood of the observed node ``name``, by the user's ``log_density``."""

    name: str
    arguments: tuple[str, ...]  # those of the simulator's that the density takes
    routing: Routing | None  # of the simulator, if that has been traced too
    takes_all_cases: bool  # whether one call of the density serves many cases

    @property
    @override
    def kind(self) -> Kind:
        return "exact"

    @override
    def __str__(self) -> str:
        return "exact, from its log_density"

    @classmethod
    def of(
        cls, simulator: Simulator, node: Node, draws: Values, routing: Routing | None
    ) -> "DeclaredLikelihood":
        """A node's declared likelihood, once its function is seen to run. It is not yet checked.

        It is given many cases at once if it takes them, even where its simulator does not.
        """
        assert node.log_density is not None
        arguments = named_arguments(node.log_density, 1, node.inputs)
        owner = f"the log density of '{node.name}'"
        structure.require_known(owner, arguments, node.inputs, "one of its parents")
        rectangle, count = trials.hardest_groups(simulator, node, CASES_TO_TRY)
        call = rectangle.call(trials.central_draws(simulator, draws, count))
        data = rectangle.data_for(call)

        together = cls(node.name, arguments, routing, takes_all_cases=True)
        singly = replace(together, takes_all_cases=False)
        terms = {}
        for candidate in (together,) if node.vectorized else (together, singly):
            try:
                terms[candidate] = candidate._evaluate_or_raise(call, data)
            except AbcgError as error:
                failure = error
        if not terms:
            raise failure
        quickest = next(iter(terms))
        safest = next(reversed(terms))
        return quickest if close(terms[quickest], terms[safest], scale=1).all() else safest

    def terms(self, call: TracedCall, rectangle: Rectangle) -> Array:
        """The log density of each value of a rectangle's data, shaped like the call's result."""
        return self._evaluate(call, rectangle.data_for(call))

    @override
    def bind(self, simulator: Simulator) -> BoundLikelihood:
        with np.errstate(all="ignore"):
            draws = trials.draws_to_bind(np.random.default_rng(0), simulator)
            return quickest_table(simulator, simulator.nodes[self.name], self.terms, draws)

    def confirmed(
        self,
        rng: np.random.Generator,
        simulator: Simulator,
        values: Values,
        groups: int = GROUPS_TO_TEST,
    ) -> bool:
        """Test it on about so many simulated ``groups``, at these draws of the parameters.

        It returns True, or raises ``AbcgError``.
        """
        with np.errstate(all="ignore"):
            self.check(rng, simulator, values, groups)
        return True

    def simulations_to_test(self, simulator: Simulator) -> int:
        """The simulated groups with which its test on simulations sees many whole data sets."""
        node = simulator.nodes[self.name]
        length = lengths(simulator, node)
        longest_groups = math.ceil(length.sum() / length.max())  # that hold as many rows as all
        return DATA_SETS_TO_TEST * longest_groups * _calls_to_test(simulator, node)

    def check(
        self, rng: np.random.Generator, simulator: Simulator, values: Values, groups: int
    ) -> bool:
        """Raise ``AbcgError`` unless it is right but for a constant, and say if it is normalised.

        That is false only where a constant is seen to be missing.
        """
        verdict = self._compare(rng, simulator, values, groups)
        if verdict is None:
            verdict = self._test(rng, simulator, values, groups)
        if verdict.fault:
            raise AbcgError(
                f"the log density of '{self.name}' is not that of its simulator: {verdict.fault}. "
                "Correct one of the two, or leave log_density= out"
            )
        return verdict.is_normalised

    def _compare(
        self, rng: np.random.Generator, simulator: Simulator, values: Values, groups: int
    ) -> DensityVerdict | None:
        """Compare it with the traced density, if there is one that holds at these draws."""
        if self.routing is None:
            return None
        rectangle, draws = self._trial(rng, simulator, values, groups // CALLS_TO_COMPARE)
        with suppress(Untraceable):
            confirm(rng, rectangle.call(draws), self.routing, rectangle.absent)
            simulated = _simulate(rng, rectangle, draws)
            return compare(self._evaluate, self.routing, rectangle, draws, simulated)
        return None

    def _test(
        self, rng: np.random.Generator, simulator: Simulator, values: Values, groups: int
    ) -> DensityVerdict:
        """Test it on simulations alone."""
        node = simulator.nodes[self.name]
        cases = groups // _calls_to_test(simulator, node)
        rectangle, draws = self._trial(rng, simulator, values, cases)
        # One trial holds only so many values, so a large table needs more of them.
        trial_count = round(cases / (count_rows(draws) * len(rectangle.groups)))
        further = (self._trial(rng, simulator, values, cases)[1] for _ in range(trial_count - 1))

        def density(data: Array, at: Values) -> Array:
            call = rectangle.call(at)
            with simulator.executor.recording():  # these data may be impossible
                terms = self._evaluate(call, data.reshape(call.cases + call.shape))
            return rectangle.by_line(np.where(rectangle.absent, 0, terms)).sum(axis=-1)

        def draw(at: Values) -> Array:
            return rectangle.by_line(_simulate(rng, rectangle, at))

        return DensityVerdict(
            disagreement(rng, simulator, node, density, draw, draws, rectangle.groups, further)
        )

    def _trial(
        self, rng: np.random.Generator, simulator: Simulator, values: Values, cases: int
    ) -> tuple[Rectangle, Values]:
        """Groups and draws that make about so many ``cases``.

        Draws at which it fails on the observed data are left out. The run's record judges those.
        """
        rectangle, count = trials.hardest_groups(simulator, simulator.nodes[self.name], cases)
        draws = some_rows(values, rng.integers(count_rows(values), size=count))
        call = rectangle.call(draws)
        terms = self._evaluate(call, rectangle.data_for(call), failed=np.nan)
        works = ~(np.isnan(terms) & ~rectangle.absent).reshape(len(terms), -1).any(axis=1)
        if works.all() or not works.any():
            return rectangle, draws
        return rectangle, some_rows(draws, np.resize(np.flatnonzero(works), len(terms)))

    def _evaluate(self, call: TracedCall, data: Array, failed: float = -np.inf) -> Array:
        """The terms of the data, with ``failed`` in the cases for which the function fails."""
        work = self._work(data)
        return self._of_density(call).evaluate(work, data.shape, failed, ignored=np.isnan(data))

    def _evaluate_or_raise(self, call: TracedCall, data: Array) -> Array:
        """The terms of the data. An error in any case is raised."""
        parts = self._of_density(call).outcomes(self._work(data), fatal=(Exception,))
        return np.fmax(assembled(cast("Iterable[tuple[Index, Array]]", parts), data.shape), -np.inf)

    def _of_density(self, call: TracedCall) -> TracedCall:
        """The call of the user's density on the cases of this call of the simulator."""
        return call._replace(broadcast=self.takes_all_cases, role=DENSITY)

    def _work(self, data: Array) -> Work[Array]:
        """The work of calling the user's density on some cases, with a term for each value."""

        def work(index: Index, call: TracedCall) -> Array:
            arguments = {name: call.parents[name] for name in self.arguments}
            values = data[index]
            terms = np.asarray(call.executor.trace(call.callee, (values,), arguments, 0))
            if terms.shape == values.shape:
                return terms.astype(float)
            if terms.shape != call.cases + call.size:
                raise AbcgError(
                    f"the log density of '{self.name}' returned shape {terms.shape}, not "
                    f"{call.cases + call.size}; return a value for each row, and do not sum them"
                )
            # A row's one term is shared among the responses that it has.
            shares = terms / (~np.isnan(values)).sum(axis=-1)
            return np.repeat(shares[..., None], values.shape[-1], -1)

        return work


def _calls_to_test(simulator: Simulator, node: Node) -> int:
    """How often the test on simulations calls the simulator for each of its cases."""
    return SAMPLES_AT_THE_DRAWS + len(parameters_above(simulator, node))


def _simulate(rng: np.random.Generator, rectangle: Rectangle, values: Values) -> Array:
    """Real data at these draws, shaped like a call's result, with NaN where the observed are."""
    call = rectangle.call(values)
    parts = call.attempts(lambda _, part: part.shaped(part(rng)))
    data = assembled(parts, call.cases + call.shape)
    return np.where(rectangle.absent, np.nan, data) if rectangle.has_gaps else data
