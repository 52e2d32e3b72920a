"""`abcg prior`: what a model predicts before it has seen the data."""

import argparse
from pathlib import Path
from typing import Any

import abcg
from abcg.cli import arguments, inputs
from abcg.cli.output import check_output, store_result


def add_parser(subparsers: Any) -> None:
    """Declare `abcg prior` and its flags."""
    parser = subparsers.add_parser(
        "prior",
        help="simulate from a model's prior, to see whether it can produce the data",
        usage="%(prog)s MODEL DATA --output FILE.nc [options]",
        description="Draw parameters from the prior of MODEL, and a data set shaped like DATA for "
        "each. `abcg plot` draws those against the data.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("-o", "--output", type=Path, required=True, metavar="FILE.nc", help="where to store them")
    add("--force", action="store_true", help="replace the output if it exists")
    arguments.add_model(parser)
    add("--draws", type=arguments.at_least(1), default=1000, metavar="N", help="default: 1000")
    add("--seed", type=arguments.at_least(0), metavar="N", help="default: a fresh one")
    arguments.add_table(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Draw from the prior, store the draws, and print their summary."""
    from abcg.cli.show import print_run
    from abcg.io.loading import user_errors

    check_output(args, args.output)
    model = inputs.build_model(args)
    with user_errors(args.model):
        tree = abcg.sample_prior(model, draws=args.draws, seed=args.seed)
    tree.attrs["model"] = args.model
    store_result(tree, args.output, args.force)
    print()
    print_run(tree)
    print(f"\nStored in {args.output}")
    return 0
