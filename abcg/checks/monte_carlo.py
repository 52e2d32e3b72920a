"""Are the weighted points of a run on a filtered likelihood worth enough, and can one tell?"""

from dataclasses import dataclass

import numpy as np

from abcg.fitting.importance.outcome import MonteCarlo, WeightedDraws
from abcg.graph.wording import first_few


@dataclass(frozen=True)
class MonteCarloLimits:
    """When the Monte Carlo error is too large, or is itself in doubt."""

    too_large: float = 0.15  # the standard error of a mean, in posterior sds
    pareto_k: float = 0.7  # beyond this, the variance of the weights cannot be estimated
    heavy_point: float = 0.02  # a long tail does no harm until some point has this weight


LIMITS = MonteCarloLimits()
MORE_WORK = "Ask for more draws, which allows more work, or give a larger budget if there is one"


def remarks(found: WeightedDraws) -> list[str]:
    """The lines of the plan that say what was spent, and what it was worth."""
    summary = found.monte_carlo
    name, error = max(_by_parameter(found).items(), key=lambda pair: pair[1])
    tail = "" if summary.pareto_k is None else f", Pareto k {summary.pareto_k:.2f}"
    return [
        _effort(summary),
        f"Monte Carlo error: up to {error:.2f} posterior sds, for '{name}' "
        f"({summary.effective:,.0f} effective draws{tail})",
    ]


def problems(found: WeightedDraws) -> list[str]:
    """The warnings about the weights."""
    summary = found.monte_carlo
    errors = _by_parameter(found)
    too_large = [name for name in errors if errors[name] > LIMITS.too_large]
    warnings = []
    if too_large:
        too_large.sort(key=lambda name: -errors[name])
        listed = first_few([f"'{name}'" for name in too_large])
        warnings.append(
            f"the particles leave a Monte Carlo error of {errors[too_large[0]]:.2g} posterior sds "
            f"for {listed}. {MORE_WORK}"
        )
    has_long_tail = summary.pareto_k is not None and summary.pareto_k > LIMITS.pareto_k
    if has_long_tail and summary.largest_weight > LIMITS.heavy_point:
        warnings.append(
            f"a few points have much of the weight (Pareto k {summary.pareto_k:.2f}), so the "
            f"Monte Carlo error may be larger than it seems. {MORE_WORK}"
        )
    return warnings


def _effort(summary: MonteCarlo) -> str:
    spent = "paths that the groups share" if summary.pooled else "particles for a group"
    weights = "a smooth surface through those" if summary.smoothed else "those"
    return (
        f"{summary.points:,} points, each with {summary.particles:,} {spent}; the estimated log "
        f"likelihoods have an sd of {np.sqrt(summary.variance):.2g}, and {weights} gave the weights"
    )


def _by_parameter(found: WeightedDraws) -> dict[str, float]:
    """For each parameter, its worst component's root mean square over the groups."""
    return {name: float(np.sqrt(np.mean(x**2, axis=0)).max()) for name, x in found.errors.items()}
