"""See that a simulator is the one that filled a checkpoint.

The stored calls are its samples. They include those that were taken before the fit, which cover
every kind of group. A few are made again before any is used, and are not charged.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from abcg.graph import cases
from abcg.graph.executor import Callee
from abcg.graph.failures import TIMED_OUT
from abcg.simulation.calls import Call
from abcg.simulation.checkpoint import KEPT_TO_VERIFY, Entry, Journal, made_with
from abcg.simulation.fingerprint import workers
from abcg.simulation.fingerprint.results import (
    MOST_DRAWS,
    OUTLIERS,
    EarlierCall,
    Verdict,
    alike,
    has_finite,
    is_telling,
    numbers,
    verdict,
)
from abcg.simulation.packing import pack
from abcg.simulation.pool import Pool

# So many calls are repeated, from the lowest arguments to the highest. If no result is telling,
# `MOST_DRAWS` calls are.
SPREAD = 4
MOST_KINDS = 100  # the most kinds of group for which a call is repeated
MOST_HERE = 32  # of those calls are also made in this process, if the fit has workers
LARGE_CALL = 0.02  # a call with more than this share of the results in hand is too costly to repeat
TRIES = 3  # a stored call that now fails so often is not just unlucky


class StoredCalls:
    """Some of a checkpoint's calls, with which each simulator is compared once.

    ``known_inputs`` names the arguments that tell kinds of group apart.
    """

    def __init__(self, folder: Path, known_inputs: frozenset[str]) -> None:
        self.folder = folder
        self.known_inputs = known_inputs
        self._verified: set[tuple[str, str]] = set()
        self._in_hand: dict[tuple[str, str], list[Entry]] | None = None  # read when first needed

    def verify(self, journal: Journal, pool: Pool, callee: Callee) -> list[str]:
        """Stop unless the function still gives the stored results. Returns any warnings."""
        if callee.identity in self._verified:
            return []
        self._verified.add(callee.identity)
        if self._in_hand is None:
            self._in_hand = self._read(journal)
        stored = self._in_hand[callee.identity]
        small = _small([entry for entry in stored if "result" in entry])
        if not small:
            return self._warnings_if_mended(pool, callee, stored)

        found = self._verdict(pool, callee, stored, small)
        who = f"{callee.role} '{callee.name}'"
        if found == "changed":
            what = f"another version of the model ({who} gives other results now)"
            raise made_with(self.folder, what)
        if found == "unrepeatable":
            return [
                f"{who} cannot repeat itself, so the checkpoint's simulations could not be held "
                "against it, and were used on trust. Take all its randomness from rng"
            ]
        return self._warnings_if_mended(pool, callee, stored)

    def _verdict(
        self, pool: Pool, callee: Callee, stored: Sequence[Entry], small: Sequence[Entry]
    ) -> Verdict:
        """Make some of a function's ``stored`` calls again, mostly ``small`` ones, and compare."""
        chosen, kinds = self._chosen(small)
        large = self._with_other_groups(stored, small)
        chosen += [entry for entry in large if not _begins_alike(pool, callee, entry)]
        batch = [_call(callee, entry) for entry in chosen]
        also_here = min(kinds, MOST_HERE)
        answers = [each[0] for each in workers.there_and_here(pool, batch[:also_here])]
        later = dict(pool.run_there(batch[also_here:]))
        answers += [later[index] for index in sorted(later)]
        earlier = [self._earlier(pool, callee, entry) for entry in chosen]
        compared = (
            (call, answer["result"] if "result" in answer else call.again())
            for call, answer in zip(earlier, answers, strict=True)
        )
        others = [self._earlier(pool, callee, entry) for entry in _spread_out(small, OUTLIERS)]
        return verdict(compared, others)

    def _read(self, journal: Journal) -> dict[tuple[str, str], list[Entry]]:
        """Read calls from all through the fit, and the smallest of each kind, by function."""
        sizes: dict[Hashable, int] = {}

        def is_smallest_of_its_kind(entry: Entry) -> bool:
            kind = self._kind(entry)
            if _groups(entry) >= sizes.get(kind, math.inf) or not has_finite(entry.get("result")):
                return False
            sizes[kind] = _groups(entry)
            return True

        found = defaultdict(list)
        for entry in journal.some_calls(is_smallest_of_its_kind):
            role, name, *_ = entry["request"]
            found[role, name].append(entry)
        return found

    def _chosen(self, small: Sequence[Entry]) -> tuple[list[Entry], int]:
        """The calls to make again, and how many of the first are each of another kind of group."""
        telling = any(is_telling(entry["result"]) for entry in small)
        spread = _spread_out(small, SPREAD if telling else MOST_DRAWS)
        by_kind: dict[Hashable, Entry] = {}
        for entry in [*spread, *small]:
            if has_finite(entry["result"]):
                by_kind.setdefault(self._kind(entry), entry)
        kinds = list(by_kind.values())[:MOST_KINDS]
        # The lowest is among the kinds. The highest comes next, and others if there is room.
        others = [entry for entry in spread[::-1] if not any(entry is kind for kind in kinds)]
        room = max(len(spread) - len(kinds), 1)
        return kinds + others[:room], len(kinds)

    def _with_other_groups(self, stored: Sequence[Entry], small: Sequence[Entry]) -> list[Entry]:
        """Large calls of release 1.2.0 with a length or a covariate's value that no small one has.

        That release took no samples, so most of its groups may be in large calls alone.
        """
        unsampled = [entry for entry in stored if "result" in entry and "groups" not in entry]
        if not unsampled:
            return []
        seen = set().union(*map(self._traits, small))
        found = []
        for entry in sorted(unsampled, key=_groups):
            if new := self._traits(entry) - seen:
                found.append(entry)
                seen |= new
        return found

    def _traits(self, entry: Entry) -> set[Hashable]:
        """The length of a call's groups, and each value of their covariates."""
        *_, size, arguments = entry["request"]
        known = self.known_inputs & arguments.keys()
        values = {(name, str(value)) for name in known for value in np.unique(arguments[name])}
        return {*size[-1:], *values}

    def _kind(self, entry: Entry) -> Hashable:
        """A key that calls share if they are of one function, on the same kinds of group."""
        role, name, _, size, arguments = entry["request"]
        known = [value for key, value in arguments.items() if key in self.known_inputs]
        return role, name, *size[-1:], *(np.asarray(value).tobytes() for value in known)

    def _earlier(self, pool: Pool, callee: Callee, entry: Entry) -> EarlierCall:
        return EarlierCall(entry["result"], partial(self._again, pool, _call(callee, entry)))

    def _again(self, pool: Pool, call: Call) -> Any:
        """The present result of a call that once worked, or None if it now times out."""
        for _ in range(TRIES):
            answer = pool.run(call)
            if "result" in answer or answer.get("error", {}).get("lost") == TIMED_OUT:
                return answer.get("result")
        cause = answer.get("fatal") or answer["error"]["message"]
        what = f"a simulator that worked where it now fails ({cause})"
        raise made_with(self.folder, what)

    def _warnings_if_mended(self, pool: Pool, callee: Callee, stored: Sequence[Entry]) -> list[str]:
        """Repeat the first stored call that raised an error, and warn if it now works."""
        raised = [entry for entry in stored if "error" in entry and not entry["error"]["lost"]]
        if raised and "result" in pool.run(_call(callee, raised[0])):
            return [
                f"{callee.role} '{callee.name}' now works where the checkpoint has it fail, and "
                "the stored failures were used. If it has been mended, give a new folder"
            ]
        return []


