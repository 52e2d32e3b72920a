"""A fit under way: what ``gibbs``, ``rejection`` and ``smc`` all do before and around sampling."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import Any

import numpy as np

from abcg.abc.blocks.block import Block
from abcg.abc.digests import self_checking
from abcg.abc.steps.step import Step
from abcg.graph import structure
from abcg.graph.fixed import as_stored, holding
from abcg.graph.labelled import require_storable
from abcg.graph.model import Model
from abcg.graph.settings import require_memory, whole_number
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator
from abcg.inference import budget, notices, streams, ties, trial
from abcg.inference.executors import new_executor
from abcg.inference.replicating import SettingsAccepted, current_replication
from abcg.simulation.chain import Chain
from abcg.simulation.executor import Executor
from abcg.simulation.fingerprint import sampling
from abcg.simulation.fingerprint.samples import Fingerprint
from abcg.simulation.jobs import Job, run_all

DRAWS_FOR_SHAPES = 3  # from the prior, which show the shape and the type of each node


@dataclass(frozen=True, kw_only=True)
class SharedSettings:
    """The arguments that every sampler takes, as the user gave them. ``gibbs`` describes them."""

    draws: int
    chains: int
    seed: int | str | None
    store: Sequence[str] | None
    check: bool
    budget: int | None
    checkpoint: str | PathLike[str] | None
    timeout: float | None
    client: Any
    progress: bool
    fixed: Mapping[str, Any] | None


class Fit:
    """One fit of one model, with the executor through which all its simulations go.

    ``by_group`` says that the sampler updates groups one by one, so the model must not tie them.
    """

    def __init__(
        self, model: Model, executor: Executor, seed: int, settings: SharedSettings, by_group: bool
    ) -> None:
        self.model = model
        self.executor = executor
        self.seed = seed
        self.by_group = by_group
        self.simulator = Simulator(model, executor)
        self.draws = whole_number("draws", settings.draws)
        self.chains = whole_number("chains", settings.chains)
        self.store = settings.store
        self.check = settings.check
        self.progress = settings.progress
        self.fixed = settings.fixed

        names = [node.name for node in self.simulator.of_kind("parameter", "derived")]
        structure.require_known("store=", self.store or (), names, "a parameter or a derived node")
        self.stored = names if self.store is None else list(self.store)
        # The chains also keep what only the checks need, until those are done.
        checked = [node.name for node in self.simulator.of_kind("parameter")] if self.check else []
        self.kept = list(dict.fromkeys([*self.stored, *checked]))

        self.fingerprint: Fingerprint = ()  # the part that is taken before sampling
        self.untested_for_ties: Sequence[str] = ()  # nodes whose calls could not be compared
        self._model_is_tried = False
        self.replication = current_replication()

    @property
    def takes_fingerprint(self) -> bool:
        """Whether the model's fingerprint is taken, which no one keeps of a study's replicate.

        Its calls are charged to a budget, so under one they are made all the same: a replicate
        then has the draws that the same fit has alone.
        """
        is_charged_or_stored = self.executor.ledger.budget or self.executor.settings.folder
        return self.replication is None or bool(is_charged_or_stored)

    def rng(self, stream: int) -> np.random.Generator:
        """A new generator at the start of one of the fit's ``streams``."""
        return generator(self.seed, stream)

    def stored_settings(self, of_the_method: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments that repeat the fit. Those that only say where to work are left out."""
        timeout = self.executor.settings.timeout
        optional = {
            "store": None if self.store is None else list(self.store),
            "budget": self.executor.ledger.budget,
            "timeout": None if timeout == np.inf else timeout,
        }
        always = {"draws": self.draws, "chains": self.chains, "check": bool(self.check)}
        given = {name: value for name, value in optional.items() if value is not None}
        return {**always, **given, **of_the_method, **as_stored(self.fixed)}

    def try_out(
        self,
        blocks: Sequence[Block],
        steps: Mapping[str, Step] | None = None,
        tables: bool = True,
        needed: int = 0,
    ) -> None:
        """Refuse what cannot work, before any time is spent on it.

        The blocks may be those of a pilot sample of the groups, and ``tables`` says that they will
        make tables. The first call also tries the model itself, and takes its fingerprint from what
        a budget has beyond the simulations that are ``needed``.
        """
        if self.replication and self.replication.stops_before_simulating:
            raise SettingsAccepted
        problems: list[str] = []
        with self.executor.trial():
            if not self._model_is_tried:
                problems += self._try_the_model(blocks, spare=self.executor.ledger.left - needed)
            self._model_is_tried = True
            problems += trial.try_blocks(blocks, self.seed, steps, tables)
        self.executor.warnings += problems
        if problems:  # a function has a generator of its own, of which each worker would get a copy
            self.executor.pool.close()

    def _try_the_model(self, blocks: Sequence[Block], spare: float) -> list[str]:
        simulator = blocks[0].simulator
        matches = [match for block in blocks for match in block.matches]
        path = (self.seed, streams.FINGERPRINT)
        if self.takes_fingerprint:
            self.fingerprint = sampling.before_the_fit(path, simulator, matches, spare)
        problems = trial.try_nodes(simulator, self.seed)
        if not problems:  # otherwise no two calls could be compared
            self._require_no_ties(simulator)
        self.simulator.real_parameters = simulator.real_parameters
        self.require_memory(simulator)
        return problems

    def _require_no_ties(self, simulator: Simulator) -> None:
        if self.replication is None or self.takes_fingerprint:
            rng = self.rng(streams.TIES)
            test = partial(ties.require_cases_apart, rng, simulator, self.by_group)
            # A checkpoint of 1.2.0 holds None.
            self.untested_for_ties = self.executor.once("ties", test) or ()
            return
        passed = self.replication.ties_passed
        if self.by_group not in passed:
            # On one stream for all, the verdict is the same whichever replicate a worker has first.
            rng = generator(0, streams.TIES)
            passed[self.by_group] = ties.require_cases_apart(rng, simulator, self.by_group)
        self.untested_for_ties = passed[self.by_group]

    def begin_tables(
        self,
        blocks: Sequence[Block],
        least: int,
        sampler: str,
        remedy: str,
        *,
        wanted: int | None = None,
        steps: Mapping[str, Step] | None = None,
    ) -> int:
        """Try a sampler that makes tables, and return how many simulations it is granted.

        It needs the ``least``, and could use the ``wanted``. A budget that is too small is refused
        with the name of the ``sampler`` and the ``remedy``.
        """
        ledger = self.executor.ledger
        needed = least + budget.overhead(blocks, self.check)
        budget.require(ledger, needed, sampler, f"Raise it, or {remedy}")
        self.executor.expect_jobs(self.chains)
        self._expect(min(wanted or least, ledger.left), sampler, remedy)  # a trial may be slow
        self.try_out(blocks, steps, needed=needed)
        self.keep_for_the_checks(budget.CHECKS_OF_TABLES, self.simulator.groups, least)
        granted = int(min(wanted or least, ledger.left))
        self._expect(granted, sampler, remedy)
        self.executor.forecast.begin("preparing its tables")
        return granted

    def _expect(self, simulations: float, sampler: str, remedy: str) -> None:
        """Tell the forecast of a sampler that will make so many more simulations."""
        self.executor.forecast.total = self.executor.ledger.total + int(simulations)
        notices.note_tables(self.executor, self.simulator, sampler, remedy)

    def keep_for_the_checks(self, needs: budget.CheckNeeds, groups: int, least: int) -> None:
        """Set the checks' share of a budget aside, leaving the sampler the ``least`` it needs."""
        ledger = self.executor.ledger
        needs = needs if self.check else budget.NO_CHECKS
        ledger.set_aside("checks", budget.share_of_the_checks(ledger, needs, groups, least))

    def run(
        self, jobs: Sequence[Job[Chain]], work: int, may_end_early: bool = False
    ) -> list[Chain]:
        """Run a job for each chain, here or on Dask. Each reports so much ``work`` as progress."""
        client = self.executor.client_for_jobs
        if client is not None:
            jobs = self_checking(jobs, self.model)
        return run_all(
            jobs,
            self.seed,
            self.executor,
            work=work,
            client=client,
            progress=self.progress,
            may_end_early=may_end_early,
        )

    def with_derived(self, chains: Sequence[Chain]) -> list[Chain]:
        """Chains of the parameters, with the derived nodes that the fit keeps added to each."""
        return [self._with_derived(chain) for chain in chains]

    def _with_derived(self, chain: Chain) -> Chain:
        values = self.simulator.known | chain.draws
        length = len(next(iter(chain.draws.values())))
        draws = {name: self.simulator.value(name, values) for name in self.kept} | chain.draws
        for name, value in draws.items():
            if len(value) != length:  # a function of covariates alone has one row
                draws[name] = value.repeat(length, axis=0)
        return chain._replace(draws=draws)

    def require_memory(self, watched: Simulator) -> None:
        """Refuse a fit whose draws could not be held, or not be stored.

        If only a sample of the groups is ``watched`` for the checks, the other groups keep no more
        than is stored.
        """
        whole = self.simulator
        is_sample = watched is not whole
        with self.executor.recording():
            values = watched.prior(self.rng(trial.TRIAL), DRAWS_FOR_SHAPES)
            names = self.stored if is_sample else self.kept
            kept = {name: watched.value(name, values) for name in names}
        require_storable(whole, kept)

        shared = [name for name in kept if whole.nodes[name].plate is None]
        if is_sample and 0 < len(shared) < len(kept):
            remedy = f"store={shared} keeps only the mean and the sd of each group"
        else:
            remedy = "ask for fewer draws or chains"
        numbers_in_a_draw = sum(
            whole.count(whole.nodes[name].plate) * value[0, 0].size for name, value in kept.items()
        )
        draws = self.draws * self.chains
        require_memory(f"{draws:,} draws", draws * numbers_in_a_draw, remedy)


@contextmanager
def begin_fit(
    model: Model, settings: SharedSettings, *, steps: Any = None, by_group: bool = False
) -> Iterator[Fit]:
    """A fit of the model. Its processes and its checkpoint are closed when the block ends.

    ``steps`` are the settings that decide what a step does, under which a checkpoint stores it.
    """
    model = holding(model, settings.fixed)
    executor, seed = new_executor(
        model,
        settings.seed,
        settings.budget,
        settings.checkpoint,
        settings.timeout,
        settings.client,
        steps,
    )
    with executor, executor.forecast.watching():
        yield Fit(model, executor, seed, settings, by_group)
