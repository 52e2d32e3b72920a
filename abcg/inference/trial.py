"""Try a model's functions before a run, so that a mistake shows at once and by its name."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from abcg.abc.blocks.block import Block
from abcg.abc.steps.step import Step
from abcg.errors import AbcgError
from abcg.graph.functions import is_trusted
from abcg.graph.node import Array, Function, Node, Values
from abcg.graph.simulator import Batch, Simulator
from abcg.graph.streams import generator
from abcg.simulation.executor import executor_of
from abcg.simulation.fingerprint.results import NUMBERS

TRIAL = 1  # the stream under a run's seed
ROWS = 3
# After a failure, so many rows show whether most fail. The first number is for a plain bug.
ROWS_IF_ALL_FAIL, ROWS_IF_SOME_FAIL, ROWS_AT_ONCE = 24, 96, 12
STATES = 6  # a function may rightly need no random number at some of them
# Code that names one of these, and leaves rng alone, makes a generator of its own.
SEEDING = frozenset(
    {
        "default_rng",
        "seed",
        "RandomState",
        "Generator",
        "Random",
        "random_state",
        "PRNGKey",
        "manual_seed",
    }
)

Draw = Callable[[np.random.Generator, Values], Sequence[Array]]


def try_nodes(simulator: Simulator, seed: int) -> list[str]:
    """Refuse a function that mostly fails or that seeds itself. Returns what else is amiss."""
    rng = generator(seed, TRIAL)
    _settle_types(simulator, rng)
    warnings = []
    for node in simulator.of_kind("parameter", "observed"):
        assert node.function is not None
        with simulator.executor.recording() as record:
            draw = partial(_same_parents, simulator, node)
            warnings += _randomness(f"'{node.name}'", node.function, draw, simulator, rng)
        if any(own.first for own in record.failed.values()):
            _require_most_to_work(simulator, node, rng)
    return warnings


def try_blocks(
    blocks: Sequence[Block], seed: int, steps: Any = None, tables: bool = True
) -> list[str]:
    """The same for what only blocks call: summaries, fused simulators, priors and exact steps."""
    rng, simulator = generator(seed, TRIAL), blocks[0].simulator
    warnings = []
    with simulator.executor.recording():
        for block in blocks:
            _require_finite_targets(block)
            if tables and not (block.data_groups and _on_a_budget(simulator)):
                block.table(rng, ROWS, simulator.prior(rng, 1))
            step = (steps or {}).get(block.name) or block.spec.step
            own = step if isinstance(step, Step) and step.function else None
            if own is None:
                _require_independent_groups(block, rng)
            for owner, function, draw in _random_functions(block, own):
                warnings += _randomness(owner, function, draw, simulator, rng)
    return list(dict.fromkeys(warnings))


def _settle_types(simulator: Simulator, rng: np.random.Generator) -> None:
    """A prior that returns now ``0`` and now ``0.5`` is real, also where it returns ``0``."""
    with simulator.executor.recording():
        values = simulator.prior(rng, ROWS)
        nodes = simulator.of_kind("parameter")
        unsure = [node for node in nodes if node.function and not is_trusted(node.function)]
        simulator.real_parameters = frozenset(
            n.name for n in unsure if values[n.name].dtype.kind == "f"
        )
        if len(simulator.real_parameters) < len(unsure):
            for _ in range(NUMBERS):
                values = simulator.prior(rng, 1)
                simulator.real_parameters |= {
                    n.name for n in unsure if values[n.name].dtype.kind == "f"
                }


def _on_a_budget(simulator: Simulator) -> bool:
    return executor_of(simulator).settings.budget is not None


def _costly(simulator: Simulator, node: Node) -> bool:
    return node.kind == "observed" and (not node.vectorized or _on_a_budget(simulator))


def _few_groups(simulator: Simulator, node: Node) -> Batch:
    """As little as a call can hold."""
    batch = simulator.batches[node.name][0]
    if node.plate is None or not _costly(simulator, node):
        return batch
    return simulator.batch_of(node, np.zeros(1, int) if batch.groups is None else batch.groups[:1])


def _same_parents(
    simulator: Simulator, node: Node, rng: np.random.Generator, state: Values
) -> list[Array]:
    batch = _few_groups(simulator, node)
    rows = 2 if _costly(simulator, node) else max(2, NUMBERS // math.prod(batch.size))
    state = state | {n.name: state[n.name].repeat(rows, 0) for n in simulator.of_kind("parameter")}
    return [simulator.draw_batch(node, batch, rng, rows, state)]


def _random_functions(block: Block, step: Step | None) -> Iterator[tuple[str, Function, Draw]]:
    if block.spec.prior:
        yield (
            f"the prior of block '{block.name}'",
            block.spec.prior,
            lambda rng, state: list(block.propose(rng, ROWS, state).values()),
        )
    if any(fused := [match.fused for match in block.matches]):
        yield (
            f"the fused simulator in block '{block.name}'",
            next(filter(None, fused)),
            lambda rng, state: block.measure(rng, 1, {}, state).summaries,
        )
    if step and (function := step.function):
        yield (
            f"the step of '{block.name}'",
            function,
            lambda rng, state: list(step(rng, block, state).values.values()),
        )


def _randomness(
    owner: str, function: Function, draw: Draw, simulator: Simulator, rng: np.random.Generator
) -> list[str]:
    """Call a function twice alike, to see whether its randomness is that of ``rng``."""
    if is_trusted(function):
        return []
    noisy = False
    for _ in range(STATES):
        state, seed = simulator.prior(rng, 1), int(rng.integers(2**63))
        given, before = generator(seed), _legacy_position()
        first = draw(given, state)
        if not any(np.isfinite(part).any() for part in first):
            continue
        legacy = _legacy_position() != before
        if not all(map(_alike, first, draw(generator(seed), state))):
            return [
                f"{owner} gives different results from the same rng: it draws from a generator of "
                "its own, such as np.random, or it changes something outside itself. So the seed "
                "will not repeat this run, and no workers were used, whose chains could be "
                "copies. Take all randomness from rng (in SciPy, random_state=rng)"
            ]
        spawned = getattr(given.bit_generator.seed_seq, "n_children_spawned", 0)
        if spawned or given.random() != generator(seed).random():
            return []
        noisy |= legacy or _names_seeding(function) or not all(_alike(p, p[:1]) for p in first)
    if noisy:
        raise AbcgError(
            f"{owner} seeds itself: it never uses rng, so every call has the same noise. Draw "
            "from rng, or take the seed from it, as in seed = rng.integers(2**31)"
        )
    return []


def _legacy_position() -> tuple[int, int]:
    state: Any = np.random.get_state(legacy=False)["state"]  # noqa: NPY002
    return int(np.ravel(state.get("key", 0))[0]), state.get("pos", 0)


def _alike(first: Array, second: Array) -> bool:
    """Equal but for rounding, where both are finite."""
    if first.shape[1:] != second.shape[1:]:
        return False
    close = np.isclose(first, second, rtol=1e-6, atol=0)
    return bool((close | ~np.isfinite(first) | ~np.isfinite(second)).all())


def _names_seeding(function: Any, depth: int = 3) -> bool:
    """Whether its code, or that of the user's functions that it names, names a way to seed."""
    function = getattr(function, "func", function)
    function = getattr(function, "py_func", getattr(function, "__func__", function))
    if not isinstance(function, FunctionType):
        function = type(function).__call__ if callable(function) else None
    if not isinstance(function, FunctionType) or is_trusted(function) or not depth:
        return False
    names = set(_words(function.__code__))
    used = [function.__globals__.get(name) for name in names]
    used += [cell.cell_contents for cell in function.__closure__ or ()]
    return bool(names & SEEDING) or any(_names_seeding(f, depth - 1) for f in used if callable(f))


