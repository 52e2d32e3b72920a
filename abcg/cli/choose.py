"""`abcg choose`: which model of a reference table made the data."""

import argparse
from pathlib import Path
from typing import Any

import abcg
from abcg.cli import reference_table
from abcg.errors import AbcgError

EXAMPLES = """examples:
  abcg choose table.csv --observed observed.csv
  abcg choose constant=a.txt 'growth=growth_*.txt' --observed pi=0.011 sites=326"""


def add_parser(subparsers: Any) -> None:
    """Declare `abcg choose` and its flags."""
    parser = subparsers.add_parser(
        "choose",
        help="give the probability of each model in a reference table",
        usage="%(prog)s TABLE [TABLE ...] --observed FILE|NAME=VALUE ... [options]",
        description="Give each model's probability, given the observed summaries. The table has a "
        "column `model`, or each model has its own files, given as NAME=TABLE.",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument(
        "-o", "--output", type=Path, metavar="FILE.csv", help="store the result too"
    )
    parser.add_argument("--force", action="store_true", help="replace the output if it exists")
    reference_table.add_inputs(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Print the models' probabilities, and then store them if that is asked for."""
    from abcg.abc.reference.table import MODEL_COLUMN
    from abcg.cli.show import print_choice
    from abcg.graph.streams import root_seed
    from abcg.io.files import atomic_write
    from abcg.studies.formats import ResultTable, to_csv

    table, observed = reference_table.read_inputs(args)
    if MODEL_COLUMN not in table:
        raise AbcgError(
            f"the table has no column '{MODEL_COLUMN}'. Add one, or say which model made each "
            f"file, as in first={args.tables[0]}"
        )
    seed = root_seed(args.seed)
    choice = abcg.choose_model(table, observed, seed=seed)
    print(f"\nThe choice of a model: {len(table):,} simulations, seed {seed}")
    print_choice(choice)
    if args.output:
        rows = [{MODEL_COLUMN: str(name), **row} for name, row in choice.to_dict("index").items()]
        text = to_csv(ResultTable((MODEL_COLUMN, *choice.columns), rows))
        atomic_write(args.output, text.encode(), args.force)
        print(f"\nStored in {args.output}")
    return 0
