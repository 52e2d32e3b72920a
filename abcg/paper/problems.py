"""The paper's data sets, each with its model and, where it is known, its truth."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from abcg.graph.model import Model
from abcg.io.tables import read
from abcg.models.gk import gk
from abcg.models.heat import NOISE, distance_from, heat, solve
from abcg.models.ma2 import ma2
from abcg.models.ma2_scripts import ma2_scripts
from abcg.models.mixture import mixture
from abcg.models.normal import normal

# The Normal model: the true α and first three μⱼ, and the observed mean of each group.
NORMAL_ALPHA = 2.0
NORMAL_MU = (2.774149, 2.438900, 3.538051)
NORMAL_GROUP_SIZE = 10
NORMAL_MEANS = (
    *(2.5666002, 2.5808230, 3.4319618, 3.4865059, 3.5939341, 1.7859019, 2.3653864),
    *(2.7560831, 2.2540691, 2.0810668, 2.3309626, 2.1923769, 2.8244147, 2.3624706),
    *(0.8032528, 1.7128994, 2.1605168, 3.5554632, 1.4499120, 2.3010078),
)

GK_SHAPE = (50, 20)  # groups, and observations in each

# The true conductivities of the heat equation.
HEAT_THETA = (
    *(0.7543740135, 0.4924927489, 0.6960668999, 0.6353256113, 0.5189776772),
    *(0.0439311250, 0.3174562373, 0.4521930572, 0.6808836150, 0.5748584443),
    *(0.1353280602, 0.1143711742, 0.2520312990, 0.2166931028, 0.0001339563),
    *(0.7680274749, 0.0338563418, 0.9298740495, 0.0814381025, 0.6435299462),
)

# The five toy MA(2) series: their length, true coefficients, and true sds of the innovations.
TOY_LENGTH = 100
TOY_MU = (
    *((-0.0585, -0.2840), (-0.0750, -0.4342), (-0.2844, 0.1965)),
    *((-0.7008, 0.6481), (-0.0902, 0.0003)),
)
TOY_SIGMA = (2.0080, 0.3116, 5.0928, 3.1443, 1.2125)


@dataclass(frozen=True)
class PaperProblem:
    """One of the paper's models with its data, and what the figures need beside the draws."""

    model: Model
    truth: dict[str, ArrayLike] = field(default_factory=dict)  # the true values, where known
    # For ABC-Gibbs, where it runs on another model than rejection and the predictive distance do.
    gibbs_model: Model | None = None
    prior: tuple[str, ...] = ()  # the nodes whose prior a figure draws
    stand_in: bool = False  # whether the data were simulated for want of the authors' file


def make_problem(problem: dict[str, Any], **more: Any) -> PaperProblem:
    """Build a problem from its model's `name` and the arguments of that model's function below."""
    arguments = problem | more
    builders: dict[str, Callable[..., PaperProblem]] = {
        "normal": normal_problem,
        "gk": gk_problem,
        "heat": heat_problem,
        "ma2": ma2_problem,
        "mixture": lambda: PaperProblem(mixture(), prior=("theta",)),
    }
    return builders[arguments.pop("name")](**arguments)


def normal_problem(groups: int, seed: int | None = None) -> PaperProblem:
    """Build the Normal model on the paper's first groups or, with a seed, on simulated ones."""
    if seed is not None:
        placeholder = normal(np.zeros((groups, NORMAL_GROUP_SIZE)))
        drawn = placeholder.simulate(seed=seed, fixed={"alpha": NORMAL_ALPHA})
        return PaperProblem(normal(drawn["x"]), {"alpha": NORMAL_ALPHA, "mu": drawn["mu"]})
    unpublished = [np.nan for _ in range(len(NORMAL_MU), groups)]
    mu = (*NORMAL_MU[:groups], *unpublished)
    return PaperProblem(normal(normal_data(groups)), {"alpha": NORMAL_ALPHA, "mu": mu})


def normal_data(groups: int) -> np.ndarray:
    """Make observations, (groups, group size), that have the paper's group means.

    Only those means were published. They are sufficient, so any spread about them will do.
    """
    spread = np.random.default_rng(0).standard_normal((groups, NORMAL_GROUP_SIZE))
    return np.array(NORMAL_MEANS[:groups])[:, None] + spread - spread.mean(axis=1, keepdims=True)


def gk_problem(variant: str, seed: int) -> PaperProblem:
    """Build the `simple` or the `double` g-and-k model, on data drawn from the prior.

    One draw serves both. The simple model is told its B, g and k.
    """
    drawn = gk(np.zeros(GK_SHAPE)).simulate(seed=seed)
    known = {name: float(drawn[name]) for name in ("B", "g", "k") if variant == "simple"}
    truth = {name: drawn[name] for name in ("alpha", "mu", "B", "g", "k") if name not in known}
    return PaperProblem(gk(drawn["x"], **known), truth)


def heat_problem(
    reading: Literal["text", "scripts"], seed: int, repeats: int | None = None
) -> PaperProblem:
    """Build the heat equation on the true solution plus noise, which the seed draws.

    With `repeats`, the model holds the same data that many times, for chains that advance together.
    """
    solution = solve(np.array(HEAT_THETA))
    data = solution + np.random.default_rng(seed).normal(0, NOISE, solution.shape)
    truth: dict[str, ArrayLike] = {"theta": HEAT_THETA}
    if repeats:
        return PaperProblem(heat(np.tile(data, (repeats, 1, 1)), reading=reading), truth)
    for_rejection = heat(data, reading=reading)
    for_rejection.nodes["y"] = replace(for_rejection.nodes["y"], overall=distance_from(data))
    return PaperProblem(for_rejection, truth, gibbs_model=heat(data, reading=reading))


def ma2_problem(
    reading: str,
    seed: int,
    series: Path | None = None,
    mu: Path | None = None,
    sigma: Path | None = None,
    normalisers: Path | None = None,
) -> PaperProblem:
    """Build the MA(2) model on a file of `series`, or with none on a stand-in for the toy series.

    `mu` and `sigma` are the files of the true values, and `normalisers` that of q and q′.
    """
    data: Any
    truth: dict[str, ArrayLike] = {}
    if series is None:
        data = toy_stand_in(seed)
        truth = {"mu": TOY_MU, "sigma": TOY_SIGMA}
    else:
        data = read(series).data
    if mu and sigma:
        truth = {"mu": _matrix_in(mu), "sigma": _matrix_in(sigma)[:, 0]}

    scales = np.array(json.loads(normalisers.read_bytes())) if normalisers else None
    if reading == "text":
        model = ma2(data, normalisers=scales)
        gibbs_model = None
    else:
        model = ma2_scripts(data, normalisers=scales)
        gibbs_model = ma2_scripts(data, normalisers=scales, for_gibbs=True)
    return PaperProblem(model, truth, gibbs_model, prior=("mu",), stand_in=series is None)


def toy_stand_in(seed: int) -> np.ndarray:
    """Simulate the toy MA(2) series, (series, length), from their true parameters."""
    mu = np.array(TOY_MU)
    standard = np.random.default_rng(seed).standard_normal((len(mu), TOY_LENGTH + 2))
    innovations = np.array(TOY_SIGMA)[:, None] * standard
    return innovations[:, 2:] + mu[:, :1] * innovations[:, 1:-1] + mu[:, 1:] * innovations[:, :-2]


def _matrix_in(file: Path) -> np.ndarray:
    return np.column_stack([*read(file).data.values()])
