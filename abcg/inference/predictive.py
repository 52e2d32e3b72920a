"""Predictive draws from a run's likelihoods, where the checks could afford too few for a band."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from abcg.graph.labelled import dataset
from abcg.graph.simulator import Simulator
from abcg.likelihood import drawing
from abcg.likelihood.trained import Trained
from abcg.simulation.chain import Chain


@dataclass(frozen=True)
class BandDraws:
    """How many data sets a predictive band is drawn from."""

    enough: int = 200  # from the simulator, beside which no more are drawn
    wanted: int = 500
    most_values: int = 2_000_000  # in all of them together
    most_work: float = 5e8  # values times rows, since a series draws each row from all before it


BAND_DRAWS = BandDraws()


def add_draws(
    rng: np.random.Generator,
    simulator: Simulator,
    trained: Mapping[str, Trained],
    chains: Sequence[Chain],
    groups: dict[str, xr.Dataset],
) -> list[str]:
    """Put draws from the likelihoods in the group ``posterior_predictive``, if it has too few.

    What the simulator drew for the checks then moves to ``simulated_predictive``. The result is a
    line for the printed plan, or nothing if nothing was done.
    """
    nodes = simulator.of_kind("observed")
    if not all(_gives_data(trained.get(node.name)) for node in nodes):
        return []
    length = len(next(iter(chains[0].draws.values())))
    for_a_chain = _affordable_data_sets(simulator, trained) // len(chains)
    picked = np.sort(rng.permutation(length)[:for_a_chain])
    count = len(picked) * len(chains)
    from_simulator = groups.get("posterior_predictive")
    simulated = 0
    if from_simulator is not None:
        simulated = from_simulator.sizes["chain"] * from_simulator.sizes["draw"]
    if simulated >= min(BAND_DRAWS.enough, count):
        return []

    values = dict(simulator.known)
    for node in simulator.of_kind("parameter"):
        values[node.name] = np.concatenate([chain.draws[node.name][picked] for chain in chains])
    drawn = {}
    for node in nodes:
        with np.errstate(all="ignore"):
            data = drawing.data_sets(rng, trained[node.name].likelihood, simulator, values)
        drawn[node.name] = data.reshape(len(chains), -1, *data.shape[1:])
    group = dataset(simulator, drawn).assign_coords(draw=picked)
    groups["posterior_predictive"] = group.assign_attrs(drawn_from="likelihood")
    if from_simulator is not None:
        groups["simulated_predictive"] = from_simulator
    return [
        f"{count} predictive draws are from the likelihood; the checks used {simulated} of the "
        "simulator's own"
    ]


def _gives_data(trained: Trained | None) -> bool:
    """Whether there is a likelihood that can draw a node's data, and not only their summary."""
    return trained is not None and not trained.likelihood.rows.summarised


def _affordable_data_sets(simulator: Simulator, trained: Mapping[str, Trained]) -> int:
    nodes = simulator.of_kind("observed")
    values = sum(simulator.known[node.name].size for node in nodes)
    series = [node for node in nodes if getattr(trained[node.name].likelihood, "remembers", False)]
    longest = max((node.shape[-1] for node in series), default=1)
    limits = BAND_DRAWS
    return int(min(limits.wanted, limits.most_values / values, limits.most_work / values / longest))
