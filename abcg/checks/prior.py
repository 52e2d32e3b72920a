"""Can the prior produce the data? If not, which prior is to blame?"""

import warnings

import numpy as np
from scipy.stats import rankdata

from abcg.graph import structure
from abcg.graph.node import Array, Node, Values
from abcg.graph.simulator import Simulator
from abcg.graph.wording import first_few

FEWEST_DRAWS = 100
BEYOND = 0.1  # past every draw, by this share of their reach from their median
RELATED = 0.5  # of the strongest rank correlation, from which another prior is named too
STATISTICS = {
    "mean": lambda y: np.nanmean(y, axis=(1, 2)),
    "sd": lambda y: np.nanstd(y, axis=(1, 2)),
    "sd within groups": lambda y: np.nanmean(np.nanstd(y, axis=2), axis=1),
    "sd between groups": lambda y: np.nanstd(np.nanmean(y, axis=2), axis=1),
    "minimum": lambda y: np.nanmin(y, axis=(1, 2)),
    "maximum": lambda y: np.nanmax(y, axis=(1, 2)),
}


def problems(simulator: Simulator, node: Node, values: Values, simulated: Array) -> list[str]:
    """``simulated`` (draws, groups, *shape) were drawn at ``values``."""
    data = simulator.known[node.name]
    both = np.concatenate([data, np.where(np.isnan(data), np.nan, simulated)])
    names = node.responses if node.has_response_axis else [node.name]
    both, found = both.reshape(*both.shape[:2], len(names), -1), []
    for k, name in enumerate(names):
        for what, statistic in STATISTICS.items():
            with warnings.catch_warnings(action="ignore"):  # about groups with no data
                seen, *others = statistic(both[:, :, k])
            drawn, finite = np.array(others), np.isfinite(others)
            if finite.sum() < FEWEST_DRAWS:
                continue
            low, middle, high = np.quantile(drawn[finite], [0, 0.5, 1])
            slack = 1e-9 * abs(seen)
            if (
                low - BEYOND * (middle - low) - slack > seen
                or seen > high + BEYOND * (high - middle) + slack
            ):
                blamed = first_few(_suspects(simulator, node, values, drawn, finite))
                found.append(
                    f"the prior cannot produce the data '{name}': their {what} is {seen:.3g}, and "
                    f"its draws give {low:.3g} to {high:.3g}. Look at the prior of {blamed}, and "
                    "at the data's units"
                )
                break
    return found


def _suspects(
    simulator: Simulator, node: Node, values: Values, statistic: Array, finite: Array
) -> list[str]:
    """Of the priors that have no parents, those that the statistic follows most."""

    def roots(name: str) -> set[str]:
        above = structure.sources(simulator.nodes, simulator.nodes[name].parents)
        above = {own for own in above if simulator.nodes[own].kind == "parameter"}
        return set().union(*map(roots, above)) if above else {name}

    ranks, strength = rankdata(statistic[finite]), {}
    for name in sorted(roots(node.name) - {node.name}):
        own = values[name][finite].mean(axis=1).reshape(len(ranks), -1)
        each = [np.corrcoef(rankdata(f(x)), ranks)[0, 1] for x in own.T for f in (np.real, np.abs)]
        strength[name] = np.nan_to_num(np.abs(each)).max()
    ranked = sorted(strength, key=lambda name: -strength[name])
    return [f"'{name}'" for name in ranked if strength[name] >= RELATED * strength[ranked[0]]]
