"""`abcg fit`: one model on one file."""

import argparse
import inspect
import json
import sys
from pathlib import Path
from typing import Any

import abcg
from abcg.cli import arguments, inputs
from abcg.cli.output import check_output, store_result
from abcg.errors import AbcgError

EXAMPLES = """examples:
  abcg fit groups yields.csv --output run.nc
  abcg fit normal data.csv --output run.nc --option sigma=2.5
  abcg fit ma2 series.xlsx --output run.nc --seed 1 --cores 4
  abcg fit model.py:epidemic cases.csv --output run.nc --group town --value cases"""


def add_parser(subparsers: Any) -> None:
    """Declare `abcg fit` and its flags."""
    parser = subparsers.add_parser(
        "fit",
        help="sample the posterior of a model, given a table of data",
        usage="%(prog)s MODEL DATA --output FILE.nc [options]",
        description="Sample the posterior of MODEL given DATA, check the run, and store it.",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="FILE.nc", help="where to store the run"
    )
    parser.add_argument("--force", action="store_true", help="replace the output if it exists")
    parser.add_argument(
        "--log-likelihood",
        action="store_const",
        const="group",
        help="store each group's log likelihood too, for `abcg compare`",
    )
    parser.add_argument(
        "--log-likelihood-per",
        dest="log_likelihood",
        choices=["group", "row"],
        help="or each row's",
    )
    parser.add_argument(
        "--store",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="keep the draws of these only; other groups' parameters keep a mean and an sd",
    )
    arguments.add_model(parser)
    arguments.add_sampler(parser, draws="1000", chains="4 for gibbs, else 1", cores="1")
    arguments.add_table(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Fit the model, store the run, and print its summary."""
    from abcg.cli.show import print_run
    from abcg.io.loading import user_errors

    check_output(args, args.output)
    if args.store and args.log_likelihood:
        raise AbcgError("--log-likelihood needs every parameter's draws, so leave out --store.")
    model = inputs.build_model(args)
    settings = inputs.sampler_settings(args)
    _check_disk_space(args, model, settings.get("store"))

    sampler = getattr(abcg, args.method)
    with inputs.dask_client(args, _useful_cores(args)) as client, user_errors(args.model):
        tree = sampler(
            model, **settings, seed=args.seed, client=client, progress=sys.stderr.isatty()
        )
    for node in (tree, tree["posterior"]):
        node.attrs.update(model=args.model, options=json.dumps(dict(args.option), default=str))
    try:
        if args.log_likelihood:
            with user_errors(args.model):
                tree = abcg.log_likelihood(tree, model, per=args.log_likelihood)
    except AbcgError as error:
        raise AbcgError(f"{error}. The run is stored in {args.output} without it") from None
    finally:  # The fit is not lost, whatever happens.
        store_result(tree, args.output, args.force)
    print()
    print_run(tree)
    print(f"\nStored in {args.output}")
    return 0


def _given_or_default(args: argparse.Namespace, name: str) -> int:
    """A count such as "draws", from its flag or else from the sampler's signature."""
    parameters = inspect.signature(getattr(abcg, args.method)).parameters
    return getattr(args, name) or parameters[name].default


def _check_disk_space(
    args: argparse.Namespace, model: "abcg.Model", stored: list[str] | None
) -> None:
    """Stop before the fit if the disk has no room for the draws that are to be `stored`."""
    from abcg.graph.labelled import least_bytes
    from abcg.graph.simulator import Simulator
    from abcg.io.files import check_writable
    from abcg.io.loading import user_errors

    draws = _given_or_default(args, "chains") * _given_or_default(args, "draws")
    with user_errors(args.model):
        size = least_bytes(Simulator(model), draws, stored)
    check_writable(args.output, args.force, size)


def _useful_cores(args: argparse.Namespace) -> int:
    """As many of --cores as the fit can keep busy."""
    cores = args.cores or 1
    uses_tables = args.method != "gibbs" or args.step in ("best", "regression") or args.table_size
    # Table steps with no budget send whole chains to the workers. Other fits may send each call.
    if uses_tables and not args.budget:
        return min(cores, _given_or_default(args, "chains"))
    return cores
