"""A virtual environment for each rival, built once from its pins."""

import shutil
import subprocess
import sys
from pathlib import Path

from benchmarks.rows import Skip

HERE = Path(__file__).parent


def interpreter(library: str) -> Path:
    pins, folder = HERE / f"{library}.txt", HERE.parent / ".envs" / library
    python, installed = folder / "bin" / "python", folder / "installed.txt"
    if installed.exists() and installed.read_bytes() == pins.read_bytes():
        return python

    print(f"   building {folder}", file=sys.stderr)
    for command in (
        [sys.executable, "-m", "venv", "--clear", folder],
        [python, "-m", "pip", "install", "--quiet", "--no-deps", "-r", pins],
    ):
        done = subprocess.run(command, capture_output=True, text=True)
        if done.returncode:
            lines = done.stderr.strip().splitlines() or ["no message"]
            cause = next((line for line in reversed(lines) if line.startswith("ERROR")), lines[-1])
            raise Skip(f"its environment could not be built ({cause})")
    shutil.copyfile(pins, installed)
    return python
