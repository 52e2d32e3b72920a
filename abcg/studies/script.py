"""How a script of the workflow starts and ends.

Rules start their scripts with `shell`. Snakemake's `script` directive does not quote the path of
the interpreter, so it fails in a folder with a space in its name.
"""

import gc
import shlex
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from abcg.errors import AbcgError
from abcg.io.transport import load_config

_INTERRUPTED = 130  # the exit status that a shell gives a command after Ctrl-C


def script_command(script: str | Path, config_file: Path) -> str:
    """Return the start of a script's command. The rule adds its log, and then the arguments."""
    return shlex.join([sys.executable, str(script), str(config_file)])


def run_script(work: Callable[..., str | None]) -> None:
    """Call `work(config, *arguments)`, log the message that it returns or its error, and exit."""
    config_file, log, *arguments = sys.argv[1:]
    log_file = Path(log).absolute()  # a model may change the working folder
    status = 0
    try:
        line = work(load_config(Path(config_file)), *arguments)
    except AbcgError as error:
        status = 1
        line = f"error: {error}"
    except KeyboardInterrupt:
        status = _INTERRUPTED
        line = "Interrupted. Finished runs are kept."
    if line:
        print(line, file=sys.stderr)
    with suppress(OSError):  # the error may be that the disk is full
        log_file.write_text(f"{line or 'Done.'}\n", encoding="utf-8")
    gc.freeze()  # Python would spend half a second of every job on collecting its libraries
    sys.exit(status)


def logged_errors(logs: Path, since: float) -> list[str]:
    """Return the errors that jobs have logged since a time, each once."""
    recent = (path for path in sorted(logs.glob("*.log")) if path.stat().st_mtime >= since)
    texts = (path.read_text(encoding="utf-8").rstrip() for path in recent)
    return list(dict.fromkeys(text for text in texts if text.startswith("error:")))
