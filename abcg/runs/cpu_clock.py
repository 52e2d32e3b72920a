"""The CPU time that a run takes."""

import resource
import time


class CpuClock:
    """Counts the CPU time of this process, and of the children that it has waited for."""

    def __init__(self) -> None:
        self._start = self._now()

    def seconds(self) -> float:
        """Return the time since the clock was made."""
        return self._now() - self._start

    @staticmethod
    def _now() -> float:
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.process_time() + children.ru_utime + children.ru_stime
