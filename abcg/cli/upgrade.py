"""`abcg upgrade`: bring checkpoints of format 1 up to date, with the release that made them."""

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

MOST = 0.8  # of the results; the rest may be the checks of a fit with a smaller budget
REPLAY = Path(__file__).with_name("replay")
# PYTHON may be a script that sets PYTHONPATH, so it is Python itself that adds to that.
_START = """
import os, sys
replay, os.environ["ABCG_UPGRADE_REPORT"], *arguments = sys.argv[1:]
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [replay, os.environ.get("PYTHONPATH")]))
os.execv(sys.executable, [sys.executable, *arguments])
"""


def add_parser(subparsers: Any) -> None:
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
    if not args.program:
        raise AbcgError("after PYTHON, give what made the checkpoint: fit.py, or -m abcg fit ...")
    for flag in args.program:
        if flag in ("-c", "-m") or not flag.startswith("-"):
            break
        if flag[1:2] not in "XW-" and set(flag) & set("EIS"):
            raise AbcgError(f"under {flag} the program would simulate anew. Leave that flag out.")
    with tempfile.TemporaryDirectory() as scratch:
        (report := Path(scratch, "report")).touch()
        command = [args.python, "-c", _START, str(REPLAY), str(report), *args.program]
        try:
            done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        except OSError as error:
            raise AbcgError(f"cannot run {args.python}: {error.strerror}. Give its path.") from None
        events = [json.loads(line) for line in report.read_text("utf-8").splitlines()]
    stored = {event["folder"]: event for event in events if "folder" in event}
    for folder, event in stored.items():
        print(f"Upgraded {folder}: {min(event['new'], event['old']):,} of {event['old']:,} results")
        if event["new"] < MOST * event["old"]:
            warnings.warn(
                f"this program does not ask for all that {folder} holds. If the folder was made "
                "with other settings, or on another machine, upgrade it again with those, or there",
                AbcgWarning,
                stacklevel=1,
            )
    refusals = [event["refusal"] for event in events if "refusal" in event]
    if refusals or not stored:
        last = done.stderr.strip().splitlines()[-1:] if done.returncode else []
        cause = [*refusals, *last, "the program opened no checkpoint of format 1"][0]
        raise AbcgError(f"{'not all' if stored else 'nothing'} was upgraded: {cause}")
    print("Now run the same program with this release.")
    return 0
