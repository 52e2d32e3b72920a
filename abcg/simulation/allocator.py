"""Let a Dask worker use its freed memory again.

Dask starts workers with glibc set to give memory back to the system at once. Every temporary array
then costs page faults, which took two thirds of the time of a large fit.
"""

import ctypes
import os
import sys
from contextlib import suppress
from functools import cache

# Options of glibc's `mallopt`.
M_TRIM_THRESHOLD = -1  # free memory beyond this is given back
M_TOP_PAD = -2  # a thread's empty heap is given back, unless the one before has less room than this
M_MMAP_THRESHOLD = -3  # a block larger than this is mapped afresh each time
DASKS_TRIM_THRESHOLD = "65536"  # as Dask puts it in a worker's environment
LARGEST = 32 << 20  # bytes: the most that glibc would come to by itself


@cache
def keep_freed_memory() -> None:
    """Raise glibc's thresholds, if Dask has set them. A user's own setting is left alone."""
    if sys.platform == "linux" and os.environ.get("MALLOC_TRIM_THRESHOLD_") == DASKS_TRIM_THRESHOLD:
        with suppress(OSError, AttributeError):  # another C library
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(M_MMAP_THRESHOLD, LARGEST)
            mallopt(M_TRIM_THRESHOLD, 2 * LARGEST)
            mallopt(M_TOP_PAD, LARGEST)
