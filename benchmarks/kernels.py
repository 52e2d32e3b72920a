"""The built-in models against plain NumPy: CPU time of the whole sampler per simulation."""

import time
from collections.abc import Callable, Iterator

import numpy as np

import abcg
from abcg.models.gk import gk as gk_model
from abcg.models.heat import heat as heat_model
from abcg.models.heat import solve
from abcg.models.ma2 import ma2 as ma2_model
from benchmarks import baselines
from benchmarks.datasets import heat_data, ma2_data
from benchmarks.measure import side_by_side
from benchmarks.rows import Row, Target, quantity

# (series, length). The first two are the shapes of the paper's toy and flux data.
MA2_SHAPES = [(5, 100), (7, 207), (1, 100), (5, 20), (50, 20), (50, 100), (2, 2000)]
MA2_TABLES = {"beta": 1000, "sigma": 100, "alpha": 100, "varsigma": 100}
GK_TABLES = {"mu": 100, "alpha": 50, "B": 50, "g": 50, "k": 50}
HEAT_TABLE = 40


def unit_cost(work: Callable[..., int], *arguments) -> Callable[[], float]:
    """A contender that reports the CPU microseconds per thing that `work` says it did."""

    def contender() -> float:
        start = time.process_time()
        count = work(*arguments)
        return 1e6 * (time.process_time() - start) / count

    return contender


def abcg_gibbs(model: abcg.Model, iterations: int, tables: int | dict[str, int]) -> int:
    """One chain, as in the paper. Set-up and the building of the result are timed too."""
    tree = abcg.gibbs(
        model,
        draws=iterations,
        warmup=0,
        chains=1,
        step="best",
        table_size=tables,
        check=False,
        seed=1,
    )
    return int(tree.attrs["simulations"])


def against(ours: float, theirs: float, unit: str) -> str:
    return f"{quantity(ours)} against {quantity(theirs)} µs a {unit}"


def ma2() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    for series, length in MA2_SHAPES:
        data = ma2_data(series, length)
        iterations = max(10, 50_000 // (series * length))
        ours, plain = side_by_side(
            unit_cost(abcg_gibbs, ma2_model(data), 2 * iterations, MA2_TABLES),
            unit_cost(baselines.ma2_gibbs, rng, data, iterations // 3, MA2_TABLES),
        )
        name = f"MA(2), {series} series of {length}"
        yield Row(
            f"{name}: speed over plain NumPy",
            plain / ours,
            target=Target.at_least(8),
            note=against(ours, plain, "series"),
        )


def heat() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    data, theta = heat_data(), rng.random((HEAT_TABLE, 20))
    np.testing.assert_allclose(baselines.heat_solve(theta), solve(theta), rtol=1e-5)

    def dense_solves() -> int:
        return sum(len(baselines.heat_solve(theta)) for _ in range(400))

    ours, dense, plain = side_by_side(
        unit_cost(abcg_gibbs, heat_model(data), 300, HEAT_TABLE),
        unit_cost(dense_solves),
        unit_cost(baselines.heat_gibbs, rng, data, 20, HEAT_TABLE),
    )
    yield Row(
        "heat: whole sampler, speed over NumPy's batched dense solve alone",
        dense / ours,
        target=Target.at_least(15),
        note=against(ours, dense, "solve"),
    )
    yield Row("heat: speed over plain NumPy", plain / ours, note=against(ours, plain, "solve"))


def gk() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    data = gk_model(np.zeros((50, 20))).simulate(seed=0)["x"]
    ours, plain = side_by_side(
        unit_cost(abcg_gibbs, gk_model(data), 100, GK_TABLES),
        unit_cost(baselines.gk_gibbs, rng, data, 30, GK_TABLES),
    )
    yield Row(
        "g-and-k, 50 groups of 20: speed over plain NumPy",
        plain / ours,
        target=Target.at_least(3),
        note=against(ours, plain, "group"),
    )
