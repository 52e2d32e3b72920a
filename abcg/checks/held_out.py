"""Do a reference table's posteriors cover the parameters of held-out rows near the data?

After Prangle et al. (2014). Over the whole table even the prior covers as it should, so only the
rows nearest the data are taken: the inner part of those that make the posterior. A tolerance that
is too wide covers them too often, and a regression that is wrong there covers them too seldom.
A choice between models is held likewise against the true models of those rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, bdtrc

from abcg.abc.reference.adjustment import TableEstimator
from abcg.abc.reference.choice import ModelChoice
from abcg.abc.reference.windows import positions_in
from abcg.graph.values import Array
from abcg.graph.wording import first_few


@dataclass(frozen=True)
class HeldOutLimits:
    """Which rows are examined, and when their coverage is off."""

    levels: tuple[float, ...] = (0.5, 0.8, 0.95)  # of the central intervals
    inner_share: float = 0.25  # of the rows for which the estimator has a posterior
    fewest_rows: int = 30
    most_rows: int = 400
    draws: int = 199  # from each row's posterior
    chance: float = 2e-3  # of a false alarm, over all parameters and levels
    harmless: float = 2  # a factor in the odds of covering that is not worth a warning
    harmless_share: float = 0.03  # nor is such an error in a model's share of the rows
    mean_error: float = 0.5  # posterior sds, beyond which a table is too sparse near the data


LIMITS = HeldOutLimits()


class HeldOutCoverage(NamedTuple):
    """How many of so many ``rows`` lie in their intervals, as (parameters, levels)."""

    covered: Array
    rows: int


def coverage(rng: np.random.Generator, estimator: TableEstimator, truth: Array) -> HeldOutCoverage:
    """Count the covered rows, given the (rows, parameters) in order of nearness."""
    rows = _inner_rows(estimator.held_out)
    draws = estimator.draws(rng, rows, LIMITS.draws)
    truth = truth[:rows, None]
    # A discrete value takes a random place among the draws that equal it.
    equal = np.isclose(draws, truth, rtol=1e-12, atol=0)
    below = ((draws < truth) & ~equal).sum(axis=1)
    ranks = (below + rng.random(below.shape) * (equal.sum(axis=1) + 1)) / (LIMITS.draws + 1)
    covered = np.abs(2 * ranks[..., None] - 1) < np.array(LIMITS.levels)
    return HeldOutCoverage(covered.sum(axis=0), rows)


def remark(found: HeldOutCoverage) -> str:
    """The coverage of the widest intervals, as a line of the printed plan."""
    shares = found.covered[:, -1] / found.rows
    span = " to ".join(dict.fromkeys([f"{shares.min():.0%}", f"{shares.max():.0%}"]))
    return f"{LIMITS.levels[-1]:.0%} intervals cover {span} of {found.rows} held-out rows nearby"


def problems(found: HeldOutCoverage, names: Sequence[str]) -> list[str]:
    """Warnings about the parameters whose intervals cover too seldom, or too often."""
    levels = np.array(LIMITS.levels)
    odds = levels / (1 - levels)
    shares = found.covered / found.rows
    chance = LIMITS.chance / (2 * shares.size)
    too_seldom = bdtr(found.covered, found.rows, levels) < chance
    too_seldom &= shares < odds / (odds + LIMITS.harmless)
    too_often = bdtrc(found.covered - 1, found.rows, levels) < chance
    too_often &= shares > odds / (odds + 1 / LIMITS.harmless)

    warnings = []
    for is_off, fault in ((too_seldom, "too narrow or off centre"), (too_often, "too wide")):
        if is_off.any():
            parameter, level = np.argwhere(is_off)[0]
            at_fault = first_few(f"'{names[int(j)]}'" for j in np.flatnonzero(is_off.any(axis=1)))
            warnings.append(
                f"the posterior of {at_fault} is likely {fault}: the {levels[level]:.0%} intervals "
                f"of '{names[parameter]}' cover {shares[parameter, level]:.0%} of {found.rows} "
                "held-out rows near the data. Simulate more rows, or from narrower priors, and "
                "leave adjust= at 'auto'"
            )
    return warnings


def sparseness(estimator: TableEstimator) -> list[str]:
    """A warning if few rows are like the data. Coverage cannot show that, being of other rows."""
    if estimator.mean_error <= LIMITS.mean_error:
        return []
    return [
        "the table has too few rows near the data: the posterior's means may be off by "
        f"{estimator.mean_error:.1f} sds or more. Simulate more rows, or from narrower priors, and "
        "leave adjust= at 'auto'"
    ]


def of_a_choice(choice: ModelChoice, models: Array, name: str) -> tuple[str, list[str]]:
    """A line of the plan, and any warning, on how many rows nearby the likeliest model made.

    ``models`` has each row's model as a number, and ``name`` is that of the likeliest.
    """
    best = choice.probability.argmax()
    classifier = choice.classifier
    rows = choice.nearest[: _inner_rows(len(classifier.rows))]
    predicted = classifier.at_rows[positions_in(classifier.rows, rows), best].mean()
    count = np.count_nonzero(models[rows] == best)
    line = (
        f"'{name}' made {count / len(rows):.0%} of {len(rows)} held-out rows nearby, where "
        f"{predicted:.0%} were predicted"
    )
    tail = min(bdtr(count, len(rows), predicted), bdtrc(count - 1, len(rows), predicted))
    if tail >= LIMITS.chance / 2 or abs(count / len(rows) - predicted) < LIMITS.harmless_share:
        return line, []
    return line, [f"the models' probabilities are likely off: {line}. Simulate more rows"]


def _inner_rows(held_out: int) -> int:
    return min(max(int(LIMITS.inner_share * held_out), LIMITS.fewest_rows), LIMITS.most_rows)
