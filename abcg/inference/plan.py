"""The plan of a ``gibbs`` fit: one frozen record of what will run, and why.

:func:`make_plan` decides which blocks move on a likelihood, the kind of each likelihood, the
shards, and the shares of a budget. If carrying a plan out shows that it cannot serve, or
``fitting/`` has had to replace a likelihood, a new plan takes its place. Its ``changes`` say
why.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_limits

from abcg.abc.blocks.block import Block
from abcg.abc.blocks.partition import gibbs_blocks
from abcg.abc.cost_estimate import table_cost
from abcg.errors import AbcgError, Unsuitable
from abcg.fitting import speed
from abcg.graph import structure
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator
from abcg.graph.values import Values
from abcg.inference import budget, large, notices, streams
from abcg.inference.fit import Fit
from abcg.inference.settings import GibbsSettings
from abcg.inference.surrogate_step import Surrogate
from abcg.inference.which_blocks import (
    blocks_on_likelihood,
    names_the_surrogate,
    require_no_crossing,
)
from abcg.likelihood.kinds import Kind
from abcg.likelihood.parents import parent_names
from abcg.simulation.groups import stored_data
from abcg.simulation.ledger import Share

if TYPE_CHECKING:  # these need SciPy's statistics, which table steps should not wait for
    from abcg.fitting.integration import Integration
    from abcg.fitting.partition import Partition
    from abcg.fitting.preparation import Prepared
    from abcg.fitting.problem import Problem
    from abcg.fitting.request import Choice, Request
    from abcg.likelihood.trained import Trained

# The most evaluations that an exact fit makes, if it makes no idle ones.
WARMUP_EVALUATIONS = 40_000
EVALUATIONS_FOR_A_DRAW = 6
ADVISED_BUDGET = 50  # times the least one, in the error that refuses a smaller

Earlier = Mapping[str, "Trained"]  # likelihoods to start from, by node


@dataclass(frozen=True)
class Plan:
    """What a fit will run. A block that is not ``on_likelihood`` takes a table step, or its own."""

    settings: GibbsSettings  # with the speed of each simulator that was timed
    blocks: Sequence[Block]
    on_likelihood: Sequence[str] = ()  # the names of those blocks
    problem: "Problem | None" = None  # their posterior, with the choice of each likelihood
    partition: "Partition | None" = None  # a pilot sample and shards, for very many groups
    integration: "Integration | None" = None  # the parameters that the chains leave out, if any
    against_particles: str = ""  # why no particle filter is to be used, once that is known
    states_may_be_exact: bool = True  # unless that has failed at the posterior
    may_linearise: bool = True  # unless a linearised Kalman filter has proved poor
    shares: dict[Share, int] = field(default_factory=dict)  # of a budget, as far as it is unspent
    changes: Sequence[str] = ()  # why this is not the plan that was wanted first

    @property
    def kinds(self) -> dict[str, Kind]:
        """The kind of likelihood of each observed node, if any block moves on one."""
        if self.problem is None:
            return {}
        # Data that depend on no parameter get no choice: their likelihood is a constant.
        data = self.problem.whole.of_kind("observed")
        kinds: dict[str, Kind] = {node.name: "exact" for node in data}
        return kinds | {choice.node.name: choice.kind for choice in self.problem.choices}

    def as_stored(self) -> dict[str, Any]:
        """The plan as a run stores it, in types that JSON can hold."""
        choices = self.problem.choices if self.problem else ()
        names = [block.name for block in self.blocks]
        return {
            "on_likelihood": list(self.on_likelihood),
            "other_blocks": [name for name in names if name not in self.on_likelihood],
            "likelihoods": {
                choice.node.name: {"kind": choice.kind, "reason": choice.reason}
                for choice in choices
            },
            "integrated_out": self.integration.names if self.integration else [],
            "shards": len(self.partition.shards) if self.partition else 0,
            "shares": self.shares,
            "changes": list(self.changes),
        }


def make_plan(fit: Fit, settings: GibbsSettings) -> Plan:
    """Try the model, and decide how to fit it. It simulates only to read and time the model."""
    blocks = gibbs_blocks(fit.model, fit.simulator)
    names = [block.name for block in blocks]
    structure.require_known("steps", settings.steps, names, "a block")
    if isinstance(settings.table_size, Mapping):
        structure.require_known("table_size", settings.table_size, names, "a block")
    data = [node.name for node in fit.simulator.of_kind("observed")]
    structure.require_known("speed", settings.speed, data, "an observed node")
    if settings.earlier and settings.earlier.keys().isdisjoint(data):
        raise AbcgError(
            f"that run holds the likelihood of '{min(settings.earlier)}', and this model has no "
            "data of that name. Give the model that the run was fitted with, or leave out "
            "likelihood="
        )
    has_budget = fit.executor.ledger.budget is not None
    on_likelihood = blocks_on_likelihood(blocks, settings, has_budget)
    require_no_crossing([block for block in blocks if block.name not in on_likelihood])
    plan = Plan(settings, blocks, on_likelihood)
    if not on_likelihood:
        return _with_tables(fit, plan)
    if len(on_likelihood) == len(blocks):
        plan = replace(plan, partition=large.partition(fit))
    return _with_likelihoods(fit, plan, settings.earlier)


def announce(fit: Fit, plan: Plan) -> None:
    """Give the forecast a plan with likelihoods, which the user is told if the fit proves long."""
    chains = f"{fit.chains} chains of {fit.draws:,} draws"
    notices.note_likelihoods(fit.executor, fit.simulator, plan.kinds, chains, bool(plan.partition))
    if plan.problem and plan.problem.is_noisy:
        notices.note_particles(fit.executor, fit.simulator)
    has_no_tables = len(plan.on_likelihood) == len(plan.blocks)
    if has_no_tables and plan.problem and all(choice.bound for choice in plan.problem.choices):
        fit.executor.forecast.total = None  # nothing is to be learned


# The plans that replace one which has proved unable to serve


def without_likelihoods(fit: Fit, plan: Plan, reason: Unsuitable) -> Plan:
    """A plan of table steps, if a likelihood was only the default. If not, raise the reason."""
    if fit.simulator.by_row is not fit.simulator:
        raise AbcgError(
            f"crossed groups need a likelihood, and {reason.cause}. Change that, or give "
            "observed() a log_density=, or use rejection"
        ) from None
    settings = plan.settings
    if settings.likelihood or settings.earlier or names_the_surrogate(plan.blocks, settings):
        raise reason
    changes = [*plan.changes, f"table steps, since {reason.cause}"]
    return _with_tables(fit, Plan(settings, plan.blocks, changes=changes))


def without_shards(fit: Fit, plan: Plan, pilot: "Prepared", reason: Unsuitable) -> Plan:
    """A plan that works on all the groups at once, from what the ``pilot`` has learned."""
    fit.require_memory(fit.simulator)
    learned = {
        name: trained
        for name, trained in pilot.trained.items()
        if trained.likelihood.kind == "learned"
    }
    change = f"all groups were worked on at once, in one process, since {reason.cause}"
    whole = replace(plan, partition=None, changes=[*plan.changes, change])
    return _with_likelihoods(fit, whole, learned)


def without_integration(plan: Plan) -> Plan:
    """A plan in which the chains move every parameter."""
    assert plan.integration is not None
    change = f"integrating out {', '.join(plan.integration.names)} did not hold at the posterior"
    return replace(plan, integration=None, changes=[*plan.changes, change])


def without_particles(fit: Fit, plan: Plan, cause: str) -> Plan:
    """A plan in which data with states get the next best likelihood, unless that was ruled out."""
    plan = replace(plan, against_particles=cause)
    plan = replace(plan, changes=[*plan.changes, f"no particle filter, since {cause}"])
    if len(plan.on_likelihood) == len(plan.blocks):
        plan = replace(plan, partition=large.partition(fit))
    return _with_likelihoods(fit, plan, plan.settings.earlier)


def without_exact_states(fit: Fit, plan: Plan, cause: str) -> Plan:
    """A plan in which data with states get a filtered likelihood, or else a learned one."""
    changes = [*plan.changes, f"an exact likelihood did not hold at the posterior, since {cause}"]
    plan = replace(plan, states_may_be_exact=False, changes=changes)
    return _with_likelihoods(fit, plan, plan.settings.earlier)


def without_linearising(fit: Fit, plan: Plan, cause: str) -> Plan:
    """A plan in which data with states get a particle filter, or else a learned likelihood."""
    changes = [*plan.changes, f"no linearised Kalman filter, since {cause}"]
    plan = replace(plan, may_linearise=False, changes=changes)
    return _with_likelihoods(fit, plan, plan.settings.earlier)


def with_choices_of(plan: Plan, prepared: "Prepared") -> Plan:
    """The plan with the likelihoods that held at the posterior."""
    assert plan.problem is not None
    changes = [
        f"'{new.node.name}' was planned to have an {old.kind} likelihood, which did not hold"
        for old, new in zip(plan.problem.choices, prepared.choices, strict=True)
        if old.kind != new.kind
    ]
    problem = replace(plan.problem, choices=prepared.choices)
    return replace(plan, problem=problem, changes=[*plan.changes, *changes])


# The rest of a plan


def _with_tables(fit: Fit, plan: Plan) -> Plan:
    """Complete a plan in which no block moves on a likelihood."""
    least = _cost_of_tables(fit, plan, plan.blocks)
    what = plan.changes[-1] if plan.changes else "table steps"
    fit.begin_tables(plan.blocks, least, what, notices.FEWER_DRAWS, steps=plan.settings.steps)
    return replace(plan, shares=fit.executor.ledger.shares(first="fit"))


def _with_likelihoods(fit: Fit, plan: Plan, earlier: Earlier) -> Plan:
    """Complete a plan with each node's likelihood, or else fall back on table steps."""
    from abcg.fitting.problem import Problem

    settings = plan.settings
    ledger = fit.executor.ledger
    blocks = plan.blocks
    if plan.partition:
        pilot = fit.simulator.restrict(plan.partition.plate, plan.partition.pilot)
        blocks = gibbs_blocks(fit.model, pilot)
    simulator = blocks[0].simulator
    announce(fit, plan)
    _try_and_share(fit, plan, blocks, resumes=bool(earlier))

    speeds = dict(settings.speed)
    try:
        with ledger.spending("search"), threadpool_limits(1):
            ledger.require(1)
            request, choices = _choices(fit, plan, simulator, earlier, speeds)
    except Unsuitable as reason:
        timed = replace(plan, settings=replace(settings, speed=speeds))
        return without_likelihoods(fit, timed, reason)
    moved = [block for block in blocks if block.name in plan.on_likelihood]
    free = [name for block in moved for name in block.spec.parameters]
    problem = Problem(simulator, fit.simulator, free, request, choices, fit.check)
    plan = replace(plan, problem=problem, settings=replace(settings, speed=speeds))
    if problem.is_noisy:
        return _with_particles(fit, plan, problem)
    plan = replace(plan, integration=_integration(fit, plan, problem))
    return replace(plan, shares=ledger.shares(first="search"))


