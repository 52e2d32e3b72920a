"""How much faster 16 workers simulate than one, when each call sleeps as a slow program would."""

import time
import warnings
from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy import stats

import abcg
from abcg.runs import Cluster, connect
from abcg.simulation.groups import GroupSimulator
from benchmarks.rows import Row, Target, quantity

WORKERS, BUDGET, SECONDS = 16, 1000, 0.5  # the mean time of a call; it varies by half of that


def sleeper() -> abcg.Model:
    model = abcg.Model()
    model.parameter(stats.norm(0, 2), name="mean")
    model.parameter(lambda rng, size, mean: rng.normal(mean, 1, size), name="mu", per="group")

    @model.observed(np.random.default_rng(0).normal(size=(5, 4)), per="group", vectorized=False)
    def y(rng, size, mu):
        time.sleep(SECONDS * rng.uniform(0.5, 1.5))
        return rng.normal(mu, 1, size)

    return model


def seconds(workers: int) -> tuple[float, float, xr.DataTree]:
    """Wall time in the batches of simulations, and in the whole fit; and the run."""
    simulate, batches = GroupSimulator.simulate, []

    def timed(*arguments, **keywords):
        start = time.perf_counter()
        results = simulate(*arguments, **keywords)
        batches.append(time.perf_counter() - start)
        return results

    with connect(Cluster(workers=workers)) as client, warnings.catch_warnings(action="ignore"):
        GroupSimulator.simulate, start = timed, time.perf_counter()
        try:
            run = abcg.gibbs(sleeper(), likelihood="learned", budget=BUDGET, seed=1, client=client)
        finally:
            GroupSimulator.simulate = simulate
        return sum(batches), time.perf_counter() - start, run


def run() -> Iterator[Row]:
    (many, many_whole, ours), (one, one_whole, theirs) = seconds(WORKERS), seconds(1)
    if not ours.identical(theirs):
        raise RuntimeError("the number of workers changed the run")
    note = f"{quantity(many)} against {quantity(one, 's')}"
    what = f"{WORKERS} workers against one"
    yield Row(f"{what}: simulating", one / many, target=Target.at_least(13), note=note)
    note = f"{quantity(many_whole)} against {quantity(one_whole, 's')}"
    yield Row(f"{what}: the whole fit", one_whole / many_whole, note=note)
