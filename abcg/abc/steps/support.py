"""Where a prior lives, learned from its draws, so that no corrected value leaves it.

Two things are asked. Once, in the pilot: is the support of a kind in which a value can slide at
all? Then, of each corrected value: has it a finite density or, with none, draws on both sides?
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtri

from abcg.abc.blocks.block import Block
from abcg.graph.functions import is_trusted
from abcg.graph.node import Array, Node, Values
from abcg.graph.structure import lineage
from abcg.tracing.priors.angles import turn_of
from abcg.tracing.priors.transforms import is_simplex

ROWS, GROUPS = 4000, 3  # of the prior's draws, from which its kind is told
REPEATED = 0.002  # a share of equal draws that rounding does not explain
# A hole is a gap of so many times the mean of the gaps on either side: once in 10⁸ by chance.
HOLE, BESIDE = 25, 20
UNLIKE_NORMAL = 7  # standard errors
NEAR_THE_ENDS = 0.25  # of a turn, within which an angle's candidates may lie across its ends
WITNESSES = (128, 2048, 16384)
MOST_PAIRED = 6  # beyond so many components, only neighbours are compared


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
    columns = np.sort(draws, axis=0).T
    if any(map(has_atoms, columns)):
        return "which has a grid or a spike"
    if node.log_density is not None:
        return ""
    if any(map(_has_hole, columns)):
        return "which has a hole; log_density= would allow it"
    if not _fills_a_box(draws) and not is_simplex(draws):
        return "whose components are tied; log_density= would allow it"
    return ""


def has_atoms(ordered: Array) -> bool:
    """Whether some values, but not all, repeat. Not so those that underflow to an end."""
    values, counts = np.unique(ordered[np.isfinite(ordered)], return_counts=True)
    if len(values) < 2:
        return False
    gaps = np.diff(values, prepend=-np.inf, append=np.inf)
    apart = np.minimum(gaps[:-1], gaps[1:]) > 1e-12 * np.abs(values) + 1e-100
    return bool((counts[apart] - 1).sum() > max(REPEATED * len(ordered), 4))


def _has_hole(ordered: Array) -> bool:
    gaps = np.diff(np.unique(ordered))
    if len(gaps) <= 2 * BESIDE:
        return False
    means = sliding_window_view(gaps, BESIDE).mean(axis=1)
    around = np.maximum(means[: -BESIDE - 1], means[BESIDE + 1 :])
    return bool((gaps[BESIDE:-BESIDE] > HOLE * around).any())


def _fills_a_box(draws: Array) -> bool:
    """True of independent components, and of those that depend on each other as normal ones do."""
    draws = draws[:, np.ptp(draws, axis=0) > 0]
    if draws.shape[1] < 2:
        return True
    # Ties, which only underflow leaves, must not follow the order of the rows.
    order = np.lexsort((np.random.default_rng(0).random(draws.shape), draws), axis=0)
    scores = ndtri((order.argsort(axis=0) + 0.5) / len(draws))
    # A line keeps a linear tie between the values, but not one between their ranks.
    return _is_normal(scores, flat=False) or _is_normal(draws, flat=True)


def _is_normal(draws: Array, flat: bool) -> bool:
    """By skewness and kurtosis along the principal axes and their pairs. It may be ``flat``."""
    unit = (draws - draws.mean(axis=0)) / draws.std(axis=0)
    if not np.isfinite(unit).all():
        return False
    variances, axes = np.linalg.eigh(unit.T @ unit / len(unit))
    if not flat and variances[0] < 1e-3:
        return False
    views = np.hstack(
        [_views(unit), _views(unit @ axes / np.sqrt(np.abs(variances)) * (variances > 1e-9))]
    )
    views = views[:, views.std(axis=0) > 1e-4]
    views /= views.std(axis=0)
    square = views * views
    skew, kurtosis = (square * views).mean(axis=0), (square * square).mean(axis=0) - 3
    errors = np.maximum(np.abs(skew) / 6**0.5, np.abs(kurtosis) / 24**0.5)
    return bool(errors.max(initial=0) * len(unit) ** 0.5 < UNLIKE_NORMAL)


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
            drawn = _views(_draws(rng, part, name, rows, seen))
            own = _views(_components(part, seen[name]))[0]
            slack = 1e-12 * np.abs(own)
            between = (np.fmin.reduce(drawn) <= own + slack) & (
                own - slack <= np.fmax.reduce(drawn)
            )
            settled[some] |= between.reshape(len(some), -1).all(axis=-1)
    return settled


def _views(values: Array) -> Array:
    """The components, with sums and differences of pairs, which show an order or a limit."""
    if (count := values.shape[-1]) == 1:
        return values
    i, j = np.triu_indices(count, 1) if count <= MOST_PAIRED else (slice(-1), slice(1, None))
    first, second = values[..., i], values[..., j]
    return np.concatenate([values, first + second, first - second], axis=-1)


def _draws(rng: np.random.Generator, block: Block, name: str, rows: int, state: Values) -> Array:
    """One parameter given its parents: (rows, its groups, components)."""
    if block.spec.component is not None:
        return _components(block, block.propose(rng, rows, state)[name])
    return _components(block, block.simulator.draw(block.simulator.nodes[name], rng, rows, state))


def _components(block: Block, value: Array) -> Array:
    if block.spec.component is not None:
        return value[..., block.spec.component, None]
    return value.reshape(*value.shape[:2], -1)
