"""The flags that several commands share. `inputs` turns their values into what a fit needs."""

import argparse
import ast
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from abcg.likelihood.kinds import KINDS


def at_least(least: int) -> Callable[[str], int]:
    """An argparse type for whole numbers of `least` or more."""

    def whole_number(text: str) -> int:
        if not text.replace("_", "").isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of {least} or more")
        return int(text)

    return whole_number


def add_model(
    parser: argparse.ArgumentParser, optional: bool = False, several: bool = False
) -> None:
    """Add MODEL, or `several`, and then DATA and the model's --option."""
    add = parser.add_argument
    count: dict[str, Any] = {"nargs": "?"} if optional else {}
    models: dict[str, Any] = {"nargs": "+"} if several else count
    add(
        "model",
        **models,
        metavar="MODEL",
        help="groups, normal, gk, ma2, file.py:function or module:function",
    )
    add(
        "data",
        **count,
        metavar="DATA",
        help="text or .xlsx: a column per group, or group and value",
    )
    add_option(parser)


def add_option(parser: argparse.ArgumentParser) -> None:
    """Add --option, which sets a keyword of the model's function."""
    parser.add_argument(
        "--option",
        type=_option,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="set a keyword of the model, such as sigma=2; may be repeated",
    )


def add_prediction(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say which rows are predicted, and from what."""
    add = parser.add_argument
    add("--new", metavar="FILE", help="predict these rows, with the model built on DATA")
    add(
        "--given-data",
        action="store_true",
        help="go on from the responses that the rows hold; draw a state given all its data",
    )


def add_sampler(parser: argparse.ArgumentParser, *, draws: str, chains: str, cores: str) -> None:
    """Add the flags of a fit. The keywords are the command's defaults, as its help words them."""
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
        help="gibbs: keep each table's best candidate, correct it, or move on a likelihood "
        "(default: the best likelihood; but regression for data with a summary and no log_density, "
        "unless there is a --budget)",
    )
    add(
        "--likelihood",
        type=_likelihood,
        metavar="exact|filtered|emulated|learned|FILE.nc",
        help="gibbs: insist on that kind, or start from an earlier run's (default: exact where "
        "it can be, emulated if that is slow or with --budget, filtered for other hidden states, "
        "else learned)",
    )
    add(
        "--table-size",
        type=_table_size,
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
    add_slow_simulators(parser, budget=True)
    add_workers(parser, cores)


def add_slow_simulators(parser: argparse.ArgumentParser, budget: bool) -> None:
    """Add the flags that guard slow simulations, with or without --budget."""
    add = parser.add_argument_group("slow simulators").add_argument
    if budget:
        meaning = "the most groups of data that a fit simulates, checks included"
        add("--budget", type=at_least(1), metavar="N", help=meaning)
    add("--checkpoint", metavar="FOLDER", help="store work as it finishes, and go on from it")
    add("--timeout", type=float, metavar="SECONDS", help="the most that one call may take")


def add_workers(parser: argparse.ArgumentParser, cores: str) -> None:
    """Add the flags that say where to work. `cores` is the default, as the help words it."""
    add = parser.add_argument_group("where it runs; the draws are the same anywhere").add_argument
    meaning = f"processes on this machine (default: {cores})"
    add("--cores", type=at_least(1), metavar="N", help=meaning)
    add("--scheduler", metavar="ADDRESS", help="a running Dask scheduler, like tcp://host:8786")
    add("--tls", nargs=3, metavar=("CA", "CERT", "KEY"), help="files for a tls:// scheduler")


def add_table(parser: argparse.ArgumentParser, of: str = "DATA") -> None:
    """Add the flags that say how to read a file, one for each field of `ReadOptions`."""
    add = parser.add_argument_group(f"reading {of}; detected unless given").add_argument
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


def add_selection(parser: argparse.ArgumentParser) -> None:
    """Add the stored result, and the flags that choose a part of it."""
    parser.add_argument("run_file", metavar="FILE.nc", help="what fit or calibrate stored")
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": [], "metavar": "NAME"}
    parser.add_argument("--variables", **several, help="show only these variables")
    parser.add_argument("--groups", **several, help="show only these groups")


def _table_size(text: str) -> int | str:
    return text if text == "auto" else at_least(1)(text)


def _likelihood(text: str) -> str:
    """Accept the name of a kind of likelihood, or the path of a stored run."""
    if text not in KINDS and not (text.endswith(".nc") or Path(text).is_file()):
        raise argparse.ArgumentTypeError(
            f"invalid choice: {text!r}; give {', '.join(KINDS)} or FILE.nc"
        )
    return text


def _option(text: str) -> tuple[str, Any]:
    """Split name=value. The value is a Python literal if it can be one, and otherwise text."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (equals and name.isidentifier() and value):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form name=value")
    if value.lower() in ("true", "false", "none"):
        value = value.capitalize()
    for convert in (ast.literal_eval, float):
        with suppress(ValueError, SyntaxError, TypeError):
            return name, convert(value)
    return name, value
