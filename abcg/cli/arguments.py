"""The arguments that `fit` and `calibrate` share, and what they turn into."""

import argparse
import ast
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import abcg
from abcg.errors import AbcgError
from abcg.likelihood.kinds import KINDS

if TYPE_CHECKING:
    from distributed import Client

_SAMPLER_FLAGS = (
    *("draws", "warmup", "chains", "step", "likelihood"),
    *("table_size", "max_table_size", "tolerance", "store"),
)
_SLOW_FLAGS = ("budget", "checkpoint", "timeout")


def at_least(least: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if not text.replace("_", "").isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of {least} or more")
        return int(text)

    return whole_number


def add_model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "model",
        metavar="MODEL",
        help="groups, normal, gk, ma2, file.py:function or module:function",
    )
    add("data", metavar="DATA", help="text or .xlsx: a column per group, or group and value")
    add(
        "--option",
        type=_option,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="set a keyword of the model, such as sigma=2; may be repeated",
    )


def add_sampler(parser: argparse.ArgumentParser, *, draws: str, chains: str, cores: str) -> None:
    """The keywords say what the command's defaults are."""
    add = parser.add_argument_group("sampling").add_argument
    count: dict[str, Any] = {"type": at_least(1), "metavar": "N"}
    add("--method", choices=["gibbs", "rejection", "smc"], default="gibbs", help="default: gibbs")
    add("--draws", **count, help=f"draws kept per chain (default: {draws})")
    add("--chains", **count, help=f"independent chains (default: {chains})")
    add("--seed", type=at_least(0), metavar="N", help="default: a fresh one, which is stored")
    add(
        "--warmup",
        type=at_least(0),
        metavar="N",
        help="gibbs: iterations dropped first (default: a tenth of the draws, at least 20)",
    )
    add(
        "--step",
        choices=["best", "regression", "surrogate"],
        help="gibbs: keep each table's best candidate, correct it, or learn the likelihood "
        "(default: the best likelihood for data with no summary or with --budget, else regression)",
    )
    add(
        "--likelihood",
        type=_likelihood,
        metavar="exact|emulated|learned|FILE.nc",
        help="gibbs: insist on that kind, or start from an earlier run's (default: exact where "
        "it can be, emulated if that is slow or with --budget, else learned)",
    )
    add(
        "--table-size",
        type=lambda text: text if text == "auto" else at_least(1)(text),
        metavar="N|auto",
        help="gibbs: candidates per update; rejection: simulations per chain (default: auto)",
    )
    add(
        "--fix",
        type=_option,
        action="append",
        metavar="NAME=VALUE",
        help="hold a parameter at a value; may be repeated",
    )
    add("--max-table-size", **count, help="gibbs: the most that auto may choose (default: 2000)")
    add("--tolerance", type=float, metavar="X", help="rejection: keep draws within this distance")

    add = parser.add_argument_group("slow simulators").add_argument
    add("--budget", **count, help="the most groups of data that a fit simulates, checks included")
    add("--checkpoint", metavar="FOLDER", help="store work as it finishes, and go on from it")
    add("--timeout", type=float, metavar="SECONDS", help="the most that one call may take")

    add = parser.add_argument_group("where it runs; the draws are the same anywhere").add_argument
    add("--cores", **count, help=f"processes on this machine (default: {cores})")
    add("--scheduler", metavar="ADDRESS", help="a running Dask scheduler, like tcp://host:8786")
    add("--tls", nargs=3, metavar=("CA", "CERT", "KEY"), help="files for a tls:// scheduler")


