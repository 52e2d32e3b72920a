"""Where a prior lives, learned from its draws, so that no corrected value leaves it.

Two things are asked. Once, in the pilot: is the support of a kind in which a value can slide at
all? Then, of each corrected value: has it a finite density or, with none, draws on both sides?
"""

from collections.abc import Sequence

import numpy as np

from abcg.abc.blocks.block import Block
from abcg.graph.functions import is_trusted
from abcg.graph.node import Array, Node, Values
from abcg.graph.structure import lineage
from abcg.graph.support import Support, with_pairs
from abcg.tracing.priors.angles import turn_of

ROWS, GROUPS = 4000, 3  # of the prior's draws, from which its kind is told
NEAR_THE_ENDS = 0.25  # of a turn, within which an angle's candidates may lie across its ends
WITNESSES = (128, 2048, 16384)


def obstacle(rng: np.random.Generator, block: Block, states: Sequence[Values]) -> str:
    """Why no line may move this block's candidates, if there is a reason."""
    nodes = [
        n for n in block.nodes if not (n.log_density and n.function and is_trusted(n.function))
    ]
    for state in states if nodes else ():
        part, seen = block.restrict(np.sort(rng.permutation(block.groups)[:GROUPS]), state)
        for node in nodes:
            drawn = _draws(rng, part, node.name, ROWS, seen)[:, :GROUPS]
            for group in drawn.swapaxes(0, 1):
                if fault := _fault(node, group[np.isfinite(group).all(axis=1)].astype(float)):
                    return f"regression could leave the prior of '{node.name}', {fault}"
    if angles := _angles_near_their_ends(rng, block, states):
        return f"regression cannot follow '{angles[0]}', an angle near the ends of its range"
    return ""


def _angles_near_their_ends(
    rng: np.random.Generator, block: Block, states: Sequence[Values]
) -> list[str]:
    """Candidates on either side of those ends give the same data, and no line joins them."""
    part, _ = block.restrict(np.arange(min(block.groups, GROUPS)), states[0])
    simulator = part.simulator
    above = {plate for node in part.nodes for plate in lineage(simulator.plates, node.plate)}
    prior = dict(simulator.known)
    with simulator.executor.recording():
        for node in simulator.of_kind("parameter"):
            if node.plate in above:
                prior[node.name] = simulator.draw(node, rng, ROWS, prior)
    angles = []
    for name in block.spec.parameters:
        if turn := turn_of(prior[name]):
            present = np.array([state[name] for state in states if name in state])
            if turn.is_near(present, turn.start, NEAR_THE_ENDS).any():
                angles.append(name)
    return angles


def _fault(node: Node, draws: Array) -> str:
    if len(draws) < ROWS / 10:
        return ""
    support = Support(draws)
    if support.has_atoms:
        return "which has a grid or a spike"
    if node.log_density is not None:
        return ""
    if support.has_hole:
        return "which has a hole; log_density= would allow it"
    if not support.is_box and not support.is_simplex:
        return "whose components are tied; log_density= would allow it"
    return ""


def contains(
    rng: np.random.Generator, block: Block, state: Values, asked: Array, inside: Array
) -> Array:
    """Which of the ``asked`` groups have values, in ``state``, known to be in the support.

    ``inside`` are those whose every value lies between some of their candidates.
    """
    allowed = asked
    for node in block.nodes:
        if node.log_density is not None:
            density = block.total(block.simulator.log_density(node, state), node.plate)
            allowed = allowed & np.isfinite(density[0])
            continue
        # A range is all there is to know of one number, if no parent has moved with it.
        plain = block.spec.component is not None or not node.shape
        plain &= len(block.nodes) == 1 or not node.parents
        waiting = allowed & ~inside if plain else allowed
        if np.count_nonzero(waiting):
            allowed = allowed & _witnessed(rng, block, node.name, state, ~waiting)
    return allowed


def _witnessed(
    rng: np.random.Generator, block: Block, name: str, state: Values, settled: Array
) -> Array:
    """These draws of the prior are never simulated from, so they cost little."""
    for rows in WITNESSES:
        waiting = np.flatnonzero(~settled)
        if not len(waiting):
            break
        # Cutting the block down costs as much as a few thousand draws.
        asked = waiting if rows * block.groups > 4096 else np.arange(block.groups)
        for some in np.array_split(asked, 1 + len(asked) * rows // 1_000_000):
            part, seen = block.restrict(some, state)
            drawn = with_pairs(_draws(rng, part, name, rows, seen))
            own = with_pairs(_components(part, seen[name]))[0]
            slack = 1e-12 * np.abs(own)
            between = (np.fmin.reduce(drawn) <= own + slack) & (
                own - slack <= np.fmax.reduce(drawn)
            )
            settled[some] |= between.reshape(len(some), -1).all(axis=-1)
    return settled


def _draws(rng: np.random.Generator, block: Block, name: str, rows: int, state: Values) -> Array:
    """One parameter given its parents: (rows, its groups, components)."""
    if block.spec.component is not None:
        return _components(block, block.propose(rng, rows, state)[name])
    return _components(block, block.simulator.draw(block.simulator.nodes[name], rng, rows, state))


def _components(block: Block, value: Array) -> Array:
    if block.spec.component is not None:
        return value[..., block.spec.component, None]
    return value.reshape(*value.shape[:2], -1)
