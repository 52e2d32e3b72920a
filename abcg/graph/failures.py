"""The record of a run's failed calls: how many, where, and the first traceback.

A case fails if its function raises, crashes, hangs or returns what is not finite. That holds alike
for a simulation and for a traced evaluation. If the executor keeps a record, the case is
ruled out and the run goes on. With none, as in ``Model.simulate``, the error is raised.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from abcg.errors import AbcgError
from abcg.graph.cases import Size
from abcg.graph.functions import Raised
from abcg.graph.places import Locator, Places, latest
from abcg.graph.values import Array, Values

# The ways to fail, worded to follow a count in a sentence. Runs and checkpoints store these texts.
# A new one needs its mask in `_ways`, and its place in `Failures.lost` or `Failures.broken` if it
# leaves no result. One in which a call never returns is also what `Raised.lost` then holds.
RAISED = "raised an error"
NOT_A_NUMBER = "returned NaN"
OVERFLOWED = "overflowed"  # which is the prior's doing, and not the function's
CRASHED = "crashed"
TIMED_OUT = "timed out"

# What a failure says about its place.
LOST = "lost"  # the call crashed or hung there
CERTAIN = "certain"  # nothing was drawn, so the function always fails there
PERHAPS = "perhaps"  # a simulation failed there, which may have been by chance

HUGE = 1e30  # an argument beyond this, or as near to zero, has all but overflowed
TRIMMED_EVERY = 16  # the places are cut down to the latest after so many calls, not after each


@dataclass(frozen=True)
class RegionSearch:
    """How the arguments that set the failures apart from the successes are found."""

    examples: int = 300  # of failures, and of successes beside them, that are kept
    successes_per_failure: int = 10  # the most that are taken from one call
    most_components: int = 8  # a longer vector is not searched
    telling_chance: float = 0.75  # that a failure lies on one side of a success
    most_named: int = 3  # arguments in the description


REGION = RegionSearch()


class FailedCall(NamedTuple):
    """What went wrong in one call. The masks have an entry for each of its cases."""

    cases: Array  # the mask of those whose result was not finite
    infinite: Array  # the mask of those whose result was infinite
    errors: Sequence[tuple[Any, Raised]]  # an index of cases, and what they raised
    arguments: Values
    origin: Locator | None
    drawn: bool  # whether the function had a real generator


@dataclass
class Failures:
    """The failures of one function, counted in cases. Checkpoints store the fields by name."""

    tried: int = 0  # all its cases, whether or not they failed
    counts: Counter[str] = field(default_factory=Counter)  # by the way of failing
    first: Raised | None = None  # the first error
    # The arguments of some failures, and of successes in the same calls, by their labels.
    bad: dict[str, list[float]] = field(default_factory=dict)
    good: dict[str, list[float]] = field(default_factory=dict)
    places: dict[str, list[Places]] = field(default_factory=dict)  # by LOST, CERTAIN and PERHAPS

    @property
    def count(self) -> int:
        """The number of cases that failed in any way."""
        return self.counts.total()

    @property
    def lost(self) -> int:
        """The number that crashed or timed out."""
        return self.counts[CRASHED] + self.counts[TIMED_OUT]

    @property
    def broken(self) -> int:
        """The number that raised an error, crashed or timed out. Overflows are not counted."""
        return self.counts[RAISED] + self.lost

    def note(self, call: FailedCall) -> None:
        """Add the failures of one call, whose cases have already been counted as ``tried``."""
        failed = call.cases.copy()
        for index, _ in call.errors:
            failed[index] = True
        if call.origin is not None and not call.drawn:
            failed = call.origin.possible(failed)
        if not failed.any():
            return
        columns = _columns(call.arguments, failed.shape)
        ways = _ways(call, failed, columns)
        self.counts += {way: int(np.count_nonzero(cases)) for way, cases in ways.items()}
        errors = (error for index, error in call.errors if failed[index].any())
        self.first = self.first or next(errors, None)
        self._keep_examples(columns, failed)
        if call.origin is not None:
            lost = ways[CRASHED] | ways[TIMED_OUT]
            rest = failed & ~lost & ~_inherited(columns, failed)
            for kind, cases in ((LOST, lost), (PERHAPS if call.drawn else CERTAIN, rest)):
                if cases.any() and (places := call.origin.places(cases)) is not None:
                    self._keep_places(kind, [places])

    def add(self, other: "Failures") -> None:
        """Add the same function's failures from another record."""
        self.tried += other.tried
        self.counts += other.counts
        self.first = self.first or other.first
        for ours, theirs in ((self.bad, other.bad), (self.good, other.good)):
            for label, values in theirs.items():
                _extend(ours, label, values)
        for kind, places in other.places.items():
            self._keep_places(kind, places)

    def _keep_examples(self, columns: dict[str, Array], failed: Array) -> None:
        kept = [len(next(iter(examples.values()), ())) for examples in (self.bad, self.good)]
        if min(kept) >= REGION.examples:
            return
        successes = REGION.successes_per_failure * failed.sum()
        for label, column in columns.items():
            _extend(self.bad, label, column[failed])
            _extend(self.good, label, column[~failed][:successes])

    def _keep_places(self, kind: str, places: list[Places]) -> None:
        kept = self.places.setdefault(kind, [])
        kept += places
        if len(places) > 1 or len(kept) % TRIMMED_EVERY == 0:
            self.places[kind] = latest(kept)

    def region(self) -> str:
        """Say where the failures lie, by the arguments that best tell them from the successes."""
        found = []
        for label, values in self.bad.items():
            bad = np.array(values)
            bad = bad[~np.isnan(bad)]
            if not len(bad):
                continue
            good = np.array(self.good[label])
            separation = _separation(bad, good) if len(good) else 0
            if not len(good) or separation > 2 * REGION.telling_chance - 1:
                low = f"{bad.min():.3g}"
                high = f"{bad.max():.3g}"
                span = low if low == high else f"between {low} and {high}"
                found.append((-separation, f"{label} is {span}"))
        if not found:
            return "in no one region of the parameters"
        return "where " + " and ".join(text for _, text in sorted(found)[: REGION.most_named])

    def describe(self, owner: str) -> str:
        """Say how many cases of the function ``owner`` failed, how, and where."""
        ways = [f"{count:,} {way}" for way, count in self.counts.most_common()]
        how = ", ".join(ways) if len(ways) > 1 else f"they {next(iter(self.counts))}"
        first = f". The first error: {self.first.message}" if self.first else ""
        return (
            f"{self.count:,} of {self.tried:,} simulations of {owner} failed ({how}), "
            f"{self.region()}{first}"
        )


