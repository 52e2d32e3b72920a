"""The stages that all methods share: try the model, run the chains, check and lay out the run."""

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from abcg.blocks.block import Block, Cost
from abcg.errors import AbcgError, AbcgWarning
from abcg.graph import failures, structure
from abcg.graph.labelled import dataset, require_storable
from abcg.graph.settings import require_memory, whole_number
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator
from abcg.inference import layout, terms, trial
from abcg.samplers.chain import Chain
from abcg.samplers.gibbs import Plan
from abcg.simulation import spending
from abcg.simulation.jobs import Job, run_all

if TYPE_CHECKING:
    from abcg.likelihood.error import Error

# Streams under a run's seed; the chains have stream 0, and the trial 1.
PILOT, START, CHECK, SIMULATE, LEARN = 2, 3, 4, 5, 6


class Sampled(NamedTuple):
    """Chains, and what was ``spent`` before them. Rejection and SMC have one ``whole`` block."""

    chains: Sequence[Chain]
    spent: Cost
    plan: Plan = ()
    reasons: Sequence[str] = ()
    whole: Block | None = None
    error: "Error | None" = None


class Fit:
    """One fit under way, on the open account: see :func:`abcg.inference.terms.begin`."""

    def __init__(
        self,
        simulator: Simulator,
        seed: int,
        *,
        draws: int,
        chains: int,
        store: Sequence[str] | None,
        check: bool,
        progress: bool,
    ) -> None:
        self.simulator, self.seed, self.store = simulator, seed, store
        self.draws, self.chains = whole_number("draws", draws), whole_number("chains", chains)
        self.check, self.progress, self._tried = check, progress, False
        if store is not None and check:
            raise AbcgError("the checks need every parameter: with store=, pass check=False")
        names = [node.name for node in simulator.of_kind("parameter", "derived")]
        structure.require_known("store=", store or (), names, "a parameter or a derived node")
        self.kept = names if store is None else list(store)
        record = failures.current()
        assert record is not None
        self.account, self.record = spending.current(), record

    def rng(self, stream: int) -> np.random.Generator:
        return generator(self.seed, stream)

    def try_out(self, blocks: Sequence[Block], steps: Any = None, tables: bool = True) -> None:
        """Refuse what cannot work, before any time is spent."""
        with self.account.on_trial():
            if not self._tried:
                self.record.doubts += trial.try_nodes(self.simulator, self.seed)
                self._require_memory()
            self._tried = True
            self.record.doubts += trial.try_blocks(blocks, self.seed, steps, tables)
        if self.record.doubts:  # each worker would get a copy of a function's own generator
            self.account.places.client = None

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
        terms.require(least + terms.overhead(blocks, self.check), what, f"Raise it, or {less}")
        if not self.account.terms.singly:
            self.account.forecast.workers = lambda: min(self.chains, self.account.places.workers())
        self.try_out(blocks, steps)
        return terms.hold_back(self.simulator, self.check, least, wanted)

    def run(self, jobs: Sequence[Job[Chain]], work: int) -> list[Chain]:
        client = self.account.places.client
        return run_all(jobs, self.seed, work=work, client=client, progress=self.progress)

    def with_derived(self, chains: Sequence[Chain]) -> list[Chain]:
        """Chains of the parameters, as chains of the nodes that are kept."""
        found = []
        for chain in chains:
            values = self.simulator.known | chain.draws
            rows = len(next(iter(chain.draws.values())))
            draws = {name: self.simulator.value(name, values) for name in self.kept}
            # A function of covariates alone has one row.
            draws = {name: v if len(v) == rows else v.repeat(rows, 0) for name, v in draws.items()}
            found.append(chain._replace(draws=draws))
        return found

    def finish(self, method: str, settings: Mapping[str, Any], sampled: Sampled) -> xr.DataTree:
        simulator, record = self.simulator, self.record
        chains, spent, plan, reasons, whole, error = sampled
        plates = {block.name: block.plate for block, _ in plan}
        stat_plates = {name: plates.get(name.partition("_")[2]) for name in chains[0].stats}
        groups = layout.assemble(simulator, chains, stat_plates)
        record.require_most_to_work()
        notes = (note for chain in chains for note in chain.notes)
        problems, check_cost = list(dict.fromkeys([*record.doubts, *notes])), Cost()
        if error:
            from abcg.checks import surrogate as doubt

            problems += doubt.problems(error, spent.simulations)
            reasons = [*reasons, doubt.remark(error)]
            groups["surrogate_error"] = dataset(simulator, error.total, lead=())
        if self.check:
            from abcg.checks.review import review  # SciPy's statistics take a second to import

            with failures.recording(), self.account.for_checks():
                rng = self.rng(CHECK)
                found, extra, check_cost = review(rng, simulator, plan, chains, record, whole)
            problems += found
            groups |= extra
        cost = sum((cost for chain in chains for cost in chain.costs.values()), spent)
        attributes = layout.provenance(
            simulator,
            method=method,
            settings={**settings, **terms.settle(cost, check_cost)},
            seed=self.seed,
            cost=cost,
            check_cost=check_cost,
            plan=[*reasons, *record.remarks()],
            record=record,
            warnings=problems,
        )
        groups["posterior"].attrs.update(attributes)
        for problem in problems if self.check else ():
            warnings.warn(problem, AbcgWarning, stacklevel=4)
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups})

    def _require_memory(self) -> None:
        with failures.recording():
            values = self.simulator.prior(self.rng(trial.TRIAL), 3)
            kept = {name: self.simulator.value(name, values) for name in self.kept}
        require_storable(self.simulator, kept)
        per_draw = sum(value[0].size for value in kept.values())
        rows = self.draws * self.chains
        require_memory(f"{rows:,} draws", rows * per_draw, "ask for fewer draws or chains")
