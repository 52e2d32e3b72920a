"""Simulation-based calibration, after Talts et al. (2018) and Modrák et al. (2023).

Draw parameters from the prior, simulate data, and fit. If the sampler is right, the rank of the
true value among the draws is uniform, for any function of the parameters and the data. Functions
of the parameters alone would pass a sampler that ignores the data, so the misfit is ranked too:
how far simulations at a parameter value land from the data.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

import abcg
from abcg.abc.blocks.features import DATA_FEATURES
from abcg.analysis import ranks as rank_tests
from abcg.analysis.ranks import RANKS
from abcg.errors import AbcgError
from abcg.graph.fixed import as_stored, holding
from abcg.graph.labelled import posterior_rows
from abcg.graph.match import Match, summaries_of_the_data
from abcg.graph.model import Model
from abcg.graph.settings import whole_number
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator
from abcg.graph.values import Array, Values
from abcg.graph.with_data import with_data, with_gaps
from abcg.inference import FORMAT_VERSION, layout, trial
from abcg.inference.executors import new_executor
from abcg.inference.streams import FINGERPRINT
from abcg.simulation import forecast
from abcg.simulation.executor import Executor
from abcg.simulation.fingerprint import sampling
from abcg.simulation.jobs import ProgressCallback, run_all


@dataclass(frozen=True)
class CalibrationSettings:
    """What a calibration ranks and reports."""

    levels: tuple[float, ...] = (0.5, 0.8, 0.9)  # of the central intervals whose coverage is given
    fewest_replicates: int = 20
    most_entries: int = 3  # of each parameter's groups that are ranked, and of its components
    misfit_simulations: int = 8  # at each draw, whose median is its misfit; one under a budget
    gibbs_draws: int = 5 * RANKS  # by default, so that the ranked ones are nearly independent
    other_draws: int = 2 * RANKS  # by default, of rejection and SMC
    attempts: int = 100  # to simulate a data set that is finite
    largest_value: float = 1e100  # in size, of data that count as finite


CALIBRATION = CalibrationSettings()

Sampler = Callable[[Model, int], xr.DataTree]


def calibrate(
    model: Model,
    *,
    replicates: int = 200,
    method: str | Sampler = "gibbs",
    seed: int | None = None,
    client: Any = None,
    progress: bool = False,
    **settings: Any,
) -> xr.Dataset:
    """Test a method and its ``settings`` on data sets simulated from the model.

    The model's data only give the shapes. ``method`` is a name, or ``method(model, seed)``. The
    result has the ``rank`` of each truth, and each quantity's ``p_value`` and ``coverage``;
    its attributes ``verdict`` and ``explanation`` say what they mean. A ``budget`` is that of each
    fit, beside which a replicate simulates 101 data sets.
    """
    whole_number("replicates", replicates, least=CALIBRATION.fewest_replicates)
    if isinstance(method, str) and method not in ("gibbs", "rejection", "smc"):
        raise AbcgError(f"method must be 'gibbs', 'rejection', 'smc' or a function, not {method!r}")
    # Fixed parameters go into the model, so that they make the simulated data too.
    model = holding(model, settings.get("fixed"), as_data=False)
    given_settings = dict(settings)
    settings.pop("fixed", None)
    checkpoint = settings.pop("checkpoint", None)
    executor, seed = new_executor(model, seed, None, checkpoint, settings.get("timeout"), client)

    if isinstance(method, str):
        fit_settings = settings | {"checkpoint": executor.settings.folder}
        sampler: Sampler = partial(_built_in, method, fit_settings)
    else:
        sampler = method
    repeats = CALIBRATION.misfit_simulations if settings.get("budget") is None else 1
    job = partial(_replicate, model=model, executor=executor, sampler=sampler, repeats=repeats)
    executor.expect_jobs(replicates)
    with executor:
        with executor.trial():
            simulator = Simulator(model, executor)
            # Its calls show whether a worker has the same simulators.
            sampling.before_the_fit((seed, FINGERPRINT), simulator, (), spare=math.inf)
            if trial.try_nodes(simulator, seed):
                client = None  # workers would copy a function's own generator
        jobs = [job for _ in range(replicates)]
        results = run_all(jobs, seed, executor, work=1, client=client, progress=progress)

    provenance = {
        "format_version": FORMAT_VERSION,
        "seed": str(seed),
        "method": method if isinstance(method, str) else "custom",
        "settings": _as_stored(given_settings),
    }
    misfits = {_misfit_label(node.name) for node in simulator.of_kind("observed")}
    return _tested(generator(seed, 1), results, misfits, provenance)


def _as_stored(settings: dict[str, Any]) -> str:
    """Return the settings that decide the result, as JSON."""
    stored = settings | as_stored(settings.get("fixed"))
    if isinstance(settings.get("likelihood"), xr.DataTree):
        stored["likelihood"] = "stored"
    stored.pop("checkpoint", None)
    return layout.as_json({name: value for name, value in stored.items() if value != np.inf})


def _built_in(method: str, settings: dict[str, Any], model: Model, seed: int) -> xr.DataTree:
    """Fit one replicate by one of the library's samplers, in a checkpoint folder of its own."""
    draws = CALIBRATION.gibbs_draws if method == "gibbs" else CALIBRATION.other_draws
    defaults = {"chains": 1, "draws": draws, "check": False}
    if folder := settings["checkpoint"]:
        settings = settings | {"checkpoint": folder / f"fit-{seed}"}
    return getattr(abcg, method)(model, seed=seed, **defaults | settings)