def _separation(bad: Array, good: Array) -> float:
    """How well one argument tells failures from successes, from 0 to 1.

    It is |P(bad > good) − P(bad < good)|, for the values or for their distances from the middle.
    So the failures may lie to one side of the successes, or further out, or further in.
    """
    middle = np.median(good)
    views = ((bad, good), (np.abs(bad - middle), np.abs(good - middle)))
    return max(abs(np.sign(first[:, None] - second).mean()) for first, second in views)


def _extend(examples: dict[str, list[float]], label: str, values: Array | list[float]) -> None:
    """Add as many values to the examples of one argument as there is room for."""
    kept = examples.setdefault(label, [])
    kept += map(float, values[: REGION.examples - len(kept)])


def _columns(arguments: Values, cases: Size) -> dict[str, Array]:
    """Split the arguments into arrays of one number for each case, labelled as in ``beta[1]``."""
    columns = {}
    for name, value in arguments.items():
        components = math.prod(value.shape[len(cases) :])
        if value.dtype.kind in "fiu" and components <= REGION.most_components:
            flat = value.reshape(*value.shape[: len(cases)], components)
            for i in range(components):
                label = name if components == 1 else f"{name}[{i}]"
                columns[label] = np.broadcast_to(flat[..., i], cases)
    return columns


