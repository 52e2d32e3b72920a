"""Five tasks with no groups, from Lueckmann et al. (2021), scored by a classifier.

The observations and the reference draws are those in the wheel of sbibm. C2ST is the classifier's
accuracy in telling a run's draws from the reference's: 0.5 for a perfect run, 1 for a useless one.
"""

import statistics
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

import abcg
from benchmarks.environments import interpreter, package_folder, pins, run_script
from benchmarks.posteriors import kept
from benchmarks.posteriors.fits import Fit, measured
from benchmarks.rows import Row, Target, quantity

BUDGET, DRAWS = 100_000, 10_000
OBSERVATION = 1  # of ten


def two_moons(rng, size, theta):
    each = (*size[:-1], 1)
    angle, radius = rng.uniform(-np.pi / 2, np.pi / 2, each), rng.normal(0.1, 0.01, each)
    a, b = theta[..., 0], theta[..., 1]
    first = radius * np.cos(angle) + 0.25 - np.abs(a + b) / np.sqrt(2)
    return np.concatenate([first, radius * np.sin(angle) + (b - a) / np.sqrt(2)], axis=-1)


def gaussian_mixture(rng, size, theta):
    return rng.normal(theta[..., 0, :], rng.choice([1, 0.1], (*size[:-1], 1)), size)


def gaussian_linear(rng, size, theta):
    return rng.normal(theta[..., 0, :], np.sqrt(0.1), size)


def slcp(rng, size, theta):
    """Four points of a bivariate normal, as one vector of eight."""
    mean1, mean2, root1, root2, rho = np.moveaxis(theta, -1, 0)
    z1, z2 = rng.standard_normal((2, *size[:-1], 4))
    z2 = np.tanh(rho) * z1 + z2 / np.cosh(rho)
    return np.stack([mean1 + root1**2 * z1, mean2 + root2**2 * z2], axis=-1).reshape(size)


def _task(
    name: str, simulator: Callable, length: int, bound: float | None, observation: int = OBSERVATION
) -> abcg.Model:
    """Each component of θ is uniform between ±`bound`, or with no bound N(0, 0.1)."""
    model = abcg.Model()

    @model.parameter(shape=length)
    def theta(rng, size):
        if bound is None:
            return rng.normal(0, np.sqrt(0.1), (*size, length))
        return rng.uniform(-bound, bound, (*size, length))

    model.observed(_read(name, observation, "observation.csv"), name="x")(simulator)
    return model


# Each also takes the number of an observation, from 1 to 10.
TASKS: dict[str, Callable[[], abcg.Model]] = {
    name: partial(_task, name, *parts)
    for name, parts in {
        "two_moons": (two_moons, 2, 1),
        "gaussian_mixture": (gaussian_mixture, 2, 10),
        "gaussian_linear": (gaussian_linear, 10, None),
        "gaussian_linear_uniform": (gaussian_linear, 10, 1),
        "slcp": (slcp, 5, 3),
    }.items()
}


def reference(name: str, observation: int = OBSERVATION) -> np.ndarray:
    """(10,000 draws, components)."""
    return _read(name, observation, "reference_posterior_samples.csv.bz2")


def c2st(name: str, run: xr.DataTree, observation: int = OBSERVATION) -> float:
    """With fewer than 10,000 draws the classifier is weaker, and the figure is too kind."""
    exact = reference(name, observation)
    ours = run["posterior"]["theta"].values.reshape(-1, exact.shape[1])
    count = min(len(ours), len(exact))
    samples = {"exact": exact[:count], "ours": np.random.default_rng(0).permutation(ours)[:count]}
    return float(run_script("sbibm", Path(__file__).with_name("c2st.py"), name, samples)["c2st"])


def fit(name: str) -> tuple[float, Fit]:
    run, result = measured(
        TASKS[name](), budget=BUDGET, likelihood="learned", draws=DRAWS // 4, chains=4, seed=1
    )
    return 1.0 if run is None else c2st(name, run), result


def run(*names: str) -> Iterator[Row]:
    interpreter("sbibm")
    files = [*kept.library_files(), *kept.siblings("sbibm", "c2st", "fits"), pins("sbibm")]
    found = kept.results(fit, [(name,) for name in names or TASKS], files)
    for name, (accuracy, result) in zip(names or TASKS, found, strict=True):
        yield Row(f"sbibm, {name}: C2ST", accuracy, "", note=str(result))
    if not names:
        mean = statistics.mean(accuracy for accuracy, _ in found)
        note = f"observation {OBSERVATION} of each task; {quantity(BUDGET)} simulations"
        yield Row("sbibm: mean C2ST", mean, "", Target.at_most(0.6), note)


def _read(name: str, observation: int, file: str) -> np.ndarray:
    folder = package_folder("sbibm") / "tasks" / name / "files" / f"num_observation_{observation}"
    return np.loadtxt(folder / file, delimiter=",", skiprows=1)
