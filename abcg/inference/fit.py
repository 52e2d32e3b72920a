"""The three methods as users call them: a model in, an xarray tree out."""

import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import xarray as xr
from threadpoolctl import threadpool_limits

from abcg.blocks.block import Block, Cost
from abcg.blocks.partition import gibbs_blocks, whole_block
from abcg.blocks.units import rescale
from abcg.errors import AbcgError, AbcgWarning
from abcg.graph import failures, structure
from abcg.graph.labelled import dataset
from abcg.graph.model import Model
from abcg.graph.settings import positive_number, require_memory, whole_number
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator, root_seed
from abcg.inference import layout, surrogate, trial
from abcg.samplers.chain import Chain, block_stats, run_chain, starting_points
from abcg.samplers.gibbs import Plan
from abcg.samplers.pilot import make_plan
from abcg.samplers.rejection import best_of_table, within_tolerance
from abcg.samplers.smc import MOST_STEPS, run_smc
from abcg.samplers.together import run_together
from abcg.simulation.door import Door
from abcg.simulation.jobs import run_all
from abcg.steps.step import Step
from abcg.surrogate import Unsuitable

if TYPE_CHECKING:
    from abcg.samplers.learned import Prepared
    from abcg.surrogate.error import Error

# Streams under a run's seed; the chains have stream 0, and the trial 1.
PILOT, START, CHECK, SIMULATE, LEARN = 2, 3, 4, 5, 6


