"""Let a Dask worker use its freed memory again.

Dask starts workers with glibc set to give memory back to the system at once. Every temporary array
then costs page faults, which took two thirds of the time of a large fit.
"""

import ctypes
import os
import sys
from contextlib import suppress
from functools import cache

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3
LARGEST = 32 << 20  # bytes: the most that glibc would come to by itself


@cache
def keep_freed_memory() -> None:
    """It does nothing unless the process has Dask's own setting."""
    if sys.platform == "linux" and os.environ.get("MALLOC_TRIM_THRESHOLD_") == "65536":
        with suppress(OSError, AttributeError):  # another C library
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(M_MMAP_THRESHOLD, LARGEST)
            mallopt(M_TRIM_THRESHOLD, 2 * LARGEST)
