"""What the checks leave in a run: draws of the prior, and of the posterior predictive."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from abcg.checks.draws import KeptDraws
from abcg.graph.labelled import dataset
from abcg.graph.match import Match, summaries_of_the_data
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
        groups |= _named_summaries(draws, predicted)
    return groups


def _named_summaries(draws: KeptDraws, predicted: Values) -> dict[str, xr.Dataset]:
    """The summaries that the model's functions return by name, of the data and the predictions."""
    simulator = draws.simulator
    known = simulator.known
    rows = _storable_rows(predicted)
    names = {}
    observed = {}
    simulated = {}
    for name, data in predicted.items():
        node = simulator.nodes[name]
        match = Match(simulator, node, summaries_of_the_data(simulator, node), None)
        if match.summaries:
            match.target(known)  # a summary shows its names when it is called
        if match.returned_names:
            names[name] = [each for some in match.returned_names.values() for each in some]
            named = Match(simulator, node, list(match.returned_names), None)
            observed[name] = np.concatenate(named.target(known), axis=-1)[0]
            simulated[name] = np.concatenate(named.summarise(data[:rows], known), axis=-1)
    if not names:
        return {}
    plates = {name: simulator.nodes[name].plate for name in names}
    return {
        "observed_summaries": dataset(simulator, observed, (), plates, names),
        "predictive_summaries": _by_chain_and_draw(draws, simulated, plates=plates, names=names),
    }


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


def _by_chain_and_draw(draws: KeptDraws, predicted: Values, **labels: Any) -> xr.Dataset:
    """Lay the predictions out under the coordinates of the draws that they were made at."""
    rows = min(_storable_rows(predicted), *(len(value) for value in predicted.values()))
    chains = min(draws.chains, rows)
    used = draws.order[: rows // chains]
    index = np.argsort(used) * chains + np.arange(chains)[:, None]
    by_chain = {name: value[index] for name, value in predicted.items()}
    return dataset(draws.simulator, by_chain, **labels).assign_coords(draw=np.sort(used))
