"""`abcg fit-table`: a posterior from simulations that already exist."""

import argparse
from pathlib import Path
from typing import Any

import abcg
from abcg.cli import arguments, reference_table
from abcg.cli.output import store_result

EXAMPLES = """examples:
  abcg fit-table table.csv --observed pi=0.011 sites=326 --output run.nc
  abcg fit-table jobs/*.txt --observed observed.txt --ignore Sim --output run.nc
  abcg fit-table table.parquet --model model.py:growth --data data.csv --output run.nc"""


def add_parser(subparsers: Any) -> None:
    """Declare `abcg fit-table` and its flags."""
    parser = subparsers.add_parser(
        "fit-table",
        help="find a posterior from a reference table of simulations",
        usage="%(prog)s TABLE [TABLE ...] --observed ... --output FILE.nc [options]",
        description="Find the posterior of a table's parameters, given the observed values of its "
        "summaries. Check the run on rows that are held out, and store it.",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add(
        "-o", "--output", type=Path, required=True, metavar="FILE.nc", help="where to store the run"
    )
    add("--force", action="store_true", help="replace the output if it exists")
    add(
        "--parameters",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="default: every column of numbers that is not observed",
    )
    add("--rows-of", metavar="NAME", help="in a table of several models, the one to fit")
    add("--draws", type=arguments.at_least(1), metavar="N", help="default: 4000")
    add(
        "--adjust",
        choices=["auto", "none", "linear", "forest"],
        help="default: auto, which takes the best on rows that are held out",
    )
    reference_table.add_inputs(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Fit the table, store the run, and print its summary."""
    from abcg.cli.show import print_run
    from abcg.io.reference_tables import require_one_model, rows_of

    table, observed = reference_table.read_inputs(args)
    if args.rows_of is not None:
        table = rows_of(table, args.rows_of)
    require_one_model(table, "--rows-of")
    settings = {name: getattr(args, name) for name in ("parameters", "draws", "adjust", "seed")}
    given = {name: value for name, value in settings.items() if value is not None}
    tree = abcg.fit_table(table, observed, **given)
    store_result(tree, args.output, args.force)
    print()
    print_run(tree)
    print(f"\nStored in {args.output}")
    return 0
