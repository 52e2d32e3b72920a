"""Results kept under a key of the code that made them, so that a table prints again at once."""

import hashlib
import pickle
import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TypeVar

import abcg
from abcg.io.files import atomic_write
from benchmarks.environments import CACHE, HERE, sole_maker
from benchmarks.measure import in_fresh_process

T = TypeVar("T")

# No fit passes through these layers.
UNUSED = {"cli", "io", "paper", "plots", "runs", "studies"}


@cache
def library_files() -> tuple[Path, ...]:
    root = Path(abcg.__file__).parent
    sources = [f for f in sorted(root.rglob("*.py")) if f.relative_to(root).parts[0] not in UNUSED]
    return (*sources, HERE.parent / "envs" / "requirements.txt")


def siblings(*names: str) -> list[Path]:
    return [Path(__file__).with_name(f"{name}.py") for name in names]


def results(work: Callable[..., T], cases: Sequence[tuple], files: Iterable[Path]) -> list[T]:
    """`work(*case)` for each case, in a fresh process unless it was done with the same `files`.

    Two benchmarks that run side by side share the cases out between them.
    """
    key = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]
    paths = [CACHE / "fits" / key / f"{'-'.join(map(str, case))}.pickle" for case in cases]
    for wait in (False, True):
        for case, path in zip(cases, paths, strict=True):
            with suppress(BlockingIOError), sole_maker(path, wait):
                if not path.exists():
                    result = in_fresh_process(work, *case)
                    atomic_write(path, pickle.dumps(result))
                    parts = result if isinstance(result, tuple) else [result]
                    print(f"   {path.stem}", *parts, sep=" | ", file=sys.stderr, flush=True)
    return [pickle.loads(path.read_bytes()) for path in paths]
