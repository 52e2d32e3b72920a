"""`abcg summary`: the numbers of a stored run."""

import argparse
from typing import Any

from abcg.cli.arguments import add_selection


def add_parser(subparsers: Any) -> None:
    """Declare `abcg summary` and its flags."""
    parser = subparsers.add_parser(
        "summary",
        help="print the estimates, intervals and diagnostics of a stored run",
        description="Print the estimates, 95% intervals, diagnostics and warnings of a stored run, "
        "or the verdict of a stored calibration.",
        allow_abbrev=False,
    )
    add_selection(parser)
    parser.add_argument("--all", action="store_true", help="print every group, however many")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Print a stored run or calibration."""
    from abcg.cli import show, stored

    tree = stored.open_result(args.run_file, args.variables, args.groups)
    if stored.is_calibration(tree):
        show.print_calibration(tree.to_dataset())
    else:
        show.print_run(tree, everything=args.all or bool(args.groups))
    return 0
