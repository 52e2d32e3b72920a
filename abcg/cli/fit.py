"""`abcg fit`: one model on one file."""

import argparse
import inspect
import json
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import abcg
from abcg.cli import arguments
from abcg.errors import AbcgError

if TYPE_CHECKING:
    import xarray as xr

EXAMPLES = """examples:
  abcg fit groups yields.csv --output run.nc
  abcg fit normal data.csv --output run.nc --option sigma=2.5
  abcg fit ma2 series.xlsx --output run.nc --seed 1 --cores 4
  abcg fit model.py:epidemic cases.csv --output run.nc --group town --value cases"""


def add_parser(subparsers: Any) -> None:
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
    from abcg.cli.show import print_run
    from abcg.graph.labelled import least_bytes
    from abcg.graph.simulator import Simulator
    from abcg.io.files import check_writable
    from abcg.io.loading import user_errors

    arguments.check_output(args, args.output)
    if args.store and args.log_likelihood:
        raise AbcgError("--log-likelihood needs every parameter's draws, so leave out --store.")
    model = arguments.build_model(args)
    sample, settings = getattr(abcg, args.method), arguments.sampler_settings(args)
    defaults = inspect.signature(sample).parameters
    chains = args.chains or defaults["chains"].default
    with user_errors(args.model):
        draws = chains * (args.draws or defaults["draws"].default)
        size = least_bytes(Simulator(model), draws, settings.get("store"))
    check_writable(args.output, args.force, size)
    # Table steps with no budget send whole chains to the workers. Other fits may send each call.
    tables = args.method != "gibbs" or args.step in ("best", "regression") or args.table_size
    cores = min(args.cores or 1, chains) if tables and not args.budget else args.cores or 1
    with arguments.dask_client(args, cores) as client, user_errors(args.model):
        tree = sample(
            model, **settings, seed=args.seed, client=client, progress=sys.stderr.isatty()
        )
    for node in (tree, tree["posterior"]):
        node.attrs.update(model=args.model, options=json.dumps(dict(args.option), default=str))
    try:
        with user_errors(args.model):
            tree = (
                abcg.log_likelihood(tree, model, per=args.log_likelihood)
                if args.log_likelihood
                else tree
            )
    except AbcgError as error:
        raise AbcgError(f"{error}. The run is stored in {args.output} without it") from None
    finally:  # the fit is not lost, whatever happens
        keep(tree, args.output, args.force)
    print()
    print_run(tree)
    print(f"\nStored in {args.output}")
    return 0


def keep(result: "xr.DataTree | xr.Dataset", path: Path, overwrite: bool) -> None:
    """Store a result. If its place has gone meanwhile, the work is saved somewhere else."""
    try:
        abcg.save(result, path, overwrite)
    except AbcgError as error:
        try:
            with ExitStack() as unless_saved:
                spare = Path(tempfile.mkdtemp(prefix="abcg-"), path.name)
                unless_saved.callback(spare.parent.rmdir)
                abcg.save(result, spare)
                unless_saved.pop_all()
        except (AbcgError, OSError):
            raise error from None
        raise AbcgError(f"{error} The result is kept in {spare}") from None
