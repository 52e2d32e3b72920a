"""ABC-Gibbs where some block takes a table step: the pilot, the starts, and then the chains."""

from functools import partial
from typing import TYPE_CHECKING

from abcg.abc.chain import block_stats, run_chain
from abcg.abc.pilot import choose_steps
from abcg.abc.starts import starting_points
from abcg.abc.swept import can_sweep
from abcg.inference import streams
from abcg.inference.fit import Fit
from abcg.inference.plan import Plan
from abcg.inference.sampled import Sampled
from abcg.inference.surrogate_step import origins_of, steps_of

if TYPE_CHECKING:
    from abcg.fitting.preparation import Prepared


def sample(fit: Fit, plan: Plan, prepared: "Prepared | None") -> Sampled:
    """Run the chains. Any steps on a likelihood have been ``prepared``, and go first in a scan."""
    settings = plan.settings
    on_likelihood = steps_of(prepared) if prepared else []
    origins = origins_of(prepared) if prepared else []
    others = [block for block in plan.blocks if block.name not in plan.on_likelihood]
    given = {name: step for name, step in settings.steps.items() if name not in plan.on_likelihood}
    steps, remarks, pilot_cost = choose_steps(
        fit.rng(streams.PILOT),
        [*(block for block, _ in on_likelihood), *others],
        chains=fit.chains,
        iterations=settings.warmup + fit.draws,
        step=settings.step or "regression",
        steps=given | {block.name: step for block, step in on_likelihood},
        table_size=settings.size_of_tables,
        max_table_size=settings.largest_table,
        table_sizes=settings.table_sizes,
        learn_summaries=settings.learn_summaries,
        origins=origins,
    )
    starts, start_cost = starting_points(fit.rng(streams.START), steps, fit.chains, origins)
    fit.executor.require_most_to_work()

    run = partial(
        run_chain,
        scan=steps,
        warmup=settings.warmup,
        draws=fit.draws,
        keep=fit.kept,
        keep_stats=fit.store is None or fit.check,
        sweep=fit.model._sweep if can_sweep(steps) else None,
    )
    jobs = [partial(run, start=start) for start in starts]
    chains = fit.run(jobs, work=settings.warmup + fit.draws)
    for index, (block, step) in enumerate(steps):
        stats = block_stats(chains, block.name)
        if stats and (remark := step.remark(stats)):
            remarks[index] += f"; {remark}"
    if prepared:
        remarks += prepared.remarks
    return Sampled(chains, pilot_cost + start_cost, steps, remarks=remarks, prepared=prepared)
