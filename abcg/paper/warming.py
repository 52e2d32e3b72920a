"""Fill Numba's cache before the workers start, so that each kernel is compiled once.

The kernels are compiled a model at a time, under a lock. Jobs that run side by side therefore share
the work: each takes the models that no other has begun.

Finding out from Numba that nothing needs compiling takes seconds. So each model that is done leaves
a mark beside the cache, named for the sources' sizes and dates, by which Numba judges them too.
"""

import fcntl
import hashlib
import os
import platform
import sys
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from abcg.paper.experiments import NETWORKS, model_of
from abcg.runs import Run
from abcg.runs.code import PACKAGE, installed_version, source_files

# The longest to compile comes first. It also has the random numbers that heat and gk build on.
COMPILED_MODELS = ("ma2", NETWORKS, "normal", "heat", "gk")
SHARED_MODEL = "normal"  # its trial also compiles the kernels that any model may need


def models_of(runs: Collection[Run]) -> set[str]:
    """Name the models that these runs fit, with `NETWORKS` if any learns its likelihood."""
    models = {model_of(run) for run in runs}
    if any(run.settings.get("method") == "surrogate" for run in runs):
        models.add(NETWORKS)
    return models


def warm_kernels(models: Collection[str], *, wait_for: Collection[str] = COMPILED_MODELS) -> None:
    """Compile the kernels that all models share, and those of the built-in ones among `models`.

    Any model that another process is compiling is left to it. This returns once those named in
    `wait_for` are done.
    """
    stem = _stem_of_marks()
    wanted = [name for name in COMPILED_MODELS if name in models or name == SHARED_MODEL]
    marks = {name: Path(f"{stem}-{name}") for name in wanted}
    left = [name for name in wanted if not _compile_once(name, marks[name], wait=False)]
    for name in left:
        if name in wait_for:
            _compile_once(name, marks[name], wait=True)


def _compile_once(model: str, mark: Path, *, wait: bool) -> bool:
    """Compile a model's kernels unless it has its mark. Returns False if another has the lock."""
    if mark.is_file():
        return True
    with _locked(mark.with_name(f"compiling-{model}.lock"), wait=wait) as is_free:
        if is_free and not mark.is_file():
            from abcg.paper.kernels import compile_kernels

            compile_kernels(model)
            with suppress(OSError):  # with nowhere to keep the mark, each build asks Numba
                mark.touch()
    return is_free


@contextmanager
def _locked(path: Path, *, wait: bool) -> Iterator[bool]:
    """Hold a lock on a file during the block. Yields False if another process holds it."""
    is_free = True
    with ExitStack() as stack:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            file = stack.enter_context(path.open("a"))
            fcntl.flock(file, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            is_free = False
        except OSError:  # a disk that is read-only or has no locks costs only repeated work
            pass
        yield is_free


def _stem_of_marks() -> Path:
    """Return the start of each mark's path, which changes whenever Numba would compile again."""
    statuses = [(path, path.stat()) for path in source_files()]
    sources = [(str(path), status.st_size, status.st_mtime_ns) for path, status in statuses]
    identity = [sources, installed_version("numba"), sys.version, platform.machine()]
    name = hashlib.sha256(ascii(identity).encode()).hexdigest()[:16]
    cache = os.environ.get("NUMBA_CACHE_DIR") or PACKAGE / "models" / "__pycache__"
    return Path(cache, f"compiled-{name}")
