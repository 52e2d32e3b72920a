"""`abcg plot`: a stored run on one page."""

import argparse
from pathlib import Path
from typing import Any

from abcg.cli import arguments, inputs
from abcg.cli.output import FIGURE_FORMATS, check_output
from abcg.errors import AbcgError

_ROWS_ASKED_FOR = 24  # the most quantities that are drawn once the user has chosen some


def add_parser(subparsers: Any) -> None:
    """Declare `abcg plot` and its flags."""
    parser = subparsers.add_parser(
        "plot",
        help="draw the traces, densities and predictive check of a stored run",
        description="Draw the traces of a stored run, its densities against the prior, and the "
        "data against what the fitted model predicts. Of many groups it draws the first few. "
        "Given MODEL and DATA it predicts afresh, and also draws any hidden states. "
        "For a stored calibration it draws the ranks and the coverage.",
        allow_abbrev=False,
    )
    arguments.add_selection(parser)
    arguments.add_model(parser, optional=True)
    arguments.add_prediction(parser)
    parser.add_argument(
        "-o", "--output", type=Path, metavar="FIGURE", help=".png, .pdf or .svg (default: FILE.png)"
    )
    parser.add_argument(
        "--x", metavar="COLUMN", help="draw only the data and their predictive bands, against this"
    )
    parser.add_argument("--by", metavar="COLUMN", help="with --x: a panel for each of its values")
    parser.add_argument("--force", action="store_true", help="replace the figure if it exists")
    arguments.add_table(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Draw the figure that suits the stored result, and repeat its warnings."""
    from abcg.cli import stored

    bands = bool(args.x or args.by)  # --variables then names responses
    if args.data is None and any((args.model, args.new, args.given_data)):
        raise AbcgError(
            "a fresh prediction needs the model and its data, as in: "
            "abcg plot run.nc model.py:growth data.csv --given-data"
        )
    if args.model:
        tree = stored.open_result(args.run_file, (), ())
    else:
        tree = stored.open_result(args.run_file, () if bands else args.variables, args.groups)
    output = args.output or Path(args.run_file).with_suffix(".png")
    if output.suffix.lower() not in FIGURE_FORMATS:
        endings = ", ".join(FIGURE_FORMATS)
        raise AbcgError(f"the figure's name must end in {endings}, unlike {output}.")
    check_output(args, output)

    from abcg.plots import style
    from abcg.plots.figures import plot
    from abcg.plots.ranks import plot_ranks
    from abcg.plots.run import plot_run

    with style.theme():
        if args.model:
            figure = _predicted_afresh(args, tree)
        elif stored.is_calibration(tree):
            figure = plot_ranks(tree.to_dataset())
        elif bands or stored.group_of_draws(tree) == "prior":
            responses = args.variables if bands else None
            figure = plot(tree, x=args.x, by=args.by, responses=responses or None)
        elif args.variables or args.groups:
            figure = plot_run(tree, rows=_ROWS_ASKED_FOR)
        else:
            figure = plot_run(tree)
        style.save(figure, output)
    stored.repeat_warnings(tree.attrs)
    print(f"Drawn in {output}")
    return 0


def _predicted_afresh(args: argparse.Namespace, tree: Any) -> Any:
    """Draw what MODEL predicts for DATA, or for the rows of --new, at the run's draws."""
    from abcg.io.loading import load_model, user_errors
    from abcg.plots.figures import plot

    options = inputs.options_of(tree, args)
    data = inputs.read_data(args, args.data)
    if args.new:
        _, model, new = inputs.with_new_rows(args, data, options)
    else:
        model = load_model(args.model, data, options)
        new = None
    with user_errors(args.model):
        return plot(
            tree,
            model,
            new,
            x=args.x,
            by=args.by,
            groups=args.groups or None,
            responses=args.variables or None,
            given_data=args.given_data,
        )
