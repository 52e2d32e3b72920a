"""Compile the kernels of a built-in model or of the networks, by a tiny fit that calls each."""

from typing import Any

import numpy as np

import abcg
from abcg.likelihood.learned import descent
from abcg.models.gk import gk
from abcg.models.heat import NODES, TIMES, heat
from abcg.models.ma2 import ma2
from abcg.models.normal import normal
from abcg.paper.experiments import NETWORKS
from abcg.paper.problems import heat_problem

_MODELS: dict[str, Any] = {"ma2": ma2, "normal": normal, "heat": heat, "gk": gk}
_TINY_FIT: dict[str, Any] = {"draws": 20, "warmup": 0, "chains": 1, "table_size": 8}


def compile_kernels(model: str) -> None:
    """Compile the kernels that the paper's runs of one built-in model call, or the networks'."""
    if model == NETWORKS:
        descent.compile_kernels()
        return
    data = np.random.default_rng(0).normal(size=(TIMES, NODES))  # a shape that every model takes
    step: Any = "regression" if model == "normal" else "best"
    abcg.gibbs(_MODELS[model](data), step=step, seed=0, check=False, **_TINY_FIT)
    if model == "heat":  # rejection has a kernel of its own
        abcg.rejection(heat_problem("text", 0).model, draws=1, table_size=100, seed=0, check=False)
