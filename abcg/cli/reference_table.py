"""What `abcg fit-table` and `abcg choose` share: a table's files, and the observed summaries."""

import argparse
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from abcg.cli import arguments, inputs
from abcg.cli.output import check_output
from abcg.errors import AbcgError
from abcg.io.table_files import TableFile, table_files

if TYPE_CHECKING:
    import pandas as pd

    from abcg.graph.model import Model

# Of the reader's flags, these serve a model's DATA, and the others serve TABLE.
_FLAGS_OF_DATA = ("layout", "group", "value", "gaps")
_FLAGS_OF_TEXT = ("decimal", "encoding")  # which also serve a file of observed summaries


def add_inputs(parser: argparse.ArgumentParser) -> None:
    """Add TABLE, the ways to give the observed summaries, the seed and the reader's flags."""
    parser.add_argument(
        "tables",
        nargs="+",
        metavar="TABLE",
        help="a file with a row for each simulation; several are stacked. NAME=TABLE says which "
        "model made it",
    )
    parser.add_argument(
        "--seed", type=arguments.at_least(0), metavar="N", help="default: a fresh one"
    )
    add = parser.add_argument_group(
        "the observed summaries; give --observed or --model"
    ).add_argument
    add(
        "--observed",
        nargs="+",
        action="extend",
        metavar="FILE|NAME=VALUE",
        help="a file of one row, or the value of each summary's column",
    )
    add("--model", metavar="MODEL", help="take this model's summaries of --data")
    add("--data", metavar="DATA", help="the data of --model")
    arguments.add_option(parser)
    arguments.add_table(parser, of="TABLE, but --layout, --group, --value and --gaps read DATA")


def read_inputs(args: argparse.Namespace) -> "tuple[pd.DataFrame, dict[str, float] | Model]":
    """Read the table and the observed summaries, after checking any output. Print how."""
    from abcg.io.reference_tables import read_reference_table
    from abcg.io.tables import ReadOptions

    if bool(args.observed) == bool(args.model) or bool(args.model) != bool(args.data):
        raise AbcgError(
            "give the observed summaries in one way: --observed FILE, --observed NAME=VALUE ..., "
            "or --model MODEL --data DATA."
        )
    files = table_files(args.tables)
    if args.output:
        check_output(args, args.output, [*(file.path for file in files), *(args.observed or ())])
    for_tables = [field.name for field in fields(ReadOptions) if field.name not in _FLAGS_OF_DATA]
    observed = _model(args, for_tables) if args.model else _summaries(args)
    _require_apart(files, args.observed or [])
    table = read_reference_table(files, **{name: getattr(args, name) for name in for_tables})
    print(*table.notes, sep="\n")
    return table.data, observed


def _model(args: argparse.Namespace, flags_of_tables: list[str]) -> "Model":
    from abcg.io.loading import load_model

    unset: dict[str, Any] = dict.fromkeys(flags_of_tables)
    data = inputs.read_data(args, args.data, **unset)
    return load_model(args.model, data, dict(args.option))


def _summaries(args: argparse.Namespace) -> dict[str, float]:
    """The summaries that the words of --observed give, each a file or a pair."""
    from abcg.io.reference_tables import read_observed

    summaries: dict[str, float] = {}
    options: dict[str, Any] = {name: getattr(args, name) for name in _FLAGS_OF_TEXT}
    for word in args.observed:
        is_file = "=" not in word or Path(word).is_file()
        found = read_observed(Path(word), **options) if is_file else _pair(word)
        for name in found.keys() & summaries.keys():
            raise AbcgError(f"--observed gives {name!r} twice. Remove one.")
        summaries |= found
    return summaries


def _pair(word: str) -> dict[str, float]:
    name, _, value = word.rpartition("=")
    try:
        return {name.strip(): float(value)}
    except ValueError:
        raise AbcgError(
            f"in --observed {word}, {value!r} is not a number. Write NAME=VALUE, with a decimal "
            "point, and spaces between the pairs."
        ) from None


def _require_apart(files: list[TableFile], observed: list[str]) -> None:
    """Refuse the observed summaries as a part of the table, which a `*` may have made them."""
    paths = {file.path.resolve() for file in files}
    for word in observed:
        if Path(word).resolve() in paths:
            raise AbcgError(f"{word} is given as TABLE and as --observed. Leave it out of TABLE.")