def _with_particles(fit: Fit, plan: Plan, problem: "Problem") -> Plan:
    """Complete a plan of importance sampling, which takes all the data and all the groups."""
    for choice in problem.choices:
        if choice.bound is None or choice.density is None or choice.is_linearised:
            cause = f"the likelihood of '{choice.node.name}' is {choice.kind}, and needs chains"
            return without_particles(fit, plan, cause)
    if plan.partition:
        return _with_likelihoods(fit, replace(plan, partition=None), plan.settings.earlier)
    return replace(plan, shares=fit.executor.ledger.shares(first="fit"))


def _integration(fit: Fit, plan: Plan, problem: "Problem") -> "Integration | None":
    """What is integrated out, if Metropolis chains are to move all the parameters in one piece."""
    from abcg.fitting.integration import find_integration

    if plan.partition or len(plan.on_likelihood) < len(plan.blocks):
        return None
    ledger = fit.executor.ledger
    rng = generator(fit.seed, streams.INTEGRATED, 0)
    with ledger.spending("search"), threadpool_limits(1):
        integration = find_integration(rng, problem)
    if integration:
        ledger.set_aside("fit", max(ledger.promised["fit"], integration.calls))
    return integration


def _try_and_share(fit: Fit, plan: Plan, blocks: Sequence[Block], resumes: bool) -> None:
    """Try the blocks, and set aside what their tables and the checks need of a budget.

    A fit that ``resumes`` from earlier likelihoods may have nothing to learn, so it needs less.
    """
    from abcg.fitting.problem import EFFORT, first_budget, least_budget

    simulator = blocks[0].simulator
    ledger = fit.executor.ledger
    for_tables = _cost_of_tables(fit, plan, blocks)
    least = EFFORT.least if resumes else least_budget(simulator)
    better = f"{ADVISED_BUDGET * least + for_tables:,} is a better start"
    budget.require(ledger, least + for_tables, "this model", better)
    expected = first_budget(fit.simulator) + for_tables
    fit.executor.forecast.total = ledger.budget or expected

    moved = [block for block in blocks if block.name in plan.on_likelihood]
    others = [block for block in blocks if block.name not in plan.on_likelihood]
    fit.try_out(moved, plan.settings.steps, tables=False, needed=least + for_tables)
    if others:
        fit.try_out(others, plan.settings.steps)
    if not plan.partition:
        large.require_room(simulator)
    fit.keep_for_the_checks(budget.CHECKS_OF_A_LIKELIHOOD, simulator.groups, for_tables)
    ledger.set_aside("fit", for_tables)


