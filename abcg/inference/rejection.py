"""Rejection ABC as users call it."""

from collections.abc import Mapping, Sequence
from functools import partial
from os import PathLike
from typing import Any

import xarray as xr

from abcg.abc.blocks.partition import whole_block
from abcg.abc.blocks.units import rescale
from abcg.abc.rejection import best_of_table, within_tolerance
from abcg.errors import AbcgError
from abcg.graph.model import Model
from abcg.graph.settings import positive_number, whole_number
from abcg.inference import streams
from abcg.inference.findings import examine
from abcg.inference.fit import Fit, SharedSettings, begin_fit
from abcg.inference.result import lay_out
from abcg.inference.sampled import Sampled

ROWS_FOR_A_DRAW = 1000  # in the table, by default
RESCALING_SHARE = 0.1  # of the first chain's table, at most, goes on finding the summaries' scales


def rejection(
    model: Model,
    *,
    draws: int = 1000,
    chains: int = 1,
    seed: int | str | None = None,
    table_size: int | None = None,
    tolerance: float | None = None,
    store: Sequence[str] | None = None,
    check: bool = True,
    budget: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    timeout: float | None = None,
    client: Any = None,
    progress: bool = False,
    fixed: Mapping[str, Any] | None = None,
) -> xr.DataTree:
    """Sample a model by rejection ABC; each chain is an independent run.

    It keeps the ``draws`` closest rows of a table of ``table_size``, by default 1000 for each
    draw, or as many as a ``budget`` pays for. With a ``tolerance`` it keeps the first within it,
    and gives up when the table ends. The other settings are those of :func:`gibbs`.
    """
    shared = SharedSettings(
        draws=draws,
        chains=chains,
        seed=seed,
        store=store,
        check=check,
        budget=budget,
        checkpoint=checkpoint,
        timeout=timeout,
        client=client,
        progress=progress,
        fixed=fixed,
    )
    with begin_fit(model, shared) as fit:
        sampled, granted_size = _sample(fit, table_size, tolerance)
        findings = examine(fit, sampled)
        settings = {
            # A budget sizes the table again when the run is repeated.
            "table_size": granted_size if budget is None else table_size,
            "tolerance": None if tolerance is None else float(tolerance),
        }
        return lay_out(fit, sampled, findings, method="rejection", settings=settings)


def _sample(fit: Fit, table_size: int | None, tolerance: float | None) -> tuple[Sampled, int]:
    """The chains, and the size of the table that each was granted."""
    must_fill_the_table = table_size is not None and tolerance is None
    table_size = _checked_size(table_size, fit.draws)
    block = whole_block(fit.simulator)
    cost_of_a_row = fit.chains * block.data_groups
    fewest_rows = table_size if must_fill_the_table else min(table_size, 2 * fit.draws)
    granted = fit.begin_tables(
        [block],
        cost_of_a_row * fewest_rows,
        "rejection",
        "ask for fewer draws or a smaller table",
        wanted=cost_of_a_row * table_size,
    )
    if cost_of_a_row:
        table_size = max(fit.draws, granted // cost_of_a_row)

    if tolerance is None:
        job = partial(best_of_table, block=block, draws=fit.draws)
        spare_rows = min(int(RESCALING_SHARE * table_size), table_size - fit.draws)
        work = table_size
    else:
        tolerance = positive_number("tolerance", tolerance, or_zero=True)
        job = partial(within_tolerance, block=block, draws=fit.draws, tolerance=tolerance)
        spare_rows = 0  # a tolerance is in the summaries' own units, so those are kept
        work = fit.draws
    used_rows, cost_before = rescale(fit.rng(streams.PILOT), block, spare_rows)
    sizes = [table_size] * fit.chains
    sizes[0] -= used_rows
    chains = fit.run([partial(job, table_size=size) for size in sizes], work)
    return Sampled(fit.with_derived(chains), cost_before, whole=block), table_size


def _checked_size(table_size: int | None, draws: int) -> int:
    if table_size is None:
        return ROWS_FOR_A_DRAW * draws
    table_size = whole_number("table_size", table_size)
    if table_size < draws:
        raise AbcgError(
            f"rejection cannot keep {draws:,} draws from a table of {table_size:,}; its table "
            "holds every simulation of the run, so make it many times the draws"
        )
    return table_size
