"""`abcg predict`: a mean and an interval for each row of a table."""

import argparse
import warnings
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import abcg
from abcg.cli import arguments, inputs
from abcg.cli.output import check_output
from abcg.errors import AbcgError, AbcgWarning

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

EXAMPLES = """examples:
  abcg predict run.nc model.py:growth pups.csv --output fitted.csv
  abcg predict run.nc model.py:growth pups.csv --new next_week.csv --output forecast.csv"""

_ESTIMATE_DIGITS = 8  # significant digits of a prediction
_FLOAT_DIGITS = 15  # all that a float holds, so that the user's numbers come back as they were


def add_parser(subparsers: Any) -> None:
    """Declare `abcg predict` and its flags."""
    parser = subparsers.add_parser(
        "predict",
        help="predict the rows of a table from a stored run",
        usage="%(prog)s FILE.nc MODEL DATA --output FILE.csv [options]",
        description="Write the rows of DATA, each with the mean and an interval of its predicted "
        "response,\nand of any hidden state. Groups that the run does not know are drawn from the "
        "population.",
        epilog=EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("run_file", metavar="FILE.nc", help="what fit stored")
    arguments.add_model(parser)
    add("-o", "--output", type=Path, required=True, metavar="FILE.csv", help="the table to write")
    add("--force", action="store_true", help="replace the output if it exists")
    arguments.add_prediction(parser)
    add("--level", type=float, default=0.9, metavar="P", help="of the interval (default: 0.9)")
    add("--draws", type=arguments.at_least(2), default=1000, metavar="N", help="default: 1000")
    add("--seed", type=arguments.at_least(0), metavar="N", help="default: a fresh one")
    arguments.add_table(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Predict the rows of DATA or of --new, and write them with their estimates."""
    import pandas as pd

    from abcg.cli.stored import open_result, repeat_warnings
    from abcg.io.loading import load_model, user_errors

    if not 0 < args.level < 1:
        raise AbcgError(f"--level must lie between 0 and 1, such as 0.9, not {args.level:g}.")
    if args.output.suffix.lower() != ".csv":
        raise AbcgError(f"the table's name must end in .csv, unlike {args.output}.")
    tree = open_result(args.run_file, (), ())
    check_output(args, args.output)

    options = inputs.options_of(tree, args)
    data = inputs.read_data(args, args.data)
    if args.new:
        file_rows, model, new = inputs.with_new_rows(args, data, options)
    else:
        file_rows = _rows_in_use(args.model, data, options)
        model = load_model(args.model, data, options)
        new = None
    with user_errors(args.model):
        predicted = abcg.predict(
            tree, model, new, draws=args.draws, seed=args.seed, given_data=args.given_data
        )
    if not args.new and isinstance(data, pd.DataFrame):
        _warn_of_constants(tree, args.model, data, options)

    reads_a_frame = model._frame is not None
    rows = _with_estimates(predicted, file_rows if reads_a_frame else None, args.level)
    _write_csv(rows, args.output, args.force)
    print(
        f"\nPredicted {len(rows):,} rows, {rows['new_group'].sum():,} of them in new groups, with "
        f"{100 * args.level:g}% intervals (seed {predicted.attrs['seed']})."
    )
    print(f"Stored in {args.output}")
    repeat_warnings(tree.attrs)
    return 0


def _rows_in_use(spec: str, data: Any, options: dict[str, Any]) -> "pd.DataFrame | None":
    """The rows of the data in the order in which the model has them, if that can be known."""
    import pandas as pd

    from abcg.io.preparation import Preparation

    if not isinstance(data, pd.DataFrame):
        return None
    preparation = Preparation(spec, data, options)
    return None if preparation.fitted is None else preparation.table.loc[preparation.fitted.index]


def _with_estimates(
    predicted: "xr.Dataset", file_rows: "pd.DataFrame | None", level: float
) -> "pd.DataFrame":
    """The predicted rows with their estimates: as the file has them, or else as the model does."""
    of_rows = predicted.drop_dims([dim for dim in predicted.dims if dim != "row"])
    model_rows = of_rows.drop_vars("row").to_dataframe().reset_index(drop=True)
    estimates = _estimates(predicted, level)
    if file_rows is None or len(file_rows) != len(model_rows):
        return model_rows.assign(**estimates)
    marked = file_rows.assign(new_group=model_rows["new_group"].to_numpy())
    return marked.assign(**estimates).sort_index()


def _estimates(predicted: "xr.Dataset", level: float) -> dict[str, list[float]]:
    """Columns with the mean, sd and central interval of each quantity, from its finite draws."""
    columns = {}
    for name, draws in _quantities(predicted):
        finite = draws.astype(float).where(abs(draws) < float("inf"))
        lower, upper = finite.quantile([(1 - level) / 2, (1 + level) / 2], "draw")
        statistics = {
            "mean": finite.mean("draw"),
            "sd": finite.std("draw"),
            "lower": lower,
            "upper": upper,
        }
        for statistic, by_row in statistics.items():
            rounded = [float(f"{value:.{_ESTIMATE_DIGITS}g}") for value in by_row.values]
            columns[f"{name}_{statistic}"] = rounded
    return columns


def _quantities(predicted: "xr.Dataset") -> Iterator[tuple[str, "xr.DataArray"]]:
    """Each predicted number with its draws by row. A vector's components are named as in x[0]."""
    for name, draws in predicted.data_vars.items():
        if draws.dtype.kind not in "biuf":
            continue
        for index in product(*map(range, draws.shape[2:])):
            yield (f"{name}{list(index)}" if index else str(name)), draws[(..., *index)]


def _write_csv(rows: "pd.DataFrame", path: Path, overwrite: bool) -> None:
    """Write the rows as a study writes its tables, in which a user's text stays text."""
    import pandas as pd

    from abcg.io.files import atomic_write
    from abcg.studies.formats import ResultTable, to_csv

    def cell(value: Any) -> int | float | str | None:
        if pd.isna(value):
            return None
        return value if isinstance(value, int | float) else str(value)

    cells = [{name: cell(value) for name, value in row.items()} for row in rows.to_dict("records")]
    text = to_csv(ResultTable(tuple(rows.columns), cells), digits=_FLOAT_DIGITS)
    atomic_write(path, text.encode(), overwrite)


def _warn_of_constants(
    tree: "xr.DataTree", spec: str, table: "pd.DataFrame", options: dict[str, Any]
) -> None:
    """Warn if the model takes constants from its table, and this is not the fitted table.

    A model that centres a column on its mean is another model when it is built on other rows. That
    shows when every second row is predicted by a model of all the rows, and by one of those alone.
    """
    from abcg.analysis.new_table import moved_to, prepared
    from abcg.inference.layout import data_digest
    from abcg.io.loading import load_model

    try:
        whole = load_model(spec, table, options)
        half = load_model(spec, table[::2], options)
        if data_digest(prepared(whole)[0]) == tree.attrs.get("data_sha256"):
            return
        same_rows = None if whole._frame is None else whole._frame.table[::2]
        if any(node.dynamics for node in whole.nodes.values()):
            whole = moved_to(whole, same_rows)  # or its states would pass through the other rows
            same_rows = None
        by_whole = abcg.predict(tree, whole, same_rows, draws=1, seed=0)
        by_half = abcg.predict(tree, half, draws=1, seed=0)
    except Exception:  # Half of a table need not make a model.
        return
    if not by_whole.equals(by_half):
        warnings.warn(
            f"{spec} takes constants from its table, such as a mean to centre on, and this is not "
            "the table that was fitted. Give that as DATA, and these rows with --new",
            AbcgWarning,
            stacklevel=1,
        )
