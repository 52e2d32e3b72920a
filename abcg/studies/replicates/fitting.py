"""What a worker does for one replicate and one method: simulate, fit, and keep a few numbers.

The run's seed is the replicate's, whatever the method and the cell of the sweep. The data come from
one stream of it and each method's fit from another, so all methods see the same data.

The run's *record* is all that is kept. It has the method that `ran`, the `simulations` and the
`cpu_seconds` of the fit, its `warnings`, any `error`, and under `scalars` each parameter's `group`
labels with a list for each of `ESTIMATES` and for the `truth`.
"""

import json
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import abcg
from abcg.errors import AbcgError, AbcgWarning
from abcg.graph.labelled import dataset, plate_of
from abcg.graph.values import Array, Values
from abcg.inference.replicating import Replication, replicating
from abcg.io import loading, store, transport
from abcg.runs import run_seed
from abcg.runs.cpu_clock import CpuClock
from abcg.runs.resume import RECORD
from abcg.simulation import forecast
from abcg.studies.cost import method_that_ran
from abcg.studies.replicates.design import ModelRecipe, StudyDesign
from abcg.studies.replicates.truth import true_value

ESTIMATES = ("mean", "sd", "q2.5", "q97.5")
_INTERVAL = (0.025, 0.975)
_DESIGNS_KEPT = 256  # by a process; a sweep with more builds some of them again

Scalars = dict[str, dict[str, list[Any]]]  # by parameter, a list with an entry for each group


@dataclass(frozen=True)
class FitsOfDesign:
    """A design, and what its fits in this process have found that holds for all of them."""

    design: StudyDesign
    replication: Replication = field(default_factory=Replication)


def fit_replicate(
    seed: int, method: str, options: dict[str, Any], **arguments: Any
) -> dict[str, Any]:
    """Fit one replicate, and return its record. An error of the model or of the fit is part of it.

    `options` are the method's. The other arguments are those of `design_of`, and of `settings_of`.
    """
    settings = settings_of(options, **arguments)
    record: dict[str, Any] = {"warnings": [], "scalars": {}}
    truth = None
    with warnings.catch_warnings(record=True, action="ignore") as caught, forecast.silenced():
        fits = design_of(**arguments)
        warnings.simplefilter("always", AbcgWarning)
        try:
            truth = fits.design.draw_truth(run_seed(seed, "data"))
            responses = fits.design.simulate(run_seed(seed, "data"), truth, settings.get("timeout"))
            model = fits.design.model_of(responses)
            clock = CpuClock()
            with replicating(fits.replication), loading.user_errors(fitted_spec(**arguments)):
                run = getattr(abcg, method)(model, seed=run_seed(seed, method), **settings)
            record["cpu_seconds"] = clock.seconds()
            record["scalars"] = _scalars(_estimates(run), fits.design, truth)
        except Exception as error:
            if _is_the_machines_fault(error):
                raise  # it counts as failed for now, and the next build tries it again
            kind = "" if isinstance(error, AbcgError) else f"{type(error).__name__}: "
            record["error"] = f"{kind}{error}"
            if truth is not None:
                record["scalars"] = _truths_alone(fits.design, truth)
            return {RECORD: record}
    raised = [str(warning.message) for warning in caught]
    record["warnings"] = list(dict.fromkeys(raised + json.loads(run.attrs["warnings"])))
    record["ran"] = method_that_ran(run.attrs)
    record["simulations"] = int(run.attrs["simulations"])
    return {RECORD: record}


def _is_the_machines_fault(error: BaseException | None) -> bool:
    """Whether an error, or one that caused it, may go away with no change to the study."""
    if error is None:
        return False
    is_of_the_machine = isinstance(error, MemoryError | OSError | ImportError)
    return is_of_the_machine or _is_the_machines_fault(error.__cause__)


def keep_replicate(
    seed: int, method: str, options: dict[str, Any], **arguments: Any
) -> xr.DataTree:
    """Make the same fit as `fit_replicate`, and return the whole run, with a group `truth`."""
    settings = settings_of(options, **arguments)
    with warnings.catch_warnings(action="ignore", category=AbcgWarning):  # the run stores them
        design = design_of(**arguments).design
        truth = design.draw_truth(run_seed(seed, "data"))
        responses = design.simulate(run_seed(seed, "data"), truth, settings.get("timeout"))
        with loading.user_errors(fitted_spec(**arguments)):
            fit = getattr(abcg, method)
            run = fit(design.model_of(responses), seed=run_seed(seed, method), **settings)
    names = [node.name for node in design.generator.of_kind("parameter")]
    parameters = {name: truth[name][0] for name in names if name not in design.without_a_truth}
    run["truth"] = dataset(design.generator, parameters, lead=())
    return run