def _call(callee: Callee, entry: Entry) -> Call:
    return Call(callee, pack(entry["request"]))


def _begins_alike(pool: Pool, callee: Callee, entry: Entry) -> bool:
    """Whether a vectorised call's first candidate, made alone, gets the result that it had.

    That spares the whole call if the simulator makes one draw. With several, the seed serves the
    candidates in another order, and only the whole call can tell.
    """
    role, name, stream, size, arguments = entry["request"]
    if not isinstance(entry["result"], np.ndarray):
        return False
    _, first = cases.part(size[:1], arguments, (slice(0, 1),))
    answer = pool.run(Call(callee, pack([role, name, stream, [1, *size[1:]], first])))
    return is_telling(entry["result"][:1]) and alike(entry["result"][:1], answer.get("result"))


def _groups(entry: Entry) -> int:
    """The groups that a call simulated. Release 1.2.0 did not store that, but the size tells."""
    size = entry["request"][3]
    return entry.get("groups", math.prod(size[:-1]))


def _small(stored: Sequence[Entry]) -> list[Entry]:
    """The calls that are cheap enough to be made again."""
    sizes = [len(numbers(entry["result"])) for entry in stored]
    largest = max(min(sizes, default=0), LARGE_CALL * sum(sizes))
    return [
        entry
        for entry, size in zip(stored, sizes, strict=True)
        if size <= largest or _groups(entry) <= MOST_DRAWS or KEPT_TO_VERIFY in entry
    ]


def _spread_out(stored: Sequence[Entry], count: int) -> list[Entry]:
    """Choose ``count`` calls, evenly from the lowest arguments to the highest."""

    def level(entry: Entry) -> float:
        arguments = map(np.asarray, entry["request"][-1].values())
        return float(np.nansum([value.mean() for value in arguments if value.dtype.kind in "fiub"]))

    ordered = sorted(stored, key=level)
    places = np.linspace(0, len(ordered) - 1, min(count, len(ordered))).astype(int)
    return [ordered[place] for place in places]
