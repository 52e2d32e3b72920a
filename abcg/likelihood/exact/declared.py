"""The likelihood that a user gives as ``log_density=``, checked against their simulator."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NoReturn, cast

import numpy as np

from abcg.errors import AbcgError, Untraceable
from abcg.graph import structure
from abcg.graph.executor import DENSITY
from abcg.graph.functions import named_arguments
from abcg.graph.node import Array, Node, Values
from abcg.graph.simulator import Simulator
from abcg.likelihood.exact.table import Rectangle, quickest_table
from abcg.likelihood.exact.trials import bind_draws, central_draws, trial
from abcg.likelihood.kinds import Kind
from abcg.likelihood.protocol import BoundLikelihood
from abcg.tracing import replay
from abcg.tracing.calls import Call, Index, assembled
from abcg.tracing.closeness import close
from abcg.tracing.confirmation import confirm
from abcg.tracing.declared import disagreement, parameters_above
from abcg.tracing.replay import Plan
from abcg.tracing.rows import some_rows

GROUPS_TO_TEST = (
    4000  # groups simulated, with which a noise's sd that is a third too large is found
)
LARGE = 1e6  # beyond this, the densities of counts lose the digits that are compared
UNDERFLOW = 500  # below minus this, the logarithm of a density may have underflowed
AGREEMENT = 1e-5  # between two log densities of a group, as a share of their size


@dataclass(frozen=True, eq=False)
class DeclaredLikelihood:
    """With a ``plan``, the simulator has been traced too, and the two are compared directly."""

    name: str
    arguments: tuple[str, ...]
    plan: Plan | None
    together: bool  # whether the density takes many cases at once

    @property
    def kind(self) -> Kind:
        return "exact"

    def __str__(self) -> str:
        return "exact, from its log_density"

    @classmethod
    def of(
        cls, simulator: Simulator, node: Node, draws: Values, plan: Plan | None
    ) -> "DeclaredLikelihood":
        """It is given many cases at once if it takes them, even where its simulator does not."""
        assert node.log_density is not None
        arguments = named_arguments(node.log_density, 1, node.inputs)
        owner = f"the log density of '{node.name}'"
        structure.require_known(owner, arguments, node.inputs, "one of its parents")
        rectangle, rows = trial(simulator, node, 4)
        cases = rectangle.call(central_draws(simulator, draws, rows))
        data = rectangle.data.repeat(rows, axis=0)
        found, errors = {}, []
        for together in (True,) if node.vectorized else (True, False):
            try:
                declared = cls(node.name, arguments, plan, together)
                found[declared] = declared._evaluate(cases, data, strict=True)
            except AbcgError as error:
                errors.append(error)
        if not found:
            raise errors[-1]
        quick, safe = next(iter(found)), next(reversed(found))
        return quick if close(found[quick], found[safe], 1).all() else safe

    def terms(self, cases: Call, rectangle: Rectangle) -> Array:
        return self._evaluate(cases, rectangle.data.repeat(cases.cases[0], axis=0))

    def bind(self, simulator: Simulator) -> BoundLikelihood:
        with np.errstate(all="ignore"):
            draws = bind_draws(np.random.default_rng(0), simulator)
            return quickest_table(simulator, simulator.nodes[self.name], self.terms, draws)

    def record(self, *_: Any, **__: Any) -> None:
        """There is nothing to emulate."""

    def confirmed(
        self,
        rng: np.random.Generator,
        simulator: Simulator,
        values: Values,
        groups: int = GROUPS_TO_TEST,
    ) -> bool:
        """True, or raises ``AbcgError``. It simulates about so many ``groups``."""
        with np.errstate(all="ignore"):
            self.check(rng, simulator, values, groups)
        return True

    def check(
        self,
        rng: np.random.Generator,
        simulator: Simulator,
        values: Values,
        groups: int,
    ) -> bool:
        """Raises unless it is right but for a constant. False if that is seen to be missing."""
        node = simulator.nodes[self.name]

        def chosen(simulations: int) -> tuple[Rectangle, Values]:
            rectangle, rows = trial(simulator, node, groups // simulations)
            draws = some_rows(values, rng.integers(max(map(len, values.values())), size=rows))
            return rectangle, self._where_it_works(rectangle, draws)

        if self.plan:
            rectangle, draws = chosen(6)
            with suppress(Untraceable):
                confirm(rng, rectangle.call(draws), self.plan, rectangle.absent)
                return self._compare(rng, rectangle, draws, self.plan)
        self._test(rng, *chosen(3 + len(parameters_above(simulator, node))))
        return True

    def _where_it_works(self, rectangle: Rectangle, draws: Values) -> Values:
        """Leave out draws at which it fails on the observed data. The run's record judges those."""
        cases = rectangle.call(draws)
        terms = self._evaluate(cases, rectangle.data.repeat(cases.cases[0], axis=0), failed=np.nan)
        works = ~(np.isnan(terms) & ~rectangle.absent).reshape(len(terms), -1).any(axis=1)
        if works.all() or not works.any():
            return draws
        return some_rows(draws, np.resize(np.flatnonzero(works), len(terms)))

    def _evaluate(
        self, cases: Call, data: Array, strict: bool = False, failed: float = -np.inf
    ) -> Array:
        """Shaped like the data. A row's one term is shared among the responses that it has."""

        def work(index: Index, some: Call) -> Array:
            given = {name: some.parents[name] for name in self.arguments}
            own = data[index]
            found = np.asarray(some.executor.trace(some.callee, (own,), given, 0))
            if found.shape == own.shape:
                return found.astype(float)
            if found.shape != some.cases + some.size:
                raise AbcgError(
                    f"the log density of '{self.name}' returned shape {found.shape}, not "
                    f"{some.cases + some.size}; return a value for each row, and do not sum them"
                )
            return np.repeat((found / (~np.isnan(own)).sum(axis=-1))[..., None], own.shape[-1], -1)

        cases = cases._replace(spread=self.together, role=DENSITY)
        if not strict:
            return cases.evaluate(work, data.shape, failed, ignored=np.isnan(data))
        parts = cases.outcomes(work, fatal=(Exception,))
        return np.fmax(assembled(cast("Iterable[tuple[Index, Array]]", parts), data.shape), -np.inf)

    def _test(self, rng: np.random.Generator, rectangle: Rectangle, draws: Values) -> None:
        def density(data: Array, values: Values) -> Array:
            cases = rectangle.call(values)
            with rectangle.simulator.executor.recording():  # these data may be impossible
                terms = self._evaluate(cases, data.reshape(cases.cases + cases.shape))
            return _by_group(np.where(rectangle.absent, 0, terms), rectangle).sum(axis=-1)

        def draw(values: Values) -> Array:
            return _by_group(_simulate(rng, rectangle, values), rectangle)

        simulator, node, groups = rectangle.simulator, rectangle.node, rectangle.groups
        if how := disagreement(rng, simulator, node, density, draw, draws, groups):
            self._refuse(how)

    def _compare(
        self, rng: np.random.Generator, rectangle: Rectangle, draws: Values, plan: Plan
    ) -> bool:
        """On simulated data: at their own parameters, at some nearby, and at another draw's."""
        simulated, other = _simulate(rng, rectangle, draws), dict(draws)
        filled = np.where(np.isnan(simulated), replay.FILLER, simulated)
        data, near = _by_group(simulated, rectangle), dict(draws)
        for name in parameters_above(rectangle.simulator, rectangle.node):
            other[name] = np.roll(own := draws[name], 1, axis=0)
            near[name] = own + (other[name] - own) / 100 if own.dtype.kind == "f" else own
        constant, whole = None, True
        for values in (draws, near, other):
            cases = rectangle.call(values)
            with rectangle.simulator.executor.recording():  # these data may be impossible
                both = (
                    self._evaluate(cases, simulated),
                    replay.log_density(cases, plan, filled, rectangle.absent),
                )
            given, traced = (np.where(np.isnan(data), 0, _by_group(t, rectangle)) for t in both)
            telling = ((traced > -UNDERFLOW) & ~(np.abs(data) > LARGE)).all(axis=-1)
            excess = np.where(telling, (given - traced).sum(axis=-1), np.nan)
            constant = excess if constant is None else constant
            allowed = AGREEMENT * (1 + np.abs(traced).sum(axis=-1))
            if (wrong := np.isinf(excess) | (np.abs(excess - constant) > allowed)).any():
                self._refuse(_where(rectangle, values, data, given, traced, wrong))
            whole = whole and not (np.abs(excess) > allowed).any()
        return whole

    def _refuse(self, how: str) -> NoReturn:
        raise AbcgError(
            f"the log density of '{self.name}' is not that of its simulator: {how}. Correct one "
            "of the two, or leave log_density= out"
        )


