"""What the checks leave in a run: draws of the prior, and of the posterior predictive."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from abcg.checks.draws import KeptDraws
from abcg.graph.labelled import dataset
from abcg.graph.simulator import Simulator
from abcg.graph.values import Values

PRIOR_ROWS = 2000
MOST_CELLS = 1_000_000  # numbers in each of the two datasets
FEWEST_ROWS = 20  # however many numbers that makes


def draw_prior(rng: np.random.Generator, simulator: Simulator, draws: KeptDraws) -> Values:
    """Draw the parameters from their prior, in as many rows as can be stored."""
    return simulator.prior(rng, min(PRIOR_ROWS, _storable_rows(draws.shuffled)))


def to_store(
    draws: KeptDraws, nodes: Sequence[str], prior: Values, predicted: Values
) -> dict[str, xr.Dataset]:
    """The ``prior`` of these nodes, and any data that were ``predicted`` at the shuffled draws."""
    simulator = draws.simulator
    of_nodes = {name: simulator.value(name, prior) for name in nodes}
    groups = {"prior": dataset(simulator, _as_one_chain(of_nodes))}
    if predicted:
        groups["posterior_predictive"] = _by_chain_and_draw(draws, predicted)
    return groups


def _storable_rows(values: Values) -> int:
    return max(FEWEST_ROWS, MOST_CELLS // sum(value[0].size for value in values.values()))


def _as_one_chain(values: Values) -> Values:
    """Add an axis of one chain. A function of covariates alone has one row, which is repeated."""
    drawn = min(len(value) for value in values.values() if len(value) > 1)
    rows = min(drawn, _storable_rows(values))
    return {
        name: np.broadcast_to(value[:rows], (1, rows, *value.shape[1:])).copy()
        for name, value in values.items()
    }


def _by_chain_and_draw(draws: KeptDraws, predicted: Values) -> xr.Dataset:
    """Lay the predictions out under the coordinates of the draws that they were made at."""
    rows = min(_storable_rows(predicted), *(len(value) for value in predicted.values()))
    chains = min(draws.chains, rows)
    used = draws.order[: rows // chains]
    index = np.argsort(used) * chains + np.arange(chains)[:, None]
    laid_out = dataset(draws.simulator, {name: value[index] for name, value in predicted.items()})
    return laid_out.assign_coords(draw=np.sort(used))
