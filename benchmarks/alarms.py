"""False alarms: how many fits warn, with default settings, on data simulated from the model."""

import json
import sys
import warnings
from collections.abc import Callable, Iterator

import numpy as np

import abcg
from abcg.errors import AbcgWarning
from abcg.models.gk import gk as gk_model
from abcg.models.ma2 import ma2 as ma2_model
from abcg.models.normal import normal as normal_model
from benchmarks.rows import Row, Target

Builder = Callable[[np.ndarray], abcg.Model]


def warnings_of(build: Builder, shape: tuple[int, int], seed: int) -> list[str]:
    """Draw parameters and data from the prior with `seed`, and fit them with `seed + 1000`."""
    template = build(np.random.default_rng(0).normal(size=shape))
    data = template.simulate(seed=seed)["x"]
    with warnings.catch_warnings(action="ignore", category=AbcgWarning):
        return json.loads(abcg.gibbs(build(data), seed=seed + 1000).attrs["warnings"])


def false_alarms(name: str, build: Builder, shape: tuple[int, int], data_sets: int) -> Row:
    alarmed = []
    for seed in range(data_sets):
        if found := warnings_of(build, shape, seed):
            alarmed.append(str(seed))
            for text in found:
                print(f"   seed {seed}: {text}", file=sys.stderr, flush=True)
    return Row(
        f"{name}, {shape[0]} groups of {shape[1]}: fits that warn",
        100 * len(alarmed) / data_sets,
        "%",
        Target.at_most(5),
        f"{len(alarmed)} of {data_sets}" + (f" (seeds {', '.join(alarmed)})" if alarmed else ""),
    )


def normal(data_sets: str = "100") -> Iterator[Row]:
    yield false_alarms("Normal", normal_model, (20, 10), int(data_sets))


def gk(data_sets: str = "40") -> Iterator[Row]:
    yield false_alarms("g-and-k", gk_model, (8, 20), int(data_sets))


def ma2(data_sets: str = "40") -> Iterator[Row]:
    yield false_alarms("MA(2)", ma2_model, (5, 100), int(data_sets))
