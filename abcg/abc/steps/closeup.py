"""Judge a step whose prior is so wide that a table has few candidates near the posterior.

A probe cannot, since its own table is as empty there. But drawing from the prior costs little. So
many values are drawn, only those in a window around the step's draws are simulated, and that close
table gives the reference.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from abcg.abc.blocks.block import Block, StateTable
from abcg.abc.blocks.columns import parameter_columns, parameter_values
from abcg.abc.steps.probe import Probe, cost_of
from abcg.graph.values import Array, Values
from abcg.simulation.chain import Cost


@dataclass(frozen=True)
class CloseUpRule:
    """When a close table is made, how, and which differences from it are faults."""

    window: float = 2  # times the width of the draws' central 90%, to either side of their median
    sparse_share: float = 0.15  # a probe with less of its table in the window is not trusted
    most_groups: int = 2  # that get a close table: the sparsest
    rows: int = 600  # of a close table
    first_draws: int = 10_000  # from the prior, which show what share falls in the window
    surplus: float = 1.2  # times as many are drawn as should just fill the table
    most_numbers: int = 400_000  # drawn from the prior for one table
    independent: float = 0.05  # components whose signs correlate less than this
    shifted: float = 0.2  # a fault of the mean, in sds
    stretched: float = 0.13  # a fault of the sd, as a log ratio
    standard_errors: float = 1.5  # that are allowed on top of either
    furthest: float = 15  # a draw counts as at most so many sds off, so that no single one decides


CLOSE_UP = CloseUpRule()


class CloseUp:
    """Reference draws for the groups, if any, whose large tables are sparse near a step's draws.

    Draws are (draws, states, groups, parameters), with a state for each of the ``tables``.
    """

    def __init__(
        self, rng: np.random.Generator, tables: Sequence[StateTable], drawn: Array
    ) -> None:
        self.cost = Cost()
        self.references: dict[int, Array] = {}  # by group, each (draws, states, parameters)
        low, centre, high = np.quantile(drawn, [0.05, 0.5, 0.95], axis=0, method="nearest")
        radius = CLOSE_UP.window * np.maximum(high - low, np.median(high - low, axis=0))
        for group in _sparse_groups(tables, centre, radius):
            close_tables = []
            for index, (block, state, _) in enumerate(tables):
                part, part_state = block.restrict(np.array([group]), state)
                window = centre[index, group], radius[index, group]
                close_tables.append(_close_table(rng, part, part_state, *window))
            self.cost += cost_of(close_tables)
            self.references[group] = Probe(close_tables).reference()[:, :, 0]

    def faults(self, drawn: Array) -> dict[int, str]:
        """Say how a step's draws differ from the references, for each group in which they do."""
        found = {}
        for group, reference in self.references.items():
            if fault := _fault(drawn[:, :, group], reference):
                found[group] = fault
        return found


def _sparse_groups(tables: Sequence[StateTable], centre: Array, radius: Array) -> list[int]:
    """The groups with the fewest candidates in their windows, (states, groups, parameters)."""
    candidates = [parameter_columns(block, table.candidates) for block, _, table in tables]
    in_window = np.abs(np.stack(candidates, axis=1) - centre) <= radius
    share = in_window.mean(axis=(0, 1)).min(axis=-1)
    has_window = (np.isfinite(radius) & (radius > 0)).all(axis=(0, 2))
    share[~has_window] = 1
    sparsest = np.argsort(share)[: CLOSE_UP.most_groups]
    return [group for group in sparsest if share[group] < CLOSE_UP.sparse_share]


def _close_table(
    rng: np.random.Generator, block: Block, state: Values, centre: Array, radius: Array
) -> StateTable:
    """Simulate a table for a block of one group, from its prior within ``centre`` ± ``radius``."""
    chosen = _draws_in_the_window(rng, block, state, centre, radius)
    rows = [parameter_values(block, row[None], state) for row in chosen]
    candidates = {
        name: np.concatenate([row[name] for row in rows]).astype(state[name].dtype)
        for name in rows[0]
    }
    return StateTable(block, state, block.measure(rng, CLOSE_UP.rows, candidates, state))


def _draws_in_the_window(
    rng: np.random.Generator, block: Block, state: Values, centre: Array, radius: Array
) -> Array:
    """Prior draws (rows, parameters) in the window. If too few fall there, the nearest others."""

    def from_the_prior(count: int) -> Array:
        return parameter_columns(block, block.propose(rng, count, state))[:, 0]

    pool = from_the_prior(CLOSE_UP.first_draws)
    # Independent components are chosen one by one, which takes far fewer draws.
    signs = np.where(pool > np.median(pool, axis=0), 1.0, -1.0)
    are_independent = np.abs(np.triu(signs.T @ signs, 1)).max() < CLOSE_UP.independent * len(pool)

    def distance(draws: Array) -> Array:
        """How far from the centre, in radii. All that are in the window get 1."""
        each = np.maximum(np.abs(draws - centre) / radius, 1)
        return each if are_independent else each.max(axis=1, keepdims=True)

    share = max((distance(pool) == 1).mean(axis=0).min(), 1 / len(pool))
    wanted = int(min(CLOSE_UP.surplus * CLOSE_UP.rows / share, CLOSE_UP.most_numbers / len(centre)))
    if wanted > len(pool):
        pool = np.vstack([pool, from_the_prior(wanted - len(pool))])
    tie_breaks = 1e-9 * rng.random((len(pool), 1))
    nearest = np.argpartition(distance(pool) + tie_breaks, CLOSE_UP.rows, axis=0)[: CLOSE_UP.rows]
    return np.take_along_axis(pool, rng.permuted(nearest, axis=0), axis=0)


def _fault(drawn: Array, reference: Array) -> str | None:
    """Say how (draws, states, parameters) differ from a reference, if by more than their error."""
    scores = (drawn - reference.mean(axis=0)) / reference.std(axis=0)
    scores = np.clip(scores, -CLOSE_UP.furthest, CLOSE_UP.furthest)
    # The states are the independent replicates, from which the standard errors come.
    allowance = CLOSE_UP.standard_errors / np.sqrt(scores.shape[1])
    shifts = scores.mean(axis=0)
    variances = np.square(scores - shifts.mean(axis=0)).mean(axis=0)
    stretch = 0.5 * np.log(variances.mean(axis=0))
    stretch_sd = 0.5 * variances.std(axis=0) / variances.mean(axis=0)
    if (np.abs(stretch) - allowance * stretch_sd > CLOSE_UP.stretched).any():
        return "too wide" if stretch[np.nanargmax(np.abs(stretch))] > 0 else "too narrow"
    if (np.abs(shifts.mean(axis=0)) - allowance * shifts.std(axis=0) > CLOSE_UP.shifted).any():
        return "off centre"
    return None
