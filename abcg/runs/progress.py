"""How far the runs of a build have come, and how long the rest should take."""

import sys
import time
from typing import Self

from abcg.simulation.forecast import duration

FIRST_LINE_SECONDS = 2.0  # after the first run has ended; each wait is then twice the last
LONGEST_WAIT_SECONDS = 600.0


class BuildProgress:
    """A bar on a terminal. A log gets a line now and then instead, if the runs are replicates."""

    def __init__(self, total: int) -> None:
        from tqdm import tqdm

        terminal = sys.stderr if sys.stderr.isatty() else sys.stdout
        self._bar = tqdm(
            total=total, disable=None, file=terminal, desc="runs", unit="run", smoothing=0
        )
        self._ended = 0
        # The first run also waits for its worker to start, so the pace is taken from its end on.
        self._first_ended_at = 0.0
        self._next_line_after = FIRST_LINE_SECONDS

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def advance(self, total: int, is_replicate: bool) -> None:
        """Count one more run, of a `total` that falls as stored runs are found in the list."""
        self._ended += 1
        self._bar.total = total
        self._bar.update()
        if self._ended == 1:
            self._first_ended_at = time.monotonic()
        elapsed = time.monotonic() - self._first_ended_at
        is_due = elapsed >= self._next_line_after and self._ended < total
        if is_due and is_replicate and self._bar.disable:
            left = elapsed / (self._ended - 1) * (total - self._ended)
            print(
                f"{self._ended} of {total} runs are done; about {duration(left)} left.", flush=True
            )
            self._next_line_after = elapsed + min(elapsed, LONGEST_WAIT_SECONDS)
