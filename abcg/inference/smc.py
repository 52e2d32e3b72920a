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
from abcg.graph.model import Model
from abcg.graph.settings import whole_number
from abcg.inference import streams, ties
from abcg.inference.findings import examine
from abcg.inference.fit import Fit, SharedSettings, begin_fit
from abcg.inference.result import lay_out
from abcg.inference.sampled import Sampled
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
    shared = SharedSettings(
        draws=draws,
        chains=chains,
        seed=seed,
        store=None,
        check=check,
        budget=budget,
        checkpoint=checkpoint,
        timeout=timeout,
        client=client,
        progress=progress,
        fixed=fixed,
    )
    with begin_fit(model, shared) as fit:
        steps = None if steps is None else whole_number("steps", steps)
        repeats = whole_number("repeats", repeats)
        sampled = _sample(fit, steps, repeats)
        findings = examine(fit, sampled)
        settings = {"steps": steps, "repeats": repeats}
        return lay_out(fit, sampled, findings, method="smc", settings=settings)


def _sample(fit: Fit, steps: int | None, repeats: int) -> Sampled:
    block = whole_block(fit.simulator)
    # One table finds the summaries' scales. Each chain then simulates at its start and each step.
    tables = 1 + fit.chains * repeats * (1 + (steps or 1))
    least = tables * fit.draws * block.data_groups
    wanted = least if steps else USUAL_STEPS * least
    fit.begin_tables([block], least, "SMC", "ask for fewer particles or steps", wanted=wanted)

    _, cost_before = rescale(fit.rng(streams.PILOT), block, fit.draws)
    priors = _priors(fit, prefer_density=steps is not None)
    job = partial(
        run_smc,
        block=block,
        priors=priors,
        particles=fit.draws,
        steps=steps,
        repeats=repeats,
        by_group=_moves_groups_apart(fit, priors, adaptive=steps is None),
    )
    chains = fit.run(
        [job] * fit.chains, work=steps or SCHEDULE.most_steps, may_end_early=steps is None
    )
    return Sampled(fit.with_derived(chains), cost_before, whole=block)


def _priors(fit: Fit, prefer_density: bool) -> ModelPriors:
    """The priors as the moves need them: by their densities, or by their noise."""
    rng = fit.rng(streams.START)
    simulator = fit.simulator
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
    simulator = fit.simulator
    executor = fit.executor
    grouped = [prior for prior in priors.forms.values() if prior.node.plate is not None]
    crossed = any(node.crossed for node in simulator.nodes.values())
    wanted = adaptive and bool(grouped) and not crossed
    drawn_apart = not all(prior.smooth for prior in grouped)  # each group from a seed of its own
    # No two calls can be compared if a function has been found to have a generator of its own.
    if executor.warnings or not (wanted or drawn_apart):
        return False

    def describe_tie() -> str:
        try:
            ties.require_cases_apart(fit.rng(streams.TIES), simulator, by_group=True)
        except AbcgError as error:
            return str(error)
        return ""

    with executor.trial():
        tie = executor.once("ties between groups", describe_tie)
    if tie and drawn_apart:
        raise AbcgError(tie)
    return wanted and not tie
