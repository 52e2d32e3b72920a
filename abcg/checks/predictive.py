"""Simulate the data at the posterior's draws, and make the checks that need those simulations."""

import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from abcg.checks import noise, replicates
from abcg.checks.draws import SHUFFLED_ROWS
from abcg.checks.skipped import Skipped
from abcg.graph.failures import FailureRecord
from abcg.graph.simulator import Simulator
from abcg.graph.values import Values
from abcg.simulation.executor import executor_of
from abcg.simulation.groups import data_sets


@dataclass(frozen=True)
class PredictionSizes:
    """How many data sets are simulated."""

    fewest_sets: int = replicates.LIMITS.fewest_replicates + 10  # since some may fail
    most_cells: int = 10_000_000  # numbers predicted for one node, unless those are too few sets
    most_sets: int = 5000  # for all these checks together, which need far fewer
    slow_sets: int = 2 * fewest_sets  # the same, for a slow simulator
    noise_parts: int = 16  # one of so many parts of the sets may be simulated twice


SIZES = PredictionSizes()


@dataclass
class Predictions:
    """The posterior predictive draws, and what they showed."""

    data: Values = field(default_factory=dict)  # by node, each (rows, groups, *shape)
    failures: FailureRecord = field(default_factory=FailureRecord)  # of these simulations
    misfits: list[str] = field(default_factory=list)  # warnings of data that are not reproduced
    without_noise: list[str] = field(default_factory=list)  # warnings of simulators with none


def least_cost(simulator: Simulator) -> int:
    """The part of a budget that the other checks must leave for these."""
    return SIZES.fewest_sets * simulator.groups


def check(
    rng: np.random.Generator, simulator: Simulator, draws: Values, skipped: Skipped, slow: bool
) -> Predictions:
    """Predict each observed node at the first rows of ``draws``, as far as a budget allows."""
    executor = executor_of(simulator)
    wanted = SIZES.slow_sets if slow else SIZES.most_sets
    sets = int(min(wanted, executor.ledger.left / simulator.groups))
    repeated = min(noise.ROWS, math.ceil(sets / SIZES.noise_parts)) if sets > 1 else 0

    found = Predictions()
    observed = simulator.of_kind("observed")
    for index, node in enumerate(observed):
        by_size = SIZES.most_cells // simulator.known[node.name].size
        rows = min(max(by_size, SIZES.fewest_sets), SHUFFLED_ROWS, max(1, sets - repeated))
        reserve = sets * sum(simulator.count(later.plate) for later in observed[index + 1 :])
        values = simulator.known | {name: value[:rows] for name, value in draws.items()}
        predict = partial(data_sets, simulator, node, rng, rows, values)
        what = f"the predictions of '{node.name}', or whether it has noise"
        with executor.recording() as record:
            data = skipped.if_affordable(what, reserve, predict)
        found.failures.add(record)
        if data is None:
            continue
        found.data[node.name] = data
        found.misfits += replicates.problems(simulator, node, data, skipped)
        test = partial(
            noise.problems, rng, simulator, node, draws, data[:repeated], sets - rows, skipped
        )
        found.without_noise += skipped.if_affordable(noise.question(node), reserve, test) or []
    return found
