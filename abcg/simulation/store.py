"""The answers that a fit need not make again: those in its checkpoint, and those made early.

An answer is found by a digest of its request. A whole step of a sampler may be stored too, and its
quick calls are then dropped.
"""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from abcg.graph.failures import TIMED_OUT, FailureRecord
from abcg.simulation.calls import Answer, Call
from abcg.simulation.checkpoint import KEPT_TO_VERIFY, Entry, Journal, key_of
from abcg.simulation.packing import unpack

SLOW_CALL = 0.01  # seconds for each group; quicker calls are not worth their disk beside a step
# The 64th call is kept however quick it is, and the 128th, and so on. A fit that resumes repeats
# some of those to verify the simulator. Each is only a small share of the fit.
ALWAYS_KEPT = frozenset(2**n for n in range(6, 40))


class Store:
    """A fit's stored calls and steps. With no ``folder``, it holds only what is ``ready``."""

    def __init__(self, folder: Path | None, timeout: float | None) -> None:
        self.folder = folder
        self.timeout = timeout
        self.journal: Journal | None = None  # of the present part of the fit
        self.ready: dict[bytes, Answer] = {}  # calls that were made ahead of their turn
        self._calls_stored = 0
        self._times_asked: Counter[bytes] | None = None  # by request, while they are numbered
        self._in_a_step = False

    @property
    def is_in_use(self) -> bool:
        """Whether there is anywhere to look for an answer."""
        return self.journal is not None or bool(self.ready)

    @contextmanager
    def part(self, name: str) -> Iterator[None]:
        """Use the entries of one part of the fit, such as a chain."""
        outer = self.journal
        self.journal = None if self.folder is None else Journal(self.folder, name)
        try:
            yield
        finally:
            if self.journal is not None:
                self.journal.close()
            self.journal = outer

    @contextmanager
    def numbering(self) -> Iterator[None]:
        """Give each repeat of a request a key of its own, so that it is really made again."""
        self._times_asked = Counter()
        try:
            yield
        finally:
            self._times_asked = None
            self.ready.clear()

    @contextmanager
    def within_a_step(self) -> Iterator[None]:
        """Keep quick calls only until the step that makes them has been stored."""
        self._in_a_step = True
        try:
            yield
        finally:
            self._in_a_step = False

    def key(self, call: Call) -> bytes:
        """The key of a call. Within ``numbering``, asking for it counts as a repeat."""
        if self._times_asked is None:
            return key_of(call.request)
        self._times_asked[call.request] += 1
        return self.key_of_repeat(call, self._times_asked[call.request])

    @staticmethod
    def key_of_repeat(call: Call, number: int) -> bytes:
        """The key of a call that is made for the ``number``th time, counting from 1."""
        return key_of(call.request, b"%d" % number)

    def get(self, key: bytes) -> Any:
        """The checkpoint's entry, or None. What timed out is tried again if there is more time."""
        stored = None if self.journal is None else self.journal.get(key)
        if stored and (self.timeout or math.inf) > stored.get("timeout", math.inf):
            return None
        return stored

    def put_call(self, key: bytes, call: Call, answer: Answer) -> None:
        """Store a call with its answer, if there is a checkpoint."""
        if self.journal is None:
            return
        entry = answer | {"request": unpack(call.request), "groups": call.groups}
        if answer.get("error", {}).get("lost") == TIMED_OUT:
            entry["timeout"] = self.timeout
        self._calls_stored += 1
        if self._calls_stored in ALWAYS_KEPT:
            entry[KEPT_TO_VERIFY] = True
        worth_keeping = KEPT_TO_VERIFY in entry or answer["seconds"] > SLOW_CALL * call.groups
        self.journal.put(key, entry, passing=self._in_a_step and not worth_keeping)

    def put_step(self, key: bytes, entry: Entry, record: FailureRecord) -> None:
        """Store a step, with the ``record`` of its calls."""
        assert self.journal is not None
        entry = entry | {"failures": record.state()}
        if any(failures.first for failures in record.of.values()):
            entry["error"] = True  # so that it is done again if failed calls stop the fit
        if any(failures.counts[TIMED_OUT] for failures in record.of.values()):
            entry["timeout"] = self.timeout
        self.journal.put(key, entry)
        self.journal.drop_passing()
