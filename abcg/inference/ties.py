"""Test what every sampler assumes: that a function treats each candidate and each group by itself.

A call holds many candidates and any subset of the groups, so ``x - x.mean()`` means something else
in each call. Before sampling, each function is therefore called on a few candidates and groups, and
again on a part of those (``simulation/coupling.py``). Before new rows are predicted, the same is
done with the rows. Where a part's result differs, the work stops.
"""

import inspect
import linecache
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from abcg.errors import AbcgError
from abcg.graph.batch import Batch
from abcg.graph.cases import singly
from abcg.graph.executor import DERIVED, NODE, Callee
from abcg.graph.functions import is_trusted
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.simulation.coupling import CallInputs, Comparison, Difference, SourceLine
from abcg.simulation.executor import executor_of


@dataclass(frozen=True)
class TieTest:
    """The calls that test a function, and how large a difference between them shows a tie.

    A difference must be beyond both a share of the values' spread and a share of their size.
    """

    of_the_spread: float = 0.02  # a grid that follows the latest time of a call stays within this
    of_the_size: float = 1e-6  # rounding stays within this
    of_the_size_if_solved: float = 5e-3  # so does a solver that takes the same steps for all cases
    telling_share: float = 0.25  # of the candidates must differ by so much
    prior_draws: int = 40  # of which the tamest are the candidates
    # The candidates and the groups of a call differ in number, so no draw's axes can be mistaken.
    candidates: int = 8
    groups: int = 4
    candidates_on_a_budget: int = 4
    groups_on_a_budget: int = 3
    few_rows: int = 3  # of a table, whose mean is unlike that of all its rows


TEST = TieTest()
MOST_SIMULATIONS = 24  # that the test of one node takes on a budget

ALL = slice(None)


