"""`abcg simulate`: a reference table from one model or several."""

import argparse
import math
import sys
import warnings
from pathlib import Path
from typing import Any

from abcg.cli import arguments, inputs
from abcg.cli.output import check_output
from abcg.errors import AbcgError, AbcgWarning

EXAMPLES = """examples:
  abcg simulate model.py:growth data.csv --simulations 100000 --output table.parquet --cores 4
  abcg simulate model.py:constant model.py:growth data.csv --simulations 5000 --output table.csv"""


def add_parser(subparsers: Any) -> None:
    """Declare `abcg simulate` and its flags."""
    parser = subparsers.add_parser(
        "simulate",
        help="simulate a reference table from one model or several",
        usage="%(prog)s MODEL [MODEL ...] DATA --simulations N --output FILE [options]",
        description="Write a row for each simulation from the prior, with its parameters and the "
        "summaries of a data set shaped like DATA. Several models are told apart by the column "
        "`model`, which has their functions' names, or those given as NAME=MODEL.",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    count: dict[str, Any] = {"type": arguments.at_least(1), "metavar": "N"}
    arguments.add_model(parser, several=True)
    add("-o", "--output", type=Path, required=True, metavar="FILE", help=".parquet or .csv")
    add("--force", action="store_true", help="replace the output if it exists")
    add("--simulations", **count, required=True, help="the rows of each model")
    add("--seed", type=arguments.at_least(0), metavar="N", help="default: a fresh one")
    arguments.add_slow_simulators(parser, budget=False)
    arguments.add_workers(parser, cores="1")
    arguments.add_table(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Simulate the table into its file, and say what it holds."""
    from abcg.graph.wording import counted, first_few
    from abcg.inference.simulated_table import SimulatedTable
    from abcg.io.simulated import write_table

    # The arguments as they would be for each model alone.
    by_name = {
        name: argparse.Namespace(**vars(args) | {"model": spec})
        for name, spec in _specs_by_name(args.model).items()
    }
    for of_one_model in by_name.values():
        check_output(of_one_model, args.output)
    models: dict[str, Any] = {}
    for name, of_one_model in by_name.items():
        models[name] = inputs.build_model(of_one_model, quiet=bool(models))  # DATA is shown once
    is_named = len(models) > 1 or next(iter(by_name.values())).model != args.model[0]
    # Any time-out, even an endless one, supervises the calls, so a crash costs only one.
    timeout = math.inf if args.checkpoint and args.timeout is None else args.timeout

    with inputs.dask_client(args, args.cores or 1) as client:
        table = SimulatedTable(
            models if is_named else next(iter(models.values())),
            simulations=args.simulations,
            seed=args.seed,
            client=client,
            checkpoint=args.checkpoint,
            timeout=timeout,
            progress=sys.stderr.isatty(),
        )
        write_table(table, args.output, args.force)
    for problem in table.problems:
        warnings.warn(problem, AbcgWarning, stacklevel=1)
    print(f"\nA reference table of {counted(table.rows, 'row')}, seed {table.seed}")
    if is_named:
        print(f"  models: {first_few(models, 20)}")
    print(f"  parameters: {first_few(table.parameters, 20)}")
    print(f"  summaries: {first_few(table.summaries, 20)}")
    print(f"  failed: {table.failed:,}")
    print(f"\nStored in {args.output}")
    return 0


def _specs_by_name(words: list[str]) -> dict[str, str]:
    """Each MODEL under the NAME that stands before it, or else under its function's."""
    specs = {}
    for word in words:
        name, equals, spec = word.partition("=")
        if not equals or not name or Path(word.rpartition(":")[0]).is_file():
            name = word.rpartition(":")[2]
            spec = word
        if name in specs:
            raise AbcgError(f"two models are called {name!r}. Name one as in other={spec}")
        specs[name] = spec
    return specs
