"""Keep the regression step's corrected values within the support of the block's prior.

Two things are asked of the prior's draws, which ``graph/support.py`` reads. Once, in the pilot: is
the support of a kind in which a value can slide at all? Then, of each corrected value: has it a
finite density or, if the prior has none, draws on both its sides? That second question cannot be
settled once, since the support may move with the parents.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from abcg.abc.blocks.block import Block
from abcg.graph.functions import is_trusted
from abcg.graph.node import Node
from abcg.graph.structure import lineage
from abcg.graph.support import Support, with_pairs
from abcg.graph.values import Array, Values
from abcg.tracing.priors.angles import turn_of


@dataclass(frozen=True)
class PriorDraws:
    """How many draws of the prior are looked at. None is simulated from, so they cost little."""

    rows: int = 4000  # from which the kind of support is told
    fewest_finite_rows: int = 400  # with fewer, nothing is told
    groups: int = 3  # in which it is told, at each state
    near_the_ends: float = 0.25  # of a turn, within which an angle's candidates may straddle them
    bracketing_rows: tuple[int, ...] = (128, 2048, 16384)  # tried in turn, around a corrected value
    draws_of_a_restriction: int = 4096  # cutting a block down to some groups costs as much as these
    most_draws_at_once: int = 1_000_000


PRIOR_DRAWS = PriorDraws()


def obstacle(rng: np.random.Generator, block: Block, states: Sequence[Values]) -> str | None:
    """Say why no line may move this block's candidates at these states, if there is a reason."""
    doubtful = [node for node in block.nodes if not _has_a_trusted_density(node)]
    if doubtful:
        for state in states:
            groups = np.sort(rng.permutation(block.groups)[: PRIOR_DRAWS.groups])
            part, part_state = block.restrict(groups, state)
            for node in doubtful:
                if fault := _fault_of_the_prior(rng, part, node, part_state):
                    return f"regression could leave the prior of '{node.name}', {fault}"
    if angles := _angles_near_their_ends(rng, block, states):
        return f"regression cannot follow '{angles[0]}', an angle near the ends of its range"
    return None


def contains(
    rng: np.random.Generator, block: Block, state: Values, corrected: Array, within_table: Array
) -> Array:
    """Which of the ``corrected`` groups have values, in ``state``, known to be in the support.

    A group is ``within_table`` if each of its values lies between two of its candidates.
    """
    allowed = corrected
    for node in block.nodes:
        if node.log_density is not None:
            density = block.total(block.simulator.log_density(node, state), node.plate)
            allowed = allowed & np.isfinite(density[0])
            continue
        # The candidates' range settles it for one number, if no parent has moved with it.
        is_one_number = block.spec.component is not None or not node.shape
        has_fixed_parents = len(block.nodes) == 1 or not node.parents
        doubtful = allowed & ~within_table if is_one_number and has_fixed_parents else allowed
        if np.count_nonzero(doubtful):
            allowed = allowed & _bracketed(rng, block, node.name, state, ~doubtful)
    return allowed


def _has_a_trusted_density(node: Node) -> bool:
    """Whether abcg itself supplies both the draws and their density, so that they agree."""
    return bool(node.log_density and node.function and is_trusted(node.function))


def _fault_of_the_prior(
    rng: np.random.Generator, block: Block, node: Node, state: Values
) -> str | None:
    """Describe a feature of one parameter's support that a line would ignore, if it has one."""
    drawn = _prior_draws(rng, block, node.name, PRIOR_DRAWS.rows, state)
    for draws in drawn.swapaxes(0, 1)[: PRIOR_DRAWS.groups]:
        finite = draws[np.isfinite(draws).all(axis=1)]
        if len(finite) < PRIOR_DRAWS.fewest_finite_rows:
            continue
        support = Support(finite)
        if support.has_atoms:
            return "which has a grid or a spike"
        if node.log_density is not None:  # which will rule out each value that strays
            continue
        if support.has_hole:
            return "which has a hole; log_density= would allow it"
        if not support.is_box and not support.is_simplex:
            return "whose components are tied; log_density= would allow it"
    return None


def _angles_near_their_ends(
    rng: np.random.Generator, block: Block, states: Sequence[Values]
) -> list[str]:
    """The block's angles that some state has near the ends of their range.

    Candidates on either side of those ends give the same data, and no line joins them.
    """
    part, _ = block.restrict(np.arange(min(block.groups, PRIOR_DRAWS.groups)), states[0])
    simulator = part.simulator
    outer_plates = {plate for node in part.nodes for plate in lineage(simulator.plates, node.plate)}
    prior = dict(simulator.known)
    with simulator.executor.recording():  # failures here are not the run's
        for node in simulator.of_kind("parameter"):
            if node.plate in outer_plates:
                prior[node.name] = simulator.draw(node, rng, PRIOR_DRAWS.rows, prior)
    angles = []
    for name in block.spec.parameters:
        if turn := turn_of(prior[name]):
            present = np.array([state[name] for state in states if name in state])
            if turn.is_near(present, turn.start, PRIOR_DRAWS.near_the_ends).any():
                angles.append(name)
    return angles


def _bracketed(
    rng: np.random.Generator, block: Block, name: str, state: Values, settled: Array
) -> Array:
    """Add to the ``settled`` groups those whose value has fresh prior draws on both its sides."""
    for rows in PRIOR_DRAWS.bracketing_rows:
        groups = np.flatnonzero(~settled)
        if not len(groups):
            break
        if rows * block.groups <= PRIOR_DRAWS.draws_of_a_restriction:
            groups = block.each_group
        batches = 1 + len(groups) * rows // PRIOR_DRAWS.most_draws_at_once
        for batch in np.array_split(groups, batches):
            part, part_state = block.restrict(batch, state)
            drawn = with_pairs(_prior_draws(rng, part, name, rows, part_state))
            value = with_pairs(_components(part, part_state[name]))[0]
            rounding = 1e-12 * np.abs(value)
            has_lower = np.fmin.reduce(drawn) <= value + rounding
            has_higher = np.fmax.reduce(drawn) >= value - rounding
            settled[batch] |= (has_lower & has_higher).reshape(len(batch), -1).all(axis=-1)
    return settled


def _prior_draws(
    rng: np.random.Generator, block: Block, name: str, rows: int, state: Values
) -> Array:
    """Draws of one parameter given its parents, as (rows, its groups, components)."""
    if block.spec.component is not None:
        return _components(block, block.propose(rng, rows, state)[name])
    return _components(block, block.simulator.draw(block.simulator.nodes[name], rng, rows, state))


def _components(block: Block, value: Array) -> Array:
    """The components of one parameter that the block moves, on a last axis."""
    if block.spec.component is not None:
        return value[..., block.spec.component, None]
    return value.reshape(*value.shape[:2], -1)