@failures.recording()
def gibbs(
    model: Model,
    *,
    draws: int = 1000,
    warmup: int | None = None,
    chains: int = 4,
    seed: int | None = None,
    step: Literal["regression", "best", "surrogate"] | None = None,
    budget: int | None = None,
    table_size: int | Literal["auto"] | Mapping[str, int | Literal["auto"]] | None = None,
    max_table_size: int | None = None,
    steps: Mapping[str, Step] | None = None,
    learn_summaries: bool | None = None,
    store: Sequence[str] | None = None,
    check: bool = True,
    client: Any = None,
    progress: bool = False,
) -> xr.DataTree:
    """Sample a model by ABC-Gibbs.

    draws, warmup
        Iterations kept in each chain, and dropped before them (a tenth as many, at least 20).
    step
        How blocks move. ``"surrogate"`` learns the likelihood. It is the default where data have
        no summary or a budget is given, unless a setting of the table steps is. Those are
        ``"regression"``, otherwise the default, and ``"best"``, the paper's.
    budget
        The most groups of data to simulate, for the run and its checks together.
    table_size
        Candidates for each update. By default, or with ``"auto"``, a pilot chooses each block's
        table, up to ``max_table_size`` (2000); a dict sets them by block.
    steps
        Steps for particular blocks, by name, such as ``{"alpha": Tolerance(0.1)}``.
    learn_summaries
        Whether to learn a small summary for each block. By default one is learned where the
        model gives none, or more than the regression step can use.
    store
        The nodes to keep, if not all. It needs ``check=False``.
    check
        Look for reasons not to trust the run, and raise each as an ``AbcgWarning``.
    client
        A Dask client to run the chains on. The draws are the same with or without one.
    """
    seed = root_seed(seed)
    simulator = _prepare(model, seed, draws, chains, store, check)
    warmup = max(20, draws // 10) if warmup is None else whole_number("warmup", warmup, least=0)
    blocks, steps = gibbs_blocks(model, simulator), dict(steps or {})
    tables = table_size is not None or max_table_size is not None or learn_summaries is not None
    table_size = "auto" if table_size is None else table_size
    max_table_size = whole_number(
        "max_table_size", 2000 if max_table_size is None else max_table_size
    )
    budget = None if budget is None else whole_number("budget", budget)
    structure.require_known("steps", steps, [block.name for block in blocks], "a block")
    learners, insisted = surrogate.blocks_that_learn(blocks, step, steps, tables, bool(budget))
    kept_back = surrogate.for_the_checks(simulator, budget) if budget and check else 0
    learned, remarks = None, []
    if learners:
        _record().doubts += trial.try_blocks(learners, seed, steps, tables=False)
        try:
            learned = _learn(simulator, learners, seed, budget, kept_back, chains, check, progress)
        except Unsuitable as reason:
            if insisted:
                raise
            learners, remarks = [], [f"table steps, since {reason.cause}"]
    others = [block for block in blocks if block not in learners]
    step = step or ("surrogate" if learned and not others else "regression")
    keep = _kept(simulator, store)

    if learned and not others:
        plan, spent = learned.plan, Cost(learned.spent)
        reasons = [f"{', '.join(block.spec.parameters)}: {chosen}" for block, chosen in plan]
        job = partial(run_together, plan=plan, starts=learned.starts, sweeps=learned.sweeps)
        with threadpool_limits(1):
            jobs = [partial(job, warmup=warmup, draws=draws)]
            (results,) = run_all(jobs, seed, work=warmup + draws, client=None, progress=progress)
        results = [_with_derived(simulator, chain, store) for chain in results]
    else:
        _record().doubts += trial.try_blocks(others, seed, steps)
        origins, first = (learned.starts, learned.plan) if learned else ([], [])
        plan, reasons, spent = make_plan(
            generator(seed, PILOT),
            [*(block for block, _ in first), *others],
            chains=chains,
            step=step,
            table_size=table_size,
            max_table_size=max_table_size,
            steps={b.name: steps[b.name] for b in others if b.name in steps}
            | {b.name: s for b, s in first},
            learn_summaries=learn_summaries,
            origins=origins,
        )
        starts, start_cost = starting_points(generator(seed, START), plan, chains, origins)
        spent += start_cost + Cost(learned.spent if learned else 0)
        failures.require_most_to_work()
        run = partial(run_chain, plan=plan, warmup=warmup, draws=draws, keep=keep)
        each = [partial(run, start=start, keep_stats=store is None) for start in starts]
        results = run_all(
            each, seed, work=warmup + draws, client=_workers(client), progress=progress
        )
    settings = {
        "draws": draws,
        "warmup": warmup,
        "chains": chains,
        "step": step,
        "table_size": table_size,
        "max_table_size": max_table_size,
        "learn_summaries": learn_summaries,
        "steps": {block.name: str(chosen) for block, chosen in plan},
        "table_sizes": {b.name: t.table_size for b, s in plan if (t := s.with_table)},
    }
    for index, (block, chosen) in enumerate(plan):
        if (stats := block_stats(results, block.name)) and (remark := chosen.remark(stats)):
            reasons[index] += f"; {remark}"
    if learned:
        settings |= {"budget": budget, "sweeps": learned.sweeps}
    reasons += learned.remarks if learned else remarks
    allowed = kept_back if learned and budget else None
    error = learned.error if learned else None
    return _finish(
        simulator,
        "gibbs",
        settings,
        seed,
        results,
        check,
        plan,
        reasons,
        spent,
        error=error,
        allowed=allowed,
    )


def _learn(
    simulator: Simulator,
    blocks: Sequence[Block],
    seed: int,
    budget: int | None,
    kept_back: int,
    chains: int,
    check: bool,
    progress: bool,
) -> "Prepared":
    from abcg.samplers import learned  # it needs SciPy's statistics, which are slow to import

    if budget is not None and budget < (least := learned.least_budget(simulator)):
        raise AbcgError(
            f"a budget of {budget:,} simulations is too small for this model; the least is "
            f"{least:,}, and {50 * least:,} is a better start"
        )
    door = Door(simulator, learned.summaries_to_learn(simulator), (seed, SIMULATE))
    free = [name for block in blocks for name in block.spec.parameters]
    budget = budget and budget - kept_back
    return learned.prepare(
        door, (seed, LEARN), free, budget=budget, chains=chains, measure=check, progress=progress
    )


@failures.recording()
def rejection(
    model: Model,
    *,
    draws: int = 1000,
    chains: int = 1,
    seed: int | None = None,
    table_size: int | None = None,
    tolerance: float | None = None,
    store: Sequence[str] | None = None,
    check: bool = True,
    client: Any = None,
    progress: bool = False,
) -> xr.DataTree:
    """Sample a model by rejection ABC; each chain is an independent run.

    It keeps the ``draws`` closest rows of a table of ``table_size``, by default 1000 for each
    draw. With a ``tolerance`` it keeps the first within it, and gives up when the table ends.
    """
    seed = root_seed(seed)
    simulator = _prepare(model, seed, draws, chains, store, check)
    table_size = whole_number("table_size", 1000 * draws if table_size is None else table_size)
    if table_size < draws:
        raise AbcgError(
            f"rejection cannot keep {draws:,} draws from a table of {table_size:,}; its table "
            "holds every simulation of the run, so make it many times the draws"
        )
    block = _whole(simulator, seed)
    # A tolerance is in the summaries' own units. Finding others takes rows of the first table.
    spare = min(table_size // 10, table_size - draws) if tolerance is None else 0
    used, spent = rescale(generator(seed, PILOT), block, spare)
    job = partial(best_of_table, block=block, draws=draws, table_size=table_size)
    if tolerance is not None:
        tolerance = positive_number("tolerance", tolerance, or_zero=True)
        job = partial(within_tolerance, **job.keywords, tolerance=tolerance)
    work = table_size if tolerance is None else draws
    jobs = [partial(job, table_size=table_size - used)] + [job] * (chains - 1)
    results = run_all(jobs, seed, work=work, client=_workers(client), progress=progress)
    results = [_with_derived(simulator, chain, store) for chain in results]
    settings = {"draws": draws, "chains": chains, "table_size": table_size, "tolerance": tolerance}
    return _finish(simulator, "rejection", settings, seed, results, check, spent=spent, whole=block)


@failures.recording()
def smc(
    model: Model,
    *,
    draws: int = 1000,
    chains: int = 1,
    seed: int | None = None,
    steps: int | None = None,
    repeats: int = 1,
    check: bool = True,
    client: Any = None,
    progress: bool = False,
) -> xr.DataTree:
    """Sample a model by SMC-ABC, with ``draws`` particles and ``repeats`` (M) simulations of each.

    Every parameter needs a prior density. The draws are resampled to equal weights, and the
    group ``history`` has the tolerance of each step. With no number of ``steps``, it goes on for
    as long as it can keep the particles distinct.
    """
    seed = root_seed(seed)
    simulator = _prepare(model, seed, draws, chains, None, check)
    steps = None if steps is None else whole_number("steps", steps)
    repeats, block = whole_number("repeats", repeats), _whole(simulator, seed)
    _, spent = rescale(generator(seed, PILOT), block, draws)
    job = partial(run_smc, block=block, particles=draws, steps=steps, repeats=repeats)
    results = run_all(
        [job] * chains, seed, work=steps or MOST_STEPS, client=_workers(client), progress=progress
    )
    results = [_with_derived(simulator, chain, None) for chain in results]
    settings = {"draws": draws, "chains": chains, "steps": steps, "repeats": repeats}
    return _finish(simulator, "smc", settings, seed, results, check, spent=spent, whole=block)


def _prepare(
    model: Model, seed: int, draws: int, chains: int, store: Sequence[str] | None, check: bool
) -> Simulator:
    """Refuse what cannot work, before any time is spent."""
    if not isinstance(model, Model):
        raise AbcgError(f"expected an abcg.Model, not {type(model).__name__}; call its function")
    rows = whole_number("draws", draws) * whole_number("chains", chains)
    if store is not None and check:
        raise AbcgError("the checks need every parameter: with store=, pass check=False")
    simulator = Simulator(model)
    _record().doubts += trial.try_nodes(simulator, seed)
    with failures.recording():
        values = simulator.prior(generator(seed, trial.TRIAL), 3)
        per_draw = sum(simulator.value(name, values)[0].size for name in _kept(simulator, store))
    require_memory(f"{rows:,} draws", rows * per_draw, "ask for fewer draws or chains")
    return simulator


def _kept(simulator: Simulator, store: Sequence[str] | None) -> list[str]:
    names = [node.name for node in simulator.of_kind("parameter", "derived")]
    structure.require_known("store=", store or (), names, "a parameter or a derived node")
    return names if store is None else list(store)


def _record() -> failures.Record:
    record = failures.current()
    assert record is not None
    return record


def _workers(client: Any) -> Any:
    """Each worker would get a copy of a function's own generator, and draw the same numbers."""
    return None if _record().doubts else client


def _whole(simulator: Simulator, seed: int) -> Block:
    block = whole_block(simulator)
    _record().doubts += trial.try_blocks([block], seed)
    return block


def _with_derived(simulator: Simulator, chain: Chain, store: Sequence[str] | None) -> Chain:
    values = simulator.known | chain.draws
    rows = len(next(iter(chain.draws.values())))
    draws = {name: simulator.value(name, values) for name in _kept(simulator, store)}
    # A function of covariates alone has one row.
    draws = {name: v if len(v) == rows else v.repeat(rows, 0) for name, v in draws.items()}
    return chain._replace(draws=draws)


def _finish(
    simulator: Simulator,
    method: str,
    settings: Mapping[str, Any],
    seed: int,
    chains: Sequence[Chain],
    check: bool,
    plan: Plan = (),
    reasons: Sequence[str] = (),
    spent: Cost | None = None,
    whole: Block | None = None,
    error: "Error | None" = None,
    allowed: int | None = None,
) -> xr.DataTree:
    plates = {block.name: block.plate for block, _ in plan}
    stat_plates = {name: plates.get(name.partition("_")[2]) for name in chains[0].stats}
    groups = layout.assemble(simulator, chains, stat_plates)
    record = _record()
    record.require_most_to_work()
    notes = dict.fromkeys(note for chain in chains for note in chain.notes)
    problems, check_cost = [*record.doubts, *notes], Cost()
    if error:
        from abcg.checks import surrogate as doubt

        problems += doubt.problems(error, spent.simulations if spent else 0)
        reasons = [*reasons, doubt.remark(error)]
        groups["surrogate_error"] = dataset(simulator, error.total, lead=())
    if check:
        from abcg.checks.review import review  # SciPy's statistics take a second to import

        with failures.recording():
            rng = generator(seed, CHECK)
            found, extra, check_cost = review(rng, simulator, plan, chains, record, whole, allowed)
        problems += found
        groups |= extra
    attributes = layout.provenance(
        simulator,
        method=method,
        settings=settings,
        seed=seed,
        cost=sum((cost for chain in chains for cost in chain.costs.values()), spent or Cost()),
        check_cost=check_cost,
        plan=[*reasons, *record.remarks()],
        record=record,
        warnings=problems,
    )
    groups["posterior"].attrs.update(attributes)
    for problem in problems if check else ():
        warnings.warn(problem, AbcgWarning, stacklevel=4)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups})
