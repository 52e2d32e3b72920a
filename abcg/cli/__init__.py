"""The `abcg` command.

Each subcommand is a module whose `add_parser` sets `run`, a function from the arguments to the
exit status; `study` shares the module `paper`. Read `fit` first. They import NumPy and the rest
inside `run`, so that `--help` answers at once.

The other modules serve several commands. `arguments` declares their flags, `inputs` turns those
into a model, settings and workers, `output` guards what is written, `stored` opens a result and
`show` prints it. `progress` follows Snakemake for `paper`, and `replay/` belongs to `upgrade`.
`reference_table` reads the inputs of `fit_table` and `choose`.

A new flag of the samplers is declared in `arguments.add_sampler`. It reaches them only if it is
also listed in `inputs._SAMPLER_FLAGS`.
"""

import argparse
import atexit
import gc
import io
import logging
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NoReturn

from abcg import __version__
from abcg.cli import (
    calibrate,
    choose,
    compare,
    fit,
    fit_table,
    paper,
    plot,
    predict,
    prior,
    simulate,
    summary,
    upgrade,
)
from abcg.errors import AbcgError, AbcgWarning

_BROKEN_PIPE = 141  # the status that a shell reports for a program that SIGPIPE ended


class _Parser(argparse.ArgumentParser):
    """A parser that reports a mistake in one line, and not below the whole usage."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See `{self.prog} --help`.\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a subcommand, and return 0, or 1 after an error, or 130 after Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # The terminal may lack a group's accents.
            stream.reconfigure(errors="backslashreplace", line_buffering=True)
    if argv is None:  # the process is the command's own
        atexit.register(gc.freeze)  # Python would end with half a second of collecting libraries
    args = _parser().parse_args(argv)
    try:
        with _warnings_last(), _notes_shown():
            return args.run(args)
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except BrokenPipeError:  # As in `abcg summary run.nc | head`; the final flush would fail too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        print(f"error: {_explain(error)}", file=sys.stderr)
        return 1


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="abcg",
        description="Bayesian inference for models that you can simulate, by ABC-Gibbs.",
        epilog="Start with: abcg fit groups data.csv --output run.nc",
    )
    parser.add_argument("--version", action="version", version=f"abcg {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    of_a_model = (prior, fit, summary, plot, compare, predict, calibrate)
    for command in (*of_a_model, simulate, fit_table, choose, paper, upgrade):
        command.add_parser(subparsers)
    return parser


@contextmanager
def _warnings_last() -> Iterator[None]:
    """Print each warning once, below the results. Those of other libraries are not for users."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", AbcgWarning)
        warnings.filterwarnings("default", category=UserWarning, module="abcg_model_")
        try:
            yield
        finally:
            for message in dict.fromkeys(str(warning.message) for warning in caught):
                print(f"warning: {message}", file=sys.stderr)


@contextmanager
def _notes_shown() -> Iterator[None]:
    """Print what the library logs on the way. The notice of a long fit goes to standard error."""
    logger = logging.getLogger("abcg")
    is_forecast = logging.Filter("abcg.simulation.forecast")
    notices = logging.StreamHandler(sys.stderr)
    notices.addFilter(is_forecast)
    notes = logging.StreamHandler(sys.stdout)
    notes.addFilter(lambda record: not is_forecast.filter(record))
    logger.addHandler(notices)
    logger.addHandler(notes)
    try:
        yield
    finally:
        logger.removeHandler(notices)
        logger.removeHandler(notes)


def _explain(error: Exception) -> str:
    """An error in words for the user, with a remedy even if it was not foreseen."""
    if isinstance(error, AbcgError):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory. Ask for fewer draws or chains, or for smaller tables."
    return (
        f"unexpected {type(error).__name__}: {error}. "
        "For the traceback, run the command again with PYTHONDEVMODE=1."
    )
