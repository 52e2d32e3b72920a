"""The heat equation on a circle, the paper's section 5: every datum depends on every parameter.

θⱼ ~ U(0, 1) is the conductivity between nodes j − 1 and j. The data are the temperatures at ten
times, with Gaussian noise. The default fit uses their exact likelihood. Under the paper's steps,
the block of θₘ matches only the four nodes around it, which loses information.
"""

from functools import partial
from typing import Any, Literal

import numpy as np

from abcg.errors import AbcgError
from abcg.graph.model import Model
from abcg.graph.summary import Summary
from abcg.graph.values import Array, Values
from abcg.models import heat_sweep
from abcg.models.boxing import boxed
from abcg.models.draws import new_streams, normals
from abcg.models.heat_kernel import noisy_distance, temperatures
from abcg.models.priors import Size, normal_log_density

NODES = 20  # around the circle
TIMES = 10  # at which the temperatures are observed, the start included
TIME_STEP = 0.1
NOISE = 0.1  # the sd of an observation
START = np.tile([1.0, 5.0, 10.0, 14.0, 7.0], 4)  # the temperatures at the first time
MASS = 1 / (6 * NODES * TIME_STEP)  # beside the diagonal of the finite elements' mass matrix
EVERYWHERE = np.arange(NODES)
# By reading, the nodes that the block of θₘ matches, counted from m.
WINDOWS = {"text": np.arange(-2, 2), "scripts": np.arange(-1, 3)}


def solve(theta: Any) -> Array:
    """Return noise-free temperatures, (..., times, nodes), for conductivities (..., nodes)."""
    rows = np.array(theta, dtype=float, order="C").reshape(-1, NODES)
    result = temperatures(rows, START, MASS, EVERYWHERE, TIMES)
    return result.reshape(*np.shape(theta)[:-1], TIMES, NODES)


def heat(data: Any, *, reading: Literal["text", "scripts"] = "text") -> Model:
    """Build the model of the heat equation, with a block for each conductivity.

    ``data`` is (times, nodes), or a stack of those, for independent repeats side by side. The
    ``reading`` says whose windows the blocks match: those of the paper's text, or of its scripts.
    """
    if np.shape(data)[-2:] != (TIMES, NODES) or np.ndim(data) > 3:
        raise AbcgError(f"heat needs {TIMES} times by {NODES} nodes, not shape {np.shape(data)}")
    if reading not in WINDOWS:
        raise AbcgError(f"reading must be 'text' or 'scripts', not {reading!r}")
    model = Model()
    per = "repeat" if np.ndim(data) == 3 else None

    def log_density(value: Array) -> Array:
        return np.where(((value >= 0) & (value <= 1)).all(axis=-1), 0.0, -np.inf)

    @model.parameter(per=per, shape=NODES, log_density=log_density, label=r"$\theta$")
    def theta(rng: np.random.Generator, size: Size) -> Array:
        return rng.random((*size, NODES))

    def y_density(value: Array, theta: Array) -> Array:
        return normal_log_density(value, solve(theta[..., 0, 0, :]), NOISE)

    @model.observed(data, per=per, summary=_window(EVERYWHERE), log_density=y_density)
    def y(rng: np.random.Generator, size: Size, theta: Array) -> Array:
        return rng.normal(solve(theta[..., 0, 0, :]), NOISE, size)

    def component(rng: np.random.Generator, size: Size) -> Array:
        return rng.random(size)

    windows = (EVERYWHERE[:, None] + WINDOWS[reading]) % NODES
    for m, nodes in enumerate(windows):
        model.block("theta", component=m, prior=component, summary={"y": _window(nodes)})
    values = np.array(model.nodes["y"].value, dtype=float, order="C")
    if np.isfinite(values).all():
        model._compile(partial(_sweep, values.reshape(-1, TIMES, NODES), windows))
    return model


def _sweep(
    data: Array,
    windows: Array,
    rng: np.random.Generator,
    state: Values,
    tables: dict[str, int],
    count: int,
) -> tuple[Values, dict[str, Array], dict[str, int]]:
    """Make ``count`` iterations of ABC-Gibbs in compiled code, as a `graph.model.Sweep` does."""
    theta = np.array(state["theta"][0], order="C")
    sizes = np.array(list(tables.values()))
    draws, distances = heat_sweep.sweep(
        boxed(rng), new_streams(rng), theta, data, windows, (START, MASS, NOISE), sizes, count
    )
    by_block = dict(zip(tables, np.moveaxis(distances, -1, 0), strict=True))
    return {"theta": draws}, by_block, dict.fromkeys(tables, 0)


def distance_from(data: Array) -> Summary:
    """Return a summary of one number: the distance from one data set.

    Rejection on those data keeps the same draws with it as with all 200, in half the time.
    """
    data = np.array(data, dtype=float, order="C")

    def simulate(rng: np.random.Generator, size: Size, theta: Array) -> Array:
        rows = np.ascontiguousarray(theta, dtype=float).reshape(-1, NODES)
        streams = new_streams(rng)
        return np.asarray(noisy_distance(streams, NOISE, rows, START, MASS, EVERYWHERE, data))

    return Summary(lambda y: np.abs(y - data).sum(axis=(-2, -1)), "l1", simulate)


def _window(nodes: Array) -> Summary:
    """Return the summary that holds the temperatures at these nodes, at every time."""

    def simulate(rng: np.random.Generator, size: Size, theta: Array) -> Array:
        rows = np.ascontiguousarray(theta, dtype=float).reshape(-1, NODES)
        simulated = temperatures(rows, START, MASS, nodes, TIMES).ravel()
        simulated += np.multiply(NOISE, normals(rng, simulated.size), dtype=float)
        return simulated.reshape(*size[:-2], -1)

    return Summary(lambda y: np.ascontiguousarray(y[..., nodes]), "l1", simulate)
