"""Try a model's functions before a run, so that a mistake shows at once and by its name.

The trial refuses a function that mostly fails, one that seeds itself, a prior whose groups depend
on one another, and data whose summary is not finite. It warns of a function that has a generator
of its own. ``ties.py`` has the other test that precedes a run.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from abcg.abc.blocks.block import Block
from abcg.abc.steps.step import Step
from abcg.errors import AbcgError
from abcg.graph.batch import Batch
from abcg.graph.functions import is_trusted
from abcg.graph.match import Match
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator
from abcg.graph.values import Array, Function, Values
from abcg.simulation.executor import executor_of
from abcg.simulation.fingerprint.results import NUMBERS, ROUNDING
from abcg.simulation.inspection import names_a_way_to_seed

TRIAL = 1  # the stream under a run's seed


@dataclass(frozen=True)
class TrialDraws:
    """How many draws the trial makes."""

    rows: int = 3  # in a call that only has to work
    states: int = 6  # at which a function may show its use of `rng`; at some it may need none
    # After a failure, more rows show whether most calls fail.
    rows_at_once: int = 12
    rows_if_all_fail: int = 24  # which is a plain bug
    rows_if_some_fail: int = 96
    standard_errors: float = 3.0  # by which their share of failures must exceed a half


@dataclass(frozen=True)
class IndependenceTest:
    """How a prior's draws are tested for dependence between its groups."""

    numbers: int = 100_000  # that are drawn, within the next two limits
    fewest_rows: int = 100
    most_rows: int = 1000
    standard_errors: float = 7.0  # by which neighbours must correlate; no sound prior ever does
    least_correlation: float = 0.1  # beyond that, summed over all the pairs of neighbours
    constant_sum: float = 1e-6  # a sum with less than this share of its groups' variance is fixed


DRAWS = TrialDraws()
INDEPENDENCE = IndependenceTest()

# Calls one function with a generator, at one state of the model, and returns what it drew.
Draw = Callable[[np.random.Generator, Values], Sequence[Array]]


def try_nodes(simulator: Simulator, seed: int) -> list[str]:
    """Refuse a prior or a simulator that mostly fails or that seeds itself. Returns warnings.

    It also sets the simulator's ``real_parameters``.
    """
    rng = generator(seed, TRIAL)
    _find_real_parameters(simulator, rng)
    warnings = []
    for node in simulator.of_kind("parameter", "observed"):
        assert node.function is not None
        with simulator.executor.recording() as record:
            draw = partial(_draws_with_equal_parents, simulator, node)
            warnings += _try_randomness(f"'{node.name}'", node.function, draw, simulator, rng)
        if any(failures.first for failures in record.failed.values()):
            _require_most_to_work(simulator, node, rng)
    return warnings


def try_blocks(
    blocks: Sequence[Block], seed: int, steps: Any = None, tables: bool = True
) -> list[str]:
    """Try what only blocks call: summaries, fused simulators, blocks' priors and exact steps.

    ``steps`` has the user's choices by block, and ``tables`` says whether the fit will make any.
    Returns warnings.
    """
    rng = generator(seed, TRIAL)
    simulator = blocks[0].simulator
    warnings = []
    with simulator.executor.recording():
        for block in blocks:
            _require_finite_targets(block)
            if tables and not (block.data_groups and _on_a_budget(simulator)):
                block.table(rng, DRAWS.rows, simulator.prior(rng, 1))
            step = (steps or {}).get(block.name) or block.spec.step
            users_step = step if isinstance(step, Step) and step.function else None
            if users_step is None:
                _require_independent_groups(block, rng)
            for owner, function, draw in _random_functions(block, users_step):
                warnings += _try_randomness(owner, function, draw, simulator, rng)
    return list(dict.fromkeys(warnings))


def _find_real_parameters(simulator: Simulator, rng: np.random.Generator) -> None:
    """Find the user's priors that ever return a float, as one may that gives now 0 and now 0.5."""
    nodes = simulator.of_kind("parameter")
    names = [node.name for node in nodes if node.function and not is_trusted(node.function)]

    def drawn_as_floats(rows: int) -> frozenset[str]:
        values = simulator.prior(rng, rows)
        return frozenset(name for name in names if values[name].dtype.kind == "f")

    with simulator.executor.recording():
        simulator.real_parameters = drawn_as_floats(DRAWS.rows)
        if len(simulator.real_parameters) < len(names):
            for _ in range(NUMBERS):
                simulator.real_parameters |= drawn_as_floats(1)