def _choices(
    fit: Fit, plan: Plan, simulator: Simulator, earlier: Earlier, speeds: dict[str, speed.Speed]
) -> tuple["Request", tuple["Choice", ...]]:
    """The request, and each node's likelihood. ``speeds`` gains those that had to be timed."""
    from abcg.fitting import choice
    from abcg.fitting.problem import CHOICE_STREAM, SETUP_STREAM
    from abcg.fitting.request import Request
    from abcg.tracing.priors.target import prior_draws

    settings = plan.settings
    ledger = fit.executor.ledger
    nodes = [node for node in simulator.of_kind("observed") if parent_names(simulator, node)]
    if not nodes:
        raise Unsuitable("no data depend on a parameter")
    stream = partial(generator, fit.seed, streams.LEARN, SETUP_STREAM)
    prior = prior_draws(stream(), simulator)
    draws = fit.chains * (settings.warmup + fit.draws)
    evaluations = WARMUP_EVALUATIONS + EVALUATIONS_FOR_A_DRAW * draws

    def speed_of(node: Node, probes: int = 1) -> speed.Speed:
        if node.name not in speeds:
            speeds[node.name] = speed.measured(simulator, node, prior, evaluations, probes)
        return speeds[node.name]

    if settings.likelihood == "filtered" and not any(node.has_states for node in nodes):
        raise AbcgError(
            "likelihood='filtered' needs data that depend on a hidden state. Declare one with "
            "Model.state, or leave out likelihood="
        )
    is_explicit = names_the_surrogate(plan.blocks, settings) and not settings.earlier
    request = Request(
        kind=settings.likelihood or ("learned" if is_explicit else None),
        earlier=earlier,
        inherited=stored_data(simulator),
        exact_calls=lambda node: evaluations * fit.simulator.count(node.plate),
        speed=speed_of,
        against_particles=partial(_against_particles, fit, plan, simulator, prior, speeds),
        states_may_be_exact=plan.states_may_be_exact,
        may_linearise=plan.may_linearise,
    )
    choices = []
    for index, node in enumerate(nodes):
        chosen = choice.choose(stream(CHOICE_STREAM, index), simulator, node, request, prior)
        ledger.set_aside("fit", ledger.promised["fit"] + chosen.calls + chosen.confirming)
        choices.append(chosen)
    return request, tuple(choices)


