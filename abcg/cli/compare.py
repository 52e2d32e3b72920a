"""`abcg compare`: which of some stored runs predicts the data best."""

import argparse
from pathlib import Path
from typing import Any

import abcg
from abcg.errors import AbcgError


def add_parser(subparsers: Any) -> None:
    """Declare `abcg compare` and its arguments."""
    parser = subparsers.add_parser(
        "compare",
        help="rank stored runs by how well they predict data that are left out",
        description="Compare runs on the same data by leave-one-out cross-validation. Each must "
        "have been fitted with --log-likelihood.",
        allow_abbrev=False,
    )
    parser.add_argument("run_files", nargs="+", metavar="FILE.nc", help="two or more")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Print the comparison of the runs, and repeat the warnings of each."""
    from abcg.cli.show import print_comparison
    from abcg.cli.stored import repeat_warnings

    files = list(dict.fromkeys(args.run_files))
    if len(files) < 2:
        raise AbcgError("compare needs two different runs or more, as in: abcg compare a.nc b.nc")
    names = [Path(file).stem for file in files]
    names = names if len(set(names)) == len(files) else files
    runs = {name: abcg.load(file) for name, file in zip(names, files, strict=True)}
    print_comparison(abcg.compare(runs))
    for name, tree in runs.items():
        repeat_warnings(tree.attrs, prefix=f"in '{name}', ")
    return 0
