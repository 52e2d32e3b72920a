"""abcg against pyABC and ELFI: CPU time to bring every posterior sd within 10% of exact.

The model is the Normal hierarchy with 20 groups, in plain NumPy for all three. Imports are not
timed, and each contender is stopped by the exact answer, which a real user would not have.
"""

import json
import math
import signal
import statistics
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import abcg
from abcg.models.normal import exact_posterior
from benchmarks.datasets import normal_data
from benchmarks.environments import interpreter
from benchmarks.overhead import users_model
from benchmarks.rows import Row, Skip, Target, quantity

TOLERANCE = 0.10
LEAD = 100
DRAWS = [125 * 2**doublings for doublings in range(7)]
RIVALS = {
    "pyABC, SMC": ("pyabc", "default"),
    "pyABC, SMC with wider moves": ("pyabc", "wide"),
    "ELFI, SMC": ("elfi", "smc"),
    "ELFI, rejection": ("elfi", "rejection"),
    "ELFI, rejection with its linear adjustment": ("elfi", "adjusted"),
}


def worst_error(sd: np.ndarray, data: np.ndarray) -> float:
    """The largest relative error among the sds of α, μ₁, …, μₙ."""
    exact = exact_posterior(data)
    return float(np.abs(sd / np.r_[exact.alpha.std(), exact.mu_sd] - 1).max())


def our_seconds(data: np.ndarray, seed: int) -> float:
    """The time of the shortest run that gets there, pilot and warm-up included."""
    for draws in DRAWS:
        start = time.process_time()
        model = users_model(data)
        tree = abcg.gibbs(model, draws=draws, chains=1, check=False, seed=seed)
        seconds = time.process_time() - start
        sd = tree["posterior"].to_dataset().std(("chain", "draw"))
        if worst_error(np.r_[sd["alpha"].values, sd["mu"].values], data) <= TOLERANCE:
            return seconds
    return math.inf


def progress(library: str, method: str, data: np.ndarray, budget: float) -> tuple[list, bool]:
    """(CPU seconds, error) of a rival's samples, and whether it failed before its time was up."""
    command = [interpreter(library), Path(__file__).with_name(f"run_{library}.py"), method]
    samples = []
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as rival:
        json.dump({"data": data.tolist(), "budget": budget}, rival.stdin)
        rival.stdin.close()
        for sample in map(json.loads, rival.stdout):
            samples.append((sample["seconds"], worst_error(np.array(sample["sd"]), data)))
            if samples[-1][1] <= TOLERANCE:
                rival.terminate()
                return samples, False
    broke_down = rival.returncode != -signal.SIGPROF
    if broke_down and not samples:
        raise RuntimeError(f"{library} ended with status {rival.returncode}")
    return samples, broke_down


def compare(name: str, data: np.ndarray, ours: float) -> Row:
    what, target = f"{name}: its time over abcg's", Target.at_least(LEAD)
    if RIVALS[name][1] == "adjusted":  # it is all but exact on this model
        target = Target.at_least(1)
    try:
        samples, broke_down = progress(*RIVALS[name], data, LEAD * ours)
    except Skip as reason:
        return Row(what, math.nan, note=f"skipped: {reason}")
    if samples and samples[-1][1] <= TOLERANCE:
        seconds = samples[-1][0]
        return Row(what, seconds / ours, target=target, note=f"there in {quantity(seconds, 's')}")
    note = f"no sample in {quantity(LEAD * ours, 's')}"
    if samples:
        error = quantity(100 * min(error for _, error in samples), "%")
        note = f"not there in {quantity(LEAD * ours, 's')}; at best an sd is {error} off"
    if broke_down:
        note += f"; it stopped with an error after {quantity(samples[-1][0], 's')}"
    return Row(what, LEAD, target=target, note=note, lower_bound=True)


def run() -> Iterator[Row]:
    data = normal_data(20)
    our_seconds(data, seed=0)  # Imports and compilation.
    ours = statistics.median(our_seconds(data, seed) for seed in range(1, 6))
    if math.isinf(ours):
        raise RuntimeError(f"abcg did not get there in {DRAWS[-1]} draws")
    what = "Normal, 20 groups: abcg's time to every sd within 10%"
    yield Row(what, ours, "s", note="default step and tables; median of 5 seeds")
    for name in RIVALS:
        yield compare(name, data, ours)