def _against_particles(
    fit: Fit,
    plan: Plan,
    simulator: Simulator,
    prior: Values,
    speeds: dict[str, speed.Speed],
    node: Node,
) -> str:
    """Why a node with states gets no particle filter, or else the empty text."""
    from abcg.fitting.importance.obstacles import fewest_simulations, obstacle

    if len(plan.on_likelihood) < len(plan.blocks):
        return "some parameters have steps of their own, which a particle filter cannot join"
    ledger = fit.executor.ledger
    whole = fit.simulator.nodes[node.name]
    is_insisted = plan.settings.likelihood == "filtered"
    reason = plan.against_particles or obstacle(fit.simulator, whole, ledger.left, is_insisted)
    if reason or is_insisted or ledger.budget is not None:
        return reason
    if node.name not in speeds:
        needed = fewest_simulations(fit.simulator, whole)
        speeds[node.name] = speed.of_particles(simulator, node, prior, needed)
    is_too_slow = speeds[node.name] == "very slow"
    return "its simulator is too slow for a particle filter" if is_too_slow else ""


def _cost_of_tables(fit: Fit, plan: Plan, blocks: Sequence[Block]) -> int:
    """The simulations that the blocks which are not on a likelihood will take, at the least."""
    settings = plan.settings
    return table_cost(
        blocks,
        chains=fit.chains,
        iterations=settings.warmup + fit.draws,
        step=settings.step or "regression",
        table_size=settings.size_of_tables,
        steps={**settings.steps, **dict.fromkeys(plan.on_likelihood, Surrogate())},
        learn_summaries=settings.learn_summaries,
    )