def _on_a_budget(simulator: Simulator) -> bool:
    return executor_of(simulator).settings.budget is not None


def _is_costly(simulator: Simulator, node: Node) -> bool:
    """Whether each simulation of this node counts, in time or in a budget."""
    return node.kind == "observed" and (not node.vectorized or _on_a_budget(simulator))


def _batch_to_try(simulator: Simulator, node: Node) -> Batch:
    """The node's first batch, or only the first group of that if simulations are costly."""
    batch = simulator.batches[node.name][0]
    if node.plate is None or not _is_costly(simulator, node):
        return batch
    return simulator.batch_of(node, np.zeros(1, int) if batch.groups is None else batch.groups[:1])


def _draws_with_equal_parents(
    simulator: Simulator, node: Node, rng: np.random.Generator, state: Values
) -> list[Array]:
    """Draw several rows of a node at one state, so that they differ only by their noise."""
    batch = _batch_to_try(simulator, node)
    rows = 2 if _is_costly(simulator, node) else max(2, NUMBERS // math.prod(batch.size))
    state = state | {n.name: state[n.name].repeat(rows, 0) for n in simulator.of_kind("parameter")}
    return [simulator.draw_batch(node, batch, rng, rows, state)]


def _random_functions(block: Block, step: Step | None) -> Iterator[tuple[str, Function, Draw]]:
    """Yield each function of a block that takes ``rng``, with its name and a way to call it."""
    if block.spec.prior:
        yield (
            f"the prior of block '{block.name}'",
            block.spec.prior,
            lambda rng, state: list(block.propose(rng, DRAWS.rows, state).values()),
        )
    if fused := [match.fused for match in block.matches if match.fused]:
        yield (
            f"the fused simulator in block '{block.name}'",
            fused[0],
            lambda rng, state: block.measure(rng, 1, {}, state).summaries,
        )
    if step and step.function:
        yield (
            f"the step of '{block.name}'",
            step.function,
            lambda rng, state: list(step(rng, block, state).values.values()),
        )


def _try_randomness(
    owner: str, function: Function, draw: Draw, simulator: Simulator, rng: np.random.Generator
) -> list[str]:
    """Call a function twice alike, to see whether all its randomness comes from ``rng``.

    If the results differ, it has another source, which earns a warning. If they agree though it
    never uses ``rng``, it either has no noise or always has the same, and that is refused.
    """
    if is_trusted(function):
        return []
    has_noise = False
    for _ in range(DRAWS.states):
        state = simulator.prior(rng, 1)
        seed = int(rng.integers(2**63))
        given = generator(seed)
        global_position = _global_position()
        first = draw(given, state)
        if not any(np.isfinite(part).any() for part in first):
            continue
        used_np_random = _global_position() != global_position
        if not all(map(_alike, first, draw(generator(seed), state))):
            return [
                f"{owner} gives different results from the same rng: it draws from a generator of "
                "its own, such as np.random, or it changes something outside itself. So the seed "
                "will not repeat this run, and no workers were used, whose chains could be "
                "copies. Take all randomness from rng (in SciPy, random_state=rng)"
            ]
        spawned = getattr(given.bit_generator.seed_seq, "n_children_spawned", 0)
        if spawned or given.random() != generator(seed).random():
            return []  # it used `rng`
        rows_differ = not all(_alike(part, part[:1]) for part in first)
        # A function of one case gives equal rows even if it seeds itself. Only its code can tell.
        has_noise |= used_np_random or rows_differ or names_a_way_to_seed(function)
    if has_noise:
        raise AbcgError(
            f"{owner} seeds itself: it never uses rng, so every call has the same noise. Draw "
            "from rng, or take the seed from it, as in seed = rng.integers(2**31)"
        )
    return []


def _global_position() -> tuple[int, int]:
    """Two numbers that change when NumPy's global generator is used or seeded."""
    state: Any = np.random.get_state(legacy=False)["state"]  # noqa: NPY002
    return int(np.ravel(state.get("key", 0))[0]), state.get("pos", 0)


def _alike(first: Array, second: Array) -> bool:
    """Whether two arrays are equal but for rounding, wherever both are finite."""
    if first.shape[1:] != second.shape[1:]:
        return False
    close = np.isclose(first, second, rtol=ROUNDING, atol=0)
    return bool((close | ~np.isfinite(first) | ~np.isfinite(second)).all())


def _require_most_to_work(simulator: Simulator, node: Node, rng: np.random.Generator) -> None:
    """Draw more rows of a node that has raised an error, and stop if clearly most of them do."""
    batch = _batch_to_try(simulator, node)
    at_once = DRAWS.rows_at_once
    with simulator.executor.recording() as record:
        for rows in range(at_once, DRAWS.rows_if_some_fail + 1, at_once):
            simulator.draw_batch(node, batch, rng, at_once, simulator.prior(rng, at_once))
            failures = record.of[f"'{node.name}'"]
            share = failures.broken / failures.tried
            if share < 0.5:
                return
            standard_error = 0.5 / math.sqrt(rows)
            all_fail = share == 1 and rows >= DRAWS.rows_if_all_fail
            most_fail = 0.5 + DRAWS.standard_errors * standard_error < share < 1
            if all_fail or most_fail:
                record.require_most_to_work()


def _require_independent_groups(block: Block, rng: np.random.Generator) -> None:
    """Refuse a prior whose groups depend on one another, given its parents.

    A block takes each group from another row of its table, which would break that dependence.
    ``ties.py`` sees it only where a function computes one group from another. This test also sees
    it within a single draw, such as a multivariate normal across the groups, or another program's.
    """
    if block.groups <= 1:
        return
    simulator = block.simulator
    rows = INDEPENDENCE.numbers // block.groups
    rows = min(INDEPENDENCE.most_rows, max(INDEPENDENCE.fewest_rows, rows))
    for node in block.nodes:
        is_the_users = node.function is not None and not is_trusted(node.function)
        if node.plate != block.plate or not node.vectorized or not is_the_users:
            continue
        drawn = simulator.draw(node, rng, rows, simulator.prior(rng, 1))
        if _are_dependent(drawn.reshape(rows, block.groups, -1)[..., 0].astype(float)):
            raise AbcgError(
                f"the prior of '{node.name}' ties one {node.plate} to another, but ABC-Gibbs moves "
                "each on its own. Make what they share a parameter, or declare them as one vector, "
                "with shape= in place of per="
            )


def _are_dependent(drawn: Array) -> bool:
    """Whether draws (rows, groups) correlate between neighbouring groups, or have a fixed sum."""
    # Only the side of the median counts, so that heavy tails do no harm.
    high = drawn > np.median(drawn, axis=0)
    scores = np.nan_to_num((high - high.mean(axis=0)) / high.std(axis=0))
    products = (scores[:, 1:] * scores[:, :-1]).sum(axis=1)
    standard_error = products.std() / math.sqrt(len(drawn))
    limit = INDEPENDENCE.standard_errors * standard_error + INDEPENDENCE.least_correlation
    if abs(products.mean()) > limit:
        return True
    return bool(drawn.sum(axis=1).var() < INDEPENDENCE.constant_sum * drawn.var(axis=0).sum())


def _require_finite_targets(block: Block) -> None:
    """Refuse data whose summary is not finite, since no simulation could come near it."""
    for match in block.matches:
        if match.observed and not match.needs:
            targets = match.target(block.simulator.known)
            finite = np.all([np.isfinite(t).all(axis=(0, 2)) for t in targets], axis=0)
            if not finite.all():
                plate = block.simulator.plates.get(match.plate or "")
                where = f" in {match.plate} {plate.labels[finite.argmin()]}" if plate else ""
                raise AbcgError(
                    f"the summary{_name_at_fault(match)} of the data '{match.node.name}' is not "
                    f"finite{where}; is it constant, or too short for this summary?"
                )


def _name_at_fault(match: Match) -> str:
    """A space and the name of the first summary that is not finite, if it has a name."""
    for summary, target in zip(match.summaries, match.target(match.simulator.known), strict=True):
        finite = np.isfinite(target).all(axis=(0, 1))
        if not finite.all() and summary in match.returned_names:
            return f" '{match.returned_names[summary][finite.argmin()]}'"
    return ""
