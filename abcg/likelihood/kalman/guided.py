"""A particle filter that a linearised system guides, and that gives the true likelihood.

A bootstrap filter draws each step's noise ε blindly. Here ε is drawn from its normal distribution
q under the linearised system, given the particle's last state and *all* the later data. The user's
own function then makes the step, and the particle gets the weight

    N(ε) / q(ε)  ×  p(the row | the new state)  ×  ψ(the new state) / ψ(the last state),

where ψ is the linearised likelihood of the later rows. The ψ cancel along a path, so the estimate
is unbiased however poor the linearisation is. If that is exact, all the weights are equal. So a
few particles measure a small error, which thousands of blind ones would not. This is the twisted
filter of Guarniero, Johansen and Lee (2017), with the guide of Vihola, Helske and Franks (2020).

The data must be normal given the state, with some noise. The step may be any function of its draws.
"""

from typing import NamedTuple

import numpy as np

from abcg.graph.values import Array
from abcg.likelihood.kalman.lines import Lines, width
from abcg.likelihood.kalman.reading import Linearised
from abcg.likelihood.kalman.recursions import LOG_TWO_PI
from abcg.likelihood.kalman.system import LinearSystem
from abcg.tracing.noise import zero_and_unit_vectors

RESAMPLE_BELOW = 0.5  # the effective share of the particles


class Guide(NamedTuple):
    """The proposal at one stage. States enter as u = [1, their gap from the filter's mean]."""

    gain: Array  # (lines, 1 + components, draws): the noise has the mean u @ gain
    root: Array  # (lines, draws, draws): and adds z @ root, for standard normal z
    log_determinant: Array  # (lines,), of that root
    ahead: Array  # (lines, 1 + components, 1 + components): log ψ after the stage is -u ahead u / 2


class GuidedRun(NamedTuple):
    """What one run of the filter gives."""

    log_likelihood: Array  # (lines,)
    path: Array  # (lines, stages, components), drawn given the data; empty unless it was asked for


def guided_filter(
    rng: np.random.Generator,
    lines: Lines,
    linearised: Linearised,
    particles: int,
    draws_a_path: bool = False,
) -> GuidedRun:
    """Run so many particles along each line, guided by its ``linearised`` process."""
    system, _, centres = linearised
    every_line = np.arange(lines.count)
    states = np.zeros((particles, lines.count, lines.components))
    gaps = _with_one(states)
    log_weights = np.zeros((particles, lines.count))
    log_ahead = np.zeros_like(log_weights)
    history = []
    for stage, guide in enumerate(_guides(system, lines.data, centres)):
        ancestors, uneven = _resample(rng, log_weights)
        if draws_a_path:  # the history keeps the states as they were
            states = states.copy()
        for array in (states, gaps, log_ahead):
            array[:, uneven] = array[ancestors[:, uneven], uneven]
        z = rng.standard_normal((particles, *guide.root.shape[:2]))
        noise = _times(gaps, guide.gain) + _times(z, guide.root)
        log_weights += guide.log_determinant + _inner(z - noise, z + noise) / 2 - log_ahead

        states = lines.advanced(stage, states, noise)
        gaps = _with_one(states - centres[:, stage])
        log_ahead = -_inner(_times(gaps, guide.ahead), gaps) / 2
        log_weights += log_ahead + _log_density_of_row(lines, stage, states)
        log_weights = np.fmax(log_weights, -np.inf)  # a particle that fails is impossible
        if draws_a_path:
            history.append((states, ancestors))

    chosen = (log_weights + rng.gumbel(size=log_weights.shape)).argmax(axis=0)
    path = np.empty((lines.count, len(history), lines.components))
    for stage, (states, ancestors) in reversed(list(enumerate(history))):
        path[:, stage] = states[chosen, every_line]
        chosen = ancestors[chosen, every_line]
    return GuidedRun(_mean_weight(log_weights)[0], path)


class Whitened(NamedTuple):
    """The responses of some rows as independent standard normals, each given those before it."""

    values: Array  # (..., responses, columns), with zero for a missing response
    directions: Array  # (..., responses, draws): the unit vector of the noise that each one is
    log_scale: Array  # (...): the logarithm of the density's constant


def whitened(values: Array, loadings: Array, present: Array) -> Whitened:
    """Standardise ``values`` that are ``loadings @ noise``, in the responses that are present."""
    values = np.where(present[..., None], values, 0)
    directions = np.where(present[..., None], loadings, 0)
    log_scale = np.zeros(directions.shape[:-2])
    for response in range(values.shape[-2]):
        value = values[..., response, :]
        direction = directions[..., response, :]
        for earlier in range(response):
            overlap = _inner(direction, directions[..., earlier, :])[..., None]
            direction -= overlap * directions[..., earlier, :]
            value -= overlap * values[..., earlier, :]
        sd = np.where(present[..., response], np.sqrt(_inner(direction, direction)), 1)
        direction /= sd[..., None]
        value /= sd[..., None]
        log_scale -= np.log(sd) + present[..., response] * LOG_TWO_PI / 2
    return Whitened(values, directions, log_scale)


