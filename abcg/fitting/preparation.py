"""What comes before Metropolis chains: find the posterior, learn its likelihoods, tune the moves.

A likelihood is chosen on draws from the prior, and may prove wrong at the posterior: a density may
not hold there, or an emulator may stay too rough. So the preparation goes in *attempts*. Each finds
the posterior under one set of choices, and judges them there. The first whose choices all stand is
completed.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from abcg.fitting.attempt import Attempt, Completed
from abcg.fitting.posterior import PosteriorSearch
from abcg.fitting.problem import SETUP_STREAM, Problem
from abcg.fitting.request import Choice
from abcg.fitting.tuned import TunedChains
from abcg.graph.streams import generator
from abcg.likelihood.error import Error
from abcg.likelihood.learner import Learner
from abcg.likelihood.protocol import Likelihood
from abcg.likelihood.trained import Trained
from abcg.simulation.executor import executor_of
from abcg.tracing.diversion import SCIPY_DIVERTED


@dataclass(frozen=True)
class Prepared:
    """Tuned chains, and the likelihoods that they run on."""

    sampler: TunedChains
    posterior: PosteriorSearch
    choices: tuple[Choice, ...]  # those that held at the posterior
    likelihoods: Mapping[str, Likelihood]  # by node
    trained: Mapping[str, Trained]  # by node, for those that are not exact
    error: Error | None  # of the posterior's means, if it was measured
    remarks: Sequence[str]  # a line of the printed plan on each likelihood


def prepare(problem: Problem, path: Sequence[int], *, chains: int, progress: bool) -> Prepared:
    """Make chains that are ready to run. ``path`` is the root seed, and a stream under it."""
    rng = generator(*path, SETUP_STREAM)
    # One thread, because the last bits of a matrix product depend on their number.
    with threadpool_limits(1), SCIPY_DIVERTED:
        posterior = PosteriorSearch(rng, problem.simulator)
        posterior.target({}, problem.free)  # it refuses now what it could not move later
        problem, completed = _attempt_until_choices_hold(problem, posterior, path, progress)
        all_exact = all(choice.kind == "exact" for choice in problem.choices)
        sampler = TunedChains.of(rng, posterior, problem.free, chains, exact=all_exact)

    choices = problem.choices
    likelihoods: dict[str, Likelihood] = {
        choice.node.name: choice.density for choice in choices if choice.density
    }
    likelihoods |= {name: trained.likelihood for name, trained in completed.trained.items()}
    remarks = [_remark(problem, choice, completed) for choice in choices]
    return Prepared(
        sampler, posterior, choices, likelihoods, completed.trained, completed.error, remarks
    )


def _attempt_until_choices_hold(
    problem: Problem, posterior: PosteriorSearch, path: Sequence[int], progress: bool
) -> tuple[Problem, Completed]:
    """The problem with the choices that held, and what was learned under them.

    A choice that fails gives way to the next best. That ends, since a learned likelihood is never
    given up.
    """
    learners: dict[Choice, Learner] = {}  # one whose choice stands keeps its simulations
    number = 0
    while True:
        for choice in problem.choices:
            if choice.bound is None and choice not in learners:
                learners[choice] = choice.learner(problem.simulator, problem.measured)
        with _progress_bar(problem, progress) as bar:
            attempt = Attempt(problem, posterior, learners, (*path, number), bar)
            choices = attempt.search()
            if choices == problem.choices:
                return problem, attempt.complete()
        problem = replace(problem, choices=choices)
        number += 1


def _progress_bar(problem: Problem, shown: bool) -> tqdm:
    """Begin the stage of an attempt, in the forecast and as a bar."""
    if all(choice.bound for choice in problem.choices):
        doing = "finding the posterior"
        form = "{elapsed}"
    else:
        doing = "learning the likelihood"
        form = "{n:,} of {total:,} simulations |{bar}| {elapsed}"
    executor_of(problem.simulator).forecast.begin(doing)
    return tqdm(total=1, disable=not shown, leave=False, bar_format=f"{doing}: {form}")


def _remark(problem: Problem, choice: Choice, completed: Completed) -> str:
    """The line of the printed plan on one likelihood."""
    name = choice.node.name
    if choice.bound is None:
        likelihood = completed.trained[name].likelihood
        parts = [str(likelihood), f"{choice.kind} in {completed.rounds} rounds"]
        if choice.reason:
            parts.append(f"not exact, since {choice.reason}")
        if name in problem.request.earlier:
            parts.append("the earlier run's did not cover this fit")
    elif choice.earlier:
        parts = [str(choice.earlier.trained.likelihood), f"{choice.kind} by an earlier run"]
    else:
        parts = [str(choice.density)]
    subject = f"the summary of '{name}'" if choice.summaries else f"'{name}'"
    return f"the likelihood of {subject}: {'; '.join(parts)}"
