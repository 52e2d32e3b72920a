"""The stages that all methods share: try the model, run the chains, check and lay out the run."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from abcg.abc.blocks.block import Block
from abcg.abc.digests import self_checking
from abcg.abc.gibbs import Scan
from abcg.checks.skipped import Skipped
from abcg.errors import AbcgWarning
from abcg.graph import structure
from abcg.graph.labelled import dataset, require_storable
from abcg.graph.model import Model
from abcg.graph.settings import require_memory, whole_number
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator
from abcg.inference import budget, layout, same_model, ties, trial
from abcg.simulation.chain import Chain, Cost
from abcg.simulation.executor import Executor
from abcg.simulation.fingerprint import sampling
from abcg.simulation.fingerprint.samples import Fingerprint, joined
from abcg.simulation.jobs import Job, run_all
from abcg.simulation.moments import Moments

if TYPE_CHECKING:
    from abcg.fitting.preparation import Prepared
    from abcg.likelihood.trained import Trained

# Streams under a run's seed; the chains have stream 0, and the trial 1.
PILOT, START, CHECK, LEARN, PREDICT, POINTWISE, SHARDS, TIES = 2, 3, 4, 6, 7, 8, 9, 10
FINGERPRINT = 11


class Sampled(NamedTuple):
    """Chains, and how they were made."""

    chains: Sequence[Chain]
    spent: Cost | None = None  # by tables, before the chains
    steps: Scan = ()
    reasons: Sequence[str] = ()  # lines of the printed plan
    whole: Block | None = None  # rejection and SMC have this one block, and no steps
    prepared: "Prepared | None" = None
    # Where the chains hold too little for the checks: a sample of the groups, and all its draws.
    watched: tuple[Simulator, Sequence[Chain]] | None = None
    moments: Mapping[str, Moments] | None = None  # of every group, by parameter

    @property
    def table_sizes(self) -> dict[str, int]:
        """By block, for those that draw from a table."""
        tables = {block.name: step.with_table for block, step in self.steps}
        return {name: table.table_size for name, table in tables.items() if table}


@dataclass
class Findings:
    """What is gathered about a run, once its chains have ended."""

    groups: dict[str, xr.Dataset]
    remarks: list[str]  # lines of the printed plan
    problems: list[str]  # warnings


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
        by_group: bool = False,
    ) -> None:
        self.by_group = by_group  # whether the method moves groups one by one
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
        self.fingerprint: Fingerprint = ()

    def rng(self, stream: int) -> np.random.Generator:
        return generator(self.seed, stream)

    def try_out(
        self, blocks: Sequence[Block], steps: Any = None, tables: bool = True, needed: int = 0
    ) -> None:
        """Refuse what cannot work, before any time is spent. The blocks may be a pilot's.

        The model's fingerprint is taken first, from what a budget has beyond the ``needed``.
        """
        found: list[str] = []
        with self.executor.trial():
            if not self._tried:
                spare = self.executor.ledger.left - needed
                path = self.seed, FINGERPRINT
                matches = [match for block in blocks for match in block.matches]
                self.fingerprint = sampling.before_the_fit(
                    path, blocks[0].simulator, matches, spare
                )
                found += trial.try_nodes(blocks[0].simulator, self.seed)
                if not found:  # or no two calls could be compared
                    test = partial(ties.require_cases_apart, self.rng(TIES), blocks[0].simulator)
                    self.executor.once("ties", partial(test, self.by_group))
                self.simulator.real_parameters = blocks[0].simulator.real_parameters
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
        executor = self.executor
        needed = least + budget.overhead(blocks, self.check)
        budget.require(executor.ledger, needed, what, f"Raise it, or {less}")
        executor.expect_jobs(self.chains)
        self.try_out(blocks, steps, needed=needed)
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
        executor, client = self.executor, self.executor.client_for_jobs
        if client is not None:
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

    def finish(
        self, method: str, settings: Mapping[str, Any], sampled: Sampled, **more: str
    ) -> xr.DataTree:
        """Check the chains, lay them out, and warn.

        ``settings`` are the method's own arguments, and ``more`` its own attributes.
        """
        simulator, record, chains = self.simulator, self.executor.record, sampled.chains
        plates = {block.name: block.plate for block, _ in sampled.steps}
        stat_plates = {name: plates.get(name.partition("_")[2]) for name in chains[0].stats}
        record.require_most_to_work()
        notes = (note for chain in chains for note in chain.notes)
        findings = Findings(
            groups=layout.assemble(simulator, chains, self.stored, stat_plates, sampled.moments),
            remarks=list(sampled.reasons),
            problems=list(dict.fromkeys([*self.executor.warnings, *notes])),
        )
        skipped = Skipped(self.executor)
        if sampled.prepared:
            self._add_error(findings, sampled.prepared)
        trained = self._add_fingerprint(findings, sampled)
        if self.check:
            self._add_checks(findings, sampled, skipped)
        if trained:
            self._add_likelihoods(findings, sampled, trained)

        costs = (cost for chain in chains for cost in chain.costs.values())
        attributes = layout.provenance(
            simulator,
            method=method,
            settings={**self._shared_settings(), **settings},
            seed=self.seed,
            ledger=self.executor.ledger,
            cost=sum(costs, sampled.spent or Cost()),
            plan=[*findings.remarks, *record.remarks(), *skipped.remarks],
            record=record,
            warnings=findings.problems,
        )
        attributes |= more
        findings.groups["posterior"].attrs.update(attributes)
        for problem in findings.problems if self.check else ():
            warnings.warn(problem, AbcgWarning, stacklevel=3)
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **findings.groups})

    def _shared_settings(self) -> dict[str, Any]:
        """The arguments that every method takes, but for those that only say where to work."""
        timeout = self.executor.settings.timeout
        optional = {
            "store": None if self.store is None else list(self.store),
            "budget": self.executor.ledger.budget,
            "timeout": None if timeout == np.inf else timeout,
        }
        given = {name: value for name, value in optional.items() if value is not None}
        return {"draws": self.draws, "chains": self.chains, "check": bool(self.check), **given}

    def _add_error(self, findings: Findings, prepared: "Prepared") -> None:
        """How far the likelihoods may have moved the posterior."""
        from abcg.checks import surrogate

        if prepared.error is None:
            return
        ledger = self.executor.ledger
        findings.problems += surrogate.problems(prepared.error, ledger.spent["search"])
        if prepared.trained:
            findings.remarks.append(surrogate.remark(prepared.error))
        findings.groups["surrogate_error"] = dataset(self.simulator, prepared.error.total, lead=())

    def _add_fingerprint(self, findings: Findings, sampled: Sampled) -> Mapping[str, "Trained"]:
        """Complete it at the posterior. Returns the likelihoods, each with its part of it."""
        simulator, chains = sampled.watched or (self.simulator, sampled.chains)
        path, draws = (self.seed, FINGERPRINT), same_model.some_draws(simulator, chains)
        with self.executor.ledger.spending("checks"):
            fingerprint = joined(sampling.after_the_fit(path, simulator, draws), self.fingerprint)
            findings.groups[same_model.GROUP] = same_model.as_dataset(fingerprint)
            if not sampled.prepared:
                return {}
            return same_model.with_fingerprints(
                path, simulator, sampled.prepared, fingerprint, draws
            )

    def _add_checks(self, findings: Findings, sampled: Sampled, skipped: Skipped) -> None:
        from abcg.checks.convergence import disagreements
        from abcg.checks.review import review  # SciPy's statistics take a second to import

        simulator, executor, record = self.simulator, self.executor, self.executor.record
        checked, seen = sampled.watched or (simulator, sampled.chains)
        choices = sampled.prepared.choices if sampled.prepared else ()
        with executor.recording(), executor.ledger.spending("checks"):
            problems, groups = review(
                self.rng(CHECK),
                checked,
                sampled.steps,
                seen,
                record,
                skipped,
                sampled.whole,
                learned=[choice.node.name for choice in choices if choice.kind == "learned"],
                slow=any(choice.slow for choice in choices),
            )
        findings.problems += problems + disagreements(simulator, sampled.moments or {}, self.draws)
        shown = [n for n in self.stored if not (sampled.watched and simulator.nodes[n].plate)]
        prior = groups["prior"][[name for name in shown if name in groups["prior"]]]
        findings.groups |= groups | {"prior": prior}

    def _add_likelihoods(
        self, findings: Findings, sampled: Sampled, trained: Mapping[str, "Trained"]
    ) -> None:
        """Those that were learned, and predictive draws from them if the checks made too few."""
        from abcg.inference import predictive
        from abcg.likelihood import stored

        findings.groups[stored.GROUP] = stored.as_dataset(trained)
        if self.check:
            checked, seen = sampled.watched or (self.simulator, sampled.chains)
            findings.remarks += predictive.add_draws(
                self.rng(PREDICT), checked, trained, seen, findings.groups
            )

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
