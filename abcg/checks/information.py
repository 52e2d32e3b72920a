"""Do the summaries of the data lose information, where every parameter sees the same ones?

That is so in rejection, in SMC, and on a likelihood that was learned from summaries. The check
simulates nothing, since it takes the run's predictions. :mod:`abcg.abc.checks.sufficiency` has the
measure.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from abcg.abc.checks import sufficiency
from abcg.abc.checks.sufficiency import SUFFICIENCY, Loss, Losses
from abcg.checks.skipped import Skipped
from abcg.graph import structure
from abcg.graph.match import Match
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values


class _Summarised(NamedTuple):
    """The predictions of one node, with the observed data as a last row, and their summaries."""

    match: Match
    data: Array
    summaries: list[Array]


def problems(
    matches: Sequence[Match], draws: Values, predicted: Values, skipped: Skipped
) -> list[str]:
    """Examine the summaries of these matches. The data were predicted at the first ``draws``."""
    if not sufficiency.can_lose(matches):
        return []
    simulator = matches[0].simulator
    rows = min(len(predicted.get(match.node.name, ())) for match in matches)
    if rows < SUFFICIENCY.fewest_rows:
        skipped.too_few("whether the summaries lose information", rows, SUFFICIENCY.fewest_rows)
        return []
    summarised = []
    for match in matches:
        data = np.concatenate([predicted[match.node.name][:rows], simulator.known[match.node.name]])
        summarised.append(_Summarised(match, data, match.summarise(data, simulator.known)))

    found = []
    for node in simulator.of_kind("parameter"):
        children = [
            child
            for child in summarised
            if node.name in structure.sources(simulator.nodes, child.match.node.parents)
        ]
        below = [child.match for child in children]
        if not sufficiency.can_lose(below):
            continue
        cells = rows * sum(match.cells for match in below)
        if cells > SUFFICIENCY.most_cells * simulator.count(node.plate):
            skipped.add(sufficiency.question(node.name), sufficiency.TOO_LARGE)
            continue
        by_group = _losses(simulator, node, draws[node.name][:rows], children)
        found.append(Losses(node.name, below, by_group))
    return sufficiency.warnings_of(found)


def _losses(
    simulator: Simulator, node: Node, draws: Array, children: Sequence[_Summarised]
) -> list[Loss]:
    """The loss about one parameter, in some groups that are spread evenly over its plate."""
    count = simulator.count(node.plate)
    losses = []
    for group in np.linspace(0, count - 1, min(count, SUFFICIENCY.most_groups)).astype(int):
        theta = draws[:, group].reshape(len(draws), -1)[:, : SUFFICIENCY.most_parameters]
        summaries = []
        data = []
        for child in children:
            inside = simulator.enclosing(child.match.plate, node.plate) == group
            summaries += [summary[:, inside].astype(float) for summary in child.summaries]
            data.append(child.data[:, inside].astype(float))
        losses.append(sufficiency.measure_loss(theta.astype(float), summaries, data))
    return losses
