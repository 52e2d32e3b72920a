"""Results as text for a terminal."""

import json
import math
import textwrap
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr

import abcg
from abcg.checks.convergence import scalars
from abcg.cli.stored import group_of_draws, repeat_warnings
from abcg.errors import AbcgWarning
from abcg.io.tables.cells import tidy

_METHODS = {
    "gibbs": "ABC-Gibbs",
    "rejection": "Rejection ABC",
    "smc": "SMC-ABC",
    "table": "ABC on a reference table",
    "prior": "The prior",
}
_MOST_ENTRIES = 50  # A variable with more than this along a dimension is cut short,
_FIRST_ENTRIES = 10  # to so many.
_PLAIN_PLACES = range(-9, 7)  # powers of ten at which a number may end and have no exponent
_LINE_LENGTH = 100  # of a paragraph


def print_run(tree: xr.DataTree, everything: bool = False) -> None:
    """Print how a run was made and what it found, and raise its warnings again.

    Of very many groups only the first few are shown, unless `everything` is asked for.
    """
    posterior = tree[group_of_draws(tree)].to_dataset()
    attrs = posterior.attrs or tree.attrs
    repeat_warnings(attrs)
    _print_heading(attrs, posterior.sizes["chain"], posterior.sizes["draw"])

    too_long = {
        dim: size
        for dim, size in posterior.sizes.items()
        if size > _MOST_ENTRIES and dim not in ("chain", "draw") and not everything
    }
    shown = posterior.isel(dict.fromkeys(too_long, slice(_FIRST_ENTRIES)))
    errors = tree.children.get("surrogate_error")
    all_exact = set(json.loads(attrs.get("likelihood", "{}")).values()) == {"exact"}
    _print_estimates(shown, None if all_exact else errors, tree.children.get("monte_carlo_error"))
    for dim, size in too_long.items():
        print(
            f"These are the first {_FIRST_ENTRIES} of {size:,} along '{dim}'. "
            "`abcg summary` shows others with --groups or --all."
        )


def _print_heading(attrs: Mapping[Any, Any], chains: int, draws: int) -> None:
    """Print the method, the model, the size of the run and its plan."""
    noun = "chains" if chains > 1 else "chain"
    facts = [f"{chains} {noun} of {draws:,} draws"]
    if "simulations" in attrs:
        facts += [f"{attrs['simulations']:,} simulations", f"seed {attrs['seed']}"]
    model = f" on {attrs['model']}" if "model" in attrs else ""
    print(f"{_METHODS.get(attrs.get('method', ''), 'A run')}{model}: {', '.join(facts)}")
    for line in json.loads(attrs.get("plan", "[]")):
        print(f"  {line}")


def _print_estimates(
    posterior: xr.Dataset,
    surrogate_errors: xr.DataTree | None,
    monte_carlo_errors: xr.DataTree | None,
) -> None:
    """Print a row for each scalar quantity, with its surrogate's error if that is given."""
    groups = {"posterior": posterior}
    if monte_carlo_errors is not None:  # they bound the effective sizes
        groups["monte_carlo_error"] = monte_carlo_errors.to_dataset()
    table = abcg.summarize(xr.DataTree.from_dict(groups))
    header = ["", *table.columns]
    estimates = table.columns.drop(["ess", "r_hat"])
    rows = [
        [
            tidy(str(name)),
            *(_rounded(row[column], row["sd"]) for column in estimates),
            _fixed(row["ess"], 0),
            _fixed(row["r_hat"], 2),
        ]
        for name, row in table.iterrows()
    ]
    if surrogate_errors is not None:
        error_of: dict[str, float] = {}
        as_one_draw = surrogate_errors.to_dataset().expand_dims(["chain", "draw"])
        for _, labels, errors in scalars(as_one_draw):
            error_of.update(zip(labels, errors.flat, strict=True))
        header.append("surrogate_error")
        for cells, name in zip(rows, table.index, strict=True):
            cells.append(_fixed(error_of.get(name, math.nan), 2))
    _print_table(header, rows)


def print_comparison(frame: pd.DataFrame) -> None:
    """Print the frame that `abcg.compare` returns, and how to read it."""

    def shown(column: str, value: float | str) -> str:
        decimals = {"pareto_k": 2, "unreliable": 0}.get(column, 1)
        return value if isinstance(value, str) else _fixed(value, decimals)

    rows = [[tidy(str(name)), *map(shown, frame.columns, row)] for name, row in frame.iterrows()]
    _print_table(["", *frame.columns], rows)
    print(f"\nLeft out in turn: {frame.attrs['left_out']}.")
    print("A difference within two of its standard errors is undecided.")
    if "best" not in frame["verdict"].values:
        print("No model is called best, because a score cannot be trusted.")


def print_choice(frame: pd.DataFrame) -> None:
    """Print the frame that `abcg.choose_model` returns, and how to read it."""

    def shown(column: str, value: float) -> str:
        return f"{value:,.0f}" if frame[column].dtype.kind in "iu" else _fixed(value, 3)

    for line in frame.attrs["plan"]:
        print(f"  {line}")
    rows = [[tidy(str(name)), *map(shown, frame.columns, row)] for name, row in frame.iterrows()]
    _print_table(["", *frame.columns], rows)
    print("\n`error` is the probability's standard error. `wrong` is how often another model is")
    print("chosen for a held-out row of this one.")


def print_calibration(result: xr.Dataset) -> None:
    """Print each quantity's p-value and coverage, and the verdict. A failure also warns."""
    print(f"Calibration on {result.sizes['replicate']:,} simulated data sets")
    rows = [
        [
            tidy(str(name)),
            f"{float(result['p_value'][index]):.2g}",
            *(f"{share:.0%}" for share in result["coverage"][index].values),
        ]
        for index, name in enumerate(result["quantity"].values)
    ]
    _print_table(["", "p-value", *(f"in {level:.0%}" for level in result["level"].values)], rows)
    print(f"\nVerdict: {result.attrs['verdict']}")
    print(textwrap.fill(result.attrs["explanation"], _LINE_LENGTH))
    if result.attrs["verdict"] != "pass":
        message = "calibration failed: do not trust runs of this model with these settings"
        warnings.warn(message, AbcgWarning, stacklevel=1)


def _rounded(value: float, sd: float) -> str:
    """A value to the place of its sd's third digit, since later ones are Monte Carlo noise."""
    if not (0 < sd < math.inf and math.isfinite(value)):
        return "-" if math.isnan(value) else f"{value:.4g}"
    place = math.floor(math.log10(sd)) - 2
    if place in _PLAIN_PLACES:
        return f"{value:z.{max(0, -place)}f}"
    exponent = math.floor(math.log10(abs(value) or sd))
    return f"{value:.{max(2, exponent - place)}e}"


def _fixed(value: float, decimals: int) -> str:
    return "-" if math.isnan(value) else f"{value:.{decimals}f}"


def _print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Print aligned columns: the names to the left, and the numbers to the right."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    print()
    for name, *cells in (header, *rows):
        print(name.ljust(widths[0]), *map(str.rjust, cells, widths[1:]), sep="  ")
