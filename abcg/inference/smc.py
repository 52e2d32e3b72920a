"""SMC-ABC as users call it."""

from collections.abc import Mapping
from functools import partial
from os import PathLike
from typing import Any

import xarray as xr

from abcg.abc.blocks.partition import whole_block
from abcg.abc.blocks.units import rescale
from abcg.abc.smc import SCHEDULE, run_smc
from abcg.errors import AbcgError, Unsuitable
from abcg.graph.fixed import as_stored, holding
from abcg.graph.model import Model
from abcg.graph.settings import whole_number
from abcg.inference import ties
from abcg.inference.budget import new_executor
from abcg.inference.fit import PILOT, START, TIES, Fit, Sampled
from abcg.tracing.priors.choice import ModelPriors
from abcg.tracing.priors.target import prior_draws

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

    The draws are resampled to equal weights, and the group ``history`` has the tolerance of each
    step. With no number of ``steps``, the moves adapt to the model, and it goes on until they
    stall, the posterior has settled or a ``budget`` is spent. With one, it is the paper's
    algorithm. The other settings are those of :func:`gibbs`.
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
        priors = _priors(fit, prefer_density=steps is not None)
        by_group = _moves_groups_apart(fit, priors, adaptive=steps is None)
        job = partial(
            run_smc,
            block=block,
            priors=priors,
            particles=draws,
            steps=steps,
            repeats=repeats,
            by_group=by_group,
        )
        results = fit.with_derived(fit.run([job] * chains, work=steps or SCHEDULE.most_steps))
        settings = {"steps": steps, "repeats": repeats}
        return fit.finish("smc", settings | as_stored(fixed), Sampled(results, spent, whole=block))


def _priors(fit: Fit, prefer_density: bool) -> ModelPriors:
    rng, simulator = fit.rng(START), fit.simulator
    try:
        with fit.executor.recording():  # what fails here is no simulation of the fit's
            return ModelPriors(rng, simulator, prior_draws(rng, simulator), prefer_density)
    except Unsuitable as error:
        raise AbcgError(
            f"SMC cannot read a prior: {error.cause}. Let it draw each group by itself, or use "
            "rejection"
        ) from None


def _moves_groups_apart(fit: Fit, priors: ModelPriors, adaptive: bool) -> bool:
    """Whether the moves may take one group at a time: not if groups cross, or are tied."""
    simulator, executor = fit.simulator, fit.executor
    grouped = [prior for prior in priors.forms.values() if prior.node.plate is not None]
    crossed = any(node.crossed for node in simulator.nodes.values())
    wanted = adaptive and bool(grouped) and not crossed
    drawn_apart = not all(prior.smooth for prior in grouped)  # each group from a seed of its own
    # No two calls can be compared if a function has been found to have a generator of its own.
    if executor.warnings or not (wanted or drawn_apart):
        return False

    def tie() -> str:
        try:
            ties.require_cases_apart(fit.rng(TIES), simulator, by_group=True)
        except AbcgError as error:
            return str(error)
        return ""

    with executor.trial():
        found = executor.once("ties between groups", tie)
    if found and drawn_apart:
        raise AbcgError(found)
    return wanted and not found
