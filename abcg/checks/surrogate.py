"""Is the surrogate close enough to the true likelihood? See :mod:`abcg.likelihood.error`."""

import numpy as np

from abcg.graph.node import Values
from abcg.graph.wording import first_few
from abcg.likelihood.error import SDS, Error

TOO_LARGE = 0.5  # in posterior sds


def worst(errors: Values) -> dict[str, float]:
    """For each parameter, its worst component's root mean square over the groups."""
    return {name: float(np.sqrt(np.mean(e**2, axis=0)).max()) for name, e in errors.items()}


def remark(error: Error) -> str:
    name, size = max(worst(error.total).items(), key=lambda pair: pair[1])
    return f"the surrogate's own error: up to {size:.2f} posterior sds, for '{name}'"


def problems(error: Error, spent: int) -> list[str]:
    if error.failures:
        remedy = "Use likelihood='exact' with no budget, or else likelihood='learned'"
        return [f"{failure}. {remedy}" for failure in error.failures]
    if error.outside or error.unsettled:
        return [
            f"the surrogate had not yet found the posterior when its {spent:,} simulations ran "
            "out, so the draws may be far off. A larger budget would help, and so would narrower "
            "priors; if it does not, the model may be unable to produce these data"
        ]
    sizes = worst(error.total)
    names = sorted((name for name in sizes if sizes[name] > TOO_LARGE), key=lambda n: -sizes[n])
    if not names:
        return []
    size, misfit = sizes[names[0]], worst(error.misfit)[names[0]]
    enough = spent * max(2, (SDS * worst(error.chance)[names[0]] / (0.6 * TOO_LARGE)) ** 2)
    remedy = f"A larger budget would help: try budget={float(f'{enough:.1g}'):.0f}"
    if misfit > TOO_LARGE and misfit > 0.8 * size:
        remedy = (
            "It does not fit the simulations well, and a larger budget may not help. Try one, "
            "and compare with step='regression' on summaries of your own"
        )
    listed = first_few([f"'{name}'" for name in names])
    return [f"the surrogate may be off by {size:.2g} posterior sds for {listed}. {remedy}"]
