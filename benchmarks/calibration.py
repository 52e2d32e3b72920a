"""Simulation-based calibration of both table steps, on the g-and-k and MA(2) models.

Regression on tables of 30 stands beside best of 30, and beside best of four times as many.
"""

from collections.abc import Iterator

import numpy as np

import abcg
from abcg.models.gk import gk as gk_model
from abcg.models.ma2 import ma2 as ma2_model
from benchmarks.datasets import ma2_data, normal_data
from benchmarks.rows import Row

REPLICATES, DRAWS = 60, 200
SETTINGS = {
    "best of 30": {"step": "best", "table_size": 30},
    "best of 120": {"step": "best", "table_size": 120},
    "regression on 30": {"step": "regression", "table_size": 30},
    "regression on default tables": {"step": "regression"},
}


def calibrations(name: str, model: abcg.Model) -> Iterator[Row]:
    for label, settings in SETTINGS.items():
        result = abcg.calibrate(model, replicates=REPLICATES, draws=DRAWS, seed=1, **settings)
        levels = np.arange(1, result.attrs["ranks"] + 2)
        below = (result["rank"].values < levels[:, None, None]).mean(axis=1)
        gaps = np.abs(below - levels[:, None] / len(levels)).max(axis=0)
        note = f"in {result['quantity'].values[gaps.argmax()]}; {result.attrs['verdict']}"
        if result.attrs["verdict"] == "fail":
            note += ". " + result.attrs["explanation"]
        yield Row(f"{name}, {label}: ranks' distance from uniform", gaps.max(), "", note=note)


def gk() -> Iterator[Row]:
    return calibrations("g-and-k, 5 groups of 10", gk_model(normal_data(5)))


def ma2() -> Iterator[Row]:
    return calibrations("MA(2), 5 series of 100", ma2_model(ma2_data(5, 100)))
