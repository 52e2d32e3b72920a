"""ABC-Gibbs on a likelihood: which blocks take it, within what budget, and the chains."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from threadpoolctl import threadpool_limits

from abcg.blocks.block import Block, Cost
from abcg.errors import AbcgError, Unsuitable
from abcg.graph import structure
from abcg.inference import large
from abcg.inference.budget import CHECKS_OF_A_LIKELIHOOD, require
from abcg.inference.fitting import LEARN, Fit, Sampled
from abcg.inference.tables import StepSettings, require_no_crossing
from abcg.samplers.cost_estimate import table_cost
from abcg.simulation.jobs import run_all
from abcg.steps.step import Step
from abcg.steps.surrogate import Surrogate

if TYPE_CHECKING:
    from abcg.samplers.preparation import Prepared


def learn(
    fit: Fit, blocks: Sequence[Block], asked: StepSettings, warmup: int
) -> tuple["Prepared | Sampled | None", list[str]]:
    """The surrogate, if some block takes it, and the lines that it adds to the run's plan.

    A model of very many groups is sampled at once, since only that shows whether its shards serve.
    """
    structure.require_known("steps", asked.steps, [block.name for block in blocks], "a block")
    learners, by_name = blocks_that_learn(blocks, asked, fit.executor.settings.budget is not None)
    require_no_crossing([block for block in blocks if block not in learners])
    if not learners:
        return None, []
    prepare, remarks = partial(_learn, fit, warmup=warmup, by_name=by_name), list[str]()
    try:
        if len(learners) == len(blocks) and fit.simulator.groups >= large.FEWEST_GROUPS:
            sampled, asked, remarks = large.sample(fit, prepare, asked, warmup)
            if sampled:
                return sampled, []
        learned = prepare(blocks, learners, asked)
    except Unsuitable as reason:
        if fit.simulator.by_row is not fit.simulator:
            raise AbcgError(
                f"crossed groups need a likelihood, and {reason.cause}. Change that, or give "
                "observed() a log_density=, or use rejection"
            ) from None
        if by_name or asked.likelihood:
            raise
        return None, [f"table steps, since {reason.cause}"]
    learned.remarks.extend(remarks)
    return learned, learned.remarks


def sample(fit: Fit, learned: "Prepared", warmup: int) -> Sampled:
    """Where every block takes the surrogate."""
    sampler, work = learned.sampler, warmup + fit.draws
    with threadpool_limits(1):
        jobs = [partial(sampler.run, warmup=warmup, draws=fit.draws)]
        (chains,) = run_all(
            jobs, fit.seed, fit.executor, work=work, client=None, progress=fit.progress
        )
    reasons = [f"{', '.join(block.spec.parameters)}: {step}" for block, step in sampler.plan]
    reasons += learned.remarks
    if len(sampler.weights) > 1:
        from abcg.checks import modes  # ArviZ is slow to import

        visited = np.array([chain.stats["mode"][:, 0] for chain in chains])
        reasons.append(modes.remark(visited, sampler.weights))
        fit.executor.warnings += modes.problems(visited, sampler.weights)
    return Sampled(
        fit.with_derived(chains), Cost(learned.spent), sampler.plan, reasons, prepared=learned
    )


def blocks_that_learn(
    blocks: Sequence[Block], asked: StepSettings, budgeted: bool
) -> tuple[list[Block], bool]:
    """The blocks that take the surrogate, and whether it was asked for by name."""
    own = {block.name: asked.steps.get(block.name) or block.spec.step for block in blocks}
    named = {name for name, s in own.items() if isinstance(s, Step) and s.needs.likelihood}
    by_hand = any(b.spec.summary or b.spec.given or b.spec.prior or own[b.name] for b in blocks)
    data = blocks[0].simulator.of_kind("observed")
    bare = any(n.log_density or not (n.summary or n.summary_for or n.overall) for n in data)
    by_default = not (asked.step or asked.tables or by_hand) and (bare or budgeted)
    rest = asked.step == "surrogate" or by_default or (asked.likelihood and not named)
    chosen = [b for b in blocks if b.name in named or (rest and not own[b.name])]
    return chosen, bool(named) or asked.step == "surrogate"


def _learn(
    fit: Fit,
    blocks: Sequence[Block],
    learners: Sequence[Block],
    asked: StepSettings,
    warmup: int,
    by_name: bool,
) -> "Prepared":
    """It gets all of a budget that the trial, the checks and any table steps do not need."""
    from abcg.samplers import preparation  # it needs SciPy's statistics, which are slow to import

    simulator, executor, budget = blocks[0].simulator, fit.executor, fit.executor.settings.budget
    data = [node.name for node in simulator.of_kind("observed")]
    if asked.earlier and asked.earlier.keys().isdisjoint(data):
        raise AbcgError(
            f"that run holds the likelihood of '{min(asked.earlier)}', and this model has no data "
            "of that name. Give the model that the run was fitted with, or leave out likelihood="
        )
    steps = {**asked.steps, **{block.name: Surrogate() for block in learners}}
    for_tables = table_cost(blocks, **asked.for_the_pilot(fit, warmup, steps))
    least = preparation.LEAST_BUDGET if asked.earlier else preparation.least_budget(simulator)
    better = f"{50 * least + for_tables:,} is a better start"
    require(executor.ledger, least + for_tables, "this model", better)

    executor.forecast.total = budget or preparation.first_budget(fit.simulator) + for_tables
    fit.try_out(learners, asked.steps, tables=False)
    if others := [block for block in blocks if block not in learners]:
        fit.try_out(others, asked.steps)
    fit.keep_for_the_checks(CHECKS_OF_A_LIKELIHOOD, simulator.groups, for_tables)
    if simulator is fit.simulator:
        large.require_room(simulator)
    executor.ledger.set_aside("fit", for_tables)
    executor.ledger.require(for_tables + 1)
    return preparation.prepare(
        simulator,
        (fit.seed, LEARN),
        [name for block in learners for name in block.spec.parameters],
        None
        if asked.likelihood == "stored"
        else asked.likelihood or ("learned" if by_name else None),
        asked.earlier,
        chains=fit.chains,
        draws=warmup + fit.draws,
        measure=fit.check,
        progress=fit.progress,
        whole=fit.simulator,
    )