def mean_and_loadings(
    lines: Lines, states: Array, rows: Array | None = None
) -> tuple[Array, Array]:
    """The responses at states (..., lines, places, components), as mean + loadings @ noise."""
    probes = zero_and_unit_vectors(width(lines.draws.row))
    repeated = np.broadcast_to(states, (len(probes), *states.shape))
    repeated = repeated.reshape(-1, *states.shape[-3:])
    noise = probes.repeat(len(repeated) // len(probes), axis=0)[:, None, None]
    results = lines.measure(repeated, noise, rows).reshape(len(probes), *states.shape[:-1], -1)
    return results[0], np.moveaxis(results[1:] - results[0], 0, -1)


def responses_given(rng: np.random.Generator, lines: Lines, states: Array) -> Array:
    """Draw every row's responses, given its state (lines, rows, components) and its data."""
    mean, loadings = mean_and_loadings(lines, states)
    noise = lines.noise(rng).of_rows[:, :, None]
    residuals = lines.data - mean - _inner(loadings, noise)
    standard, directions, _ = whitened(residuals[..., None], loadings, np.isfinite(lines.data))
    return mean + _inner(loadings, noise + standard.mT @ directions)


def _guides(system: LinearSystem, data: Array, centres: Array) -> list[Guide]:
    """Find each stage's proposal, by carrying the data's quadratic form back from the last row."""
    count, stages, size, columns = system.steps.shape
    known = 1 + size
    draws = columns - known
    of_rows = _forms_of_rows(system, data, system.at_rows(centres))
    # Each step as a map from [1, the last gap, the noise] to [1, the gap].
    maps = np.zeros((count, stages, known, columns))
    maps[:, :, 0, 0] = 1
    maps[:, :, 1:] = system.steps
    maps[:, :, 1:, 0] -= centres
    maps[:, 1:, 1:, 0] += _inner(system.steps[:, 1:, :, 1:known], centres[:, :-1, None])

    guides = []
    ahead = np.zeros((count, known, known))
    for stage in reversed(range(stages)):
        row = system.row_at[:, stage]
        form = ahead + np.where(row[:, None, None] >= 0, of_rows[np.arange(count), row], 0)
        joint = maps[:, stage].mT @ form @ maps[:, stage]
        joint[~np.isfinite(joint).all(axis=(1, 2))] = 0  # such a line is left with no guide
        curvatures, axes = np.linalg.eigh(joint[:, known:, known:])
        sds = (1 + np.maximum(curvatures, 0)) ** -0.5
        root = (axes * sds.reshape(count, 1, draws)).mT
        gain = -joint[:, :known, known:] @ root.mT @ root
        guides.append(Guide(gain, root, np.log(sds).sum(axis=-1), ahead))
        ahead = joint[:, :known, :known] + gain @ joint[:, known:, :known]
        ahead[:, 0, 0] = 0  # a constant factor of ψ changes nothing
    return guides[::-1]


def _forms_of_rows(system: LinearSystem, data: Array, centres: Array) -> Array:
    """Minus twice each row's linearised log density, as a quadratic form in [1, the gap]."""
    known = 1 + system.components
    residuals = system.responses[..., :known].copy()
    residuals[..., 0] += _inner(residuals[..., 1:], centres[:, :, None]) - data
    standard = whitened(residuals, system.responses[..., known:], np.isfinite(data)).values
    return standard.mT @ standard


def _log_density_of_row(lines: Lines, stage: int, states: Array) -> Array | float:
    """The true log density of the row that each line has at this stage, if it has one."""
    rows = lines.stages.row_at[:, stage, None]
    data = lines.data[np.arange(lines.count)[:, None], rows]
    present = np.isfinite(data) & (rows[..., None] >= 0)
    if not present.any():
        return 0.0
    mean, loadings = mean_and_loadings(lines, states[:, :, None], rows)
    standard, _, log_scale = whitened((data - mean)[..., None], loadings, present)
    return (log_scale - _inner(standard[..., 0], standard[..., 0]) / 2)[..., 0]


def _resample(rng: np.random.Generator, log_weights: Array) -> tuple[Array, Array]:
    """Resample systematically in the lines whose weights are uneven, keeping their mean weight.

    It evens those weights in place, and returns each particle's ancestor, and those lines.
    """
    particles, count = log_weights.shape
    log_mean, shares = _mean_weight(log_weights)
    uneven = np.flatnonzero(RESAMPLE_BELOW * particles * np.square(shares).sum(axis=0) > 1)
    ancestors = np.tile(np.arange(particles)[:, None], count)
    passed = np.floor(particles * shares[:, uneven].cumsum(axis=0) + rng.random(len(uneven)))
    passed[-1] = particles
    copies = np.diff(np.minimum(passed, particles), axis=0, prepend=0).astype(int)
    chosen = np.repeat(ancestors[:, uneven].T, copies.T.ravel())
    ancestors[:, uneven] = chosen.reshape(len(uneven), particles).T
    log_weights[:, uneven] = log_mean[uneven]
    return ancestors, uneven


def _mean_weight(log_weights: Array) -> tuple[Array, Array]:
    """The logarithm of each line's mean weight, and each particle's share of the total."""
    largest = np.nan_to_num(log_weights.max(axis=0), neginf=0)
    weights = np.exp(log_weights - largest)
    total = weights.sum(axis=0)
    return largest + np.log(total / len(weights)), weights / total


def _with_one(gaps: Array) -> Array:
    return np.concatenate([np.ones((*gaps.shape[:-1], 1)), gaps], axis=-1)


def _times(vectors: Array, matrices: Array) -> Array:
    """Multiply each particle's vector (particles, lines, n) by its line's matrix (lines, n, m)."""
    return (vectors.swapaxes(0, 1) @ matrices).swapaxes(0, 1)


def _inner(first: Array, second: Array) -> Array:
    return np.einsum("...i,...i->...", first, second)