def _words(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _words(constant)
        elif isinstance(constant, tuple):  # the keywords of a call
            yield from (word for word in constant if isinstance(word, str))


def _require_most_to_work(simulator: Simulator, node: Node, rng: np.random.Generator) -> None:
    batch = _few_groups(simulator, node)
    with simulator.executor.recording() as record:
        for rows in range(ROWS_AT_ONCE, ROWS_IF_SOME_FAIL + 1, ROWS_AT_ONCE):
            simulator.draw_batch(node, batch, rng, ROWS_AT_ONCE, simulator.prior(rng, ROWS_AT_ONCE))
            own = record.of[f"'{node.name}'"]
            share = own.broken / own.tried
            if share < 0.5:
                return
            if (share == 1 and rows >= ROWS_IF_ALL_FAIL) or 0.5 + 1.5 / rows**0.5 < share < 1:
                record.require_most_to_work()


def _require_independent_groups(block: Block, rng: np.random.Generator) -> None:
    """A block takes each group from another row, which would break a tie between the groups."""
    simulator = block.simulator
    for node in block.nodes if block.groups > 1 else ():
        if node.plate != block.plate or not node.vectorized or is_trusted(node.function or int):
            continue
        rows = min(1000, max(100, 100_000 // block.groups))
        drawn = simulator.draw(node, rng, rows, simulator.prior(rng, 1))
        drawn = drawn.reshape(rows, block.groups, -1)[..., 0].astype(float)
        high = drawn > np.median(drawn, axis=0)
        high = np.nan_to_num((high - high.mean(axis=0)) / high.std(axis=0))
        products = (high[:, 1:] * high[:, :-1]).sum(axis=1)
        neighbours = abs(products.mean()) > 7 * products.std() / rows**0.5 + 0.1
        if neighbours or drawn.sum(axis=1).var() < 1e-6 * drawn.var(axis=0).sum():
            raise AbcgError(
                f"the prior of '{node.name}' ties one {node.plate} to another, but ABC-Gibbs moves "
                "each on its own. Make what they share a parameter, or declare them as one vector, "
                "with shape= in place of per="
            )


def _require_finite_targets(block: Block) -> None:
    for match in block.matches:
        if match.observed and not match.needs:
            targets = match.target(block.simulator.known)
            finite = np.all([np.isfinite(t).all(axis=(0, 2)) for t in targets], axis=0)
            if not finite.all():
                plate = block.simulator.plates.get(match.plate or "")
                where = f" in {match.plate} {plate.labels[finite.argmin()]}" if plate else ""
                raise AbcgError(
                    f"the summary of the data '{match.node.name}' is not finite{where}; "
                    "is it constant, or too short for this summary?"
                )