def _replicate(
    rng: np.random.Generator,
    on_progress: ProgressCallback,
    *,
    model: Model,
    executor: Executor,
    sampler: Sampler,
    repeats: int,
) -> dict[str, int]:
    """Simulate one data set, fit it, and return the rank of the truth in each quantity."""
    truth, simulated_model = _simulated_study(rng, model, executor)
    with warnings.catch_warnings(), forecast.silenced():
        warnings.simplefilter("ignore")  # the ranks are the verdict here
        run = sampler(simulated_model, int(rng.integers(2**63)))
    simulator = Simulator(simulated_model, executor)
    draws = posterior_rows(simulator, run)
    count = len(next(iter(draws.values())))
    if count < RANKS:
        raise AbcgError(f"calibration needs at least {RANKS} draws from each fit, not {count}")
    spaced = np.linspace(0, count - 1, RANKS).round().astype(int)
    # The truth is the first row, and the draws follow it.
    values = {name: np.concatenate([truth[name], draws[name][spaced]]) for name in draws}
    quantities = _entries(simulator, values) | _misfits(rng, simulator, values, repeats)
    on_progress(1)
    return {
        name: rank_tests.rank_of_truth(rng, quantity[0], quantity[1:])
        for name, quantity in quantities.items()
    }


def _simulated_study(
    rng: np.random.Generator, model: Model, executor: Executor
) -> tuple[Values, Model]:
    """Draw true parameters from the prior, and return them with the model on data from them.

    Data that could not have been observed are drawn again. That choice depends on the data alone,
    so the ranks stay uniform.
    """
    simulator = Simulator(model, executor)
    observed = simulator.of_kind("observed")
    missing = {node.name: np.isnan(simulator.known[node.name][0]) for node in observed}
    for _ in range(CALIBRATION.attempts):
        truth = simulator.prior(rng, 1)
        data = {node.name: simulator.draw(node, rng, 1, truth)[0] for node in observed}
        usable = [(np.abs(data[name]) < CALIBRATION.largest_value) | missing[name] for name in data]
        if all(values.all() for values in usable):
            return truth, with_data(model, {n: with_gaps(data[n], missing[n]) for n in data})
    raise AbcgError(
        f"{CALIBRATION.attempts} data sets from the prior were all not finite; narrow the priors"
    )


def _entries(simulator: Simulator, values: Values) -> dict[str, Array]:
    """Pick the first few scalars of each parameter, under labels such as ``mu[a, 0]``."""
    most = CALIBRATION.most_entries
    entries = {}
    for name, value in values.items():
        node = simulator.nodes[name]
        scalars = value.reshape(*value.shape[:2], -1)
        for group, component in np.ndindex(scalars[0, :most, :most].shape):
            index = [simulator.plates[node.plate].labels[group]] if node.plate else []
            if node.shape:
                index.append(component)
            label = f"{name}[{', '.join(map(str, index))}]" if index else name
            entries[label] = scalars[:, group, component]
    return entries


def _misfits(
    rng: np.random.Generator, simulator: Simulator, values: Values, repeats: int
) -> dict[str, Array]:
    """Measure how far simulations at each row of ``values`` land from each node's data.

    The gaps are ranked before they are summed, so that every group and summary counts alike.
    """
    known = simulator.known
    repeated = known | {name: value.repeat(repeats, axis=0) for name, value in values.items()}
    misfits = {}
    for node in simulator.of_kind("observed"):
        summaries = summaries_of_the_data(simulator, node) or [DATA_FEATURES]
        match = Match(simulator, node, summaries, None)
        simulated = match.simulate(rng, (RANKS + 1) * repeats, repeated, known)
        gaps = np.concatenate(simulated, axis=-1) - np.concatenate(match.target(known), axis=-1)
        gaps = np.nan_to_num(np.abs(gaps), nan=np.inf)
        typical = np.median(gaps.reshape(RANKS + 1, repeats, -1), axis=1)
        misfits[_misfit_label(node.name)] = stats.rankdata(typical, axis=0).sum(axis=1)
    return misfits


def _misfit_label(node: str) -> str:
    return f"misfit of {node}"


def _tested(
    rng: np.random.Generator,
    results: list[dict[str, int]],
    misfits: set[str],
    provenance: dict[str, Any],
) -> xr.Dataset:
    """Test the ranks of all the replicates, and lay out the result."""
    names = list(results[0])
    ranks = np.array([list(result.values()) for result in results])
    p_values = rank_tests.p_values(rng, ranks)
    failed = rank_tests.failures(p_values)
    levels = list(CALIBRATION.levels)
    return xr.Dataset(
        {
            "rank": (("replicate", "quantity"), ranks),
            "p_value": ("quantity", p_values),
            "coverage": (("quantity", "level"), rank_tests.coverage(ranks, levels)),
        },
        coords={"replicate": np.arange(len(ranks)), "quantity": names, "level": levels},
        attrs={
            **provenance,
            "ranks": RANKS,
            "verdict": "fail" if failed else "pass",
            "explanation": rank_tests.explanation(names, ranks, failed, misfits),
        },
    )