def _ways(call: FailedCall, failed: Array, columns: dict[str, Array]) -> dict[str, Array]:
    """Sort the failed cases into a mask for each way of failing."""
    overflowed = call.infinite.copy()
    if columns:
        size = np.abs([column[failed] for column in columns.values()], dtype=float)
        overflowed[failed] |= (~(size < HUGE) | ((size < 1 / HUGE) & (size > 0))).any(axis=0)
    by_error = {way: np.zeros(failed.shape, bool) for way in (RAISED, CRASHED, TIMED_OUT)}
    for index, error in call.errors:
        by_error[error.lost or RAISED][index] = True
        overflowed[index] |= error.overflowed
    returned = failed & ~by_error[CRASHED] & ~by_error[TIMED_OUT]
    return {
        RAISED: returned & by_error[RAISED] & ~overflowed,
        NOT_A_NUMBER: returned & ~by_error[RAISED] & ~overflowed,
        OVERFLOWED: returned & overflowed,
        CRASHED: failed & by_error[CRASHED],
        TIMED_OUT: failed & by_error[TIMED_OUT],
    }


def _inherited(columns: dict[str, Array], failed: Array) -> Array:
    """The failed cases that were given a NaN, which is the failure of another function."""
    found = np.zeros(failed.shape, bool)
    for column in columns.values():
        found[failed] |= np.isnan(column[failed])
    return found


@dataclass
class FailureRecord:
    """The failures of each function, by a name such as ``'y'`` or ``the summary of 'y'``."""

    of: defaultdict[str, Failures] = field(default_factory=lambda: defaultdict(Failures))

    @property
    def failed(self) -> dict[str, Failures]:
        """The entries of the functions that have failed at all."""
        return {owner: failures for owner, failures in self.of.items() if failures.count}

    def add(self, other: "FailureRecord") -> None:
        """Add all that another record holds, such as that of a chain."""
        for owner, failures in other.of.items():
            self.of[owner].add(failures)

    def require_most_to_work(self) -> None:
        """Stop the run if most cases of some function have raised, crashed or timed out."""
        for owner, failures in self.failed.items():
            first = failures.first
            if first is None or failures.broken <= failures.tried / 2:
                continue
            if failures.count == failures.tried and not first.lost:
                raise first  # a plain bug, which needs no statistics
            shapes = f". In that call, {first.shapes}" if first.shapes else ""
            longer = "raise the timeout, " if failures.counts[TIMED_OUT] else ""
            raise AbcgError(
                f"{failures.describe(owner)}{shapes}. That is most of them: {longer}mend the "
                f"function, or narrow the prior to where it works.\n{first.traceback}".rstrip()
            ) from first

    def remarks(self) -> list[str]:
        """A line of the run's plan for each function that failed, unless it only overflowed."""
        return [
            failures.describe(owner)
            for owner, failures in self.failed.items()
            if failures.count > failures.counts[OVERFLOWED]
        ]

    def as_data(self) -> list[dict[str, Any]]:
        """The summary of the record that a run stores, in types that JSON can hold."""
        return [
            {
                "function": owner,
                "tried": failures.tried,
                "failed": dict(failures.counts),
                "region": failures.region(),
                "traceback": failures.first.traceback if failures.first else "",
            }
            for owner, failures in self.failed.items()
        ]

    def state(self) -> dict[str, Any]:
        """The whole record as plain data, for a checkpoint."""
        return {
            owner: vars(failures) | {"first": failures.first and failures.first.as_data()}
            for owner, failures in self.of.items()
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "FailureRecord":
        """Make a record again from its ``state``."""
        record = cls()
        for owner, stored in state.items():
            record.of[owner] = Failures(
                tried=stored["tried"],
                counts=Counter(stored["counts"]),
                first=stored["first"] and Raised.from_data(stored["first"]),
                bad=stored["bad"],
                good=stored["good"],
                places=_stored_places(owner, stored),
            )
        return record


def _stored_places(owner: str, stored: dict[str, Any]) -> dict[str, list[Places]]:
    """The places of a stored record.

    A checkpoint of 1.2.0 has only the arguments of lost calls, and not their groups.
    """
    if "places" in stored:
        return {kind: [Places(*one) for one in some] for kind, some in stored["places"].items()}
    values = {name: np.array(lost)[:, None] for name, lost in stored.get("lost", {}).items()}
    count = min(map(len, values.values()), default=0)
    return {LOST: [Places(owner.strip("'"), [""] * count, values)]} if count else {}
