"""Do the data say more about a parameter than its summary does?

Children are simulated at the posterior's draws, and each parameter is regressed on its block's
summaries: first alone, and then with general features of the simulations beside them. If the
summaries are sufficient, the features explain nothing more. All is done on normal scores, so that
neither units nor tails matter.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from abcg.abc.blocks.block import Block
from abcg.abc.blocks.features import ITSELF
from abcg.abc.steps import probe
from abcg.abc.steps.scales import parameter_columns
from abcg.checks.skipped import Skipped
from abcg.graph import structure
from abcg.graph.match import Match
from abcg.graph.node import Array, Node, Values
from abcg.graph.wording import first_few

MOST_ROWS, FEWEST_ROWS, CELLS = 750, 240, 3_000_000
MOST_GROUPS, MOST_PARAMETERS = 8, 6
MOST_SUMMARIES, MOST_CROSSED = 12, 4  # that are taken as they are, and in products too
# The summary's own information is in the draws and in the fit, so a variance smaller by a factor
# of g means a posterior too wide by √(2g − 1).
MUCH_MORE = 1.35
# A smaller gain counts if it would move the mean by so many sds: of one group, or of a typical one.
MORE, MOVED = 1.1, (0.6, 0.45)
# What the groups lose, the shared parameters lose too: their means are off by about √(2g − 2) sds,
# however little each group's is. Nobody chose a learned summary, so half an sd is too much there.
OF_ALL_GROUPS = 1.125
EXACT = 0.01  # so small a share of the variance is not worth explaining
TOO_LARGE = "its data are too large for that"


class Loss(NamedTuple):
    """``found`` has the gain and the shift of :func:`_gain`, for each of some groups."""

    name: str
    matches: Sequence[Match]
    found: Array
    learned: bool = False


def problems(
    rng: np.random.Generator,
    blocks: Sequence[Block],
    state: Values,
    draws: Values,
    skipped: Skipped,
) -> list[str]:
    """For blocks that compare summaries. ``state`` is a kept draw; ``draws`` has a row for each."""
    losses = []
    for block in blocks:
        if not _can_lose(block.matches):
            continue
        if not probe.can_regress(block):
            skipped.add(_what(block.name), probe.CANNOT_REGRESS)
        elif (found := _losses(rng, block, state, draws)) is not None:
            losses.append(Loss(block.name, block.matches, found, block.compress is not None))
        else:
            skipped.add(_what(block.name), TOO_LARGE)
    return _described(losses)


def of_predictions(
    matches: Sequence[Match], draws: Values, predicted: Values, skipped: Skipped
) -> list[str]:
    """For a run that gives every parameter the same summaries of the data, those of ``matches``.

    It simulates nothing: the data were ``predicted`` at the first rows of ``draws``.
    """
    if not _can_lose(matches):
        return []
    simulator = matches[0].simulator
    rows = min(len(predicted.get(match.node.name, ())) for match in matches)
    if rows < FEWEST_ROWS:
        skipped.too_few("whether the summaries lose information", rows, FEWEST_ROWS)
        return []
    views, losses = [], []
    for match in matches:
        name = match.node.name
        child = np.concatenate([predicted[name][:rows], simulator.known[name]])
        views.append((match, match.summarise(child, simulator.known), child))
    for node in simulator.of_kind("parameter"):
        own = [
            v for v in views if node.name in structure.sources(simulator.nodes, v[0].node.parents)
        ]
        below, count = [match for match, _, _ in own], simulator.count(node.plate)
        if not _can_lose(below):
            continue
        if rows * sum(m.cells for m in below) > CELLS * count:
            skipped.add(_what(node.name), TOO_LARGE)
            continue
        found = []
        for group in np.linspace(0, count - 1, min(count, MOST_GROUPS)).astype(int):
            theta = draws[node.name][:rows, group].reshape(rows, -1)[:, :MOST_PARAMETERS]
            summaries, children = [], []
            for match, parts, child in own:
                inside = simulator.enclosing(match.plate, node.plate) == group
                summaries += [part[:, inside].astype(float) for part in parts]
                children.append(child[:, inside].astype(float))
            found.append(_gain(theta.astype(float), summaries, children))
        losses.append(Loss(node.name, below, np.array(found)))
    return _described(losses)


def _what(name: str) -> str:
    return f"whether the summaries lose information about '{name}'"


def _can_lose(matches: Sequence[Match]) -> bool:
    summaries = [summary for match in matches for summary in match.summaries]
    return not all(s is ITSELF for s in summaries) and not any(s.lossy for s in summaries)


def _described(losses: Sequence[Loss]) -> list[str]:
    gains: dict[str, float] = {}
    children: dict[str, Node] = {}
    for name, matches, found, learned in losses:
        gain, shift = np.median(found[:, 0]), np.sqrt(np.mean(found[:, 1] ** 2))
        limit = OF_ALL_GROUPS if learned and len(found) == MOST_GROUPS else MUCH_MORE
        if gain > limit or (gain > MORE and shift > MOVED[len(found) > 1]):
            gains[f"'{name}'"] = gain
            children |= {f"'{match.node.name}'": match.node for match in matches}
    if not gains:
        return []
    if all(node.kind == "observed" and node.log_density for node in children.values()):
        remedy = "Use ABC-Gibbs with no setting of steps or tables, which takes the exact density"
    else:
        remedy = (
            "Give a fuller summary, or give none and use ABC-Gibbs with step='surrogate', which "
            "reads all the data"
        )
    return [
        f"the summary of {first_few(list(children))} loses information about "
        f"{first_few(sorted(gains, key=lambda name: -gains[name]))}: the posterior is off centre, "
        f"or up to {np.sqrt(2 * max(gains.values()) - 1):.1f} times too wide. {remedy}"
    ]


def _losses(rng: np.random.Generator, block: Block, state: Values, draws: Values) -> Array | None:
    """The gain and the shift of :func:`_gain`, for each of some groups."""
    groups = np.sort(rng.permutation(block.groups)[:MOST_GROUPS])
    part, seen = block.restrict(groups, state)
    rows = min(MOST_ROWS, CELLS // part.cells)
    if rows < FEWEST_ROWS:
        return None
    own = {node.name: draws[node.name] for node in block.nodes}
    some = np.resize(rng.permutation(len(next(iter(own.values())))), rows)
    own = {name: value[some] for name, value in own.items()}
    own = own if part is block else part.simulator.select(own)
    if block.spec.component is not None:  # the others are given
        name, component = block.nodes[0].name, block.spec.component
        moving = np.arange(own[name].shape[-1]) == component
        own = {name: np.where(moving, own[name], seen[name])}

    # The last row is the children as they are.
    children = [
        np.concatenate([part.simulator.draw(m.node, rng, rows, seen | own), seen[m.node.name]])
        for m in part.matches
    ]
    theta = parameter_columns(part, own)[..., :MOST_PARAMETERS]
    found = [_gain(theta[:, g], *views) for g, views in enumerate(_by_group(part, children, seen))]
    return np.array(found)


def _by_group(
    block: Block, children: list[Array], state: Values
) -> list[tuple[list[Array], list[Array]]]:
    """For each of the block's groups, its summaries and its children: (rows, groups, *shape)."""

    def split(array: Array, plate: str | None) -> list[Array]:
        owner = block.simulator.enclosing(plate, block.plate)
        return [array[:, owner == group].astype(float) for group in range(block.groups)]

    pairs = list(zip(block.matches, children, strict=True))
    summaries = [part for match, child in pairs for part in match.summarise(child, state)]
    plates = [match.plate for match, _ in block.parts]
    if block.compress is not None:
        summaries, plates = [block.compress(block, summaries, state)], [block.plate]
    seen = [split(summary, plate) for summary, plate in zip(summaries, plates, strict=True)]
    whole = [split(child, match.node.plate) for match, child in pairs]
    return [([s[g] for s in seen], [w[g] for w in whole]) for g in range(block.groups)]


