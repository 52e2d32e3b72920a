"""Simulation-based calibration, after Talts et al. (2018) and Modrák et al. (2023).

Draw parameters from the prior, simulate data, and fit. If the sampler is right, the rank of the
true value among the draws is uniform, for any function of the parameters and the data. Functions
of the parameters alone would pass a sampler that ignores the data, so the misfit is ranked too:
how far simulations at a parameter value land from the data.
"""

import math
import warnings
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

import abcg
from abcg.abc.blocks.features import DATA_FEATURES
from abcg.errors import AbcgError
from abcg.graph.fixed import as_stored, holding
from abcg.graph.labelled import posterior_rows
from abcg.graph.match import Match, summaries_of_the_data
from abcg.graph.model import Model
from abcg.graph.node import Array, Values
from abcg.graph.settings import whole_number
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator
from abcg.graph.wording import first_few
from abcg.inference import FORMAT_VERSION, layout, trial
from abcg.inference.executors import new_executor
from abcg.inference.streams import FINGERPRINT
from abcg.simulation import forecast
from abcg.simulation.executor import Executor
from abcg.simulation.fingerprint import sampling
from abcg.simulation.jobs import run_all

RANKS = 99  # draws that the truth is ranked among
LEVELS = (0.5, 0.8, 0.9)
FALSE_ALARM = 0.01  # the chance that an exact sampler fails
MOST_ENTRIES = 3  # of each parameter's groups, and of its components
MISFIT_SIMULATIONS = 8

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
    whole_number("replicates", replicates, least=20)
    if isinstance(method, str) and method not in ("gibbs", "rejection", "smc"):
        raise AbcgError(f"method must be 'gibbs', 'rejection', 'smc' or a function, not {method!r}")
    model = holding(model, settings.get("fixed"), as_data=False)
    described = settings | as_stored(settings.get("fixed"))
    if isinstance(settings.get("likelihood"), xr.DataTree):
        described["likelihood"] = "stored"
    described.pop("checkpoint", None)
    settings.pop("fixed", None)
    folder, timeout = settings.pop("checkpoint", None), settings.get("timeout")
    executor, seed = new_executor(model, seed, None, folder, timeout, client)
    own = settings | {"checkpoint": executor.settings.folder}
    sampler = partial(_built_in, method, own) if isinstance(method, str) else method
    repeats = MISFIT_SIMULATIONS if settings.get("budget") is None else 1
    job = partial(_replicate, model=model, executor=executor, sampler=sampler, repeats=repeats)
    executor.expect_jobs(replicates)
    with executor:
        with executor.trial():
            simulator = Simulator(model, executor)
            # Its calls show whether a worker has the same simulators.
            sampling.before_the_fit((seed, FINGERPRINT), simulator, (), spare=math.inf)
            if trial.try_nodes(simulator, seed):
                client = None  # workers would copy a function's own generator
        jobs = [job] * replicates
        results = run_all(jobs, seed, executor, work=1, client=client, progress=progress)
    names, ranks = list(results[0]), np.array([list(result.values()) for result in results])

    p_values = _p_values(generator(seed, 1), ranks)
    central = np.abs((ranks + 0.5) / (RANKS + 1) - 0.5)
    coverage = np.stack([(central < level / 2).mean(axis=0) for level in LEVELS], axis=1)
    failed = [i for i in np.argsort(p_values) if p_values[i] < FALSE_ALARM / len(names)]
    return xr.Dataset(
        {
            "rank": (("replicate", "quantity"), ranks),
            "p_value": ("quantity", p_values),
            "coverage": (("quantity", "level"), coverage),
        },
        coords={"replicate": np.arange(replicates), "quantity": names, "level": list(LEVELS)},
        attrs={
            "format_version": FORMAT_VERSION,
            "seed": str(seed),
            "method": method if isinstance(method, str) else "custom",
            "settings": layout.as_json({k: v for k, v in described.items() if v != np.inf}),
            "ranks": RANKS,
            "verdict": "fail" if failed else "pass",
            "explanation": _explain(names, ranks, failed),
        },
    )


def _built_in(method: str, settings: dict[str, Any], model: Model, seed: int) -> xr.DataTree:
    defaults = {"chains": 1, "draws": 5 * RANKS if method == "gibbs" else 2 * RANKS, "check": False}
    if folder := settings["checkpoint"]:
        settings = settings | {"checkpoint": folder / f"fit-{seed}"}
    return getattr(abcg, method)(model, seed=seed, **defaults | settings)


