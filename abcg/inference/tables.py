"""ABC-Gibbs where some block takes a table step: the pilot, the starts, and then the chains."""

import json
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

import xarray as xr

from abcg.blocks.block import Block, Cost
from abcg.errors import AbcgError
from abcg.graph import crossing
from abcg.graph.model import Sweep
from abcg.graph.settings import whole_number
from abcg.inference.fitting import PILOT, START, Fit, Sampled
from abcg.samplers.chain import block_stats, run_chain, starting_points
from abcg.samplers.cost_estimate import table_cost
from abcg.samplers.gibbs import Plan
from abcg.samplers.pilot import make_plan
from abcg.samplers.swept import can_sweep
from abcg.steps.step import Step

if TYPE_CHECKING:
    from abcg.likelihood.trained import Trained
    from abcg.samplers.preparation import Prepared

MAX_TABLE_SIZE = 2000


def _held_by(run: xr.DataTree) -> Mapping[str, "Trained"]:
    from abcg.likelihood import stored  # it needs SciPy's statistics, which are slow to import

    if earlier := stored.of_run(run):
        return earlier
    if set(json.loads(run.attrs.get("likelihood", "{}")).values()) == {"exact"}:
        raise AbcgError(
            "that run's likelihood was exact, so it learned none. Leave out likelihood="
        )
    raise AbcgError(
        "that run holds no likelihood: it used none, or release 1.1.0 or earlier made it. Fit once "
        "with likelihood='learned', and give that run"
    )


class StepSettings(NamedTuple):
    """The steps that a user asked for. ``tables`` says that a setting of the tables was given."""

    step: str | None
    table_size: Any
    max_table_size: int
    steps: Mapping[str, Step]
    learn_summaries: bool | None
    tables: bool
    likelihood: Literal["exact", "learned", "stored"] | None
    earlier: Mapping[str, "Trained"]  # the stored ones, by node

    @classmethod
    def of(
        cls, step: Any, size: Any, largest: Any, steps: Any, learn_summaries: Any, likelihood: Any
    ) -> Self:
        earlier: Mapping[str, Trained] = {}
        if isinstance(likelihood, xr.DataTree):
            earlier, likelihood = _held_by(likelihood), "stored"
        elif not isinstance(likelihood, str | None) or likelihood not in (None, "exact", "learned"):
            raise AbcgError(
                f"likelihood must be 'exact' or 'learned', or an earlier run, not "
                f"{likelihood!r:.40}; "
                "leave it out to get the best kind, which on a budget may be emulated"
            )
        if likelihood and step in ("best", "regression") and not steps:
            raise AbcgError(f"step={step!r} uses no likelihood; leave out step= or likelihood=")
        if step not in (None, "best", "regression", "surrogate"):
            raise AbcgError(
                f"step must be 'best', 'regression' or 'surrogate', not {step!r}; "
                "others go in steps="
            )
        return cls(
            step,
            "auto" if size is None else size,
            whole_number("max_table_size", MAX_TABLE_SIZE if largest is None else largest),
            dict(steps or {}),
            learn_summaries,
            any(given is not None for given in (size, largest, learn_summaries)),
            likelihood,
            earlier,
        )

    def for_the_checkpoint(self, chains: int) -> list[Any]:
        """What a stored step depends on. This is part of its key, and so of the format."""
        sizes = self.table_size, self.max_table_size
        return [[self.step, *sizes, self.steps, self.learn_summaries, self.tables], chains]

    def for_the_pilot(self, fit: Fit, warmup: int, steps: Mapping[str, Step]) -> dict[str, Any]:
        return {
            "chains": fit.chains,
            "iterations": warmup + fit.draws,
            "step": self.step or "regression",
            "table_size": self.table_size,
            "steps": steps,
            "learn_summaries": self.learn_summaries,
        }


def unlearned(blocks: Sequence[Block], learned: Plan) -> list[Block]:
    moved = {name for block, _ in learned for name in block.spec.parameters}
    return [block for block in blocks if moved.isdisjoint(block.spec.parameters)]


def require_no_crossing(blocks: Sequence[Block]) -> None:
    """A table step compares whole groups of data, which a crossed parameter has only a part of."""
    for block in blocks:
        for node in (match.node for match in block.matches if match.node.crossed):
            plates = crossing.described(node, block.simulator.nodes)
            raise AbcgError(
                f"table steps cannot serve '{node.name}', whose groups cross ({plates}). Leave out "
                "its summary and the settings of steps and tables, so that it gets a likelihood"
            )


def sample(
    fit: Fit,
    blocks: Sequence[Block],
    asked: StepSettings,
    warmup: int,
    learned: "Prepared | None",
    remarks: Sequence[str],
    sweep: Sweep | None,
) -> Sampled:
    """The steps that were ``learned``, if any, go first. ``remarks`` end the run's plan."""
    if learned:
        others, origins = unlearned(blocks, learned.sampler.plan), learned.sampler.origins
        steps = {b.name: asked.steps[b.name] for b in others if b.name in asked.steps}
        steps |= {block.name: step for block, step in learned.sampler.plan}
        blocks = [*(block for block, _ in learned.sampler.plan), *others]
        settings = asked.for_the_pilot(fit, warmup, steps)
    else:
        origins, settings = [], asked.for_the_pilot(fit, warmup, asked.steps)
        least, what = table_cost(blocks, **settings), remarks[0] if remarks else "table steps"
        fit.begin_tables(blocks, least, what, "ask for fewer draws or chains", steps=asked.steps)
    plan, reasons, spent = make_plan(
        fit.rng(PILOT), blocks, max_table_size=asked.max_table_size, origins=origins, **settings
    )
    starts, start_cost = starting_points(fit.rng(START), plan, fit.chains, origins)
    fit.executor.require_most_to_work()

    run = partial(run_chain, plan=plan, warmup=warmup, draws=fit.draws, keep=fit.kept)
    run = partial(run, sweep=sweep if can_sweep(plan) else None)
    jobs = [
        partial(run, start=start, keep_stats=fit.store is None or fit.check) for start in starts
    ]
    chains = fit.run(jobs, work=warmup + fit.draws)
    for index, (block, step) in enumerate(plan):
        if (stats := block_stats(chains, block.name)) and (remark := step.remark(stats)):
            reasons[index] += f"; {remark}"
    spent += start_cost + Cost(learned.spent if learned else 0)
    return Sampled(chains, spent, plan, [*reasons, *remarks], prepared=learned)
