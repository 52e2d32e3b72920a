"""Simulations that each step needs for the same error against an exact posterior.

The draws are held fixed and all the tables grow together, until the error falls below the goal.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

import abcg
from benchmarks import hierarchies
from benchmarks.rows import Row, Target, quantity

TABLES = {
    "best": [30, 60, 120, 250, 500, 1000],
    "regression": [5, 7, 10, 15, 30, 60, 120, 250, 500, 1000],
}
LEVELS = hierarchies.midpoints(0, 1, 500)
CHAINS = 4
# The problem, its draws per chain, and the error to reach. The goal has to stay clear of the Monte
# Carlo error of that many draws, which is large for eight schools because τ mixes slowly.
PROBLEMS = {
    "Normal": (hierarchies.normal_normal, 2000, 0.05),
    "eight schools": (hierarchies.eight_schools, 5000, 0.1),
    "gamma-Poisson": (hierarchies.gamma_poisson, 2000, 0.05),
}


@dataclass(frozen=True)
class Attempt:
    table_size: int
    simulations: int
    error: float


def attempts(problem: hierarchies.Problem, step: str, draws: int) -> Iterator[Attempt]:
    """The error is the worst parameter's Wasserstein distance, in exact posterior sds.

    For a parameter of each group, it is the mean over the groups.
    """
    exact = {name: np.quantile(value, LEVELS, axis=0) for name, value in problem.exact.items()}
    for table_size in TABLES[step]:
        settings = {"draws": draws, "chains": CHAINS, "step": step, "table_size": table_size}
        tree = abcg.gibbs(problem.model, check=False, seed=1, **settings)
        errors = []
        for name, quantiles in exact.items():
            found = np.quantile(tree["posterior"][name].values, LEVELS, axis=(0, 1))
            errors.append(np.mean(np.abs(found - quantiles) / problem.exact[name].std(axis=0)))
        yield Attempt(table_size, int(tree.attrs["simulations"]), max(errors))


def until(goal: float, ladder: Iterator[Attempt]) -> list[Attempt]:
    climbed = []
    for attempt in ladder:
        climbed.append(attempt)
        if attempt.error <= goal:
            break
    return climbed


def simulations_at(goal: float, climbed: list[Attempt]) -> float:
    """Interpolated on log scales between the last two attempts, and never beyond them."""
    pair = climbed[:-3:-1]
    errors, simulations = np.log([(attempt.error, attempt.simulations) for attempt in pair]).T
    if pair[0].error > goal:
        return pair[0].simulations
    return math.exp(np.interp(math.log(goal), errors, simulations))


def run() -> Iterator[Row]:
    for name, (build, draws, goal) in PROBLEMS.items():
        problem = build()
        best, regression = (
            until(goal, attempts(problem, step, draws)) for step in ("best", "regression")
        )
        for step, climbed in (("best of N", best), ("regression", regression)):
            yield Row(
                f"{name}, {step}: simulated groups for an error of {goal} sd",
                simulations_at(goal, climbed) / 1e6,
                "million",
                note="error by table size: "
                + ", ".join(
                    f"{each.table_size}: {quantity(round(each.error, 3))}" for each in climbed
                ),
                lower_bound=climbed[-1].error > goal,
            )
        if regression[-1].error <= goal:
            yield Row(
                f"{name}: simulations of best of N over those of regression",
                simulations_at(goal, best) / simulations_at(goal, regression),
                target=Target.at_least(4) if name == "Normal" else None,
                lower_bound=best[-1].error > goal,
            )
