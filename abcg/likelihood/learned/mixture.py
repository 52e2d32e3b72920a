"""The one family of densities that a network sets, and the gradient of its logarithm.

A value lies at one of the point masses, or else follows a density. That density standardises the
value by a location and a scale, and passes it through sinh-arcsinh *bends* (Jones and Pewsey,
2009), which give skew and heavy tails:

    z ← sinh(power × arcsinh(z) − skew) / power + shift,    power = exp(tanh(tails)).

The result follows a mixture of normals, which gives several modes. With all the numbers of that
shape at zero, the density is normal. A discrete value has the probability of its cell.

Arrays have a column for each example, so that each inner loop takes many examples at once.

``outputs`` has these rows: the location; the log scale; a logit for each mass; the skew, tails and
shift of each bend; and the components' logits, then their centres, then their log sds.

``targets`` has three rows: the ends of the value's interval, and its mass as in `scale.Interval`.
"""

from typing import NamedTuple

import numpy as np

from abcg.graph.values import Array
from abcg.likelihood.learned.elementary import (
    HALF,
    ONE,
    ZERO,
    Single,
    clip,
    exp,
    inlined,
    kernel,
    log,
    stage,
    tanh,
    upper_tail,
)

CALLED = "7ed2921d"  # see `elementary.py`

# A stored network's density depends on all of these.
BENDS = 2
COMPONENTS = 8
SHAPE = 3 * BENDS + 3 * COMPONENTS  # the outputs that set the shape
NARROW = Single(0.05)  # a cell this much narrower than the noise is its density times its width
LEAST_LOG_SD = Single(-8)  # of a component
MOST_LOG_SD = Single(3)
FARTHEST = Single(1e8)  # a bend's argument is limited to this, lest its square overflow
STEEPEST = Single(18)  # and so is the argument of its sinh, likewise
LEAST_CELL = Single(1e-20)  # a smaller probability comes from the normal tail's asymptote
NO_CATEGORY = Single(-20)  # the logit of a categorical value's being at no mass

ROOT_TWO_PI = Single(np.sqrt(2 * np.pi))
LOG_ROOT_TWO_PI = np.log(ROOT_TWO_PI)
WILD = Single(50)  # nats; a larger loss grows like its logarithm, lest one example steer training


class Form(NamedTuple):
    """The parts of the family that a network uses."""

    cells: bool  # whether a value may be an interval
    categorical: bool  # whether every value is at a mass
    masses: int
    bends: int
    components: int

    @property
    def outputs(self) -> int:
        """The number of rows in ``outputs``."""
        return 2 + self.masses + 3 * self.bends + 3 * self.components


class _Pass(NamedTuple):
    """What the density leaves for its gradient.

    A value has one *point*, or three if there are cells: its middle, its low end and its high end.
    """

    z: Array  # (bends + 1, points, examples): before each bend, and after the last
    terms: Array  # (components, examples): each one's log density; in the end, its posterior share
    shares: Array  # (components, examples): the prior share of each
    # (points + 1, components, examples): the slope of a term in each standardised point, and last
    # in the logarithm of the bends' slope
    slopes: Array


@kernel
def log_density(outputs: Array, targets: Array, form: Form, gradient: Array) -> Array:
    """Return the log density of each example.

    Unless it is empty, ``gradient`` is filled too. It is shaped like ``outputs``, and is that of
    the training's loss: the mean of minus the log density, with wild examples damped.
    """
    count = outputs.shape[1]
    points = 3 if form.cells else 1
    saved = _Pass(
        np.empty((form.bends + 1, points, count), np.float32),
        np.empty((form.components, count), np.float32),
        np.empty((form.components, count), np.float32),
        np.empty((points + 1, form.components, count), np.float32),
    )
    result = _filled(count, ZERO)
    of_density = _filled(count, ONE)  # how much of each example's probability is the density's
    for row in range(len(gradient)):
        for i in range(count):
            gradient[row, i] = ZERO

    if not form.categorical:
        _density(outputs, targets, form, saved, result)
    if form.masses:
        _add_masses(outputs, targets, form, result, of_density, gradient)
    if len(gradient):
        if not form.categorical:
            z_slope, log_slope = _back_through_components(
                outputs, form, saved, of_density, gradient
            )
            _back_through_bends(outputs, form, saved, z_slope, log_slope, gradient)
        _of_the_loss(result, gradient)
    return result


