"""Carry out the plan of a ``gibbs`` fit. Where it proves unable to serve, ask for the next."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from threadpoolctl import threadpool_limits

from abcg.errors import Unsuitable
from abcg.graph.streams import generator
from abcg.inference import large, streams, table_steps, weighted
from abcg.inference.fit import Fit
from abcg.inference.layout import as_json
from abcg.inference.plan import (
    Plan,
    announce,
    with_choices_of,
    without_exact_states,
    without_integration,
    without_likelihoods,
    without_linearising,
    without_particles,
    without_shards,
)
from abcg.inference.sampled import Sampled
from abcg.inference.surrogate_step import remarks_on, steps_of
from abcg.simulation.jobs import run_all

if TYPE_CHECKING:
    from abcg.fitting.integration import Integration
    from abcg.fitting.preparation import Prepared


def carry_out(fit: Fit, plan: Plan) -> tuple[Plan, Sampled]:
    """Run the chains. It returns them with the plan that was followed in the end."""
    plan, sampled = _follow(fit, plan)
    return plan, sampled._replace(remarks=[*sampled.remarks, *plan.changes])


def attributes_of(plan: Plan, sampled: Sampled) -> dict[str, str]:
    """What a run stores of its plan, with what the pilot and the warm-up settled within it."""
    record = plan.as_stored() | {"steps": {block.name: str(step) for block, step in sampled.steps}}
    if sampled.weighted:
        record["steps"] = dict.fromkeys(plan.on_likelihood, "importance sampling")
        of_weights = {"monte_carlo": as_json(sampled.weighted.monte_carlo._asdict())}
        return {"plan_record": as_json(record), "likelihood": as_json(plan.kinds), **of_weights}
    if sampled.prepared is None:
        return {"plan_record": as_json(record)}
    record["sweeps"] = sampled.prepared.sampler.sweeps
    return {"plan_record": as_json(record), "likelihood": as_json(plan.kinds)}


def _follow(fit: Fit, plan: Plan) -> tuple[Plan, Sampled]:
    """Hand the plan to the sampler that it names, and the next plan likewise if that gives up."""
    if plan.problem is None:
        return plan, table_steps.sample(fit, plan, prepared=None)

    from abcg.fitting.choice import InexactStates
    from abcg.fitting.linearising import PoorLinearisation
    from abcg.fitting.preparation import prepare  # SciPy's statistics are slow to import

    announce(fit, plan)
    if plan.problem.is_noisy:
        return _follow_with_particles(fit, plan)
    if plan.integration:
        return _follow_with_integration(fit, plan, plan.integration)
    try:
        prepared = prepare(
            plan.problem, (fit.seed, streams.LEARN), chains=fit.chains, progress=fit.progress
        )
    except InexactStates as reason:
        return _follow(fit, without_exact_states(fit, plan, reason.cause))
    except PoorLinearisation as reason:
        return _follow(fit, without_linearising(fit, plan, reason.cause))
    except Unsuitable as reason:
        return _follow(fit, without_likelihoods(fit, plan, reason))
    plan = with_choices_of(plan, prepared)
    announce(fit, plan)

    if plan.partition:
        try:
            return plan, large.sample(fit, plan.partition, prepared, plan.settings.warmup)
        except Unsuitable as reason:
            return _follow(fit, without_shards(fit, plan, prepared, reason))
    if len(plan.on_likelihood) < len(plan.blocks):
        return plan, table_steps.sample(fit, plan, prepared)
    return plan, _metropolis(fit, prepared, plan.settings.warmup)


def _follow_with_particles(fit: Fit, plan: Plan) -> tuple[Plan, Sampled]:
    """Draw by importance sampling, or else follow a plan that has no particle filter."""
    assert plan.problem is not None
    try:
        return plan, weighted.sample(fit, plan.problem)
    except Unsuitable as reason:
        return _follow(fit, without_particles(fit, plan, reason.cause))


def _follow_with_integration(
    fit: Fit, plan: Plan, integration: "Integration"
) -> tuple[Plan, Sampled]:
    """Run chains without the integrated parameters, or else follow the plan that has them all."""
    from abcg.fitting.choice import LacksLikelihood
    from abcg.fitting.preparation import prepare

    try:
        prepared = prepare(
            integration.problem, (fit.seed, streams.LEARN), chains=fit.chains, progress=fit.progress
        )
    except (LacksLikelihood, Unsuitable):
        return _follow(fit, without_integration(plan))
    prepared = integration.of_the_whole(prepared)
    return plan, _metropolis(fit, prepared, plan.settings.warmup, integration)


def _metropolis(
    fit: Fit, prepared: "Prepared", warmup: int, integration: "Integration | None" = None
) -> Sampled:
    """The chains of a fit in which every block moves on a likelihood, or is integrated out."""
    sampler = prepared.sampler
    job = partial(sampler.run, warmup=warmup, draws=fit.draws)
    with threadpool_limits(1):
        (chains,) = run_all(
            [job],
            fit.seed,
            fit.executor,
            work=warmup + fit.draws,
            client=None,
            progress=fit.progress,
        )
        if integration:
            rng = generator(fit.seed, streams.INTEGRATED, 1)
            with fit.executor.ledger.spending("fit"):
                chains = [integration.completed(rng, chain) for chain in chains]
    steps = steps_of(prepared, fit.simulator)
    remarks = [*remarks_on(steps), *prepared.remarks]
    if len(sampler.weights) > 1:
        from abcg.checks import modes  # ArviZ is slow to import

        visited = np.array([chain.stats["mode"][:, 0] for chain in chains])
        remarks.append(modes.remark(visited, sampler.weights))
        fit.executor.warnings += modes.problems(visited, sampler.weights)
    return Sampled(fit.with_derived(chains), steps=steps, remarks=remarks, prepared=prepared)
