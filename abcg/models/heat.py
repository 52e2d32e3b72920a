"""The heat equation on a circle, the paper's section 5: every datum depends on every parameter.

θⱼ ~ U(0, 1) is the conductivity between nodes j − 1 and j. The data are the temperatures at ten
times, with Gaussian noise. The block of θₘ matches the four nodes around it.
"""

from typing import Any, Literal

import numpy as np

from abcg.errors import AbcgError
from abcg.graph.model import Model
from abcg.graph.node import Array
from abcg.graph.summary import Summary
from abcg.models.draws import normals
from abcg.models.heat_kernel import noisy_solution
from abcg.models.priors import Size

NODES, TIMES, TIME_STEP, NOISE = 20, 10, 0.1, 0.1
START = np.tile([1.0, 5.0, 10.0, 14.0, 7.0], 4)
MASS = 1 / (6 * NODES * TIME_STEP)
EVERYWHERE = np.arange(NODES)
WINDOWS = {"text": np.arange(-2, 2), "scripts": np.arange(-1, 3)}


def solve(theta: Any) -> Array:
    """The noise-free temperatures, (..., times, nodes), for conductivities (..., nodes)."""
    rows = np.array(theta, dtype=float, order="C").reshape(-1, NODES)
    silence = np.zeros(len(rows) * TIMES * NODES, np.float32)
    result = noisy_solution(silence, 0.0, rows, START, MASS, EVERYWHERE)
    return result.reshape(*np.shape(theta)[:-1], TIMES, NODES)


def heat(data: Any, *, reading: Literal["text", "scripts"] = "text") -> Model:
    """``data`` is (times, nodes), or a stack of those, for independent repeats side by side."""
    if np.shape(data)[-2:] != (TIMES, NODES) or np.ndim(data) > 3:
        raise AbcgError(f"heat needs {TIMES} times by {NODES} nodes, not shape {np.shape(data)}")
    if reading not in WINDOWS:
        raise AbcgError(f"reading must be 'text' or 'scripts', not {reading!r}")
    model, per = Model(), "repeat" if np.ndim(data) == 3 else None

    def log_density(value: Array) -> Array:
        return np.where(((value >= 0) & (value <= 1)).all(axis=-1), 0.0, -np.inf)

    @model.parameter(per=per, shape=NODES, log_density=log_density, label=r"$\theta$")
    def theta(rng: np.random.Generator, size: Size) -> Array:
        return rng.random((*size, NODES))

    @model.observed(data, per=per, summary=_window(EVERYWHERE))
    def y(rng: np.random.Generator, size: Size, theta: Array) -> Array:
        return rng.normal(solve(theta[..., 0, 0, :]), NOISE, size)

    def component(rng: np.random.Generator, size: Size) -> Array:
        return rng.random(size)

    for m in range(NODES):
        window = _window((m + WINDOWS[reading]) % NODES)
        model.block("theta", component=m, prior=component, summary={"y": window})
    return model


def _window(nodes: Array) -> Summary:
    def simulate(rng: np.random.Generator, size: Size, theta: Array) -> Array:
        rows = np.ascontiguousarray(theta, dtype=float).reshape(-1, NODES)
        noise = normals(rng, len(rows) * TIMES * len(nodes))
        return noisy_solution(noise, NOISE, rows, START, MASS, nodes).reshape(*size[:-2], -1)

    return Summary(lambda y: np.ascontiguousarray(y[..., nodes]), "l1", simulate, lossy=True)
