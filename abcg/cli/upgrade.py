"""`abcg upgrade`: bring checkpoints of format 1 up to date, with the release that made them.

This is the migration of format 1, and stays for as long as abcg opens all that its users stored.

Format 1 holds each result under a digest of its call, and not the call's parameters. Only the
sampler of 1.1.0 asks for those same calls again, so this release cannot convert the folder alone.
The user's program is run under the old release, with `replay/` first on its path. The code there
answers each call from the checkpoint, stores it again in format 2, and reports in a file of JSON
lines: {"folder", "old", "new"} with the counts of results, or {"refusal"} with a reason.
"""

import argparse
import json
import subprocess
import tempfile
import warnings
from pathlib import Path
from typing import Any

from abcg.errors import AbcgError, AbcgWarning

EXAMPLES = """examples:
  abcg upgrade old/bin/python fit.py
  abcg upgrade old/bin/python -m abcg fit model.py:f data.csv --output run.nc --checkpoint work"""

# Recovering less than this share of the results is warned of. The rest may be a fit's checks.
_EXPECTED_SHARE = 0.8
_REPLAY_FOLDER = Path(__file__).with_name("replay")
# PYTHON may be a script that sets PYTHONPATH, so it is Python itself that adds to that.
_START = """
import os, sys
replay, os.environ["ABCG_UPGRADE_REPORT"], *arguments = sys.argv[1:]
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [replay, os.environ.get("PYTHONPATH")]))
os.execv(sys.executable, [sys.executable, *arguments])
"""


def add_parser(subparsers: Any) -> None:
    """Declare `abcg upgrade` and its arguments."""
    parser = subparsers.add_parser(
        "upgrade",
        help="bring the checkpoints of abcg 1.1.0 up to date",
        usage="%(prog)s PYTHON ARGUMENTS...",
        description="Replay a fit from its checkpoint, with no new simulation, and store each "
        "result again with its parameters. The old entries stay.",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("python", metavar="PYTHON", help="a Python that has abcg 1.1.0")
    add("program", metavar="ARGUMENTS", nargs=argparse.REMAINDER, help="what made the checkpoint")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Replay the program, and say how much of each checkpoint was upgraded."""
    if not args.program:
        raise AbcgError("after PYTHON, give what made the checkpoint: fit.py, or -m abcg fit ...")
    _refuse_isolating_flags(args.program)
    process, events = _replay(args.python, args.program)

    upgraded = {event["folder"]: event for event in events if "folder" in event}
    for folder, event in upgraded.items():
        _report_folder(folder, event["old"], event["new"])
    refusals = [event["refusal"] for event in events if "refusal" in event]
    if refusals or not upgraded:
        last_error = process.stderr.strip().splitlines()[-1:] if process.returncode else []
        causes = [*refusals, *last_error, "the program opened no checkpoint of format 1"]
        raise AbcgError(f"{'not all' if upgraded else 'nothing'} was upgraded: {causes[0]}")
    print("Now run the same program with this release.")
    return 0


def _refuse_isolating_flags(program: list[str]) -> None:
    """Stop at Python's -E, -I and -S, under which it would not load the replay."""
    for flag in program:
        if flag in ("-c", "-m") or not flag.startswith("-"):
            break  # The rest are the program's arguments, and not Python's.
        is_cluster_of_letters = flag[1:2] not in "XW-"
        if is_cluster_of_letters and set(flag) & set("EIS"):
            raise AbcgError(f"under {flag} the program would simulate anew. Leave that flag out.")


def _replay(
    python: str, program: list[str]
) -> "tuple[subprocess.CompletedProcess[str], list[dict[str, Any]]]":
    """Run the program as a replay, and return the finished process and what it reported."""
    with tempfile.TemporaryDirectory() as scratch:
        report = Path(scratch, "report")
        report.touch()
        command = [python, "-c", _START, str(_REPLAY_FOLDER), str(report), *program]
        try:
            process = subprocess.run(command, capture_output=True, text=True, errors="replace")
        except OSError as error:
            raise AbcgError(f"cannot run {python}: {error.strerror}. Give its path.") from None
        return process, [json.loads(line) for line in report.read_text("utf-8").splitlines()]


def _report_folder(folder: str, old_count: int, new_count: int) -> None:
    print(f"Upgraded {folder}: {min(new_count, old_count):,} of {old_count:,} results")
    if new_count < _EXPECTED_SHARE * old_count:
        warnings.warn(
            f"this program does not ask for all that {folder} holds. If the folder was made "
            "with other settings, or on another machine, upgrade it again with those, or there",
            AbcgWarning,
            stacklevel=1,
        )