def _replicate(
    rng: np.random.Generator,
    progress: Callable[[int], object],
    *,
    model: Model,
    executor: Executor,
    sampler: Sampler,
    repeats: int,
) -> dict[str, int]:
    truth, fake = _simulated_study(rng, model, executor)
    with warnings.catch_warnings(), forecast.silenced():
        warnings.simplefilter("ignore")  # the ranks are the verdict here
        tree = sampler(fake, int(rng.integers(2**63)))
    simulator = Simulator(fake, executor)
    draws = posterior_rows(simulator, tree)
    count = len(next(iter(draws.values())))
    if count < RANKS:
        raise AbcgError(f"calibration needs at least {RANKS} draws from each fit, not {count}")
    spaced = np.linspace(0, count - 1, RANKS).round().astype(int)
    values = {name: np.concatenate([truth[name], draws[name][spaced]]) for name in draws}
    quantities = _entries(simulator, values) | _misfits(rng, simulator, values, repeats)
    progress(1)
    return {
        name: int((q[1:] < q[0]).sum() + rng.integers((q[1:] == q[0]).sum() + 1))  # ties at random
        for name, q in quantities.items()
    }


def _simulated_study(
    rng: np.random.Generator, model: Model, executor: Executor
) -> tuple[Values, Model]:
    """True parameters, and the model with data simulated from them."""
    simulator = Simulator(model, executor)
    observed = simulator.of_kind("observed")
    for _ in range(100):  # only data that could have been observed; this depends on the data alone
        truth = simulator.prior(rng, 1)
        data = {node.name: simulator.draw(node, rng, 1, truth)[0] for node in observed}
        absent = {name: np.isnan(truth[name][0]) for name in data}
        if all(((np.abs(value) < 1e100) | absent[name]).all() for name, value in data.items()):
            data |= {n: np.where(absent[n], np.nan, v) for n, v in data.items() if absent[n].any()}
            fake = copy(model)
            fake.nodes = model.nodes | {
                n: replace(model.nodes[n], value=v) for n, v in data.items()
            }
            return truth, fake
    raise AbcgError("100 data sets from the prior were all not finite; narrow the priors")


def _entries(simulator: Simulator, values: Values) -> dict[str, Array]:
    found = {}
    for name, value in values.items():
        node, flat = simulator.nodes[name], value.reshape(*value.shape[:2], -1)
        for group, component in np.ndindex(flat[0, :MOST_ENTRIES, :MOST_ENTRIES].shape):
            index = [simulator.plates[node.plate].labels[group]] if node.plate else []
            index += [component] if node.shape else []
            label = f"{name}[{', '.join(map(str, index))}]" if index else name
            found[label] = flat[:, group, component]
    return found


def _misfits(
    rng: np.random.Generator, simulator: Simulator, values: Values, repeats: int
) -> dict[str, Array]:
    """For each row, how far its simulations land from the data, with all groups counting alike."""
    repeated = {name: value.repeat(repeats, axis=0) for name, value in values.items()}
    known, rows, found = simulator.known, (RANKS + 1) * repeats, {}
    for node in simulator.of_kind("observed"):
        summaries = summaries_of_the_data(simulator, node) or [DATA_FEATURES]
        match = Match(simulator, node, summaries, None)
        simulated = np.concatenate(match.simulate(rng, rows, known | repeated, known), axis=-1)
        gap = np.nan_to_num(
            np.abs(simulated - np.concatenate(match.target(known), axis=-1)), nan=np.inf
        )
        typical = np.median(gap.reshape(RANKS + 1, repeats, -1), axis=1)
        found[f"misfit of {node.name}"] = stats.rankdata(typical, axis=0).sum(axis=1)
    return found


def _p_values(rng: np.random.Generator, ranks: Array) -> Array:
    """Neyman's smooth test of uniformity: a shift, a wrong spread, or a skew."""
    uniform = (ranks + rng.random(ranks.shape)) / (RANKS + 1)
    terms = np.polynomial.legendre.legvander(2 * uniform - 1, 3)[..., 1:] * np.sqrt([3, 5, 7])
    return stats.chi2.sf(len(ranks) * np.square(terms.mean(axis=0)).sum(axis=-1), df=3)


def _explain(names: list[str], ranks: Array, failed: list[Any]) -> str:
    if not failed:
        # A shift of δ sds moves the first term of the test by about δ √n.
        return (
            f"No sign of miscalibration in {len(ranks)} simulated data sets. A bias smaller than "
            f"about {4.5 / np.sqrt(len(ranks)):.2f} posterior sd could have gone unseen."
        )
    faults: dict[str, list[str]] = {}
    for index in failed:
        centred = 2 * (ranks[:, index] + 0.5) / (RANKS + 1) - 1
        shift, spread = np.sqrt(3) * centred.mean(), np.sqrt(5) * (1.5 * centred**2 - 0.5).mean()
        if names[index].startswith("misfit of "):
            fault = (
                f"the draws fit the data {'worse' if shift < 0 else 'better'} than the truth does"
            )
        elif abs(shift) > abs(spread):
            fault = f"the posterior is too {'low' if shift > 0 else 'high'}"
        else:
            fault = f"the posterior is too {'narrow' if spread > 0 else 'wide'}"
        faults.setdefault(fault, []).append(names[index])
    listed = "; ".join(f"{fault} ({first_few(which)})" for fault, which in faults.items())
    return (
        f"Do not trust these settings: {listed}. Use larger tables, more informative summaries "
        "or longer chains, and calibrate again."
    )
