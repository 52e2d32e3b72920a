"""Judge a step whose prior is so wide that a table has few candidates near the posterior.

A probe cannot, since its own table is as empty there. But drawing from the prior costs little. So
many values are drawn, only those near the step's draws are simulated, and that close table gives
the reference.
"""

from collections.abc import Sequence

import numpy as np

from abcg.abc.blocks.block import Block
from abcg.abc.steps.probe import Probe, Sample
from abcg.abc.steps.scales import parameter_columns, parameter_values
from abcg.graph.node import Array, Values
from abcg.simulation.chain import Cost

SPARSE = 0.15  # the share of a table near the draws below which a probe is not trusted
REACH = 2  # "near" is so many times the width of the draws' central 90%, to either side
CLOSE_ROWS = 600
FIRST_DRAWS, MOST_NUMBERS = 10_000, 400_000  # from the prior, for one close table
MOST_GROUPS = 2
SHIFTED, STRETCHED, LUCK = 0.2, 0.13, 1.5  # in sds; as a log ratio; and standard errors to allow
WILD = 15  # a draw counts as at most so many sds off, so that no single one decides


class CloseUp:
    """References for the groups in which ``samples`` are sparse near a step's draws, if any.

    Draws are shaped (draws, states, groups, parameters), with a state for each sample.
    """

    def __init__(self, rng: np.random.Generator, samples: Sequence[Sample], drawn: Array) -> None:
        low, centre, high = np.quantile(drawn, [0.05, 0.5, 0.95], axis=0, method="nearest")
        reach = REACH * np.maximum(high - low, np.median(high - low, axis=0))
        tables = np.stack([parameter_columns(b, t.candidates) for b, _, t in samples], axis=1)
        share = (np.abs(tables - centre) <= reach).mean(axis=(0, 1)).min(axis=-1)
        share[~(np.isfinite(reach) & (reach > 0)).all(axis=(0, 2))] = 1
        self.cost = Cost()
        self.references: dict[int, Array] = {}
        for g in [g for g in np.argsort(share)[:MOST_GROUPS] if share[g] < SPARSE]:
            close = [
                _close(rng, *block.restrict(np.array([g]), state), centre[i, g], reach[i, g])
                for i, (block, state, _) in enumerate(samples)
            ]
            self.cost = sum((table.cost for *_, table in close), self.cost)
            self.references[g] = Probe(close).reference()[:, :, 0]

    def faults(self, drawn: Array) -> dict[int, str]:
        """How a step's draws differ from the references, by group, if by more than chance."""
        found = {g: _compared(drawn[:, :, g], exact) for g, exact in self.references.items()}
        return {g: fault for g, fault in found.items() if fault}


def _close(
    rng: np.random.Generator, block: Block, state: Values, centre: Array, reach: Array
) -> Sample:
    """A table of a block of one group, from its prior cut down to ``centre`` ± ``reach``."""
    pool = parameter_columns(block, block.propose(rng, FIRST_DRAWS, state))[:, 0]
    # Independent components are cut down one by one, which takes far fewer draws.
    high = np.where(pool > np.median(pool, axis=0), 1.0, -1.0)
    apart = np.abs(np.triu(high.T @ high, 1)).max() < 0.05 * len(pool)

    def far(columns: Array) -> Array:
        each = np.maximum(np.abs(columns - centre) / reach, 1)
        return each if apart else each.max(axis=1, keepdims=True)

    share = max((far(pool) == 1).mean(axis=0).min(), 1 / FIRST_DRAWS)
    if (more := int(min(1.2 * CLOSE_ROWS / share, MOST_NUMBERS / len(centre))) - FIRST_DRAWS) > 0:
        pool = np.vstack([pool, parameter_columns(block, block.propose(rng, more, state))[:, 0]])
    rows = np.argpartition(far(pool) + 1e-9 * rng.random((len(pool), 1)), CLOSE_ROWS, axis=0)
    chosen = np.take_along_axis(pool, rng.permuted(rows[:CLOSE_ROWS], axis=0), axis=0)
    each = [parameter_values(block, row[None], state) for row in chosen]
    candidates = {
        name: np.concatenate([row[name] for row in each]).astype(state[name].dtype)
        for name in each[0]
    }
    return block, state, block.measure(rng, CLOSE_ROWS, candidates, state)


def _compared(drawn: Array, reference: Array) -> str:
    z = np.clip((drawn - reference.mean(axis=0)) / reference.std(axis=0), -WILD, WILD)
    root = np.sqrt(z.shape[1])
    shift = z.mean(axis=0)
    squares = np.square(z - shift.mean(axis=0)).mean(axis=0)
    stretch = 0.5 * np.log(squares.mean(axis=0))
    unsure = LUCK * 0.5 * squares.std(axis=0) / squares.mean(axis=0) / root
    if (np.abs(stretch) - unsure > STRETCHED).any():
        return "too wide" if stretch[np.nanargmax(np.abs(stretch))] > 0 else "too narrow"
    shifted = np.abs(shift.mean(axis=0)) - LUCK * shift.std(axis=0) / root > SHIFTED
    return "off centre" if shifted.any() else ""
