"""Run Snakemake with its account in a log, and pass on the little that a user needs of it.

Snakemake and its jobs write that account to standard error. Their standard output, which has the
progress bar and the closing lines, goes straight to the user.

The account is text from other processes, so it can only be read by its wording. That chooses what
is shown, and never what is done: success and failure go by the exit status alone.
"""

import ctypes
import os
import re
import signal
import subprocess
import sys
import textwrap
import time
from pathlib import Path

from abcg.errors import AbcgError

# Each stage is announced once, when the first job with such a message starts.
_STAGES = {
    r"Job \d+: (Downloading .*)": r"\1",
    r"Job \d+: (Sampling: .*)": r"\1",
    r"(Runs: \d+ computed.*)": r"\1",
    r"Job \d+: Making .*": "Making the tables and figures",
}
_MOST_WARNINGS = 2  # that are passed on; the log has them all
_LAST_LINES = 12  # that are shown of a failure that abcg did not word
_LONGEST_LINE = 200  # characters that are shown of each
_PR_SET_PDEATHSIG = 1  # Linux's request for a signal when the parent process dies


def follow(command: list[str], results: object) -> int:
    """Run a Snakemake command to its end, and return 0, or 1 if it failed, or 130 if stopped.

    `results` is the folder of results, which is named if it is already up to date.
    """
    log = Path(".snakemake", "log", f"{time.strftime('%Y-%m-%dT%H%M%S')}.{os.getpid()}.abcg.log")
    try:
        log.parent.mkdir(parents=True, exist_ok=True)
        file = log.open("w", encoding="utf-8", buffering=1)
    except OSError as error:
        raise AbcgError(
            f"cannot write {log}: {error.strerror}. Work in a folder that you can write in."
        ) from error
    print(f"Log:     {log}")
    process = subprocess.Popen(
        command, stderr=subprocess.PIPE, errors="replace", preexec_fn=_die_with_parent
    )
    interrupted = _leave_signals_to(process)
    lines: list[str] = []
    shown: list[str] = []
    with file, process:
        for line in process.stderr or ():
            file.write(line)
            lines.append(line.rstrip())
            _pass_on(lines[-1], shown)

    if not process.returncode:
        if any(line.startswith("Nothing to be done") for line in lines):
            print(f"Nothing to be done: the results in {results} are up to date.")
        return 0
    if interrupted:
        print("Interrupted. Finished runs are kept.", file=sys.stderr)
        return 130
    print(_cause(lines), file=sys.stderr)
    return 1


def _pass_on(line: str, shown: list[str]) -> None:
    """Print a line that starts a stage or is one of the first warnings, and add it to `shown`."""
    warning_count = sum(text.startswith("warning:") for text in shown)
    if line.startswith("warning:") and line not in shown and warning_count < _MOST_WARNINGS:
        shown.append(line)
        print(line, file=sys.stderr)
    for pattern, template in _STAGES.items():
        match = re.fullmatch(pattern, line)
        if match and match.expand(template) not in shown:
            shown.append(match.expand(template))
            print(shown[-1])


def _cause(lines: list[str]) -> str:
    """Why a build failed: abcg's errors, or else the end of what Python or Snakemake said."""
    text = "\n".join(lines)
    # Such an error goes on over indented lines, and a refusal by the queue over one more.
    if errors := re.findall(r"^error: .*(?:\n(?:  |sbatch).*)*", text, re.MULTILINE):
        return "\n".join(dict.fromkeys(errors))
    if "LockException" in text:
        return "error: another build holds the lock. If it was killed, run: abcg paper --unlock"
    if unknown := re.search(r"No rule to produce (.*?)(?: \(if you|$)", text, re.MULTILINE):
        return f"error: there is no target {unknown[1]}; docs/workflow.md lists the targets."
    crash = re.search(r"^Traceback .*\n(?: .*\n)+.*", text, re.MULTILINE)
    last = (crash[0].splitlines() if crash else lines)[-_LAST_LINES:]
    shown = (textwrap.shorten(line, _LONGEST_LINE, placeholder=" …") for line in last)
    return "\n  ".join(["error: the build failed; the log has more than this:", *shown])


def _leave_signals_to(process: "subprocess.Popen[str]") -> list[int]:
    """Outlive Snakemake, so as to read it to the end. The list fills with the signals that came."""
    received: list[int] = []

    def note(number: int, _: object) -> None:
        received.append(number)
        if number == signal.SIGTERM:  # a terminal sends the others to Snakemake too
            process.terminate()

    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, note)
    return received


def _die_with_parent() -> None:
    """Have the build end if its command is killed, or it would go on beside the next one."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
