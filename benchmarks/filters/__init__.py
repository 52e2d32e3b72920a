"""The particle filter: its effective draws against those of its peers, and how its cost grows.

Each contender starts from the centre of the prior in a new process, and is charged the CPU time of
all that follows its imports, tuning and compiling included. The peers are not charged for the
choice of their particles, which was made beforehand. They run for a fixed time.
"""

import subprocess
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import abcg
from abcg.checks.convergence import effective_size
from abcg.graph.simulator import Simulator
from abcg.io import loading
from abcg.likelihood.filtered.likelihood import FilteredLikelihood
from benchmarks.environments import HERE, interpreter
from benchmarks.measure import cpu_seconds, in_fresh_process, side_by_side
from benchmarks.rows import Row, Target

EXAMPLES = HERE.parent / "examples"
PEERS = ("particles", "pypomp")
SHARED = {"influenza": ["beta", "gamma", "rho"], "panel": ["mu", "tau", "memory", "sd"]}
PEERS_SECONDS = {"influenza": 20, "panel": 40}
PARTICLES_TO_GROW = 200


def counts(series: int = 20, rows: int = 30) -> pd.DataFrame:
    """Counts around a hidden autoregression, with a level for each series."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(series, rows))
    for row in range(1, rows):
        x[:, row] = 0.7 * x[:, row - 1] + np.sqrt(1 - 0.7**2) * x[:, row]
    y = rng.poisson(np.exp(rng.normal(1, 0.5, (series, 1)) + 0.5 * x))
    columns = {"site": np.arange(series).repeat(rows), "year": np.tile(np.arange(rows), series)}
    return pd.DataFrame(columns | {"y": y.ravel()})


def panel(table: pd.DataFrame) -> abcg.Model:
    model = abcg.Model(table)
    model.parameter(stats.norm(1, 1), name="mu")
    model.parameter(stats.lognorm(0.7, scale=0.5), name="tau")
    model.parameter(lambda rng, size: np.tanh(rng.normal(0.5, 0.5, size)), name="memory")
    model.parameter(stats.lognorm(0.7, scale=0.5), name="sd")
    model.parameter(lambda rng, size, mu, tau: rng.normal(mu, tau, size), name="level", per="site")

    @model.state(per="site", time="year", initial=lambda rng, size: rng.standard_normal(size))
    def x(rng, size, x, memory):
        return memory * x + np.sqrt(1 - memory**2) * rng.standard_normal(size)

    @model.observed(per="site")
    def y(rng, size, x, level, sd):
        return rng.poisson(np.exp(level + sd * x), size)

    return model


def case(name: str) -> tuple[abcg.Model, np.ndarray]:
    """A model, and its data as the peers take them."""
    if name == "panel":
        return panel(counts()), counts()["y"].to_numpy().reshape(20, -1)
    table = pd.read_csv(EXAMPLES / "influenza.csv")
    model = loading.load_function(f"{EXAMPLES}/influenza.py:influenza")(table)
    return model, table["in_bed"].to_numpy()


def by_abcg(name: str) -> tuple[pd.DataFrame, float]:
    model, _ = case(name)
    start = time.process_time()
    run = abcg.gibbs(model, seed=1, likelihood="filtered")
    return abcg.summarize(run).loc[SHARED[name]], time.process_time() - start


def by_a_peer(library: str, name: str) -> tuple[np.ndarray, float]:
    """The draws (parameters, draws) after the warm-up, and all the CPU seconds."""
    script = Path(__file__).with_name(f"run_{library}.py")
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "data.npy"), case(name)[1])
        command = [interpreter(library), "-E", "-B", script, name, str(PEERS_SECONDS[name])]
        subprocess.run(command, check=True, cwd=folder)
        result = np.load(Path(folder, "result.npz"))
        return result["draws"].T, float(result["seconds"])


def against_peers(*names: str) -> Iterator[Row]:
    for name in names or SHARED:
        ours, seconds = in_fresh_process(by_abcg, name)
        pace = ours["ess"].min() / seconds
        note = f"{ours['ess'].min():.0f} in {seconds:.1f} s"
        yield Row(f"{name}: effective draws by abcg", pace, "a second", note=note)
        paces = []
        for library in PEERS:
            draws, seconds = by_a_peer(library, name)
            ess = effective_size(draws[:, None], "bulk").min()
            gap = (np.abs(draws.mean(axis=1) - ours["mean"]) / ours["sd"]).max()
            paces.append(ess / seconds)
            note = f"{ess:.0f} in {seconds:.1f} s; its means are within {gap:.2f} sds of ours"
            yield Row(f"{name}: effective draws by {library}", paces[-1], "a second", note=note)
        what = f"{name}: abcg over the faster peer"
        yield Row(what, pace / max(paces), target=Target.at_least(2))


def one_evaluation(series: int, rows: int):
    """A function that estimates the panel's likelihood once, and returns the time that it took."""
    rng, simulator = np.random.default_rng(0), Simulator(panel(counts(series, rows)))
    draws = simulator.prior(rng, 20)
    bound = FilteredLikelihood.found(rng, simulator, simulator.nodes["y"], draws).bind(simulator)
    held = {"mu": 1.0, "tau": 0.5, "memory": 0.7, "sd": 0.5}
    values = simulator.prior(rng, 1, {name: np.full((1, 1), x) for name, x in held.items()})
    return partial(cpu_seconds, partial(bound.estimate, rng, values, PARTICLES_TO_GROW))


def growth() -> Iterator[Row]:
    sizes = [(200, 30), (200, 300), (2000, 30)]
    base, *larger = side_by_side(*(one_evaluation(*size) for size in sizes), rounds=3)
    for what, seconds in zip(("rows", "series"), larger, strict=True):
        note = f"{seconds:.2f} s, against {base:.3f} s for 200 series of 30"
        yield Row(
            f"a filter of ten times the {what}", seconds / base, "×", Target.at_most(12), note
        )
