"""A call of a node's function with a tracer, made through the model's executor.

A *case* is one draw of the parents, in one group. *Work* is anything that is done with a call, such
as a replay. It is done on as many cases at once as the function takes, and if it fails they are
halved, so that a failure costs only its own case.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from typing_extensions import override

from abcg.errors import Untraceable
from abcg.graph.cases import Index, Size, every, halved, part, singly
from abcg.graph.executor import DENSITY, NODE, BaseExecutor, Callee
from abcg.graph.failures import FailedCall
from abcg.graph.functions import Raised
from abcg.graph.node import Node
from abcg.graph.origin import Origin
from abcg.graph.values import Array, Values
from abcg.tracing.generator import Tracer

ROUNDING = 1e-6  # of a count of groups, which must not add a whole one

Result = TypeVar("Result")
Work = Callable[[Index, "TracedCall"], Result]  # on the cases at an index, given their call
Errors = tuple[type[Exception], ...]


class TracedCall(NamedTuple):
    """Some cases of one node, with the arguments of its function.

    The function gets ``cases + size`` as its size, and returns the shape ``cases + shape``.
    """

    node: Node
    cases: Size
    size: Size
    shape: Size
    parents: Values
    executor: BaseExecutor = BaseExecutor()
    broadcast: bool = False  # a function that was written for one case is given the parents of all
    role: str = NODE  # or DENSITY, if it is the node's log density that is called
    groups_per_case: float = 1.0  # for the budget; less than one if a group's rows are spread out
    divisible: bool = True  # if not, all its cases fail together
    origin: Origin | None = None  # what its cases stand for, by which their failures are placed

    @property
    def callee(self) -> Callee:
        """The function that is called, as the executor knows it."""
        node = self.node
        function = node.log_density if self.role == DENSITY else node.function
        return Callee(self.role, node.name, function, node.kind == "observed")

    @property
    def takes_all_cases(self) -> bool:
        """Whether one call of the function serves them all."""
        return self.node.vectorized or self.broadcast

    def __call__(self, rng: np.random.Generator) -> Any:
        """Call the function. Do so only within the work of ``attempts`` or ``evaluate``."""
        size = self.size if self.broadcast else self.cases + self.size
        groups = math.ceil(math.prod(self.cases) * self.groups_per_case - ROUNDING)
        try:
            return self.executor.trace(self.callee, (rng, size), self.parents, groups)
        finally:
            if isinstance(rng, Tracer):
                rng.finished = True
                if rng.refusal:  # even if the function caught it
                    raise rng.refusal

    @override
    def __reduce__(self) -> tuple[Any, ...]:
        # It goes to another process without its node's data, and with one function only.
        unused = "function" if self.role == DENSITY else "log_density"
        left_out: dict[str, Any] = dict.fromkeys([unused, "summary", "overall", "value", "rows"])
        crossed = dict.fromkeys(self.node.crossed, np.zeros(0, int))
        bare = replace(
            self.node, summary_for={}, columns={}, lengths=None, crossed=crossed, **left_out
        )
        return TracedCall, tuple(self._replace(node=bare, origin=None))

    def shaped(self, result: Any) -> Any:
        """What the function returned, as an array of the shape that it should have."""
        try:
            if np.ma.is_masked(result):
                result = result.astype(float).filled(np.nan)
            array = np.asarray(result)
            if array.dtype.kind not in "fiub":
                raise ValueError
            return array.reshape(self.cases + self.shape)
        except ValueError:
            raise Raised(f"node '{self.node.name}' did not return its numbers") from None

    def part(self, index: Index) -> "TracedCall":
        """The call of the cases in these slices."""
        cases, parents = part(self.cases, self.parents, index)
        return self._replace(cases=cases, parents=parents, origin=None)

    def singly(self) -> Iterator[tuple[Index, "TracedCall"]]:
        """The call of each case, as a function of one case expects it."""
        each = singly(self.cases, self.parents, len(self.size), self.node.row_inputs)
        for index, parents in each:
            yield index, self._replace(cases=(), parents=parents, origin=None)

    def outcomes(
        self, work: Work[Result], fatal: Errors = ()
    ) -> Iterable[tuple[Index, Result | Exception]]:
        """What ``work`` returns on as few calls as will do, or the error of cases that failed.

        An error that is ``fatal`` is raised. The work may be done in another process, so it must
        return all that it finds.
        """
        if not self.takes_all_cases:
            works = [partial(work, index, case) for index, case in self.singly()]
            outcomes = self.executor.evaluate(self.callee, works)
            survived = (_unless_fatal(outcome, fatal) for outcome in outcomes)
            return zip(np.ndindex(self.cases), survived, strict=True)
        whole = every(self.cases)
        outcome = self._attempt(work, fatal, whole, self)
        if isinstance(outcome, Exception) and self.divisible:
            return halved(lambda at: self._attempt(work, fatal, at, self.part(at)), whole, outcome)
        return [(whole, outcome)]

    def attempts(self, work: Work[Result], strict: bool = False) -> Iterator[tuple[Index, Result]]:
        """The ``outcomes`` of the cases that work. With ``strict``, a refusal is raised.

        This is for finding and confirming a density, which tries what no sampler would ask of the
        function. So only calls that crash or hang go on the record as failures.
        """
        lost = []
        for index, outcome in self.outcomes(work, (Untraceable,) if strict else ()):
            if not isinstance(outcome, Exception):
                yield index, outcome
            elif isinstance(outcome, Raised) and outcome.lost:
                lost.append((index, outcome))
        self.record(None, lost)

    def evaluate(
        self, work: Work[Array], shape: Size, failed: float = np.nan, ignored: Any = False
    ) -> Array:
        """The arrays of ``work`` as one of this ``shape``, with ``failed`` in the failed cases.

        This is for a sampler. The work gives NaN where the function failed without raising. All
        failures go on the record, unless only ``ignored`` values show them, or the case is
        impossible (−∞) anyway.
        """
        parts: list[tuple[Index, Array]] = []
        errors: list[tuple[Index, Exception]] = []
        for index, outcome in self.outcomes(work):
            if isinstance(outcome, Exception):
                errors.append((index, outcome))
            else:
                parts.append((index, outcome))
        result = assembled(parts, shape)
        if not errors and not math.isnan(sum_of_squares(result)):
            self.record(None, [])
            return result
        by_case = np.where(ignored, 0, result).reshape(*self.cases, -1)
        self.record(np.isnan(by_case).any(axis=-1) & ~np.isneginf(by_case).any(axis=-1), errors)
        return np.where(np.isnan(result), failed, result)

    def record(self, gave_nan: Any, errors: Sequence[tuple[Index, Exception]]) -> None:
        """Count its cases on the executor's record, with any mask of NaN and the errors."""
        record = self.executor.record
        if record is None:
            return
        name = self.node.name
        failures = record.of[f"{DENSITY} '{name}'" if self.role == DENSITY else f"'{name}'"]
        failures.tried += math.prod(self.cases)
        if not errors and (gave_nan is None or not gave_nan.any()):
            return
        raised = [(at, e if isinstance(e, Raised) else Raised(str(e))) for at, e in errors]
        arguments = dict(self.parents)
        if self.origin is not None and self.origin.value is not None:
            arguments[name] = self.origin.value.reshape(self.cases + self.shape)
        no_cases = np.zeros(self.cases, bool)
        gave_nan = no_cases if gave_nan is None else gave_nan
        failures.note(FailedCall(gave_nan, no_cases, raised, arguments, self.origin, drawn=False))

    def _attempt(
        self, work: Work[Result], fatal: Errors, index: Index, call: "TracedCall"
    ) -> Result | Exception:
        (outcome,) = self.executor.evaluate(self.callee, [partial(work, index, call)])
        return _unless_fatal(outcome, fatal)


def _unless_fatal(outcome: Result | Exception, fatal: Errors) -> Result | Exception:
    if isinstance(outcome, fatal):
        raise outcome
    return outcome


def sum_of_squares(array: Array) -> float:
    """The quickest test of an array: NaN if any value is, and otherwise infinite if any is."""
    flat = array.ravel("K")
    return flat.dot(flat)


def assembled(parts: Iterable[tuple[Index, Array]], shape: Size, failed: float = np.nan) -> Array:
    """The results of some attempts as one array, with ``failed`` in the cases that have none."""
    parts = list(parts)
    if len(parts) == 1 and parts[0][1].shape == shape:
        return parts[0][1]
    if sum(array.size for _, array in parts) == math.prod(shape):  # whole numbers can stay whole
        whole = np.empty(shape, np.result_type(*{array.dtype for _, array in parts}))
    else:
        whole = np.full(shape, failed)
    for index, array in parts:
        whole[index] = array
    return whole
