"""What the benchmarks keep between runs, and a virtual environment for each file in `envs/`."""

import fcntl
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from benchmarks.rows import Skip

Arrays = dict[str, np.ndarray]

HERE = Path(__file__).parent
CACHE = Path(os.environ.get("ABCG_BENCH_CACHE") or HERE / ".cache").absolute()


@contextmanager
def sole_maker(path: Path, wait: bool = True) -> Iterator[None]:
    """Of benchmarks that run side by side, one makes `path`.

    The others wait for it, or else get a `BlockingIOError`.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.with_name(f".{path.name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        yield


def pins(library: str) -> Path:
    return HERE / "envs" / f"{library}.txt"


def interpreter(library: str) -> Path:
    """The environment's Python. It is built at first use, and again when its pins change."""
    folder = CACHE / "envs" / library
    python, installed = folder / "bin" / "python", folder / "installed.txt"
    with sole_maker(folder):
        if not installed.exists() or installed.read_bytes() != pins(library).read_bytes():
            print(f"   building {folder}", file=sys.stderr)
            _build([sys.executable, "-m", "venv", "--clear", folder])
            _build([python, "-m", "pip", "install", "--quiet", "--no-deps", "-r", pins(library)])
            shutil.copyfile(pins(library), installed)
    return python


def run_script(library: str, script: Path, case: str, arrays: Arrays, *settings: object) -> Arrays:
    """Run `script CASE INPUT.npz OUTPUT.npz SETTINGS` in an environment, and read its output."""
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "input.npz"), Path(folder, "output.npz")
        np.savez(source, **arrays)
        command = [interpreter(library), "-I", script, case, source, target, *settings]
        subprocess.run(list(map(str, command)), check=True, cwd=folder, stdout=sys.stderr)
        return dict(np.load(target))


def package_folder(library: str) -> Path:
    """Where the package that an environment is named after keeps its files."""
    return next(interpreter(library).parents[1].glob(f"lib/*/site-packages/{library}"))


def _build(command: list[str | Path]) -> None:
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        lines = done.stderr.strip().splitlines() or ["no message"]
        cause = next((line for line in reversed(lines) if line.startswith("ERROR")), lines[-1])
        raise Skip(f"its environment could not be built ({cause})")
