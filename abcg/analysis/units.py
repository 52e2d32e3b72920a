"""The units that a cross-validation leaves out, rows or groups, and the log likelihood of each."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from abcg.analysis.marginal import VALUES_AT_ONCE, Marginal, local_parameters
from abcg.analysis.matching import WHOLE, UnitLocations
from abcg.graph import crossing
from abcg.graph.labelled import dataset
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.likelihood.protocol import BoundLikelihood
from abcg.likelihood.trained import Trained
from abcg.tracing.rows import count_rows, some_rows


class Scorer(NamedTuple):
    """An observed node, and its likelihood at the data."""

    node: Node
    bound: BoundLikelihood
    trained: Trained | None  # as the run stores it, unless the likelihood is exact
    sees_only_earlier_rows: bool = False  # it is scored by rows that later rows would tell of


class Units(NamedTuple):
    """Groups or rows that can be left out one at a time: one variable of a log likelihood."""

    at_posterior: xr.DataArray  # (chain, draw, units)
    locations: UnitLocations
    at: Callable[[Values], Array]  # (draws, units), given draws of every parameter


def of_rows(
    simulator: Simulator, scorer: Scorer, draws: Values, chains: int, table: pd.DataFrame | None
) -> Units:
    """Score each row that holds data, at the ``draws`` of so many chains, one after another.

    The rows are numbered as in the model's ``table``, or else group by group. ``simulator`` is the
    view ``by_row``, in which each row of crossed data is a group.
    """
    node = simulator.nodes[scorer.node.name]
    by_row = partial(_in_chunks, scorer.bound.by_row, scorer.bound.sizes.sum())
    log_likelihood = by_row(draws)
    present = (log_likelihood != 0).any(axis=0)  # (groups, rows)
    if table is not None and node.rows is not None and node.rows.shape == present.shape:
        finite = np.isfinite(simulator.known[node.name][0])
        present = finite.reshape(len(present), -1, present.shape[1]).any(axis=1)
        numbers = node.rows[present]
        rows_of_table = table.iloc[np.sort(numbers)]
    else:
        numbers = np.flatnonzero(present)
        rows_of_table = None
    groups, rows = (index[np.argsort(numbers)] for index in np.nonzero(present))

    # Where each unit lies in the run's observed data.
    if scorer.node.crossed:
        stored_groups, positions = crossing.inside(scorer.node)
        locations = UnitLocations(stored_groups[groups], positions[groups], rows_of_table)
    elif present.shape[1] == node.shape[-1]:
        locations = UnitLocations(groups, rows, rows_of_table)
    else:  # a summary, or a matrix whose rows are on its first axis
        locations = UnitLocations(groups, np.full(len(groups), WHOLE), rows_of_table)

    is_alone = len(simulator.of_kind("observed")) == 1 and node.name != "row"
    dim = "row" if is_alone else f"{node.name}_row"
    by_chain = log_likelihood[:, groups, rows].reshape(chains, -1, len(numbers))
    at_posterior = xr.DataArray(by_chain, {dim: np.sort(numbers)}, ("chain", "draw", dim))
    return Units(at_posterior, locations, lambda values: by_row(values)[:, groups, rows])


def of_groups(
    rng: np.random.Generator,
    simulator: Simulator,
    scorers: Sequence[Scorer],
    posterior: Values,
    draws: Values,
    chains: int,
    points: int,
) -> Units:
    """Score each group of one plate that holds data, under all the plate's observed nodes.

    A group's local parameters are integrated out with so many ``points`` at each of the ``draws``.
    The whole ``posterior`` guides that integration.
    """
    plate = str(scorers[0].node.plate)
    name = "_".join(scorer.node.name for scorer in scorers)
    sizes = sum(crossing.summed(scorer.node, scorer.bound.sizes[None]) for scorer in scorers)
    total_size = int(np.sum(sizes))
    by_group = partial(_by_group, scorers)
    if local := local_parameters(simulator, plate):
        marginal = Marginal(rng, simulator, local, by_group, total_size, posterior)
        log_likelihood = marginal(rng, draws, points)
    else:
        log_likelihood = _in_chunks(by_group, total_size, draws)
    by_chain = log_likelihood.reshape(chains, -1, log_likelihood.shape[1])
    labelled = dataset(simulator, {name: by_chain}, plates={name: plate})[name]
    groups = np.flatnonzero(sizes)
    return Units(
        labelled.isel({plate: groups}),
        UnitLocations(groups, np.full(len(groups), WHOLE)),
        lambda values: _in_chunks(by_group, total_size, values)[:, groups],
    )


def _by_group(scorers: Sequence[Scorer], values: Values) -> Array:
    return np.asarray(sum(crossing.summed(scorer.node, scorer.bound(values)) for scorer in scorers))


def _in_chunks(function: Callable[[Values], Array], size: int, values: Values) -> Array:
    """Evaluate a likelihood of ``size`` values of data on a few draws at a time, to save memory."""
    count = count_rows(values)
    step = max(1, VALUES_AT_ONCE // size)
    parts = []
    for start in range(0, count, step):
        chunk = np.arange(start, min(start + step, count))
        part = function(some_rows(values, chunk))
        # Data that depend on no parameter give one row.
        parts.append(np.broadcast_to(part, (len(chunk), *part.shape[1:])))
    return np.concatenate(parts)