def _gain(theta: Array, summaries: list[Array], children: list[Array]) -> tuple[float, float]:
    """The most by which the features shrink a parameter's residual variance, and move its mean."""
    flat = np.hstack([summary.reshape(len(summary), -1) for summary in summaries])
    usable = np.isfinite(flat).all(axis=1)
    if not usable[-1] or usable.sum() < FEWEST_ROWS // 2:
        return 1.0, 0.0
    theta, flat = _scores(theta[usable[:-1]]), flat[usable]
    training = len(theta) // 3  # rows from which features learn their weights
    if flat.shape[1] > MOST_SUMMARIES:
        flat = np.hstack([_features(s[usable], theta[:training]) for s in summaries])
    s = _scores(flat)
    pairs = itertools.combinations(s.T[:MOST_CROSSED], 2)
    few = np.column_stack([np.ones(len(s)), s, s**2, s**3, *(a * b for a, b in pairs)])
    many = np.hstack([few, *(_scores(_features(c[usable], theta[:training])) for c in children)])

    fits = []
    for x in (few, many):
        slopes, _, rank, _ = np.linalg.lstsq(x[training:-1], theta[training:], rcond=1e-6)
        residuals = theta[training:] - x[training:-1] @ slopes
        fits.append(
            (
                np.square(residuals).sum(axis=0) / max(len(residuals) - rank, 1) + EXACT,
                x[-1] @ slopes,
            )
        )
    (loose, before), (tight, after) = fits
    return float((loose / tight).max()), float((np.abs(after - before) / np.sqrt(tight)).max())


def _scores(columns: Array) -> Array:
    return ndtri(rankdata(np.nan_to_num(columns), axis=0) / (len(columns) + 1))


def _features(values: Array, theta: Array) -> Array:
    """Of ``values`` (rows, groups, *shape), whose last row shows which are missing.

    ``theta`` belongs to the first rows, which show how each value and its square follow it.
    """
    present = np.isfinite(values[-1])
    if not present.any():
        return np.zeros((len(values), 1))
    raw, scores = values[:, present], np.where(present, _scores(values), 0)
    each = scores.reshape(len(values), -1)
    found = [raw.mean(axis=1), raw.std(axis=1), raw.min(axis=1), raw.max(axis=1), each.mean(axis=1)]
    # Neighbours along each axis show a dependence, and the spread within groups.
    steps = [np.diff(scores, axis=axis) for axis in range(1, scores.ndim)]
    found += [np.square(x).reshape(len(x), -1).sum(axis=1) for x in (scores, *steps)]
    weighed = [x @ (x[: len(theta)].T @ theta) for x in (each, each**2 - np.mean(each**2, axis=0))]
    return np.column_stack([*found, *weighed])
