"""The record of a run's failed calls: how many, where, and the first traceback.

A case fails if its function raises, crashes, hangs or returns what is not finite. That holds alike
for a simulation and for a traced evaluation. If the executor keeps a record, the case is
ruled out and the run goes on. With none, as in ``Model.simulate``, the error is raised.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from abcg.errors import AbcgError
from abcg.graph.cases import Size
from abcg.graph.functions import Raised
from abcg.graph.node import Array, Values
from abcg.graph.places import Locator, Places, latest

# The ways to fail, as a sentence has them.
RAISED = "raised an error"
NOT_A_NUMBER = "returned NaN"
OVERFLOWED = "overflowed"  # which is the prior's doing, and not the function's
CRASHED = "crashed"
TIMED_OUT = "timed out"

# What a failure says about its place.
LOST = "lost"  # the call crashed or hung there
CERTAIN = "certain"  # nothing was drawn, so the function always fails there
PERHAPS = "perhaps"  # a simulation failed there, which may have been by chance

EXAMPLES = 300  # failures, and successes beside them, from which the region is described
TELLING = 0.75  # the chance that a failure lies on one side of a success, if it has a region
MOST_COMPONENTS = 8  # of a vector, in the search for that region
TRIMMED_EVERY = 16  # calls, the list of places is cut down to the latest
HUGE = 1e30  # an argument beyond this, or as near to zero, has all but overflowed
OVERFLOW = re.compile("overflow|too large", re.IGNORECASE)  # NumPy has no class for such errors


class FailedCall(NamedTuple):
    """What went wrong in one call. The masks have an entry for each of its cases."""

    cases: Array
    infinite: Array  # those whose result was infinite
    errors: Sequence[tuple[Any, Raised]]  # an index of cases, and what they raised
    arguments: Values
    origin: Locator | None
    drawn: bool  # whether the function had a real generator


@dataclass
class Failures:
    """Those of one function, counted in cases."""

    tried: int = 0
    counts: Counter[str] = field(default_factory=Counter)  # by the way of failing
    first: Raised | None = None
    # The arguments of some failures, and of successes in the same calls, by their labels.
    bad: dict[str, list[float]] = field(default_factory=dict)
    good: dict[str, list[float]] = field(default_factory=dict)
    places: dict[str, list[Places]] = field(default_factory=dict)  # by LOST, CERTAIN and PERHAPS

    @property
    def count(self) -> int:
        return self.counts.total()

    @property
    def lost(self) -> int:
        return self.counts[CRASHED] + self.counts[TIMED_OUT]

    @property
    def broken(self) -> int:
        """Those that gave no result at all, and not for an overflow."""
        return self.counts[RAISED] + self.lost

    def note(self, call: FailedCall) -> None:
        """Take the failures of one call, whose cases have been counted as ``tried``."""
        failed, origin = call.cases.copy(), call.origin
        for index, _ in call.errors:
            failed[index] = True
        if origin is not None and not call.drawn:
            failed = origin.possible(failed)
        if not failed.any():
            return
        columns = _columns(call.arguments, failed.shape)
        ways = _ways(call, failed, columns)
        self.counts += {way: int(np.count_nonzero(cases)) for way, cases in ways.items()}
        errors = (error for index, error in call.errors if failed[index].any())
        self.first = self.first or next(errors, None)
        if min(len(next(iter(side.values()), ())) for side in (self.bad, self.good)) < EXAMPLES:
            for label, column in columns.items():
                _extend(self.bad, label, column[failed][:EXAMPLES])
                _extend(self.good, label, column[~failed][: 10 * failed.sum()])
        if origin is not None:
            lost = ways[CRASHED] | ways[TIMED_OUT]
            rest = failed & ~lost & ~_inherited(columns, failed)
            for kind, cases in ((LOST, lost), (PERHAPS if call.drawn else CERTAIN, rest)):
                if cases.any() and (places := origin.places(cases)) is not None:
                    self._place(kind, [places])

    def add(self, other: "Failures") -> None:
        self.tried += other.tried
        self.counts += other.counts
        self.first = self.first or other.first
        for ours, theirs in ((self.bad, other.bad), (self.good, other.good)):
            for label, values in theirs.items():
                _extend(ours, label, values)
        for kind, places in other.places.items():
            self._place(kind, places)

    def _place(self, kind: str, places: list[Places]) -> None:
        kept = self.places.setdefault(kind, [])
        kept += places
        if len(places) > 1 or len(kept) % TRIMMED_EVERY == 0:
            self.places[kind] = latest(kept)

    def region(self) -> str:
        """Where the failures lie, by the arguments that tell them from the successes."""
        found = []
        for label, values in self.bad.items():
            bad, good = np.array(values), np.array(self.good[label])
            if not len(bad := bad[~np.isnan(bad)]):
                continue
            if len(good):
                # Either to one side of the successes, or further out than they are, or further in.
                middle = np.median(good)
                views = ((bad, good), (np.abs(bad - middle), np.abs(good - middle)))
                side = max(abs(np.sign(b[:, None] - g).mean()) for b, g in views)
            if not len(good) or side > 2 * TELLING - 1:
                low, high = f"{bad.min():.3g}", f"{bad.max():.3g}"
                span = low if low == high else f"between {low} and {high}"
                found.append((-side if len(good) else 0, f"{label} is {span}"))
        if not found:
            return "in no one region of the parameters"
        return "where " + " and ".join(text for _, text in sorted(found)[:3])

    def describe(self, owner: str) -> str:
        ways = [f"{count:,} {way}" for way, count in self.counts.most_common()]
        how = ", ".join(ways) if len(ways) > 1 else f"they {next(iter(self.counts))}"
        first = f". The first error: {self.first}" if self.first else ""
        return (
            f"{self.count:,} of {self.tried:,} simulations of {owner} failed ({how}), "
            f"{self.region()}{first}"
        )


def _extend(store: dict[str, list[float]], label: str, values: Array | list[float]) -> None:
    kept = store.setdefault(label, [])
    kept += map(float, values[: EXAMPLES - len(kept)])


def _columns(arguments: Values, cases: Size) -> dict[str, Array]:
    """Each number that a case was given, by a label such as ``beta[1]``."""
    columns = {}
    for name, value in arguments.items():
        components = math.prod(value.shape[len(cases) :])
        if value.dtype.kind in "fiu" and components <= MOST_COMPONENTS:
            flat = value.reshape(*value.shape[: len(cases)], components)
            for i in range(components):
                label = name if components == 1 else f"{name}[{i}]"
                columns[label] = np.broadcast_to(flat[..., i], cases)
    return columns


def _ways(call: FailedCall, failed: Array, columns: dict[str, Array]) -> dict[str, Array]:
    """The failed cases, by their way of failing."""
    overflowed = call.infinite.copy()
    if columns:
        size = np.abs([column[failed] for column in columns.values()], dtype=float)
        overflowed[failed] |= (~(size < HUGE) | ((size < 1 / HUGE) & (size > 0))).any(axis=0)
    by_error = {way: np.zeros(failed.shape, bool) for way in (RAISED, CRASHED, TIMED_OUT)}
    for index, error in call.errors:
        by_error[error.lost or RAISED][index] = True
        overflowed[index] |= bool(OVERFLOW.search(str(error)))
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
        return {owner: failures for owner, failures in self.of.items() if failures.count}

    def add(self, other: "FailureRecord") -> None:
        for owner, failures in other.of.items():
            self.of[owner].add(failures)

    def require_most_to_work(self) -> None:
        for owner, failures in self.failed.items():
            if (first := failures.first) and failures.broken > failures.tried / 2:
                if failures.count == failures.tried and not first.lost:
                    raise first
                longer = "raise the timeout, " if failures.counts[TIMED_OUT] else ""
                raise AbcgError(
                    f"{failures.describe(owner)}. That is most of them: {longer}mend the "
                    f"function, or narrow the prior to where it works.\n{first.traceback}".rstrip()
                ) from first

    def remarks(self) -> list[str]:
        """For a run's plan. Overflow alone is not worth a line."""
        return [
            failures.describe(owner)
            for owner, failures in self.failed.items()
            if failures.count > failures.counts[OVERFLOWED]
        ]

    def as_data(self) -> list[dict[str, Any]]:
        """What a run stores."""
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
        """All of it, for a checkpoint."""
        return {
            owner: vars(failures) | {"first": failures.first and failures.first.as_data()}
            for owner, failures in self.of.items()
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "FailureRecord":
        record = cls()
        for owner, stored in state.items():
            record.of[owner] = Failures(
                tried=stored["tried"],
                counts=Counter(stored["counts"]),
                first=stored["first"] and Raised(**stored["first"]),
                bad=stored["bad"],
                good=stored["good"],
                places=_stored_places(owner, stored),
            )
        return record


def _stored_places(owner: str, stored: dict[str, Any]) -> dict[str, list[Places]]:
    """A checkpoint of 1.2.0 has only the arguments of lost calls, and not their groups."""
    if "places" in stored:
        return {kind: [Places(*one) for one in some] for kind, some in stored["places"].items()}
    values = {name: np.array(lost)[:, None] for name, lost in stored.get("lost", {}).items()}
    count = min(map(len, values.values()), default=0)
    return {LOST: [Places(owner.strip("'"), [""] * count, values)]} if count else {}