@stage
def _filled(count: int, value: Single) -> Array:
    array = np.empty(count, np.float32)
    for i in range(count):
        array[i] = value
    return array


@stage
def _softmax(logits: Array) -> Array:
    """Turn each column into shares, in place, and return the log of its sum of exponentials."""
    count = logits.shape[1]
    largest = _filled(count, Single(-np.inf))
    total = _filled(count, ZERO)
    for row in range(len(logits)):
        for i in range(count):
            largest[i] = logits[row, i] if logits[row, i] > largest[i] else largest[i]
    for row in range(len(logits)):
        for i in range(count):
            logits[row, i] = exp(logits[row, i] - largest[i])
            total[i] += logits[row, i]
    for row in range(len(logits)):
        for i in range(count):
            logits[row, i] /= total[i]
    for i in range(count):
        largest[i] += log(total[i])
    return largest


@inlined
def _bend(z: Single, skew: Single, power: Single) -> tuple[Single, Single, Single, Single]:
    """Return √(1 + z²), arcsinh z, and the sinh and cosh of power × arcsinh z − skew."""
    root = np.sqrt(ONE + z * z)
    size = log(abs(z) + root)
    arcsinh = -size if z < ZERO else size
    grown = exp(clip(power * arcsinh - skew, -STEEPEST, STEEPEST))
    return root, arcsinh, HALF * (grown - ONE / grown), HALF * (grown + ONE / grown)


@stage
def _bent(outputs: Array, targets: Array, form: Form, z: Array) -> Array:
    """Fill ``z`` as `_Pass` has it, and return the log slope of the whole map at the middle."""
    count = outputs.shape[1]
    log_slope = _filled(count, ZERO)
    for i in range(count):
        log_slope[i] = -outputs[1, i]
    for point in range(z.shape[1]):
        # A point is the mean of two ends, which are the same end unless it is a cell's middle.
        first = 1 if point == 2 else 0
        second = 1 if form.cells and point != 1 else 0
        for i in range(count):
            value = HALF * (targets[first, i] + targets[second, i])
            z[0, point, i] = (value - outputs[0, i]) * exp(-outputs[1, i])
        is_middle = ONE if point == 0 else ZERO
        for bend in range(form.bends):
            row = 2 + form.masses + 3 * bend
            for i in range(count):
                power = exp(tanh(outputs[row + 1, i]))
                before = clip(z[bend, point, i], -FARTHEST, FARTHEST)
                root, _, sinh, cosh = _bend(before, outputs[row, i], power)
                z[bend + 1, point, i] = sinh / power + outputs[row + 2, i]
                log_slope[i] += is_middle * log(cosh / root)
    return log_slope


@stage
def _density(outputs: Array, targets: Array, form: Form, saved: _Pass, result: Array) -> None:
    """Put in ``result`` the log density of the values, or the log probability of their cells."""
    z, terms, shares, slopes = saved
    log_slope = _bent(outputs, targets, form, z)
    for k in range(form.components):
        logit = 2 + form.masses + 3 * form.bends + k
        centre = logit + form.components
        spread = centre + form.components
        for i in range(len(result)):
            log_sd = clip(outputs[spread, i], LEAST_LOG_SD, MOST_LOG_SD)
            standard = (z[-1, 0, i] - outputs[centre, i]) * exp(-log_sd)
            terms[k, i] = log_slope[i] - log_sd - HALF * standard * standard - LOG_ROOT_TWO_PI
            slopes[0, k, i] = -standard
            slopes[-1, k, i] = ONE
        if form.cells:
            _over_cells(outputs[centre], outputs[spread], targets, saved, k)
        for i in range(len(result)):
            shares[k, i] = outputs[logit, i]
            terms[k, i] += outputs[logit, i]
    joint = _softmax(terms)
    normaliser = _softmax(shares)
    for i in range(len(result)):
        result[i] = joint[i] - normaliser[i]


