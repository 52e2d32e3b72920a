"""SMC-ABC as users call it."""

from collections.abc import Mapping
from functools import partial
from os import PathLike
from typing import Any

import xarray as xr

from abcg.blocks.partition import whole_block
from abcg.blocks.units import rescale
from abcg.graph.fixed import as_stored, holding
from abcg.graph.model import Model
from abcg.graph.settings import whole_number
from abcg.inference.budget import new_executor
from abcg.inference.fitting import PILOT, Fit, Sampled
from abcg.samplers.smc import MOST_STEPS, run_smc

USUAL_STEPS = 50  # for the forecast of a fit's time


def smc(
    model: Model,
    *,
    draws: int = 1000,
    chains: int = 1,
    seed: int | str | None = None,
    steps: int | None = None,
    repeats: int = 1,
    check: bool = True,
    budget: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    timeout: float | None = None,
    client: Any = None,
    progress: bool = False,
    fixed: Mapping[str, Any] | None = None,
) -> xr.DataTree:
    """Sample a model by SMC-ABC, with ``draws`` particles and ``repeats`` (M) simulations of each.

    Every parameter needs a prior density. The draws are resampled to equal weights, and the
    group ``history`` has the tolerance of each step. With no number of ``steps``, it goes on for
    as long as it can keep the particles distinct, and a ``budget`` lasts. The other settings are
    those of :func:`gibbs`.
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
            store=None,
            check=check,
            progress=progress,
        )
        steps = None if steps is None else whole_number("steps", steps)
        repeats, block = whole_number("repeats", repeats), whole_block(fit.simulator)
        least = draws * (1 + chains * repeats * (1 + (steps or 1))) * block.data_groups
        wanted = least * (1 if steps else USUAL_STEPS)
        fit.begin_tables([block], least, "SMC", "ask for fewer particles or steps", wanted=wanted)

        _, spent = rescale(fit.rng(PILOT), block, draws)
        job = partial(run_smc, block=block, particles=draws, steps=steps, repeats=repeats)
        results = fit.with_derived(fit.run([job] * chains, work=steps or MOST_STEPS))
        settings = {"steps": steps, "repeats": repeats}
        return fit.finish("smc", settings | as_stored(fixed), Sampled(results, spent, whole=block))
