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
from abcg.graph.fixed import as_stored, holding
from abcg.graph.model import Model
from abcg.graph.settings import positive_number, whole_number
from abcg.inference.budget import new_executor
from abcg.inference.fit import PILOT, Fit, Sampled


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
    model = holding(model, fixed)
    executor, seed = new_executor(model, seed, budget, checkpoint, timeout, client)
    with executor:
        fit = Fit(
            model,
            executor,
            seed,
            draws=draws,
            chains=chains,
            store=store,
            check=check,
            progress=progress,
        )
        asked = table_size
        whole = table_size is not None and tolerance is None
        table_size = whole_number("table_size", 1000 * draws if table_size is None else table_size)
        if table_size < draws:
            raise AbcgError(
                f"rejection cannot keep {draws:,} draws from a table of {table_size:,}; its table "
                "holds every simulation of the run, so make it many times the draws"
            )
        block = whole_block(fit.simulator)
        each = chains * block.data_groups
        least, wanted = (
            each * (table_size if whole else min(table_size, 2 * draws)),
            each * table_size,
        )
        granted = fit.begin_tables([block], least, "rejection", "ask for less", wanted=wanted)
        table_size = max(draws, granted // each) if each else table_size

        # A tolerance is in the summaries' own units. Finding others takes rows of the first table.
        spare = min(table_size // 10, table_size - draws) if tolerance is None else 0
        used, spent = rescale(fit.rng(PILOT), block, spare)
        job = partial(best_of_table, block=block, draws=draws, table_size=table_size)
        if tolerance is not None:
            tolerance = positive_number("tolerance", tolerance, or_zero=True)
            job = partial(within_tolerance, **job.keywords, tolerance=tolerance)
        jobs = [partial(job, table_size=table_size - used)] + [job] * (chains - 1)
        results = fit.with_derived(fit.run(jobs, work=table_size if tolerance is None else draws))
        # A budget sizes the table again when the run is repeated.
        settings = {"table_size": table_size if budget is None else asked, "tolerance": tolerance}
        return fit.finish(
            "rejection", settings | as_stored(fixed), Sampled(results, spent, whole=block)
        )
