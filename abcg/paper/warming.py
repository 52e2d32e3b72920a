"""Fill Numba's cache before the workers start, unless an earlier build has.

Finding out from Numba that nothing needs compiling takes seconds of imports. So a build leaves a
mark beside the cache, named for the source files' sizes and dates, by which Numba judges them too.
"""

import hashlib
import os
import platform
import sys
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from abcg.runs.code import PACKAGE, installed_version, source_files

COMPILED_MODELS = ("gk", "heat", "ma2")  # beside `normal`, which is always compiled


def warm_kernels(models: Collection[str]) -> None:
    """Compile the kernels that all models share, and those of the built-in ones among `models`."""
    built_in = sorted(name for name in models if name in COMPILED_MODELS)
    mark = _mark(built_in)
    if mark.is_file():
        return
    from abcg.paper.kernels import compile_kernels

    compile_kernels(built_in)
    with suppress(OSError):  # with nowhere to keep the mark, each build asks Numba
        mark.touch()


def _mark(models: list[str]) -> Path:
    statuses = [(path, path.stat()) for path in source_files()]
    sources = [(str(path), status.st_size, status.st_mtime_ns) for path, status in statuses]
    identity = [models, sources, installed_version("numba"), sys.version, platform.machine()]
    name = hashlib.sha256(ascii(identity).encode()).hexdigest()[:16]
    cache = os.environ.get("NUMBA_CACHE_DIR") or PACKAGE / "models" / "__pycache__"
    return Path(cache, f"compiled-{name}")
