"""`abcg calibrate`: whether a model and its settings can be trusted, with no exact posterior."""

import argparse
import sys
from pathlib import Path
from typing import Any

import abcg
from abcg.cli import arguments, inputs
from abcg.cli.output import FIGURE_FORMATS, check_output, store_result


def add_parser(subparsers: Any) -> None:
    """Declare `abcg calibrate` and its flags."""
    parser = subparsers.add_parser(
        "calibrate",
        help="test a model and its settings on data simulated from the prior",
        usage="%(prog)s MODEL DATA [options]",
        description="Simulation-based calibration: simulate data sets shaped like DATA from the "
        "prior, fit each, and test whether the true values rank uniformly among the draws. "
        "A failure is reported as a warning.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add(
        "-o",
        "--output",
        type=Path,
        default=Path("calibration.nc"),
        metavar="FILE.nc",
        help="where to store the ranks; their plot goes to FILE.png (default: calibration.nc)",
    )
    add("--force", action="store_true", help="replace the outputs if they exist")
    add(
        "--replicates",
        type=arguments.at_least(20),
        default=200,
        metavar="N",
        help="simulated data sets (default: 200)",
    )
    arguments.add_model(parser)
    arguments.add_sampler(parser, draws="495 for gibbs, else 198", chains="1", cores="all")
    arguments.add_table(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Calibrate the model, print the verdict, and store the ranks and their plot."""
    from dask.system import CPU_COUNT  # It heeds the limits of a batch job or a container.

    from abcg.cli.show import print_calibration
    from abcg.io.loading import user_errors

    if args.output.suffix.lower() in FIGURE_FORMATS:
        ranks = args.output.with_suffix(".nc")
        picture = args.output
    else:
        ranks = args.output
        picture = args.output.parent / f"{args.output.stem}.png"
    check_output(args, ranks)
    check_output(args, picture)
    model = inputs.build_model(args)
    settings = inputs.sampler_settings(args)
    cores = min(args.cores or CPU_COUNT, args.replicates)
    with inputs.dask_client(args, cores) as client, user_errors(args.model):
        result = abcg.calibrate(
            model,
            replicates=args.replicates,
            method=args.method,
            seed=args.seed,
            client=client,
            progress=sys.stderr.isatty(),
            **settings,
        )
    store_result(result, ranks, args.force)
    print()
    print_calibration(result)

    from abcg.plots import style
    from abcg.plots.ranks import plot_ranks

    with style.theme():
        style.save(plot_ranks(result), picture)
    print(f"\nStored in {ranks}, and drawn in {picture}")
    return 0