def _simulate(rng: np.random.Generator, rectangle: Rectangle, values: Values) -> Array:
    cases = rectangle.call(values)
    parts = cases.attempts(lambda _, some: some.shaped(some(rng)))
    data = assembled(parts, cases.cases + cases.shape)
    return np.where(rectangle.absent, np.nan, data) if rectangle.gaps else data


def _by_group(array: Array, rectangle: Rectangle) -> Array:
    return array.reshape(len(array), len(rectangle.groups), -1)


def _where(
    rectangle: Rectangle, values: Values, data: Array, given: Array, traced: Array, wrong: Array
) -> str:
    simulator, node = rectangle.simulator, rectangle.node
    draw, line = np.argwhere(wrong)[0]
    at = draw, line, np.argmax(np.abs(given - traced)[draw, line])
    row = at[2] // node.shape[0] if node.has_response_axis else at[2] % rectangle.rows.shape[1]
    group, place = rectangle.groups[line], rectangle.place(line, row)
    parents = ", ".join(
        f"{name} = {np.array2string(own[draw % len(own), group], precision=4, threshold=6)}"
        for name in node.parents
        for own in [simulator.as_seen_by(node, name, values)]
    )
    return (
        f"for the value {data[at]:.4g} in {place}, with {parents}, it gives {given[at]:.6g} "
        f"where the simulator's own is {traced[at]:.6g}"
    )
