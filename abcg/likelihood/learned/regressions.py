"""The regressions that could suit a response, and the choice of the best of them.

There is a normal one on each of its scales. Whole numbers also get a Poisson one, and a binomial
one for each constant or column that could be their number of trials.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from abcg.graph.values import Array
from abcg.likelihood.counts import CountRegression
from abcg.likelihood.examples import Examples
from abcg.likelihood.learned.contest import CONTEST, scored
from abcg.likelihood.learned.linear import NormalRegression
from abcg.likelihood.learned.scale import Scale
from abcg.likelihood.learned.threads import side_by_side
from abcg.likelihood.learned.training import Response
from abcg.likelihood.terms import Dictionary

Regression = NormalRegression | CountRegression


def best_regression_of(
    response: Response, terms: Dictionary, few: Examples, validation: Examples
) -> tuple[Regression, Scale]:
    """Return the best regression, and the scale of the best normal one, which a network takes."""
    amounts = response.scales[0].amounts(validation)
    fits = _regressions(response, terms, few)
    entries = side_by_side([partial(scored, fit, amounts) for fit in fits])
    regressions = [regression for regression, _ in entries]
    scores = np.array([scores for _, scores in entries])
    regrets = np.minimum(scores.max(axis=0) - scores, CONTEST.wildest).mean(axis=1)
    if response.jumps:
        unbounded = [isinstance(r, NormalRegression) and not r.scale.bounds for r in regressions]
        regrets += CONTEST.jump_allowance * np.array(unbounded)
    ranked = [regressions[index] for index in np.argsort(regrets, kind="stable")]
    best = next(each.scale for each in ranked if isinstance(each, NormalRegression))
    # That one may have had its knee removed, which a network needs.
    scale = next(s for s in response.scales if s.bounds is best.bounds and s.warp == best.warp)
    return ranked[0], scale


def _regressions(
    response: Response, terms: Dictionary, examples: Examples
) -> Iterator[Callable[[], Regression]]:
    """Yield a function that fits each regression which could suit the response."""
    for scale in response.scales:
        yield partial(NormalRegression.fit, terms, scale, examples)
        # Under a vague prior, a line that holds everywhere would be bent by the scale's knee.
        if np.mean(np.abs(scale.point(examples)) > scale.knee) > CONTEST.far_share:
            yield partial(NormalRegression.fit, terms, replace(scale, knee=np.inf), examples)

    scale = response.scales[0]
    both = (response.simulated, response.observed)
    if scale.step != 1 or any(((each.y < 0) | (each.y % 1 > 0)).any() for each in both):
        return
    fit = partial(CountRegression.fit, terms, examples, largest=10 + 10 * response.observed.y.max())
    highest = max(each.y.max() for each in both)
    if highest > 1:
        yield fit
    if any(mass.side > 0 and mass.value == highest for mass in scale.masses):
        yield partial(fit, trials=highest)
    for column in range(examples.numbers.shape[1]):
        if all(_could_be_trials(each.numbers[:, column], each.y) for each in both):
            yield partial(fit, column=column)


def _could_be_trials(numbers: Array, counts: Array) -> bool:
    return bool(((counts <= numbers) & (numbers % 1 == 0)).all())


def dictionary_of(examples: Examples, covariates: int) -> Dictionary:
    """Return the terms that these examples allow. Their context starts with the covariates."""
    return Dictionary(examples, examples.parents.shape[1] // 2, covariates)
