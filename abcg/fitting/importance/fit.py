"""From a problem with a filtered likelihood to its draws: read the priors, search, and sample."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from abcg.errors import Unsuitable, Untraceable
from abcg.fitting.importance.outcome import WeightedDraws
from abcg.fitting.importance.points import DividedModel
from abcg.fitting.importance.sampler import ImportanceSampler
from abcg.fitting.importance.spreading import Spreader
from abcg.fitting.posterior import MOST_RESTARTS
from abcg.fitting.problem import Problem
from abcg.graph.streams import generator
from abcg.likelihood.filtered.reach import require_within_reach
from abcg.simulation.executor import Executor, executor_of
from abcg.simulation.jobs import BAR
from abcg.tracing.diversion import SCIPY_DIVERTED
from abcg.tracing.priors.choice import ModelPriors
from abcg.tracing.priors.target import prior_draws


def weighted_draws(
    problem: Problem, path: Sequence[int], *, draws: int, progress: bool
) -> WeightedDraws:
    """Make so many draws of the posterior, or raise ``Unsuitable`` with what prevents it.

    ``path`` is the root seed, and a stream under it.
    """
    rng = generator(*path)
    executor = executor_of(problem.simulator)
    searching = "finding the posterior: {elapsed}"
    bar = tqdm(total=1, disable=not progress, leave=False, bar_format=searching)
    # One thread, because the last bits of a matrix product depend on their number.
    with threadpool_limits(1), SCIPY_DIVERTED, bar:
        shown = _Progress(executor, bar)
        sampler = _at_the_posterior(rng, problem, Spreader(shown.advance), draws)
        weighted = sampler.sample(rng, shown.expect)
        efforts = [each.effort for each in sampler.model.integrals if each.filters]
        particles = [each.replicates * (each.paths or each.particles.mean()) for each in efforts]
        is_pooled = any(each.paths for each in efforts)
        return weighted.drawn(rng, draws, round(max(particles)), is_pooled)


def _at_the_posterior(
    rng: np.random.Generator, problem: Problem, spreader: Spreader, draws: int
) -> ImportanceSampler:
    """A sampler that has found the posterior, at which every density has been confirmed."""
    simulator = problem.simulator
    priors = ModelPriors(rng, simulator, prior_draws(rng, simulator))
    for _ in range(MOST_RESTARTS):
        model = DividedModel(simulator, priors.forms, problem.choices, spreader)
        sampler = ImportanceSampler(model, spreader, executor_of(simulator).ledger, draws)
        near = sampler.search(rng, partial(_require_data_within_reach, problem))
        wrong = priors.find_again(rng, near)
        if not wrong:
            break
    else:
        raise Unsuitable(f"no density of '{wrong[0]}' holds at the posterior")
    for choice in problem.choices:
        assert choice.density is not None
        try:
            choice.density.confirmed(rng, simulator, near, choice.confirming)
        except Untraceable as reason:
            raise Unsuitable(f"at the posterior, {reason}") from None
    return sampler


def _require_data_within_reach(problem: Problem) -> None:
    """Name any datum that is to blame where no filter survives."""
    for choice in problem.choices:
        if choice.is_noisy:
            require_within_reach(problem.simulator, choice.node)


class _Progress:
    """Tells the bar and the forecast of the work that is done, and of what is expected."""

    def __init__(self, executor: Executor, bar: tqdm) -> None:
        self.forecast = executor.forecast
        self.bar = bar
        self.stage = self.forecast.begin("finding the posterior")

    def advance(self, work: float) -> None:
        self.stage.advance(work)
        self.bar.update(work if self.stage.work else 0)

    def expect(self, work: float) -> None:
        self.stage = self.forecast.begin("weighing its points", work)
        self.bar.bar_format = BAR
        self.bar.total = self.bar.n + work
