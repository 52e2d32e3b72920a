"""Enough predictive draws for a band, where the checks could afford only a few simulations."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from abcg.graph.labelled import dataset
from abcg.graph.simulator import Simulator
from abcg.likelihood import drawing
from abcg.likelihood.trained import Trained
from abcg.simulation.chain import Chain

FEWEST, WANTED, MOST_CELLS = 200, 500, 2_000_000  # data sets; and the values in all of them
MOST_WORK = 5e8  # values times rows, since a series is drawn row by row from all before


def add_draws(
    rng: np.random.Generator,
    simulator: Simulator,
    trained: Mapping[str, Trained],
    chains: Sequence[Chain],
    groups: dict[str, xr.Dataset],
) -> list[str]:
    """Put them in ``posterior_predictive``, and the simulator's own in ``simulated_predictive``.

    Returns a line for the plan, if it has done so.
    """
    nodes, own = simulator.of_kind("observed"), groups.get("posterior_predictive")
    if any(n.name not in trained or trained[n.name].likelihood.rows.summarised for n in nodes):
        return []
    length, cells = (
        len(next(iter(chains[0].draws.values()))),
        sum(simulator.known[n.name].size for n in nodes),
    )
    series = [n.shape[-1] for n in nodes if getattr(trained[n.name].likelihood, "remembers", False)]
    sets = int(min(WANTED, MOST_CELLS / cells, MOST_WORK / cells / max(series, default=1)))
    picked = np.sort(rng.permutation(length)[: sets // len(chains)])
    simulated = 0 if own is None else own.sizes["chain"] * own.sizes["draw"]
    if simulated >= min(FEWEST, len(picked) * len(chains)):
        return []
    names = [node.name for node in simulator.of_kind("parameter")]
    values = simulator.known | {
        n: np.concatenate([c.draws[n][picked] for c in chains]) for n in names
    }
    with np.errstate(all="ignore"):
        drawn = {
            n.name: drawing.data_sets(rng, trained[n.name].likelihood, simulator, values)
            for n in nodes
        }
    drawn = {name: data.reshape(len(chains), -1, *data.shape[1:]) for name, data in drawn.items()}
    group = dataset(simulator, drawn).assign_coords(draw=picked)
    groups["posterior_predictive"] = group.assign_attrs(drawn_from="likelihood")
    if own is not None:
        groups["simulated_predictive"] = own
    return [
        f"{len(picked) * len(chains)} predictive draws are from the likelihood; the checks used "
        f"{simulated} of the simulator's own"
    ]
