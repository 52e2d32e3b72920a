"""Run benchmarks by name and print their figures as one Markdown table."""

import argparse
import os
import platform
import sys
import time
from importlib.metadata import version

from benchmarks.catalogue import DEFAULT, NAMED_ONLY, rows_of
from benchmarks.measure import in_fresh_process
from benchmarks.rows import markdown

THREAD_VARIABLES = ("OMP", "OPENBLAS", "MKL", "NUMBA")


def parse_names() -> list[str]:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks",
        description=__doc__,
        epilog=f"By default: {', '.join(DEFAULT)}. Only when named: {', '.join(NAMED_ONLY)}.",
    )
    parser.add_argument("names", nargs="*", metavar="NAME[:MODEL,...]", default=list(DEFAULT))
    names = parser.parse_args().names
    for name in names:
        if name.partition(":")[0] not in DEFAULT | NAMED_ONLY:
            parser.error(f"no benchmark is named {name!r}. {parser.epilog}")
    return names


def main() -> int:
    names = parse_names()
    os.environ.update({f"{library}_NUM_THREADS": "1" for library in THREAD_VARIABLES})
    table, sound = [], True
    for name in names:
        print(name, file=sys.stderr, flush=True)
        start = time.perf_counter()
        rows, finished = in_fresh_process(rows_of, name)
        print(f"   took {time.perf_counter() - start:.0f} s", file=sys.stderr)
        table += rows
        sound &= finished

    libraries = ", ".join(f"{name} {version(name)}" for name in ("abcg", "numpy", "numba"))
    machine = f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores"
    print(f"\n{markdown(table)}\n\n{machine}; Python {platform.python_version()}, {libraries}.")
    # A missed target is a result. Only a benchmark that broke is a failure.
    return 0 if sound else 1


if __name__ == "__main__":
    sys.exit(main())
