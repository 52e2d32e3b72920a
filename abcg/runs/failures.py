"""Failed runs: a record of each, the message that names them, and repeating one alone."""

import json
import shlex
import sys
from dataclasses import asdict
from pathlib import Path

from abcg.errors import AbcgError
from abcg.runs.code import PACKAGE
from abcg.runs.resume import RunSpec, specs
from abcg.runs.run import Run
from abcg.runs.worker import CannotWriteError, store_failure

MOST_NAMED = 5  # failures that the message spells out; the rest are only on disk


class FailedRuns:
    """The runs that have failed so far in one call of `execute`."""

    def __init__(self) -> None:
        self.count = 0
        self._named: list[tuple[RunSpec, str]] = []  # the first few, each with its error

    def add(self, spec: RunSpec, error: str, traceback: str = "") -> None:
        """Count a failed run, and write the record from which it can be repeated alone.

        A run with no outputs is not counted, since its failure is stored as its result.
        """
        if not spec.outputs and spec.is_done():  # its worker died later, in the same bundle
            return
        record = {
            "error": error,
            "seed": spec.seed,
            "traceback": traceback.splitlines(),
            "order": asdict(spec),
        }
        try:
            spec.failure_record.parent.mkdir(parents=True, exist_ok=True)
            spec.failure_record.write_text(json.dumps(record, indent=2))
            if not spec.outputs:
                store_failure(spec, error)
                return
        except OSError as problem:
            raise CannotWriteError.because(problem, spec.results) from problem
        self.count += 1
        if len(self._named) < MOST_NAMED:
            self._named.append((spec, error))

    def message(self, total: int) -> str:
        """Say how many of `total` runs failed, with the error and remedy of the first few."""
        kept = "; the others are finished and kept" if self.count < total else ""
        lines = [f"{self.count} of {total} runs failed{kept}."]
        for spec, error in self._named:
            command = [sys.executable, "-m", "abcg.runs", str(spec.failure_record)]
            lines += [
                f"  {spec.name} (seed {spec.seed}): {error}",
                f"    repeat it alone with: {shlex.join(command)}",
            ]
        if self.count > MOST_NAMED:
            folder = Path(self._named[0][0].results, "failed")
            lines.append(f"  The other {self.count - MOST_NAMED} are recorded in {folder}.")
        return "\n".join(lines)


def failed_spec(record: Path) -> RunSpec:
    """Specify a failed run again, under the key of the code and the data as they are now."""
    try:
        failed = RunSpec(**json.loads(record.read_bytes())["order"])
    except OSError as error:
        raise AbcgError(f"cannot read {record}: {error.strerror}") from error
    except (ValueError, LookupError, TypeError) as error:
        raise AbcgError(
            f"{record} is not the record of a failed run; those are in the results, under failed/"
        ) from error
    run = Run(
        failed.name,
        failed.function,
        failed.settings,
        inputs={name: Path(path) for name, path in failed.inputs.items()},
        outputs=tuple(failed.outputs),
        code=tuple(PACKAGE / name for name in failed.code if (PACKAGE / name).is_file()),
        aids=failed.aids,
        study=failed.study,
        model_folder=Path(failed.folders[-1]) if failed.folders else Path(),
        seed_name=failed.seed_name,
    )
    [(_, spec)] = specs([run], failed.results, failed.root_seed)
    return spec
