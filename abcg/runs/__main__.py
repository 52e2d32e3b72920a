"""Repeat a failed run alone, with no cluster, so that a traceback or a debugger can show why."""

import argparse
import sys
import tempfile
from pathlib import Path

from abcg.errors import AbcgError
from abcg.runs.failures import failed_spec
from abcg.runs.resume import BOOKKEEPING
from abcg.runs.worker import compute


def main() -> None:
    """Compute the run whose record of failure is named on the command line."""
    parser = argparse.ArgumentParser(prog="python -m abcg.runs", description=__doc__)
    parser.add_argument("record", type=Path, help="a .json file under failed/ in the results")
    try:
        spec = failed_spec(parser.parse_args().record)
    except AbcgError as error:
        sys.exit(f"error: {error}")
    bookkeeping = Path(spec.results, BOOKKEEPING)
    bookkeeping.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=bookkeeping) as journal:
        compute(spec, Path(journal) if spec.study else None)
    for output in spec.outputs:
        print(f"wrote {spec.path(output)}")
    if not spec.outputs:
        print(f"wrote {spec.receipt}")


if __name__ == "__main__":
    main()
