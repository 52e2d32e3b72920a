"""The stages that all methods share: try the model, run the chains, check and lay out the run."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from abcg.blocks.block import Block, Cost
from abcg.checks.skipped import Skipped
from abcg.errors import AbcgWarning
from abcg.graph import structure
from abcg.graph.labelled import dataset, require_storable
from abcg.graph.model import Model
from abcg.graph.settings import require_memory, whole_number
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator
from abcg.inference import budget, layout, trial
from abcg.inference.behaviour import self_checking
from abcg.samplers.chain import Chain
from abcg.samplers.gibbs import Plan
from abcg.samplers.moments import Moments
from abcg.simulation.executor import Executor
from abcg.simulation.jobs import Job, run_all

if TYPE_CHECKING:
    from abcg.samplers.preparation import Prepared

# Streams under a run's seed; the chains have stream 0, and the trial 1.
PILOT, START, CHECK, LEARN, PREDICT, POINTWISE, SHARDS = 2, 3, 4, 6, 7, 8, 9


class Sampled(NamedTuple):
    """Chains, and what was ``spent`` before them. Rejection and SMC have one ``whole`` block."""

    chains: Sequence[Chain]
    spent: Cost
    plan: Plan = ()
    reasons: Sequence[str] = ()
    whole: Block | None = None
    prepared: "Prepared | None" = None
    # Where the chains hold too little for the checks: a sample of the groups, and all its draws.
    watched: tuple[Simulator, Sequence[Chain]] | None = None
    moments: Mapping[str, Moments] | None = None  # of every group, by parameter


class Fit:
    """One fit under way. All that simulates is to be done ``with fit.executor``."""

    def __init__(
        self,
        model: Model,
        executor: Executor,
        seed: int,
        *,
        draws: int,
        chains: int,
        store: Sequence[str] | None,
        check: bool,
        progress: bool,
    ) -> None:
        self.model, self.executor, self.seed, self.store = model, executor, seed, store
        self.simulator = simulator = Simulator(model, executor)
        self.draws, self.chains = whole_number("draws", draws), whole_number("chains", chains)
        self.check, self.progress, self._tried = check, progress, False
        names = [node.name for node in simulator.of_kind("parameter", "derived")]
        structure.require_known("store=", store or (), names, "a parameter or a derived node")
        self.stored = names if store is None else list(store)
        # What the chains hold until the checks are done.
        needed = [node.name for node in simulator.of_kind("parameter")] if check else []
        self.kept = list(dict.fromkeys([*self.stored, *needed]))

    def rng(self, stream: int) -> np.random.Generator:
        return generator(self.seed, stream)

    def try_out(self, blocks: Sequence[Block], steps: Any = None, tables: bool = True) -> None:
        """Refuse what cannot work, before any time is spent. The blocks may be a pilot's."""
        found: list[str] = []
        with self.executor.trial():
            if not self._tried:
                found += trial.try_nodes(blocks[0].simulator, self.seed)
                self.simulator.real = blocks[0].simulator.real
                self.require_memory(blocks[0].simulator)
            self._tried = True
            found += trial.try_blocks(blocks, self.seed, steps, tables)
        self.executor.warnings += found
        if found:  # each worker would get a copy of a function's own generator
            self.executor.pool.close()

    def begin_tables(
        self,
        blocks: Sequence[Block],
        least: int,
        what: str,
        less: str,
        *,
        wanted: int | None = None,
        steps: Any = None,
    ) -> int:
        """Try a sampler that needs ``least`` simulations. Returns its share of the ``wanted``."""
        executor, pool = self.executor, self.executor.pool
        needed = least + budget.overhead(blocks, self.check)
        budget.require(executor.ledger, needed, what, f"Raise it, or {less}")
        if not executor.settings.by_call:  # whole chains go to Dask
            executor.forecast.workers = lambda: min(self.chains, pool.workers())
            pool.shields_dask = False
        self.try_out(blocks, steps)
        self.keep_for_the_checks(budget.CHECKS_OF_TABLES, self.simulator.groups, least)
        granted = int(min(wanted or least, executor.ledger.left))
        executor.forecast.total = executor.ledger.total + granted
        return granted

    def keep_for_the_checks(self, needs: budget.CheckNeeds, groups: int, least: int) -> None:
        """Set their share aside, beside a sampler that takes ``least`` simulations."""
        ledger = self.executor.ledger
        needs = needs if self.check else budget.NO_CHECKS
        ledger.set_aside("checks", budget.share_of_the_checks(ledger, needs, groups, least))

    def run(self, jobs: Sequence[Job[Chain]], work: int) -> list[Chain]:
        executor, client = self.executor, self.executor.pool.client
        if client is not None and not executor.settings.by_call:
            jobs = self_checking(jobs, self.model)
        return run_all(jobs, self.seed, executor, work=work, client=client, progress=self.progress)

    def with_derived(self, chains: Sequence[Chain]) -> list[Chain]:
        """Chains of the parameters, as chains of the nodes that are kept."""
        found = []
        for chain in chains:
            values = self.simulator.known | chain.draws
            rows = len(next(iter(chain.draws.values())))
            draws = {name: self.simulator.value(name, values) for name in self.kept}
            draws |= {name: own for name, own in chain.draws.items() if name not in draws}
            # A function of covariates alone has one row.
            draws = {name: v if len(v) == rows else v.repeat(rows, 0) for name, v in draws.items()}
            found.append(chain._replace(draws=draws))
        return found

    def finish(self, method: str, settings: Mapping[str, Any], sampled: Sampled) -> xr.DataTree:
        simulator, executor, record = self.simulator, self.executor, self.executor.record
        chains, spent, plan, reasons, whole, prepared, watched, moments = sampled
        checked, seen = watched or (simulator, chains)
        kinds = prepared.kinds if prepared else {}
        plates = {block.name: block.plate for block, _ in plan}
        stat_plates = {name: plates.get(name.partition("_")[2]) for name in chains[0].stats}
        groups = layout.assemble(simulator, chains, self.stored, stat_plates, moments)
        record.require_most_to_work()
        notes = (note for chain in chains for note in chain.notes)
        problems, check_cost = list(dict.fromkeys([*executor.warnings, *notes])), Cost()
        skipped = Skipped(executor)
        if error := prepared and prepared.error:
            from abcg.checks import surrogate

            problems += surrogate.problems(error, spent.simulations)
            if set(kinds.values()) != {"exact"}:
                reasons = [*reasons, surrogate.remark(error)]
            groups["surrogate_error"] = dataset(simulator, error.total, lead=())
        if self.check:
            from abcg.checks.convergence import disagreements
            from abcg.checks.review import review  # SciPy's statistics take a second to import

            with executor.recording(), executor.ledger.spending("checks"):
                found, extra, check_cost = review(
                    self.rng(CHECK),
                    checked,
                    plan,
                    seen,
                    record,
                    skipped,
                    whole,
                    learned=[name for name, kind in kinds.items() if kind == "learned"],
                    slow=bool(prepared and prepared.slow),
                )
            problems += found + disagreements(simulator, moments or {}, self.draws)
            shown = [n for n in self.stored if not (watched and simulator.nodes[n].plate)]
            groups |= extra | {"prior": extra["prior"][[n for n in shown if n in extra["prior"]]]}
        if prepared and prepared.trained:
            from abcg.inference import predictive
            from abcg.likelihood import stored

            groups[stored.GROUP] = stored.as_dataset(prepared.trained)
            if self.check:
                reasons = [
                    *reasons,
                    *predictive.add_draws(
                        self.rng(PREDICT), checked, prepared.trained, seen, groups
                    ),
                ]
        cost = sum((cost for chain in chains for cost in chain.costs.values()), spent)
        if executor.settings.budget is not None:  # then every call counts
            check_cost.simulations = executor.ledger.spent["checks"]
            cost.simulations = executor.ledger.total - check_cost.simulations
        limits = {"budget": executor.settings.budget, "timeout": executor.settings.timeout}
        limits = {name: value for name, value in limits.items() if value not in (None, np.inf)}
        attributes = layout.provenance(
            simulator,
            method=method,
            settings={**settings, **limits},
            seed=self.seed,
            cost=cost,
            check_cost=check_cost,
            plan=[*reasons, *record.remarks(), *skipped.remarks],
            record=record,
            warnings=problems,
        )
        if kinds:
            attributes["likelihood"] = layout.as_json(kinds)
        groups["posterior"].attrs.update(attributes)
        for problem in problems if self.check else ():
            warnings.warn(problem, AbcgWarning, stacklevel=3)
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups})

    def require_memory(self, part: Simulator) -> None:
        """For the draws. If only a ``part`` of the model is watched, no more than is stored."""
        whole = self.simulator
        with self.executor.recording():
            values = part.prior(self.rng(trial.TRIAL), 3)
            kept = {n: part.value(n, values) for n in (self.kept if part is whole else self.stored)}
        require_storable(whole, kept)
        sizes = {n: whole.count(whole.nodes[n].plate) * v[0, 0].size for n, v in kept.items()}
        rows, remedy = self.draws * self.chains, "ask for fewer draws or chains"
        shared = [name for name in kept if whole.nodes[name].plate is None]
        if part is not whole and shared and len(shared) < len(kept):
            remedy = f"store={shared} keeps only the mean and the sd of each group"
        require_memory(f"{rows:,} draws", rows * sum(sizes.values()), remedy)
