"""SMC-ABC with adaptive tolerances: Del Moral, Doucet and Jasra (2012); the paper's Algorithm 5.

Each particle θ carries M simulations, of which hits(θ) are within the present tolerance. A step

1. lowers the tolerance until the effective sample size has shrunk by a set factor, with weights
   multiplied by the share of each particle's hits that survive;
2. resamples if that size is below half the particles;
3. makes one Metropolis-Hastings move, Gaussian with twice the particles' covariance, accepted
   with probability hits(θ′) π(θ′) / hits(θ) π(θ).

The printed algorithm repeats the move until it hits and has no prior ratio; this form is the one
that leaves the ABC posterior invariant.

With no set number of steps, the moves are the adaptive ones of ``particle_moves.py``, in the
priors' free coordinates. They are repeated until the particles have mixed, and the run ends when
they stall, or when a lower tolerance would change little.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from abcg.abc.blocks.block import Block
from abcg.abc.particle_moves import DifferenceMove, GaussianMove, ParticleMove, adaptive_moves
from abcg.abc.particles import (
    Particles,
    Space,
    covariance_root,
    flat_coordinates,
    hits,
    resample,
    robust_sd,
)
from abcg.errors import AbcgError
from abcg.graph.values import Array
from abcg.graph.wording import first_few
from abcg.simulation.chain import Chain
from abcg.simulation.executor import executor_of
from abcg.simulation.ledger import BudgetSpent
from abcg.tracing.priors.choice import ModelPriors


@dataclass(frozen=True)
class SmcSchedule:
    """How the tolerance falls, and when a run with no set number of steps ends."""

    shrink: float = 0.9  # of the effective sample size, in each step
    resample_below: float = 0.5  # the effective sample size, as a share of the particles
    most_steps: int = 2000
    most_sweeps: int = 40  # of the moves, in one step
    distinct: float = 0.7  # the share of the particles that the sweeps make distinct
    travel: float = 0.15  # and the mean squared distance that they move them, in sds
    stalled_acceptance: float = 0.02  # a move that is accepted more rarely has stalled
    stalled_steps: int = 3  # in a row, in which the sweeps did not mix the particles
    # Halving the tolerance narrows the cloud by some factor. The run may end below the first, once
    # the groups' moves are accepted this rarely. Above the second, its sds are over 15% too large.
    settled_narrowing: float = 1.12
    settled_acceptance: float = 0.1
    unfinished_narrowing: float = 1.32
    fewest_distinct: float = 0.1  # a smaller share of the particles has collapsed
    most_runs: int = 3  # if a prior's density proves wrong at the posterior


SCHEDULE = SmcSchedule()


class Ending(Enum):
    """Why a run ended."""

    SETTLED = auto()
    STALLED = auto()
    OUT_OF_STEPS = auto()
    OUT_OF_BUDGET = auto()


class StepRecord(NamedTuple):
    """The record of one step. ``acceptance`` is that of the move that was accepted least."""

    tolerance: float
    ess: float
    acceptance: float


def run_smc(
    rng: np.random.Generator,
    on_progress: Callable[[int], object],
    *,
    block: Block,
    priors: ModelPriors,
    particles: int,
    steps: int | None,
    repeats: int,
    by_group: bool,
) -> Chain:
    """Run SMC once, with so many ``particles`` (N in the paper) and ``repeats`` (M).

    With no number of ``steps`` (T), the moves adapt and the run ends by itself. Independent groups
    may be moved ``by_group``. If a prior's density proves wrong at the posterior, it is read again
    there, and the run starts afresh.
    """
    priors = priors.copy()
    for runs in range(1, SCHEDULE.most_runs + 1):
        forms = priors.on_their_own_scales() if steps else priors.forms
        run = SmcRun(rng, Space(block, forms, repeats, by_group), particles, steps)
        chain = run.complete(rng, on_progress)
        wrong = priors.find_again(rng, block.simulator.known | chain.draws)
        if not wrong:
            return chain
        if runs == SCHEDULE.most_runs or not run.can_afford(sweeps=2):
            break
    note = (
        f"the density that was read for '{wrong[0]}' does not hold at the posterior, so SMC's "
        "draws may be wrong. Use rejection, or ABC-Gibbs"
    )
    return chain._replace(notes=(*chain.notes, note))


class SmcRun:
    """A cloud of ``count`` particles on its way from the prior to the posterior."""

    def __init__(
        self, rng: np.random.Generator, space: Space, count: int, steps: int | None
    ) -> None:
        self.space = space
        self.count = count
        self.steps = steps
        self.executor = executor_of(space.block.simulator)
        self.particles = space.from_prior(rng, count)
        self.executor.require_most_to_work()
        distance = self.particles.distance
        if not np.isfinite(distance).any():
            raise AbcgError(
                "no simulation from the prior was finite; check the simulator and priors"
            )
        self.tolerance = float(distance[np.isfinite(distance)].max())
        self.particles.weight = hits(distance, self.tolerance).astype(float)
        self.prior_rank = _rank(flat_coordinates(self.particles.state))
        self.moves = [] if steps else adaptive_moves(space)
        self.history: list[StepRecord] = []
        self.log_widths: list[dict[str, Array]] = []  # of each parameter, after each adaptive step
        self.unmixed_steps = 0  # the latest steps in a row whose sweeps did not mix the particles

    def complete(self, rng: np.random.Generator, on_progress: Callable[[int], object]) -> Chain:
        """Take all the steps, and return the last cloud as equally weighted draws."""
        ending = self._descend(rng, on_progress)
        remedy = self._remedy(ending)
        notes = _collapse(self.particles, self.prior_rank) or self._unfinished(remedy)
        kept = self.particles.picked(rng.permutation(resample(self.particles.weight, rng.random())))
        history = dict(zip(StepRecord._fields, np.array(self.history).T, strict=True))
        stats = {"distance": kept.distance.min(axis=1)}
        costs = {self.space.block.name: self.space.cost}
        return Chain(kept.state.values, stats, costs, history, notes, remedy=remedy)

    def can_afford(self, sweeps: int = 1) -> bool:
        """Whether the budget allows so many more sweeps."""
        simulating = max(1, sum(move.simulates for move in self.moves))
        each = self.count * self.space.repeats * self.space.block.data_groups
        return sweeps * simulating * each <= self.executor.ledger.left

    def _descend(self, rng: np.random.Generator, on_progress: Callable[[int], object]) -> Ending:
        """Lower the tolerance, resample and move, step after step: the loop of Algorithm 5."""
        for _ in range(self.steps or SCHEDULE.most_steps):
            if self.history and not self.can_afford():
                return Ending.OUT_OF_BUDGET
            before = self.tolerance
            self.tolerance, weight = _tighten(self.particles, self.tolerance)
            self.particles = replace(self.particles, weight=weight)
            size = _effective_size(weight)
            if size < SCHEDULE.resample_below * self.count:
                self.particles = self.particles.picked(resample(weight, rng.random()))
            acceptances = self._move_once(rng) if self.steps else self._mix(rng)
            self.history.append(StepRecord(self.tolerance, size, min(acceptances.values())))
            on_progress(1)
            if not self.steps and (ending := self._ending(before, acceptances)):
                return ending
        recent = [step.acceptance for step in self.history[-SCHEDULE.stalled_steps :]]
        stalled = np.mean(recent) < SCHEDULE.stalled_acceptance
        return Ending.STALLED if stalled else Ending.OUT_OF_STEPS

    def _move_once(self, rng: np.random.Generator) -> dict[ParticleMove, float]:
        """Make the paper's one Gaussian move. Returns its rate of acceptance."""
        move = GaussianMove(self.space)
        move.fit(self.particles)
        return {move: self._attempt(rng, move)}

    def _mix(self, rng: np.random.Generator) -> dict[ParticleMove, float]:
        """Sweep until the particles have mixed. Returns each move's rate of acceptance."""
        accepted: dict[DifferenceMove, list[float]] = {move: [] for move in self.moves}
        for move in accepted:
            move.fit(self.particles)
        for _ in range(SCHEDULE.most_sweeps):
            for move in self.moves:
                accepted[move].append(self._attempt(rng, move))
            mixed = all(self._has_mixed(move) for move in accepted)
            if mixed or not self.can_afford():
                break
        self.unmixed_steps = 0 if mixed else self.unmixed_steps + 1
        self.log_widths.append(_log_widths(self.particles))
        return {move: float(np.mean(rates)) for move, rates in accepted.items()}

    def _attempt(self, rng: np.random.Generator, move: ParticleMove) -> float:
        try:
            return move(rng, self.particles, self.tolerance)
        except BudgetSpent:  # on calls that failed and were made again
            return 0.0

    def _has_mixed(self, move: DifferenceMove) -> bool:
        return (
            move.distinct(self.particles) >= SCHEDULE.distinct
            and move.travelled(self.particles) >= SCHEDULE.travel
        )

    def _ending(
        self, last_tolerance: float, acceptances: dict[ParticleMove, float]
    ) -> Ending | None:
        """Whether a run with no set number of steps ends here."""
        if self.tolerance == 0:
            return Ending.SETTLED
        if not self.can_afford():
            return Ending.OUT_OF_BUDGET
        least = min(acceptances.values())
        stuck = self.tolerance >= last_tolerance or self.unmixed_steps >= SCHEDULE.stalled_steps
        if stuck or least < SCHEDULE.stalled_acceptance:
            return Ending.STALLED
        costly = self.space.by_group and least < SCHEDULE.settled_acceptance
        if costly and max(self._narrowing().values()) < SCHEDULE.settled_narrowing:
            return Ending.SETTLED
        return None

    def _narrowing(self) -> dict[str, float]:
        """For each parameter, how many times wider the cloud was at twice the present tolerance."""
        earlier = [i for i, step in enumerate(self.history) if step.tolerance >= 2 * self.tolerance]
        then = self.log_widths[max(earlier, default=0)]
        now = self.log_widths[-1]
        return {name: float(np.exp(then[name] - now[name]).max()) for name in now}

    def _unfinished(self, remedy: str) -> tuple[str, ...]:
        """A warning, if the tolerance still counts for much of the posterior's variance.

        That variance is about a constant plus a multiple of the squared tolerance.
        """
        narrowing = {} if self.steps else self._narrowing()
        limit = SCHEDULE.unfinished_narrowing
        wide = [f"'{name}'" for name, ratio in narrowing.items() if ratio > limit]
        if not wide:
            return ()
        return (
            f"the posterior of {first_few(wide)} is too wide: it was still narrowing with the "
            f"tolerance when the run ended. {remedy}, or use ABC-Gibbs",
        )

    def _remedy(self, ending: Ending) -> str:
        """What would bring the simulations nearer the data, as the start of a sentence."""
        if ending is Ending.OUT_OF_BUDGET:
            return "Raise the budget"
        if ending is Ending.OUT_OF_STEPS and self.steps:
            return "Take more steps"
        if ending is Ending.OUT_OF_STEPS:
            return f"SMC takes at most {SCHEDULE.most_steps:,} steps, so narrow the priors"
        if ending is Ending.SETTLED:
            return "Give fewer or better summaries"
        stall = (
            f"SMC's moves stalled by step {len(self.history):,}, with "
            f"{self.history[-1].acceptance:.1%} accepted, so more steps or budget would not help"
        )
        if self.steps:
            return f"{stall}. Leave out steps, so that the moves adapt"
        return f"{stall}. Raise repeats, give fewer summaries"


