"""Can the prior produce the data? If not, which prior is to blame?

A few plain statistics of the data are held against those of data simulated from the prior. The
priors with no parents whose draws go most with the failing statistic are named.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.stats import rankdata

from abcg.graph import structure
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.graph.wording import first_few


@dataclass(frozen=True)
class PriorLimits:
    """When the data are beyond the prior, and which priors are named."""

    fewest_draws: int = 100  # with a finite statistic, or it is not judged
    beyond: float = 0.1  # past every draw, by this share of their reach from their median
    related: float = 0.5  # the share of the strongest rank correlation that names another prior


LIMITS = PriorLimits()

# Each takes (data sets, groups, values).
STATISTICS: dict[str, Callable[[Array], Array]] = {
    "mean": lambda y: np.nanmean(y, axis=(1, 2)),
    "sd": lambda y: np.nanstd(y, axis=(1, 2)),
    "sd within groups": lambda y: np.nanmean(np.nanstd(y, axis=2), axis=1),
    "sd between groups": lambda y: np.nanstd(np.nanmean(y, axis=2), axis=1),
    "minimum": lambda y: np.nanmin(y, axis=(1, 2)),
    "maximum": lambda y: np.nanmax(y, axis=(1, 2)),
}


def problems(simulator: Simulator, node: Node, values: Values, simulated: Array) -> list[str]:
    """Warn of each response that is unlike all its simulations.

    Those are (draws, groups, *shape), and were made at the prior's ``values``.
    """
    data = simulator.known[node.name]
    responses = node.responses if node.has_response_axis else node.names or [node.name]
    data_sets = np.concatenate([data, np.where(np.isnan(data), np.nan, simulated)])
    data_sets = data_sets.reshape(*data_sets.shape[:2], len(responses), -1)
    found = []
    for index, response in enumerate(responses):
        for what, statistic in STATISTICS.items():
            with warnings.catch_warnings(action="ignore"):  # about groups with no data
                statistics = statistic(data_sets[:, :, index])
            observed = statistics[0]
            finite = np.isfinite(statistics[1:])
            drawn = statistics[1:][finite]
            if len(drawn) >= LIMITS.fewest_draws and _is_beyond(observed, drawn):
                blamed = first_few(_suspects(simulator, node, values, drawn, finite))
                found.append(
                    f"the prior cannot produce the data '{response}': their {what} is "
                    f"{observed:.3g}, and its draws give {drawn.min():.3g} to {drawn.max():.3g}. "
                    f"Look at the prior of {blamed}, and at the data's units"
                )
                break
    return found


def _is_beyond(observed: float, drawn: Array) -> bool:
    low, middle, high = np.quantile(drawn, [0, 0.5, 1])
    rounding = 1e-9 * abs(observed)
    is_below = observed < low - LIMITS.beyond * (middle - low) - rounding
    is_above = observed > high + LIMITS.beyond * (high - middle) + rounding
    return bool(is_below or is_above)


def _suspects(
    simulator: Simulator, node: Node, values: Values, statistic: Array, rows: Array
) -> list[str]:
    """Name the priors with no parents that a statistic, of these ``rows``, follows most."""
    ranks = rankdata(statistic)
    strength = {}
    for name in sorted(_roots(simulator, node.name) - {node.name}):
        components = values[name][rows].mean(axis=1).reshape(len(ranks), -1).T
        # A spread follows the size of a parameter, whatever its sign.
        correlations = [
            np.corrcoef(rankdata(draws), ranks)[0, 1] for draws in (*components, *abs(components))
        ]
        strength[name] = np.nan_to_num(np.abs(correlations)).max()
    ranked = sorted(strength, key=lambda name: -strength[name])
    named = [name for name in ranked if strength[name] >= LIMITS.related * strength[ranked[0]]]
    return [f"'{name}'" for name in named]


def _roots(simulator: Simulator, name: str) -> set[str]:
    """The parameters above a node that have none above them; the node itself if it has none."""
    sources = structure.sources(simulator.nodes, simulator.nodes[name].parents)
    above = [source for source in sources if simulator.nodes[source].kind == "parameter"]
    return {root for parent in above for root in _roots(simulator, parent)} or {name}
