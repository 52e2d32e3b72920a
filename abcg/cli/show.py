"""Results as text for a terminal."""

import json
import math
import textwrap
import warnings
from collections.abc import Sequence

import pandas as pd
import xarray as xr

import abcg
from abcg.checks.convergence import scalars
from abcg.cli.stored import draws_of
from abcg.errors import AbcgWarning
from abcg.io.tables.cells import tidy

_METHODS = {
    "gibbs": "ABC-Gibbs",
    "rejection": "Rejection ABC",
    "smc": "SMC-ABC",
    "prior": "The prior",
}
# A variable with more than _MANY entries along a dimension shows the first _FEW.
_MANY, _FEW = 50, 10


def print_run(tree: xr.DataTree, everything: bool = False) -> None:
    """Print how a run was made and what it found, and raise its warnings again."""
    posterior = tree[draws_of(tree)].to_dataset()
    attrs = posterior.attrs or tree.attrs
    for problem in json.loads(attrs.get("warnings", "[]")):
        warnings.warn(problem, AbcgWarning, stacklevel=1)

    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    facts = [f"{chains} chain{'s' * (chains > 1)} of {draws:,} draws"]
    if "simulations" in attrs:
        facts += [f"{attrs['simulations']:,} simulations", f"seed {attrs['seed']}"]
    model = f" on {attrs['model']}" if "model" in attrs else ""
    print(f"{_METHODS.get(attrs.get('method', ''), 'A run')}{model}: {', '.join(facts)}")
    for line in json.loads(attrs.get("plan", "[]")):
        print(f"  {line}")

    cut = {
        dim: size
        for dim, size in posterior.sizes.items()
        if size > _MANY and dim not in ("chain", "draw") and not everything
    }
    shown = posterior.isel(dict.fromkeys(cut, slice(_FEW)))
    table = abcg.summarize(xr.DataTree.from_dict({"posterior": shown}))
    rows = [
        [
            tidy(str(name)),
            *(_rounded(row[column], row["sd"]) for column in table.columns[:-2]),
            _fixed(row["ess"], 0),
            _fixed(row["r_hat"], 2),
        ]
        for name, row in table.iterrows()
    ]
    header = ["", *table.columns]
    exact = set(json.loads(attrs.get("likelihood", "{}")).values()) == {"exact"}
    if (errors := tree.children.get("surrogate_error")) is not None and not exact:
        own = errors.to_dataset().expand_dims(["chain", "draw"])
        sizes = {k: v for _, labels, e in scalars(own) for k, v in zip(labels, e.flat, strict=True)}
        header.append("surrogate_error")
        for row, name in zip(rows, table.index, strict=True):
            row.append(_fixed(sizes.get(name, math.nan), 2))
    _print_table(header, rows)
    for dim, size in cut.items():
        print(
            f"These are the first {_FEW} of {size:,} along '{dim}'. "
            "`abcg summary` shows others with --groups or --all."
        )


def print_comparison(frame: pd.DataFrame) -> None:
    def shown(column: str, value: float | str) -> str:
        decimals = {"pareto_k": 2, "unreliable": 0}.get(column, 1)
        return value if isinstance(value, str) else _fixed(value, decimals)

    rows = [[tidy(str(name)), *map(shown, frame.columns, row)] for name, row in frame.iterrows()]
    _print_table(["", *frame.columns], rows)
    print("\nA difference within two of its standard errors is undecided.")
    if "best" not in frame["verdict"].values:
        print("No model is called best, because a score cannot be trusted.")


def print_calibration(result: xr.Dataset) -> None:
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
    print(textwrap.fill(result.attrs["explanation"], 100))
    if result.attrs["verdict"] != "pass":
        message = "calibration failed: do not trust runs of this model with these settings"
        warnings.warn(message, AbcgWarning, stacklevel=1)


def _rounded(value: float, sd: float) -> str:
    """To the place of the sd's third digit; later digits are Monte Carlo noise."""
    if not (0 < sd < math.inf and math.isfinite(value)):
        return "-" if math.isnan(value) else f"{value:.4g}"
    place = math.floor(math.log10(sd)) - 2
    if -9 <= place <= 6:
        return f"{value:z.{max(0, -place)}f}"
    return f"{value:.{max(2, math.floor(math.log10(abs(value) or sd)) - place)}e}"


def _fixed(value: float, decimals: int) -> str:
    return "-" if math.isnan(value) else f"{value:.{decimals}f}"


def _print_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    print()
    for name, *cells in (header, *rows):
        print(name.ljust(widths[0]), *map(str.rjust, cells, widths[1:]), sep="  ")
