"""What the process of a study does for `precheck.py`: build a run's model, and start its fit."""

import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

import abcg
from abcg.errors import AbcgError, AbcgWarning
from abcg.graph.model import Model
from abcg.graph.simulator import Simulator
from abcg.inference.replicating import check_settings
from abcg.io import loading, transport
from abcg.runs import run_seed
from abcg.studies.reference import Reference
from abcg.studies.replicates.design import StudyDesign
from abcg.studies.replicates.fitting import design_of, fitted_spec, settings_of

# If so many replicates in a row have no data, the truth or the simulator is at fault.
_TRIES_TO_SIMULATE = 20


def refusal_of(
    arguments: dict[str, Any], references: Sequence[Path], may_simulate: bool
) -> tuple[str, str] | None:
    """Return the stage at which a run with these arguments is refused and why, or else None.

    A simulator with a `timeout` or a `checkpoint` may be slow, and is never called here.
    """
    is_slow = "checkpoint" in arguments or "timeout" in arguments["options"]
    stage = "model"
    try:
        with _printing_warnings():
            design = design_of(**arguments).design if "simulate" in arguments else None
            model = design.models.fitted if design else _model_on_real_data(arguments, references)
        with warnings.catch_warnings(action="ignore"):
            stage = "sampler"
            _start_the_fit(model, arguments)
            stage = "simulation"
            if design and may_simulate and not is_slow:
                _require_some_data(design, arguments["seed"])
    except AbcgError as error:
        return stage, str(error)
    except Exception as error:
        return stage, f"{type(error).__name__}: {error}"
    return None


@contextmanager
def _printing_warnings() -> Iterator[None]:
    """Print what the reader and the model warn of, since no replicate stores that of its design."""
    with warnings.catch_warnings(record=True, action="ignore") as caught:
        warnings.simplefilter("always", AbcgWarning)
        yield
    for warning in caught:
        _print_once(f"warning: {warning.message}")


@cache
def _print_once(line: str) -> None:
    print(line, file=sys.stderr)


def _model_on_real_data(arguments: dict[str, Any], references: Sequence[Path]) -> Model:
    spec = fitted_spec(**arguments)
    with warnings.catch_warnings(action="ignore"):  # each run stores them
        data = loading.read_data(spec, arguments["data"], **arguments["read"]).data
        model = loading.load_model(spec, data, transport.decode(arguments["model_options"]))
    simulator = Simulator(model)
    observed = {node.name: simulator.known[node.name] for node in simulator.of_kind("observed")}
    for path in references:
        Reference.at(path).require_to_suit(observed, simulator.nodes)
    return model


def _start_the_fit(model: Model, arguments: dict[str, Any]) -> None:
    settings = settings_of(**arguments)
    for where_to_work in ("checkpoint", "timeout"):
        settings.pop(where_to_work, None)
    with loading.user_errors(fitted_spec(**arguments)):
        check_settings(partial(getattr(abcg, arguments["method"]), model, seed=0, **settings))


@cache  # the methods of a cell share its design
def _require_some_data(design: StudyDesign, seed: int) -> None:
    for attempt in range(_TRIES_TO_SIMULATE):
        trial_seed = run_seed(seed, f"trial {attempt}")
        try:
            design.simulate(trial_seed, design.draw_truth(trial_seed))
        except AbcgError as error:
            reason = error
        else:
            return
    raise AbcgError(f"no data could be simulated; check simulate.truth and the priors. {reason}")
