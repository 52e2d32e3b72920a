"""Draw data from a learned or an emulated likelihood, at no cost in simulations."""

import numpy as np

from abcg.graph import crossing
from abcg.graph.node import Array, Values
from abcg.graph.simulator import Simulator
from abcg.likelihood.emulated.likelihood import EmulatedLikelihood
from abcg.likelihood.learned.likelihood import LearnedLikelihood
from abcg.likelihood.learned.responses import SuccessFeatures
from abcg.likelihood.protocol import Likelihood, parent_values
from abcg.likelihood.table import Table

CELLS_AT_ONCE = 200_000


def data_sets(
    rng: np.random.Generator,
    likelihood: Likelihood,
    simulator: Simulator,
    values: Values,
    given: Array | None = None,
) -> Array:
    """(draws, groups, *shape). Where ``given`` (groups, *shape) is not NaN, its values are kept."""
    assert isinstance(likelihood, LearnedLikelihood | EmulatedLikelihood)
    if (node := simulator.nodes[likelihood.node]).crossed:  # its rows are independent
        drawn = crossing.as_groups(node, data_sets(rng, likelihood, simulator.by_row, values))
        return drawn if given is None else np.where(np.isnan(given), drawn, given)
    if isinstance(likelihood, EmulatedLikelihood):
        assert given is None
        return likelihood.bind(simulator).draw(rng, values)
    table = likelihood.bind(simulator).table
    parents = parent_values(simulator, table.node, values)
    groups = np.tile(np.arange(table.groups), len(parents))
    held = None if given is None else table.as_rows(given)
    drawn = of_groups(rng, likelihood, table, groups, parents.reshape(len(groups), -1), held)
    return drawn.reshape(len(parents), table.groups, *drawn.shape[1:])


def of_groups(
    rng: np.random.Generator,
    likelihood: LearnedLikelihood,
    table: Table,
    groups: Array,
    parents: Array,
    given: Array | None = None,
) -> Array:
    """One draw of each of these ``groups`` at its ``parents``, laid out as a simulation is."""
    given = np.full_like(table.data, np.nan) if given is None else given
    given = np.take_along_axis(given, table.order[..., None], axis=1)
    at_once = CELLS_AT_ONCE * (10 if likelihood.remembers else 1)
    chunks = np.array_split(np.arange(len(groups)), 1 + len(groups) * given[0].size // at_once)
    parts = [_rows(rng, likelihood, table, groups[c], parents[c], given) for c in chunks if len(c)]
    back = table.order.argsort()[groups, :, None]
    return table.from_rows(np.take_along_axis(np.concatenate(parts), back, axis=1))


def _rows(
    rng: np.random.Generator,
    likelihood: LearnedLikelihood,
    table: Table,
    groups: Array,
    parents: Array,
    given: Array,
) -> Array:
    """Row by row, if any depends on those before it. They see the gaps that the table has."""
    context, features = likelihood.rows(table), likelihood.parents(parents) + likelihood.shift
    drawn, inside, gaps = given[groups], table.inside[groups], np.isnan(table.data[groups])
    for response, value in likelihood.constants.items():
        drawn[inside, response] = value
    length, seen = inside.shape[1], np.where(gaps, np.nan, drawn)
    spans = [(row, row + 1) for row in range(length)] if likelihood.remembers else [(0, length)]
    for start, stop in spans:
        for own, estimator in likelihood.factors:
            if isinstance(own, SuccessFeatures):
                continue
            kept = inside[:, :stop] & np.isnan(drawn[:, :stop, own.response])
            kept[:, :start] = False
            if kept.any():
                parts = own.parts(context, groups, seen[:, :stop], kept, likelihood.remembers)
                which, row = np.nonzero(kept)
                at = (which, row, own.response)
                drawn[at] = estimator.draw(rng, own.examples(features, which, parts))
                seen[at] = np.where(gaps[at], np.nan, drawn[at])
    for own, estimator in likelihood.factors:
        if isinstance(own, SuccessFeatures):
            examples = own.examples(features, context, groups, np.ones(len(groups)))
            drawn[estimator.draw(rng, examples) == 0] = np.nan
    return drawn
