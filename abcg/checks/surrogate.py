"""Is a learned, emulated or linearised likelihood close enough to the true one?

:mod:`abcg.likelihood.error` estimates how far its error moves each posterior mean. The messages
call such a likelihood a surrogate.
"""

from dataclasses import dataclass

import numpy as np

from abcg.graph.values import Values
from abcg.graph.wording import first_few
from abcg.likelihood.error import SDS, Error


@dataclass(frozen=True)
class ErrorLimits:
    """When the error is too large, and which remedy is advised."""

    too_large: float = 0.5  # in posterior sds
    aim: float = 0.3  # the error by chance that a suggested budget should leave
    least_increase: float = 2  # of a suggested budget
    misfit_share: float = 0.8  # if misfit makes up more of the error, a budget may not help


LIMITS = ErrorLimits()


def remark(error: Error) -> str:
    """The line of the plan that gives the largest error."""
    name, size = max(_by_parameter(error.total).items(), key=lambda pair: pair[1])
    return f"the surrogate's own error: up to {size:.2f} posterior sds, for '{name}'"


def problems(error: Error, spent: int) -> list[str]:
    """The warnings about a likelihood that was fitted to so many simulations."""
    if error.failures:
        remedy = "Use likelihood='exact' with no budget, or else likelihood='learned'"
        return [f"{failure}. {remedy}" for failure in error.failures]
    if error.outside or error.unsettled:
        return [
            f"the surrogate had not yet found the posterior when its {spent:,} simulations ran "
            "out, so the draws may be far off. A larger budget would help, and so would narrower "
            "priors; if it does not, the model may be unable to produce these data"
        ]
    return [*_wrong_means(error, spent), *_narrow_posteriors(error)]


def problems_of_a_prediction(node: str, of_values: float, of_groups: float) -> list[str]:
    """The warnings about a learned likelihood that a prediction used, given its two errors.

    Those are of the missing values and of the new groups' parameters; see ``prediction_error.py``.
    """
    subject = f"the learned likelihood of '{node}'"
    found = []
    if of_values > LIMITS.too_large:
        found.append(
            f"{subject} may have moved the predicted means by {of_values:.2g} of their sds. "
            "Predict fewer rows ahead, or write the series with Model.state, which can be filtered"
        )
    if of_groups == np.inf:
        found.append(
            f"{subject} was not learned where some new group's parameters lie, so its predictions "
            "may be far off. Fit the model to that group's rows too"
        )
    elif of_groups > LIMITS.too_large:
        found.append(
            f"{subject} may have moved a new group's parameters by {of_groups:.2g} posterior sds. "
            "Fit the model to the new groups' rows too"
        )
    return found


def _wrong_means(error: Error, spent: int) -> list[str]:
    sizes = _by_parameter(error.total)
    too_large = [name for name in sizes if sizes[name] > LIMITS.too_large]
    if not too_large:
        return []
    too_large.sort(key=lambda name: -sizes[name])
    worst = too_large[0]
    listed = first_few([f"'{name}'" for name in too_large])
    remedy = _remedy(error, worst, spent)
    return [f"the surrogate may be off by {sizes[worst]:.2g} posterior sds for {listed}. {remedy}"]


def _narrow_posteriors(error: Error) -> list[str]:
    if not error.too_narrow:
        return []
    listed = first_few([f"'{name}'" for name in error.too_narrow])
    return [
        f"the surrogate may have made the posterior of {listed} too narrow, since fits to halves "
        "of its simulations widen that. A larger budget would help"
    ]


def _by_parameter(errors: Values) -> dict[str, float]:
    """For each parameter, its worst component's root mean square over the groups."""
    return {name: float(np.sqrt(np.mean(size**2, axis=0)).max()) for name, size in errors.items()}


def _remedy(error: Error, name: str, spent: int) -> str:
    """Advise on one parameter's error. Its part by chance falls with the root of the budget."""
    if error.is_from_linearising:
        return (
            "Its Kalman filter linearises a state that is too far from linear for so many data. "
            "Fit fewer groups or rows, which a particle filter can take, and compare"
        )
    total = _by_parameter(error.total)[name]
    if _by_parameter(error.misfit)[name] > max(LIMITS.too_large, LIMITS.misfit_share * total):
        return (
            "It does not fit the simulations well, and a larger budget may not help. Try one, "
            "and compare with step='regression' on summaries of your own"
        )
    by_chance = SDS * _by_parameter(error.chance)[name]
    budget = spent * max(LIMITS.least_increase, (by_chance / LIMITS.aim) ** 2)
    rounded = float(f"{budget:.1g}")  # to one digit
    return f"A larger budget would help: try budget={rounded:.0f}"