def add_table(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading DATA; detected unless given").add_argument
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    add(
        "--layout",
        choices=["wide", "long", "rows", "frame"],
        help="a column per group; group and value; a row per group; or the table as it stands",
    )
    add("--group", metavar="COLUMN", help="long, rows: the column of groups, by name or number")
    add("--value", metavar="COLUMN", help="long: the column of observations")
    add("--columns", **several, metavar="COLUMN", help="wide, rows, frame: the columns to use")
    add("--ignore", **several, metavar="COLUMN", help="columns to set aside")
    add("--where", action="append", metavar="COLUMN=VALUE", help="the rows to use; may be repeated")
    add("--header", type=at_least(0), metavar="LINE", help="the line of names; 0 for none")
    add("--delimiter", metavar="CHARACTER", help="or comma, semicolon, tab, bar, space")
    add("--decimal", metavar="point|comma", help="the decimal mark")
    add("--encoding", metavar="NAME", help="such as utf-8, cp1252 or cp1251")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--missing", **several, metavar="TEXT", help="more marks of a missing value, like -999")
    add(
        "--text", **several, metavar="COLUMN", help="columns of labels, to keep as they are written"
    )
    add(
        "--gaps",
        choices=["error", "drop", "keep"],
        help="a missing value inside a group (default: drop for groups, normal and gk, keep for "
        "ma2, else error)",
    )


def _likelihood(text: str) -> str:
    if text not in KINDS and not (text.endswith(".nc") or Path(text).is_file()):
        raise argparse.ArgumentTypeError(
            f"invalid choice: {text!r}; give {', '.join(KINDS)} or FILE.nc"
        )
    return text


def _option(text: str) -> tuple[str, Any]:
    """A value is a Python literal if it can be one, and otherwise text."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (equals and name.isidentifier() and value):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form name=value")
    if value.lower() in ("true", "false", "none"):
        value = value.capitalize()
    for convert in (ast.literal_eval, float):
        with suppress(ValueError, SyntaxError, TypeError):
            return name, convert(value)
    return name, value


def check_output(args: argparse.Namespace, path: Path) -> None:
    from abcg.io.files import check_writable

    for name in ("data", "model", "run_file", "new", "likelihood"):
        source = getattr(args, name, None) or ""
        source = Path(source.rpartition(":")[0] if name == "model" else source)
        with suppress(OSError):
            if source.is_file() and source.samefile(path):
                raise AbcgError(f"{path} is an input of this command. Choose another --output.")
    check_writable(path, args.force)


def read_data(args: argparse.Namespace, path: str, **changes: Any) -> Any:
    """Read a file as the model and the flags ask, and say how it was read."""
    from abcg.io import loading
    from abcg.io.tables import ReadOptions

    loading.source_file(args.model)
    options = {field.name: getattr(args, field.name) for field in fields(ReadOptions)}
    table = loading.read_data(args.model, path, **options | changes)
    print(*table.notes, sep="\n")
    return table.data


def build_model(args: argparse.Namespace) -> "abcg.Model":
    from abcg.io.loading import load_model

    return load_model(args.model, read_data(args, args.data), dict(args.option))


def sampler_settings(args: argparse.Namespace) -> dict[str, Any]:
    """The flags that were given and that the method takes; the defaults are the library's."""
    taken = inspect.signature(getattr(abcg, args.method)).parameters
    given: dict[str, Any] = {name: vars(args).get(name) for name in (*_SAMPLER_FLAGS, *_SLOW_FLAGS)}
    given = {name: value for name, value in given.items() if value is not None}
    if given.get("likelihood") not in (None, *KINDS):
        given["likelihood"] = abcg.load(given["likelihood"])
    if args.fix:
        given["fixed"] = dict(args.fix)
    if given.keys() & _SLOW_FLAGS:  # a crash then costs one call, even with no limit on its time
        given.setdefault("timeout", float("inf"))
    if given.get("table_size") == "auto" and args.method != "gibbs":
        del given["table_size"]
    if "tolerance" in given and "tolerance" not in taken:
        raise AbcgError(
            "--tolerance needs --method rejection. "
            "In Python, steps= gives a block of ABC-Gibbs a tolerance of its own."
        )
    if unused := [f"--{name.replace('_', '-')}" for name in given if name not in taken]:
        print(f"Not used by --method {args.method}: {', '.join(unused)}")
    return {name: value for name, value in given.items() if name in taken}


@contextmanager
def dask_client(args: argparse.Namespace, cores: int) -> Iterator["Client | None"]:
    """A client as the flags ask, or None where one process will do."""
    from abcg.runs import Cluster, connect

    if args.scheduler and args.cores:
        raise AbcgError("--cores starts workers here and --scheduler uses others. Give only one.")
    if (args.scheduler or "").startswith("tls://") != bool(args.tls):
        raise AbcgError("--tls CA CERT KEY and a --scheduler that starts with tls:// go together.")
    if args.scheduler:
        tls = dict(zip(("ca_file", "cert", "key"), args.tls, strict=True)) if args.tls else None
        cluster = Cluster(kind="scheduler", address=args.scheduler, tls=tls)
    elif cores > 1:
        cluster = Cluster(workers=cores)
    else:
        yield None
        return
    from distributed import KilledWorker

    with connect(cluster) as client:
        if not client.nthreads():
            print(f"Waiting for a worker to join {args.scheduler}")
        try:
            yield client
        except KilledWorker:
            raise AbcgError(
                "the workers died again and again. The simulator may crash, or memory may be "
                "short: try --cores 1 to see which."
            ) from None