def _log_widths(particles: Particles) -> dict[str, Array]:
    """The logarithm of each parameter's sd in each component, averaged over its groups."""
    coordinates = particles.state[resample(particles.weight, 0.5)].coordinates
    return {name: np.log(robust_sd(z) + 1e-300).mean(axis=0) for name, z in coordinates.items()}


def _effective_size(weight: Array) -> float:
    return float(weight.sum() ** 2 / (weight @ weight))


def _tighten(particles: Particles, tolerance: float) -> tuple[float, Array]:
    """The largest tolerance that shrinks the effective size enough, and the weights under it."""
    distance = particles.distance
    weight = particles.weight
    weight_of_a_hit = weight / np.maximum(hits(distance, tolerance), 1)
    options = np.unique(distance[(distance <= tolerance) & (weight[:, None] > 0)])
    goal = SCHEDULE.shrink * _effective_size(weight)
    low = 0
    high = len(options) - 1
    while low < high:  # bisection
        middle = (low + high + 1) // 2
        if _effective_size(weight_of_a_hit * hits(distance, options[middle])) <= goal:
            low = middle
        else:
            high = middle - 1
    return float(options[low]), weight_of_a_hit * hits(distance, options[low])


def _rank(points: Array) -> int:
    """The number of dimensions that some points, (particles, columns), span."""
    return covariance_root(points, np.ones(len(points))).shape[1]


def _collapse(particles: Particles, prior_rank: int) -> tuple[str, ...]:
    """A warning, if few particles are distinct or they span fewer dimensions than at first."""
    count = len(particles.weight)
    distinct = np.unique(flat_coordinates(particles.state)[particles.alive], axis=0)
    rank = _rank(distinct)
    if len(distinct) > max(1, SCHEDULE.fewest_distinct * count) and rank >= prior_rank:
        return ()
    return (
        f"the SMC particles collapsed: {len(distinct):,} distinct of {count:,}, spanning "
        f"{rank} of {prior_rank} dimensions. Use more particles, fewer steps, or ABC-Gibbs",
    )
