"""Say once, after the first calls, how long a long fit expects to simulate."""

import logging
import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

LOG = logging.getLogger(__name__)
LONG = 30.0  # seconds; a shorter fit says nothing
FEWEST_CALLS = 3  # that are timed before it says anything
FEWEST_SECONDS = 2.0  # of simulating, before it says anything
RECENT_CALLS = 200  # from which the time of one simulation is judged


class Forecast:
    """Times a fit's first calls, and logs how long the rest will take if that is long."""

    def __init__(self, total: int | None, workers: Callable[[], int]) -> None:
        self.total = total  # the groups that the fit expects to simulate; a sampler may set it
        self.workers = workers  # gives the number that share the work
        self.done = 0  # groups
        self.seconds = 0.0  # of the timed calls
        self.said = False
        self._recent: deque[tuple[float, int]] = deque(maxlen=RECENT_CALLS)  # seconds and groups
        self._most_timed = math.inf  # groups in a call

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
        self.done += count
        if seconds is None or self.said or count > self._most_timed:
            return
        self._recent.append((seconds, count))
        self.seconds += seconds
        if self.total and self.seconds >= FEWEST_SECONDS and len(self._recent) >= FEWEST_CALLS:
            calls = sorted(self._recent)[:-1]  # the longest may have compiled something
            spent = sum(seconds for seconds, _ in calls)
            if spent >= FEWEST_SECONDS / 2 or len(self._recent) == RECENT_CALLS:
                self._say(spent / max(1, sum(count for _, count in calls)), self.total - self.done)

    def _say(self, each: float, left: int) -> None:
        """Log the forecast for so many groups ``left``, which take ``each`` seconds apiece."""
        self.said = True
        workers = self.workers()
        seconds = each * left / workers
        if seconds >= LONG:
            shared = f", on {workers} workers" if workers > 1 else ""
            LOG.warning(
                f"Expect about {duration(seconds)} of simulating: some {left:,} more simulations "
                f"at {each:.2g} s each{shared}."
            )


@contextmanager
def silenced() -> Iterator[None]:
    """Suppress the forecasts of fits that are part of a larger job, such as a calibration."""

    def refuse(record: logging.LogRecord) -> bool:
        return False

    LOG.addFilter(refuse)
    try:
        yield
    finally:
        LOG.removeFilter(refuse)


def duration(seconds: float) -> str:
    """A time in words, in the largest unit of which it has at least two."""
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds:,.0f} seconds"
