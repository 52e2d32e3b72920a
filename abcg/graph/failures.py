"""The record of a run's failed simulations: how many, where, and the first traceback.

A simulation fails if its function raises, or returns what is not finite. If the executor keeps a
:class:`Record`, the simulation is NaN, which rules its candidate out, and the run goes on. With
none, as in ``Model.simulate``, the error is raised.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from abcg.errors import AbcgError
from abcg.graph.functions import Array, Raised

# The ways to fail, as a sentence has them. An overflow is the prior's doing, not the function's.
RAISED, NOT_A_NUMBER, OVERFLOWED = "raised an error", "returned NaN", "overflowed"
CRASHED, TIMED_OUT = "crashed", "timed out"
KEPT = 300  # failures, and successes beside them, from which the region is described
TELLING = 0.75  # the chance that a failure lies on one side of a success, if it has a region


@dataclass
class Failures:
    """Those of one function, counted in groups."""

    tried: int = 0
    counts: Counter[str] = field(default_factory=Counter)  # by the way of failing
    first: Raised | None = None
    # The arguments of some failures, and of successes in the same calls, by their labels.
    bad: dict[str, list[float]] = field(default_factory=dict)
    good: dict[str, list[float]] = field(default_factory=dict)
    lost: dict[str, list[float]] = field(default_factory=dict)  # of the last crashes and time-outs

    @property
    def count(self) -> int:
        return self.counts.total()

    @property
    def broken(self) -> int:
        """Those that gave no result at all, and not for an overflow."""
        return self.counts[RAISED] + self.counts[CRASHED] + self.counts[TIMED_OUT]

    @property
    def wants_examples(self) -> bool:
        return min(len(next(iter(side.values()), ())) for side in (self.bad, self.good)) < KEPT

    def remember(self, arguments: dict[str, Array], failed: Array) -> None:
        """``arguments`` and ``failed`` have an entry for each simulation of one call."""
        for label, values in arguments.items():
            _extend(self.bad, label, values[failed][:KEPT].tolist())
            _extend(self.good, label, values[~failed][: 10 * failed.sum()].tolist())

    def lose(self, arguments: dict[str, list[float]]) -> None:
        for label, values in arguments.items():
            self.lost[label] = (self.lost.get(label, []) + values)[-KEPT:]

    def add(self, other: "Failures") -> None:
        self.lose(other.lost)
        self.tried += other.tried
        self.counts += other.counts
        self.first = self.first or other.first
        for own, theirs in ((self.bad, other.bad), (self.good, other.good)):
            for label, values in theirs.items():
                _extend(own, label, values)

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


def _extend(store: dict[str, list[float]], label: str, values: list[float]) -> None:
    kept = store.setdefault(label, [])
    kept += values[: KEPT - len(kept)]


@dataclass
class Record:
    """The failures of each function, by a name such as ``'y'`` or ``the summary of 'y'``."""

    of: defaultdict[str, Failures] = field(default_factory=lambda: defaultdict(Failures))

    @property
    def failed(self) -> dict[str, Failures]:
        return {owner: failures for owner, failures in self.of.items() if failures.count}

    def add(self, other: "Record") -> None:
        for owner, failures in other.of.items():
            self.of[owner].add(failures)

    def require_most_to_work(self) -> None:
        for owner, failures in self.failed.items():
            if (first := failures.first) and failures.broken > failures.tried / 2:
                if failures.count == failures.tried and not first.lost:
                    raise first
                longer = "raise the timeout, " * bool(failures.counts[TIMED_OUT])
                raise AbcgError(
                    f"{failures.describe(owner)}. That is most of them: {longer}mend the "
                    f"function, or narrow the prior to where it works.\n{first.traceback}".rstrip()
                ) from first

    def remarks(self) -> list[str]:
        """For a run's plan. Overflow alone is not worth a line."""
        failed = self.failed.items()
        return [own.describe(owner) for owner, own in failed if own.count > own.counts[OVERFLOWED]]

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
        each = self.of.items()
        return {who: vars(own) | {"first": own.first and own.first.as_data()} for who, own in each}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Record":
        record = cls()
        for owner, own in state.items():
            first = own["first"] and Raised(**own["first"])
            record.of[owner] = Failures(**own | {"counts": Counter(own["counts"]), "first": first})
        return record
