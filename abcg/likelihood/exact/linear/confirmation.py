"""Hold a table's linear system against the functions themselves, at some draws of the parameters.

The functions get noise that is far larger than a simulation would draw, so a floor or a cap shows
even if it is seldom reached. They also get noise that gives the observed data, wherever those lie.

That is costly, so a large table gets it at only a few draws. But a parameter may switch a function
to another branch, so ordinary noise must also add up at hundreds.
"""

from dataclasses import dataclass

import numpy as np

from abcg.errors import Untraceable
from abcg.graph.values import Array, Values
from abcg.likelihood.exact.linear.screening import LINEARITY, NotLinear, require_additive
from abcg.likelihood.exact.linear.sheet import Probed
from abcg.likelihood.exact.linear.system import TableSystem
from abcg.likelihood.exact.linear.table import LinearTable
from abcg.tracing.generator import Inconclusive
from abcg.tracing.lines import describe_function
from abcg.tracing.rows import thinned


@dataclass(frozen=True)
class LinearTrials:
    """On what a linear system is tried."""

    noise_sds: tuple[float, ...] = (1.0, 5.0, 30.0)
    fewest_draws: int = 8
    most_draws: int = 100
    draws_to_screen: int = 400  # each costs about one evaluation, of which a fit makes thousands
    most_cost: float = 5e6  # of one evaluation at all the draws, unless those are the fewest
    overflow: float = 300.0  # a group with a larger value before a link shows nothing
    data_rounding: float = 1e-13  # of the data's size, which a link may lose
    # The recursion loses digits if earlier values leave less than this of a value's variance.
    least_variance_left: float = 1e-9
    sound_share: float = 0.25  # of the draws, at which each group must keep those digits


TRIALS = LinearTrials()


def confirm(rng: np.random.Generator, table: LinearTable, values: Values, groups: int) -> None:
    """Raise ``Untraceable`` unless the table holds for about so many ``groups`` at these draws."""
    wanted = min(groups // len(table.sizes), TRIALS.most_cost // table.cost)
    _, draws = thinned(rng, values, int(np.clip(wanted, TRIALS.fewest_draws, TRIALS.most_draws)))
    variance_left = []
    with table.simulator.executor.recording():  # it tries what no sampler would
        for chunk in table.chunks(draws, gains=True):
            system, probed = table.system.probed(chunk, strict=True)
            shape = (len(probed.mean), system.width)
            for sd in TRIALS.noise_sds:
                _require_linear(table, system, probed, chunk, sd * rng.standard_normal(shape))
            variance_left.append(_least_variance_left(table, system, probed))
            noise = np.nan_to_num(table.noise_given_the_data(rng, system, probed))
            _require_linear(table, system, probed, chunk, noise)
        _, many = thinned(rng, values, TRIALS.draws_to_screen)
        for chunk in table.chunks(many):
            for sheet in table.system.sheets:
                require_additive(rng, sheet.noise_map, sheet.links, chunk)
    _require_a_density(table, np.concatenate(variance_left)[:, table.sizes > 0])


def _require_linear(
    table: LinearTable, system: TableSystem, probed: Probed, values: Values, noise: Array
) -> None:
    """Refuse functions that do not make g(m + A z) of this noise, (draws, columns)."""
    parts = system.sizes(probed) * noise[:, system.entries.column]
    expected = probed.mean + system.by_value(parts)
    largest_noise = np.abs(noise).max(axis=1, keepdims=True).clip(1)
    tolerance = LINEARITY.tolerance(
        system.by_value(np.abs(parts)), probed.magnitude * largest_noise
    )
    shows = np.isfinite(expected + tolerance)
    links = table.links
    if links.any:
        shows &= table.by_group(np.abs(expected), np.maximum)[:, table.group] < TRIALS.overflow
    result = system.simulated(values, noise)
    rounding = TRIALS.data_rounding * links.data_magnitude(links.forward(expected))
    low = links.forward(expected - tolerance) - rounding
    high = links.forward(expected + tolerance) + rounding
    if (shows & ~((low <= result) & (result <= high))).any():
        raise NotLinear.of(system.sheets[0].noise_map)


def _least_variance_left(table: LinearTable, system: TableSystem, probed: Probed) -> Array:
    """In each group, the least share of a value's variance that earlier ones leave.

    It is (draws, groups), with NaN where the function failed. A value that no noise reaches must be
    the observed one at every draw, or else it has a density at none, or only at some.
    """
    residual, variance, whole_variance, _ = table.innovations(system, probed)
    is_undrawn = np.diff(system.entries.starts) == 0
    worked = ~np.isnan(probed.mean)
    if (worked & np.where(is_undrawn, residual != 0, (variance == 0) & (residual == 0))).any():
        function = describe_function(table.node)
        raise Untraceable(f"{function} returns some values that it does not draw")
    left = np.where(is_undrawn, 1, np.nan_to_num(variance / whole_variance))
    return table.by_group(np.where(worked, left, np.nan), np.minimum)


def _require_a_density(table: LinearTable, variance_left: Array) -> None:
    """Refuse a covariance that is singular, or all but, at most of the draws that worked."""
    function = describe_function(table.node)
    worked = np.isfinite(variance_left).sum(axis=0)
    if worked.size and not worked.any():
        raise Inconclusive(f"{function} gave no finite simulation")
    sound = (variance_left > TRIALS.least_variance_left).sum(axis=0)
    if (sound < TRIALS.sound_share * worked).any():
        raise Untraceable(f"{function} makes normal data whose covariance is singular")
