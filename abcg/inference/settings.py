"""The arguments of ``gibbs``: checked once, and stored so that they repeat the run."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import xarray as xr

from abcg.abc.steps.best import Best
from abcg.abc.steps.metropolis import Metropolis
from abcg.abc.steps.regression import Regression
from abcg.abc.steps.step import Step
from abcg.abc.steps.tolerance import Tolerance
from abcg.errors import AbcgError
from abcg.fitting.speed import SPEEDS, Speed
from abcg.graph.settings import whole_number
from abcg.inference.surrogate_step import Surrogate
from abcg.likelihood.kinds import FITTED_KINDS, KINDS, Kind

if TYPE_CHECKING:
    from abcg.likelihood.trained import Trained

MAX_TABLE_SIZE = 2000  # the most that a pilot may choose, by default
SHORTEST_WARMUP = 20  # by default, it is a tenth of the draws, but no shorter than this
STORED = "stored"  # stands for an earlier run in the settings, which cannot hold one
# The steps that are wholly described by their numbers.
PLAIN_STEPS = {kind.__name__: kind for kind in (Best, Metropolis, Regression, Surrogate, Tolerance)}


@dataclass(frozen=True)
class GibbsSettings:
    """How a user asked ``gibbs`` to move the blocks. ``None`` leaves a choice to the plan."""

    warmup: int
    step: str | None
    likelihood: Kind | None
    earlier: Mapping[str, "Trained"]  # the likelihoods of an earlier run, by node
    speed: Mapping[str, Speed]
    steps: Mapping[str, Step]
    table_size: Any
    max_table_size: int | None
    table_sizes: Mapping[str, int]
    learn_summaries: bool | None

    @property
    def sets_tables(self) -> bool:
        """Whether a setting was given that only table steps have."""
        of_tables = (self.table_size, self.max_table_size, self.learn_summaries)
        return any(value is not None for value in of_tables)

    @property
    def size_of_tables(self) -> Any:
        """The size of the tables: ``table_size`` if it was given, and otherwise ``"auto"``."""
        return "auto" if self.table_size is None else self.table_size

    @property
    def largest_table(self) -> int:
        """The largest table that the pilot may choose."""
        return self.max_table_size or MAX_TABLE_SIZE

    def as_stored(self) -> dict[str, Any]:
        """The settings as arguments of ``gibbs`` that JSON can hold."""
        return {
            "warmup": self.warmup,
            "step": self.step,
            "likelihood": STORED if self.earlier else self.likelihood,
            "speed": dict(self.speed),
            "steps": {name: _stored_step(step) for name, step in self.steps.items()},
            "table_size": self.table_size,
            "max_table_size": self.max_table_size,
            "table_sizes": dict(self.table_sizes),
            "learn_summaries": self.learn_summaries,
        }

    def for_the_checkpoint(self, chains: int) -> list[Any]:
        """What a step in a checkpoint depends on. It is part of the key, and so of the format."""
        sizes = (self.size_of_tables, self.largest_table)
        return [[self.step, *sizes, self.steps, self.learn_summaries, self.sets_tables], chains]


def checked(
    *,
    draws: Any,
    warmup: Any,
    step: Any,
    likelihood: Any,
    speed: Any,
    steps: Any,
    table_size: Any,
    max_table_size: Any,
    table_sizes: Any,
    learn_summaries: Any,
) -> GibbsSettings:
    """Check the arguments of ``gibbs``, and refuse a bad one by its name."""
    if step not in (None, "best", "regression", "surrogate"):
        raise AbcgError(
            f"step must be 'best', 'regression' or 'surrogate', not {step!r}; others go in steps="
        )
    kind, earlier = _likelihood(likelihood)
    if (kind or earlier) and step in ("best", "regression") and not steps:
        raise AbcgError(f"step={step!r} uses no likelihood; leave out step= or likelihood=")
    if warmup is None:
        warmup = max(SHORTEST_WARMUP, whole_number("draws", draws) // 10)
    if max_table_size is not None:
        max_table_size = whole_number("max_table_size", max_table_size)
    return GibbsSettings(
        warmup=whole_number("warmup", warmup, least=0),
        step=step,
        likelihood=kind,
        earlier=earlier,
        speed=_speeds(speed),
        steps={name: _step(name, given) for name, given in dict(steps or {}).items()},
        table_size=table_size,
        max_table_size=max_table_size,
        table_sizes=dict(table_sizes or {}),
        learn_summaries=learn_summaries,
    )


def _likelihood(given: Any) -> tuple[Kind | None, Mapping[str, "Trained"]]:
    """The kind that is insisted on, and what an earlier run has learned."""
    if isinstance(given, xr.DataTree):
        return None, _held_by(given)
    if given is None or (isinstance(given, str) and given in KINDS):
        return given, {}
    if isinstance(given, str) and given == STORED:
        raise AbcgError(
            "these settings are of a fit that started from an earlier run's likelihood, which "
            "they cannot hold. Give that run as likelihood="
        )
    raise AbcgError(
        f"likelihood must be one of {', '.join(map(repr, KINDS))}, or an earlier run, not "
        f"{given!r:.40}; leave it out to get the best kind"
    )


def _held_by(run: xr.DataTree) -> Mapping[str, "Trained"]:
    """The likelihoods that an earlier run stored, by node."""
    from abcg.likelihood import stored  # it needs SciPy's statistics, which are slow to import

    if earlier := stored.of_run(run):
        return earlier
    if kinds := set(json.loads(run.attrs.get("likelihood", "{}")).values()) - set(FITTED_KINDS):
        raise AbcgError(
            f"that run's likelihood was {max(kinds)}, so it learned none. Leave out likelihood="
        )
    raise AbcgError(
        "that run holds no likelihood: it used none, or release 1.1.0 or earlier made it. Fit once "
        "with likelihood='learned', and give that run"
    )


def _speeds(given: Any) -> dict[str, Speed]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or any(speed not in SPEEDS for speed in given.values()):
        raise AbcgError(
            f"speed must be a dict that gives data one of {', '.join(map(repr, SPEEDS))}, not "
            f"{given!r:.40}; leave it out to have the simulators timed"
        )
    return dict(given)


def _stored_step(step: Step) -> dict[str, Any]:
    """A step as ``{"kind": "Best", "table_size": 10}``. One that holds code has only its kind."""
    name = type(step).__name__
    if PLAIN_STEPS.get(name) is not type(step):
        return {"kind": name, "holds_code": True}
    numbers = [field.name for field in fields(step) if field.repr]
    return {"kind": name} | {number: getattr(step, number) for number in numbers}


def _step(block: str, given: Any) -> Step:
    """A step, or the one that a run's settings describe."""
    if isinstance(given, Step):
        return given
    numbers = dict(given) if isinstance(given, Mapping) else {}
    if numbers.get("holds_code"):
        raise AbcgError(
            f"the step of '{block}' holds your own code, which a run's settings cannot. Give the "
            "step itself in steps=, or declare it with model.block"
        )
    try:
        return PLAIN_STEPS[numbers.pop("kind")](**numbers)
    except (KeyError, TypeError):
        raise AbcgError(
            f"the step of '{block}' must be a step, such as abcg.Best(30), not {given!r:.40}"
        ) from None