@inlined
def _log_interval(low: Single, high: Single) -> tuple[Single, Single, Single]:
    """Return the log of a standard normal's mass between two ends, and its slope in each."""
    # The upper tail is the precise one, so an interval below zero is reflected.
    is_upper = low + high > ZERO
    near = low if is_upper else -high
    far = high if is_upper else -low
    mass = upper_tail(near) - upper_tail(far)
    is_tiny = mass <= LEAST_CELL
    beyond_one = near if near > ONE else ONE
    logarithm = log(beyond_one * ROOT_TWO_PI if is_tiny else mass)
    value = -HALF * near * near - logarithm if is_tiny else logarithm
    scale = ONE / (ROOT_TWO_PI * mass)
    by_near = -near - ONE / beyond_one if is_tiny else -scale * exp(-HALF * near * near)
    by_far = ZERO if is_tiny else scale * exp(-HALF * far * far)
    return value, by_near if is_upper else -by_far, by_far if is_upper else -by_near


@stage
def _over_cells(centre: Array, log_sd: Array, targets: Array, saved: _Pass, k: int) -> None:
    """Turn the term of component ``k`` from a density into the probability of each cell."""
    z, terms, _, slopes = saved
    is_wide = _filled(len(centre), ZERO)
    wide_term = _filled(len(centre), ZERO)
    # Two loops, since the compiler uses no vector instructions in one that touches more arrays.
    for i in range(len(centre)):
        precision = exp(-clip(log_sd[i], LEAST_LOG_SD, MOST_LOG_SD))
        low = (z[-1, 1, i] - centre[i]) * precision
        high = (z[-1, 2, i] - centre[i]) * precision
        wide = high - low > NARROW
        wide_term[i], by_low, by_high = _log_interval(low, high)
        slopes[1, k, i] = by_low if wide else ZERO
        slopes[2, k, i] = by_high if wide else ZERO
        is_wide[i] = ONE if wide else ZERO
    for i in range(len(centre)):
        width = targets[1, i] - targets[0, i]
        narrow_term = terms[k, i] + log(width if width > ZERO else ONE)
        terms[k, i] = wide_term[i] if is_wide[i] else narrow_term
        slopes[0, k, i] *= ONE - is_wide[i]
        slopes[3, k, i] = ONE - is_wide[i]


@stage
def _add_masses(
    outputs: Array, targets: Array, form: Form, result: Array, of_density: Array, gradient: Array
) -> None:
    """Combine the density in ``result`` with the point masses, and find the logits' gradient."""
    count = len(result)
    no_mass = NO_CATEGORY if form.categorical else ZERO
    shares = np.empty((1 + form.masses, count), np.float32)
    logit = _filled(count, no_mass)  # of the mass that each value lies at
    for i in range(count):
        shares[0, i] = no_mass
    for mass in range(1, 1 + form.masses):
        for i in range(count):
            shares[mass, i] = outputs[1 + mass, i]
            logit[i] = shares[mass, i] if abs(targets[2, i]) == Single(mass) else logit[i]
    normaliser = _softmax(shares)

    never = Single(-np.inf)
    for i in range(count):
        by_mass = logit[i] if (targets[2, i] != ZERO) | form.categorical else never
        by_density = never if (targets[2, i] < ZERO) | form.categorical else result[i]
        larger = by_mass if by_mass > by_density else by_density
        total = larger + log(ONE + exp(-abs(by_mass - by_density)))
        of_density[i] = exp(by_density - total)
        result[i] = total - normaliser[i]
    for mass in range(1, 1 + form.masses if len(gradient) else 0):
        for i in range(count):
            at_it = ONE - of_density[i] if abs(targets[2, i]) == Single(mass) else ZERO
            gradient[1 + mass, i] = at_it - shares[mass, i]