def fitted_spec(model: str, model_file: Path | None = None, **_: Any) -> str:
    """Return the name by which the fitted model is loaded, from a run's arguments."""
    return f"{model_file}:{model}" if model_file else model


def settings_of(
    options: dict[str, Any],
    earlier_run: Path | None = None,
    checkpoint: str | None = None,
    **_: Any,
) -> dict[str, Any]:
    """Return the keyword arguments of the sampler, from a run's arguments."""
    settings = dict(options)
    if earlier_run:
        settings["likelihood"] = _load_once(earlier_run)
    if checkpoint:
        settings["checkpoint"] = checkpoint
    return settings


def design_of(
    model: str,
    model_options: Any,
    read: dict[str, Any],
    data: Path,
    simulate: Any,
    model_file: Path | None = None,
    generator_file: Path | None = None,
    **_: Any,
) -> FitsOfDesign:
    """Return the design that a run's arguments describe. A process builds each one only once."""
    settings = json.dumps([model_options, read, simulate])
    return _design(fitted_spec(model, model_file), data, generator_file, settings)


@lru_cache(maxsize=_DESIGNS_KEPT)
def _design(spec: str, data: Path, generator_file: Path | None, as_json: str) -> FitsOfDesign:
    options, read, simulate = transport.decode(json.loads(as_json))
    fit = ModelRecipe(spec, options)
    if "model" in simulate:
        generator = fitted_spec(simulate["model"], generator_file)
        generate = ModelRecipe(generator, simulate.get("options", {}))
    elif "options" in simulate:
        generate = ModelRecipe(spec, options | simulate["options"])
    else:
        generate = fit
    table = loading.read_data(spec, data, **read)
    return FitsOfDesign(StudyDesign(table.data, generate, fit, simulate))


@lru_cache(maxsize=4)
def _load_once(run: Path) -> xr.DataTree:
    return store.load(run)


@dataclass(frozen=True)
class _Quantity:
    """A parameter or a derived node of the fitted model, with whichever estimates there are."""

    name: str
    plate: str | None
    labels: list[str]  # of its groups; a shared quantity has one group, with an empty label
    estimates: dict[str, Array]  # each (groups, *shape)


def _estimates(run: xr.DataTree) -> Iterator[_Quantity]:
    """Yield a run's quantities. Those that `store` left out have only a mean and an sd."""
    for group in ("posterior", "posterior_moments"):
        variables = run.children[group].dataset.data_vars if group in run.children else {}
        for name, variable in variables.items():
            values = variable.values
            if values.dtype.kind not in "biuf":
                continue
            if group == "posterior":
                plate = plate_of(variable)
                estimates = _of_draws(values.reshape(-1, *values.shape[2:]).astype(float))
            else:
                plate = str(variable.dims[1])
                estimates = {"mean": values[0], "sd": values[1]}
            if plate is None:
                yield _Quantity(str(name), None, [""], {k: v[None] for k, v in estimates.items()})
            else:
                yield _Quantity(
                    str(name), plate, list(map(str, variable.indexes[plate])), estimates
                )


def _of_draws(draws: Array) -> dict[str, Array]:
    with np.errstate(all="ignore"):
        low, high = np.quantile(draws, _INTERVAL, axis=0)
        return dict(zip(ESTIMATES, (draws.mean(axis=0), draws.std(axis=0), low, high), strict=True))


def _truths_alone(design: StudyDesign, truth: Values) -> Scalars:
    """Return the scalars of a replicate whose fit failed, which have a truth and no estimate."""
    quantities = []
    for node in design.fitted.of_kind("parameter"):
        labels = design.fitted.plates[node.plate].labels if node.plate else [""]
        no_mean = np.full((len(labels), *node.shape), np.nan)
        quantities.append(_Quantity(node.name, node.plate, [*map(str, labels)], {"mean": no_mean}))
    try:
        return _scalars(quantities, design, truth)
    except AbcgError:  # the truth is a derived node of the generating model, and that is what fails
        return {}


def _scalars(quantities: Iterable[_Quantity], design: StudyDesign, truth: Values) -> Scalars:
    """Lay quantities out with an entry for each component, such as `beta[0]`, beside its truth."""
    scalars = {}
    for quantity in quantities:
        columns = dict(quantity.estimates)
        shape = columns["mean"].shape
        true = true_value(quantity.name, quantity.plate, quantity.labels, design.generator, truth)
        if true is not None and true.shape == shape and quantity.name not in design.without_a_truth:
            columns["truth"] = true
        for component in np.ndindex(shape[1:]):
            suffix = f"[{', '.join(map(str, component))}]" if component else ""
            lists = {key: values[:, *component].tolist() for key, values in columns.items()}
            scalars[quantity.name + suffix] = {"group": quantity.labels, **lists}
    return scalars