def require_cases_apart(
    rng: np.random.Generator, simulator: Simulator, by_group: bool
) -> list[str]:
    """Refuse a function that mixes the cases of a call. Return the nodes that could not be tested.

    A method that does not work ``by_group`` always calls with all the groups of one length.
    """
    nodes = simulator.of_kind("parameter", "derived", "observed")
    nodes = [node for node in nodes if node.vectorized and _is_the_users(node)]
    if not nodes:
        return []
    budgeted = executor_of(simulator).ledger.budget is not None
    candidates = TEST.candidates_on_a_budget if budgeted else TEST.candidates
    most_groups = TEST.groups_on_a_budget if budgeted else TEST.groups
    draws = _tame_draws(rng, simulator, candidates)
    first_half = slice(candidates // 2)
    second_half = slice(candidates // 2, None)
    untested = []
    for node in nodes:
        parts: list[tuple[slice, ...]] = [(first_half,)]
        if node.plate is None:
            call = _whole_call(simulator, node, draws, candidates)
        else:
            call = _call_of_some_groups(simulator, node, draws, candidates, most_groups)
            if by_group or node.lengths is not None:
                parts += [(first_half, slice(1)), (second_half, slice(-1, None))]
        case_axes = 1 if node.plate is None else 2
        comparison = Comparison(call, parts, case_axes, random=node.kind != "derived")
        of_candidates, *of_groups = _compared(rng, simulator, node, comparison)
        _require_no_tie(node, of_candidates, of_groups)
        if not all(map(_reaches_the_result, (of_candidates, *of_groups))):
            untested.append(node.name)
    return untested


def _require_no_tie(
    node: Node, of_candidates: list[Difference], of_groups: Sequence[list[Difference]]
) -> None:
    """Judge the differences of a call of fewer candidates, and of each call of fewer groups."""
    if tie := _first_tie(of_candidates, TEST.of_the_size_if_solved):
        raise AbcgError(_about_candidates(node, tie))
    # What is left of a difference between candidates shows that a solver serves them together.
    gaps = [gap for difference in of_candidates for gap in difference.gaps]
    solved = any((gap.mean > TEST.of_the_size**2 * gap.magnitude).any() for gap in gaps)
    of_the_size = TEST.of_the_size_if_solved if solved else TEST.of_the_size
    for differences in of_groups:
        if tie := _first_tie(differences, of_the_size):
            raise AbcgError(_about_groups(node, tie))


def require_fit_for_new_rows(rng: np.random.Generator, simulator: Simulator) -> None:
    """Refuse to predict another table with a model that depends on what else its table holds."""
    with np.errstate(all="ignore"):  # as in a fit: the calls are at draws of the prior
        require_cases_apart(rng, simulator, by_group=True)
        _require_rows_apart(rng, simulator)


def _require_rows_apart(rng: np.random.Generator, simulator: Simulator) -> None:
    """Refuse data in which a row changes with the table around it.

    A series may depend on its earlier rows, but not on later ones. Rows whose order does not matter
    may depend on no others.
    """
    nodes = [n for n in simulator.of_kind("observed") if n.rows is not None and _is_the_users(n)]
    draws = _tame_draws(rng, simulator, TEST.candidates) if nodes else {}
    for observed in nodes:
        node, call, case_axes = _call_of_the_longest_group(rng, simulator, observed, draws)
        few = min(call.size[-1] // 2, TEST.few_rows)
        if few == 0:
            continue
        spans = slice(few), slice(None, None, -1), slice(-few, None)
        every_case = [ALL for _ in range(case_axes)]
        parts = [(*every_case, span) for span in spans]
        by_row = node.process.row_inputs if node.process else node.row_inputs
        constant = [] if node.vectorized else [n for n in node.inputs if n not in by_row]
        comparison = Comparison(call, parts, case_axes, of_rows=True, constant=constant)
        earlier, backwards, later = _compared(rng, simulator, node, comparison)
        reached_the_result = _reaches_the_result(backwards)
        in_any_order = reached_the_result and not _first_tie(backwards, TEST.of_the_size_if_solved)
        differences = [*earlier, *later] if in_any_order else earlier
        if tie := _first_tie(differences, TEST.of_the_size_if_solved):
            raise AbcgError(
                f"new rows of '{node.name}' cannot be predicted, since a row's result changes with "
                f"the other rows of the table{_where(node, tie.place)}. The cause is something "
                "like x.mean() or x.max(). Work that out once, outside the function, and use the "
                "number; the run then still serves"
            )


def _reaches_the_result(differences: Sequence[Difference]) -> bool:
    """Whether a part's draws could all be matched, so that its result was compared too."""
    return bool(differences) and differences[-1].place is None


def _is_the_users(node: Node) -> bool:
    return node.function is not None and not is_trusted(node.function)


def _tame_draws(rng: np.random.Generator, simulator: Simulator, count: int) -> Values:
    """Some draws from near the prior's centre, which are unlikely to overflow."""
    from abcg.likelihood.exact.trials import central_draws  # it needs SciPy's statistics

    with simulator.executor.recording():
        return central_draws(simulator, simulator.prior(rng, TEST.prior_draws), count)


def _compared(
    rng: np.random.Generator, simulator: Simulator, node: Node, comparison: Comparison
) -> Sequence[list[Difference]]:
    """Carry out a comparison, and return each part's differences: none if the function fails."""
    role = NODE if comparison.random else DERIVED
    callee = Callee(role, node.name, node.function, of_data=node.kind == "observed")
    executor = simulator.executor
    found = next(executor.evaluate(callee, [partial(comparison, executor, callee, rng)]))
    return [[] for _ in comparison.parts] if isinstance(found, Exception) else found


def _first_tie(differences: Sequence[Difference], of_the_size: float) -> Difference | None:
    """The first difference that is large enough to show a tie, if any is."""
    for difference in differences:
        for gap in difference.gaps:
            limit = np.maximum(TEST.of_the_spread * gap.spread, of_the_size * gap.magnitude)
            if np.mean(gap.mean > limit) >= TEST.telling_share:
                return difference
        if difference.shared:
            return difference
    return None


# The calls


def _whole_call(simulator: Simulator, node: Node, draws: Values, candidates: int) -> CallInputs:
    """The call of a node that has no plate."""
    batch = simulator.batches[node.name][0]
    return CallInputs((candidates, *batch.size), _arguments(simulator, node, draws, batch))


def _arguments(simulator: Simulator, node: Node, draws: Values, batch: Batch) -> Values:
    with simulator.executor.recording():  # a derived parent may fail
        return simulator.arguments(node, node.inputs, draws, batch)


def _call_of_some_groups(
    simulator: Simulator, node: Node, draws: Values, candidates: int, most: int
) -> CallInputs:
    """A call of a few groups that differ in what is known of them."""
    groups = _varied_groups(simulator, node, most)
    data_shape = node.data_shape if node.kind == "observed" else ()
    batch = Batch(groups, (len(groups), *data_shape), len(data_shape))
    arguments = _arguments(simulator, node, draws, batch)
    for name, value in arguments.items():
        if len(value) == candidates and value.shape[1] > 1:
            # In every other candidate only the covariates differ, so no vague prior hides them.
            arguments[name] = value.copy()
            arguments[name][::2] = value[::2, :1]
    if node.lengths is None:
        return CallInputs((candidates, *batch.size), arguments)

    # Groups of unequal length are cut to one. The first keeps its start, and the others their ends.
    lengths = node.lengths[groups]
    kept = np.arange(lengths.min()) + np.r_[0, lengths[1:] - lengths.min()][:, None]
    for name in node.row_inputs:
        arguments[name] = arguments[name][:, np.arange(len(groups))[:, None], kept]
    return CallInputs((candidates, len(groups), *data_shape[:-1], kept.shape[1]), arguments)


def _varied_groups(simulator: Simulator, node: Node, most: int) -> Array:
    """Choose the first group and the last, and others until each covariate varies among them."""
    count = simulator.count(node.plate)
    chosen = dict.fromkeys([0, count - 1])
    covariates = [name for name in node.parents if name in simulator.known]
    columns = [simulator.as_seen_by(node, name, simulator.known)[0] for name in covariates]
    for column in [*columns, *(node.columns[name] for name in node.reads)]:
        if column.dtype.kind not in "fiub":
            column = np.unique(column.astype(str), return_inverse=True)[1]
        means = np.nan_to_num(column.reshape(count, -1).astype(float)).mean(axis=1)
        distances = np.abs(means - means[0])
        if len(chosen) < most and distances[list(chosen)].max() < distances.max() / 2:
            chosen[int(distances.argmax())] = None
    return np.array(list(chosen))


def _call_of_the_longest_group(
    rng: np.random.Generator, simulator: Simulator, node: Node, draws: Values
) -> tuple[Node, CallInputs, int]:
    """A call of the group with the most rows, and how many axes of its size precede those.

    States tie rows by design. So they are drawn here, and the node that is returned takes them.
    """
    longest = 0 if node.lengths is None else node.lengths.argmax()
    batch = simulator.batch_of(node, np.array([longest]))
    size = (TEST.candidates, *batch.size)
    arguments = _arguments(simulator, node, draws, batch)
    by_row = set(node.row_inputs)
    if node.process and node.process.states:
        paths = node.process.paths(rng, size, arguments)
        arguments |= paths
        by_row |= paths.keys()
        node = replace(node, function=node.process.given_states())
    if node.vectorized:
        return node, CallInputs(size, arguments), len(batch.size)
    _, first_case = next(singly(size[:-1], arguments, 1, by_row))
    return node, CallInputs(size[-1:], first_case), 0


# The messages


def _about_candidates(node: Node, tie: Difference) -> str:
    return (
        f"'{node.name}' mixes the candidates of a call{_where(node, tie.place)}. The first axis of "
        "its arguments holds many values to be tried, so reduce only the last, as in x.mean(-1, "
        "keepdims=True), or declare it with vectorized=False"
    )


def _about_groups(node: Node, tie: Difference) -> str:
    where = _where(node, tie.place)
    if tie.shared:
        return (
            f"'{node.name}' makes one draw for several groups of '{node.plate}'{where}, but each "
            "is fitted by itself. Pass size to the generator, or make what they share a parameter"
        )
    return (
        f"'{node.name}' ties one {node.plate} to another in its call{where}, but a call may "
        "hold any of them. Work out a covariate's mean or range once, outside the function. "
        "Declare effects that are tied, as by summing to zero, as one vector, with shape= in place "
        "of per="
    )


def _where(node: Node, place: SourceLine | None) -> str:
    """Quote the line of the draw at which a tie showed, or else the function's last line."""
    function = inspect.unwrap(getattr(node.function, "func", node.function))  # type: ignore[arg-type]
    if place is None and (code := getattr(function, "__code__", None)):
        place = code.co_filename, max(line or 0 for _, _, line in code.co_lines())
    if place is None:
        return ""
    source = linecache.getline(*place).strip()
    quoted = f" (`{source}`)" if source else ""
    return f", by {Path(place[0]).name}, line {place[1]}{quoted}"
