"""Rough running times of the paper's runs. They decide which runs start first, and nothing else."""

from collections.abc import Mapping
from typing import Any

# To simulate one data set of each model, with `_USUAL_GROUPS` groups if their number is a setting.
_SECONDS_PER_SIMULATION = {"normal": 2e-6, "gk": 3e-5, "heat": 1e-6, "ma2": 3e-6, "mixture": 1e-6}
_USUAL_GROUPS = 20
# For one iteration of ABC-Gibbs, beside its simulations. The heat equation has many more blocks.
_SECONDS_PER_ITERATION = 2e-4
_SECONDS_PER_HEAT_ITERATION = 8e-4
# For a whole fit on a likelihood, exact or learned.
_SECONDS_ON_A_LIKELIHOOD = 30.0
# For the longest run by far, which must start first, or the build ends with one worker idle.
_SECONDS_TO_LEARN_MA2 = 100.0


def expected_seconds(problem: Mapping[str, Any], method: str, options: Mapping[str, Any]) -> float:
    """Guess how long one run of a method takes on a problem, with these options."""
    model = problem["name"]
    if method == "surrogate" and model == "ma2":
        return _SECONDS_TO_LEARN_MA2
    if method in ("surrogate", "exact"):
        return _SECONDS_ON_A_LIKELIHOOD
    relative_size = problem.get("groups", _USUAL_GROUPS) / _USUAL_GROUPS
    per_simulation = _SECONDS_PER_SIMULATION[model] * relative_size
    table = options.get("table_size", 1)
    if method == "rejection":
        return per_simulation * table
    if method == "smc":
        return per_simulation * options["draws"] * options["steps"] * options.get("repeats", 1)
    candidates = sum(table.values()) if isinstance(table, dict) else table
    overhead = _SECONDS_PER_HEAT_ITERATION if model == "heat" else _SECONDS_PER_ITERATION
    return options["draws"] * (per_simulation * candidates + overhead)


def expected_sweep_seconds(
    problem: Mapping[str, Any], method: str, options: Mapping[str, Any], solves: int
) -> float:
    """Guess how long a point of the heat sweep takes, whose repeats make `solves` in all."""
    return solves * _SECONDS_PER_SIMULATION["heat"] + expected_seconds(problem, method, options)
