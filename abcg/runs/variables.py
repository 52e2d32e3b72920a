"""The environment variables that a user's code may read, and that so decide a run's result.

No audit event tells of a read, and another program's would not show anyway. But a variable must be
named to be read: in quotation marks in any language, or after a $ in a shell.
"""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from abcg.runs.watching import mentions

_NAME = re.compile(rb"""(?:["'](?=\w+["'])|\$\{?)([A-Za-z]\w*)""")
# Those that say where and how a process runs. A shell, Snakemake or a queue sets them for each job.
_OF_THE_MACHINE = re.compile(
    r"(ABCG|CUDA|DASK|LSB|LSF|MALLOC|PBS|SGE|SLURM|SNAKEMAKE|SSH|XDG)_\w*|PYTHON\w*|\w*_THREADS"
    r"|(LD_LIBRARY_)?PATH|(OLD)?PWD|TE?MP(DIR)?|HOME|USER|HOSTNAME|SHELL|SHLVL|TERM|DISPLAY"
    r"|JOB_ID|NSLOTS"
)


def variables_named_in(sources: Iterable[Path]) -> dict[str, str]:
    """Return the variables that are set, and are named in these files or in scripts they name."""
    names: set[str] = set()
    seen: set[Path] = set()
    waiting = [source.resolve() for source in sources]
    while waiting:
        path = waiting.pop()
        if path in seen:
            continue
        seen.add(path)
        with suppress(OSError):  # the run itself will report a file that it cannot read
            names.update(name.decode() for name in _NAME.findall(path.read_bytes()))
            named = [
                *mentions.in_script(path, Path.cwd()),
                *mentions.imported_by(path, path.parent),
            ]
            waiting += [script.resolve() for script in named if mentions.is_script(script)]
    present = names & os.environ.keys()
    return {name: os.environ[name] for name in present if not _OF_THE_MACHINE.fullmatch(name)}
