"""What it costs that groups differ in size, with table steps on a model on a table."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import abcg
from benchmarks.measure import cpu_seconds, side_by_side
from benchmarks.rows import Row, Target, quantity

GROUPS, MEAN_SIZE = 1000, 20


def group_sizes() -> dict[str, np.ndarray]:
    """Each has the same rows in all, and at least one in every group."""
    rng = np.random.default_rng(0)
    weights = {"mild": rng.uniform(1, 3, GROUPS), "heavy-tailed": rng.lognormal(0, 1.5, GROUPS)}
    spare = GROUPS * (MEAN_SIZE - 1)
    return {name: 1 + rng.multinomial(spare, w / w.sum()) for name, w in weights.items()}


def slopes(sizes: np.ndarray) -> abcg.Model:
    rng, group = np.random.default_rng(0), np.repeat(np.arange(GROUPS), sizes)
    x = rng.uniform(1, 2, len(group))
    y = rng.normal(rng.normal(2, 1, GROUPS)[group] * x, 1)
    model = abcg.Model(pd.DataFrame({"group": group, "x": x, "y": y}))
    model.parameter(stats.norm(0, 3), name="typical")

    @model.parameter(per="group", summary=np.mean)
    def slope(rng, size, typical):
        return rng.normal(typical, 1, size)

    @model.observed(per="group", column="y", summary=np.mean)
    def response(rng, size, slope, x):
        return rng.normal(slope * x, 1, size)

    return model


def fit(sizes: np.ndarray, settings: dict) -> None:
    with warnings.catch_warnings(action="ignore", category=abcg.AbcgWarning):
        abcg.gibbs(slopes(sizes), draws=100, chains=1, seed=1, **settings)


CASES = {
    "sampling with tables of 30": {"step": "regression", "table_size": 30, "check": False},
    "with the pilot and the checks": {"step": "regression", "max_table_size": 100},
}


def run() -> Iterator[Row]:
    ragged = group_sizes()
    for case, settings in CASES.items():
        every = [np.full(GROUPS, MEAN_SIZE), *ragged.values()]
        turns = [partial(cpu_seconds, partial(fit, sizes, settings)) for sizes in every]
        equal, *others = side_by_side(*turns, rounds=2)
        for (name, sizes), seconds in zip(ragged.items(), others, strict=True):
            note = f"{quantity(seconds)} against {quantity(equal, 's')}; "
            note += f"{len(set(sizes))} sizes from {sizes.min()} to {sizes.max():,}"
            what = f"{GROUPS:,} groups of {name} sizes, {case}: time over equal groups'"
            yield Row(what, seconds / equal, target=Target.at_most(3), note=note)
