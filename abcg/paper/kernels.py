"""Compile kernels before the workers start, so that they do not race to."""

import subprocess
import sys
from collections.abc import Callable, Collection
from contextlib import nullcontext
from typing import Any

import numpy as np

import abcg
from abcg.graph.model import Model
from abcg.models.gk import gk
from abcg.models.heat import heat
from abcg.models.ma2 import ma2
from abcg.models.normal import normal
from abcg.paper.problems import heat_problem

ON_THE_OTHER_CORE = ("heat", "gk")  # they take as long to compile as the rest


def compile_kernels(models: Collection[str]) -> None:
    """Those that all models share, and those of the built-in ones among `models`."""
    others = [name for name in ON_THE_OTHER_CORE if name in models]
    command = [sys.executable, "-P", "-m", __name__, *others]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) if others else nullcontext():
        _compile({*models, "normal"} - {*others})


def _compile(models: Collection[str]) -> None:
    if "ma2" in models:
        _try_out(ma2, "best")
    if "normal" in models:
        _try_out(normal, "regression")
    if "heat" in models:
        _try_out(heat, "best")
        abcg.rejection(heat_problem("text", 0).model, draws=1, seed=0, check=False)
    if "gk" in models:
        _try_out(gk, "best")


def _try_out(model: Callable[[Any], Model], step: Any) -> None:
    data = np.random.default_rng(0).normal(size=(10, 20))
    once: dict[str, Any] = {"draws": 20, "warmup": 0, "chains": 1, "seed": 0, "check": False}
    abcg.gibbs(model(data), step=step, table_size=8, **once)


if __name__ == "__main__":
    _compile(sys.argv[1:])
