"""Tell the user early that a fit will be long, with its plan and what would make it quicker.

The fit only leaves notes here: its plan, the stage that it is in, and how much of that is done. A
thread reads them once a second, and it alone speaks. So the clock can change no draw, and the
notice comes even while the fit waits for a worker, or trains a network.

The time that is left is reckoned from the pace of a stage whose work is known, or else from the
time of the first simulations. Where neither tells, a fit that is slow to get going says just that.
"""

import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NamedTuple

LOG = logging.getLogger(__name__)
_IS_SILENCED = ContextVar("is_silenced", default=False)


@dataclass(frozen=True)
class NoticeSettings:
    """When a fit counts as long, and how soon that is judged. Times are seconds."""

    long: float = 30.0  # a fit that is expected to take less says nothing
    slow_start: float = 15.0  # by then, one whose end is not in sight is taken to be long
    fewest_seconds: float = 2.0  # of some work, from which its pace is judged
    fewest_calls: int = 3  # of the simulator, likewise
    recent_calls: int = 200  # from which the time of one simulation is judged
    between_looks: float = 1.0


NOTICE = NoticeSettings()


class TimeLeft(NamedTuple):
    """The time that a fit still needs, and a sentence that says so."""

    seconds: float
    sentence: str


class FitStage:
    """A part of a fit, named by what the fit is doing. It has so much ``work``, if that is known.

    The stage that ``is_last`` is taken to be short.
    """

    def __init__(self, doing: str, work: float | None = None, is_last: bool = False) -> None:
        self.is_last = is_last
        self.doing = doing
        self.work = work
        self.done = 0.0
        # The time and the work done at the first report. What came before may have compiled.
        self._first_report: tuple[float, float] | None = None

    def advance(self, units: float) -> None:
        """Note that so much more of the work is done."""
        self.done += units
        if self._first_report is None:
            self._first_report = time.monotonic(), self.done

    def is_being_timed(self, now: float) -> bool:
        """Whether its work has only just begun, so that an estimate is worth waiting for."""
        if self.work is None or self._first_report is None:
            return False
        return now - self._first_report[0] < NOTICE.fewest_seconds

    def estimate(self, now: float) -> TimeLeft | None:
        """The time that is left at its pace so far, or None if that cannot be told yet."""
        if self.work is None or self._first_report is None:
            return None
        since, done_before = self._first_report
        if now - since < NOTICE.fewest_seconds or self.done == done_before:
            return None
        seconds = (self.work - self.done) * (now - since) / (self.done - done_before)
        return TimeLeft(seconds, f"Expect about {duration(seconds)} more of {self.doing}.")


class Forecast:
    """What a fit is doing and how fast, from which it says if it will be long.

    Attributes:
        total: the groups that the fit expects to simulate, if a sampler has said.
        workers: gives the number that share those.
        plan: the method, in a phrase.
        remedies: what would make it quicker, each in a phrase.
    """

    def __init__(self, total: int | None, workers: Callable[[], int]) -> None:
        self.total = total
        self.workers = workers
        self.plan = ""
        self.remedies: Sequence[str] = ()
        self.stage = FitStage("trying the model")
        self._began = time.monotonic()
        self._has_spoken = False
        self._has_estimated = False

        self._simulated = 0  # groups
        self._seconds = 0.0  # of the timed calls
        self._recent: deque[tuple[float, int]] = deque(maxlen=NOTICE.recent_calls)
        self._most_timed = math.inf  # groups in a call
        self._pace: tuple[float, int] | None = None  # the seconds for a group, and the workers

    # What the fit reports

    def begin(self, doing: str, work: float | None = None, is_last: bool = False) -> FitStage:
        """Start the next stage. Tell it of any ``work`` as that is done."""
        self.stage = FitStage(doing, work, is_last)
        return self.stage

    @contextmanager
    def single_calls(self) -> Iterator[None]:
        """Time only the calls of one group, since a trial's few rows are mostly overhead."""
        self._most_timed = 1
        try:
            yield
        finally:
            self._most_timed = math.inf

    def note(self, count: int, seconds: float | None = None) -> None:
        """Note a call of ``count`` groups. One that came from a checkpoint has no ``seconds``."""
        self._simulated += count
        if seconds is None or self._pace or count > self._most_timed:
            return
        self._recent.append((seconds, count))
        self._seconds += seconds
        if self._seconds >= NOTICE.fewest_seconds and len(self._recent) >= NOTICE.fewest_calls:
            calls = sorted(self._recent)[:-1]  # the longest may have compiled something
            spent = sum(seconds for seconds, _ in calls)
            if spent >= NOTICE.fewest_seconds / 2 or len(self._recent) == NOTICE.recent_calls:
                self._pace = spent / max(1, sum(count for _, count in calls)), self.workers()

    # What the user is told

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Look at the fit from another thread while the block runs, unless it is ``silenced``."""
        if _IS_SILENCED.get():
            yield
            return
        has_ended = threading.Event()

        def watch() -> None:
            while not self._has_estimated and not has_ended.wait(NOTICE.between_looks):
                self.look(time.monotonic())

        thread = threading.Thread(target=watch, name="abcg forecast", daemon=True)
        thread.start()
        try:
            yield
        finally:
            has_ended.set()
            thread.join()

    def look(self, now: float) -> None:
        """Log a notice if the fit is long. One that had no estimate is followed by one that has."""
        stage = self.stage
        if self._has_estimated or stage.is_being_timed(now):
            return
        elapsed = now - self._began
        estimate = stage.estimate(now)
        is_end_in_sight = estimate is not None or stage.is_last
        if not is_end_in_sight:
            estimate = self._time_to_simulate()
        counted = 0 if self._has_spoken else elapsed  # a second notice needs a long wait of its own
        patience = NOTICE.long if is_end_in_sight else NOTICE.slow_start
        if estimate and counted + estimate.seconds >= NOTICE.long:
            self._has_estimated = True
            self._say(estimate.sentence)
        elif counted >= patience:
            self._say(f"This fit has taken {duration(elapsed)}, and is still {stage.doing}.")

    def _time_to_simulate(self) -> TimeLeft | None:
        total = self.total
        if self._pace is None or total is None or total <= self._simulated:
            return None
        each, workers = self._pace
        left = total - self._simulated
        seconds = each * left / workers
        shared = f", on {workers} workers" if workers > 1 else ""
        return TimeLeft(
            seconds,
            f"Expect about {duration(seconds)} of simulating: some {left:,} more simulations "
            f"at {each:.2g} s each{shared}.",
        )

    def _say(self, sentence: str) -> None:
        lines = [sentence]
        if self.plan and not self._has_spoken:
            lines.append(f"  The plan: {self.plan}.")
        if self.remedies and not self._has_spoken:
            lines.append(f"  To make it quicker: {'; or '.join(self.remedies)}.")
        self._has_spoken = True
        LOG.warning("%s", "\n".join(lines))  # the least level that Python prints unless told to


@contextmanager
def silenced() -> Iterator[None]:
    """Keep the fits of a block quiet, since they are part of a larger job such as a study."""
    token = _IS_SILENCED.set(True)
    try:
        yield
    finally:
        _IS_SILENCED.reset(token)


def duration(seconds: float) -> str:
    """A time in words, in the largest unit of which it has at least two."""
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds:,.0f} seconds"