@stage
def _back_through_components(
    outputs: Array, form: Form, saved: _Pass, of_density: Array, gradient: Array
) -> tuple[Array, Array]:
    """Find the components' gradient. Return that of the bent points, and of their log slope."""
    z, posterior, shares, slopes = saved
    _, points, count = z.shape
    by_z = _filled(points * count, ZERO).reshape(points, count)
    by_log_slope = _filled(count, ZERO)
    for k in range(form.components):
        logit = 2 + form.masses + 3 * form.bends + k
        centre = logit + form.components
        spread = centre + form.components
        for i in range(count):
            posterior[k, i] *= of_density[i]
            gradient[logit, i] = posterior[k, i] - of_density[i] * shares[k, i]
        for i in range(count):
            by_log_slope[i] += posterior[k, i] * slopes[-1, k, i]
            gradient[spread, i] = -posterior[k, i] * slopes[-1, k, i]
        for point in range(points):
            for i in range(count):
                log_sd = clip(outputs[spread, i], LEAST_LOG_SD, MOST_LOG_SD)
                slope = posterior[k, i] * slopes[point, k, i] * exp(-log_sd)
                by_z[point, i] += slope
                gradient[centre, i] -= slope
                by_spread = gradient[spread, i] - slope * (z[-1, point, i] - outputs[centre, i])
                gradient[spread, i] = by_spread if log_sd == outputs[spread, i] else ZERO
    return by_z, by_log_slope


@stage
def _back_through_bends(
    outputs: Array, form: Form, saved: _Pass, by_z: Array, by_log_slope: Array, gradient: Array
) -> None:
    """Find the gradient of the bends, the location and the scale. It uses up ``by_z``."""
    z = saved.z
    _, points, count = z.shape
    for point in range(points):
        is_middle = ONE if point == 0 else ZERO
        for bend in range(form.bends - 1, -1, -1):
            row = 2 + form.masses + 3 * bend
            for i in range(count):
                log_power = tanh(outputs[row + 1, i])
                power = exp(log_power)
                before = clip(z[bend, point, i], -FARTHEST, FARTHEST)
                root, arcsinh, sinh, cosh = _bend(before, outputs[row, i], power)
                by_after = by_z[point, i]
                by_log = is_middle * by_log_slope[i]
                is_free = abs(power * arcsinh - outputs[row, i]) < STEEPEST
                by_angle = by_after * cosh / power + by_log * sinh / cosh if is_free else ZERO
                by_log_power = by_angle * arcsinh * power - by_after * sinh / power
                gradient[row, i] -= by_angle
                gradient[row + 1, i] += by_log_power * (ONE - log_power * log_power)
                gradient[row + 2, i] += by_after
                by_z[point, i] = (by_angle * power - by_log * before / root) / root
        for i in range(count):
            gradient[0, i] -= by_z[point, i] * exp(-outputs[1, i])
            gradient[1, i] -= by_z[point, i] * z[0, point, i] + is_middle * by_log_slope[i]


@stage
def _of_the_loss(log_densities: Array, gradient: Array) -> None:
    """Turn the gradient of each log density into that of the loss, without any that overflowed."""
    count = len(log_densities)
    weight = _filled(count, -ONE / Single(count))
    for i in range(count):
        weight[i] *= WILD / -log_densities[i] if log_densities[i] < -WILD else ONE
    for row in range(len(gradient)):
        for i in range(count):
            slope = weight[i] * gradient[row, i]
            gradient[row, i] = slope if abs(slope) < Single(np.inf) else ZERO


def draw(rng: np.random.Generator, outputs: Array, form: Form) -> tuple[Array, Array]:
    """Draw for each example the mass that it lies at, or zero; and a value from the density."""

    def pick(logits: Array) -> Array:
        return (logits + rng.gumbel(size=logits.shape)).argmax(axis=0)

    count = outputs.shape[1]
    ends = np.cumsum([2, form.masses, 3 * form.bends])
    (location, log_scale), logits, bends, components = np.split(outputs.astype(float), ends)
    share, centre, log_sd = components.reshape(3, form.components, count)
    chosen = (pick(share), np.arange(count))
    z = rng.normal(centre[chosen], np.exp(log_sd[chosen].clip(LEAST_LOG_SD, MOST_LOG_SD)))
    for skew, tails, shift in bends.reshape(form.bends, 3, count)[::-1]:
        power = np.exp(np.tanh(tails))
        z = np.sinh((np.arcsinh((z - shift) * power) + skew) / power)
    no_mass = np.full(count, -np.inf if form.categorical else 0)
    return pick(np.vstack([no_mass, logits])), location + np.exp(log_scale) * z
