"""The exact likelihood of g-and-k data, by inverting the quantile function.

A value is x = μ + B h(z) for a standard normal z, so its density is φ(z) / (B h′(z)). On either
side of zero, with t = |z| and the sign of z given to g,

    log |h| = log t + k log(1 + t²) + log(1 + c tanh(g t / 2)).

That increases with log t if k ≥ 0 and c ≤ 0.83, and is nearly a line in it, so Newton's method
finds log t in a few steps.
"""

import numpy as np

from abcg.graph.values import Array
from abcg.models.arithmetic import exp, kernel, log

CALLED = "73a1b788"  # see `abcg.models.arithmetic`
LANES = 64  # values solved side by side, so that each operation is a vector instruction
LARGEST_LOG = 300.0  # of |h| or its reciprocal, so that t² does not overflow
TOLERANCE = 1e-9  # of log t
MARGIN = 4.0  # of the first bounds on log t; the skew moves it by less than half of that
MOST_STEPS = 60  # halving alone reaches the tolerance in fewer


def log_density(x: Array, mu: Array, B: Array, g: Array, k: Array, c: float) -> Array:
    """Return the log density of each value of ``x``, or NaN if missing. The arrays broadcast."""
    h, g, k = np.broadcast_arrays((x - mu) / B, g, k)
    with np.errstate(divide="ignore"):
        log_h = np.clip(np.log(np.abs(h)), -LARGEST_LOG, LARGEST_LOG)
    flat = (np.array(part, dtype=float).ravel() for part in (log_h, np.copysign(1, h) * g, k))
    log_t, slope = _invert(*flat, float(c)).reshape(2, *h.shape)
    # h′(z) is h / z times the slope of log |h| in log t.
    return log_t - log_h - np.exp(2 * log_t) / 2 - np.log(np.sqrt(2 * np.pi) * B * slope)


@kernel
def _invert(log_h: Array, g: Array, k: Array, c: float) -> Array:
    """Return log t, and the slope of log |h| there: (2, values)."""
    result = np.empty((2, len(log_h)))
    for first in range(0, len(log_h), LANES):
        chunk = slice(first, first + LANES)
        _solve(log_h[chunk], g[chunk], k[chunk], c, result[0, chunk], result[1, chunk])
    return result


@kernel
def _solve(log_h: Array, g: Array, k: Array, c: float, log_t: Array, slope: Array) -> None:
    """Fill ``log_t`` and ``slope`` by Newton's method.

    The root is kept between two bounds. No step goes past their middle, so none can cycle.
    """
    lanes = len(log_h)
    low = np.empty(lanes)
    high = np.empty(lanes)
    t = np.empty(lanes)
    skew = np.empty(lanes)
    excess = np.empty(lanes)  # of log |h| at the present t over its target
    log_least_skew = np.log(1 - c)
    for j in range(lanes):
        # This is the root if there is no skew and 1 + t² is taken for its larger term.
        log_t[j] = min(log_h[j], log_h[j] / (1 + 2 * k[j]))
        low[j] = log_t[j] - k[j] - MARGIN
        high[j] = log_t[j] + MARGIN
    for _ in range(MOST_STEPS):
        # In one loop, the long chain of each value would leave the processor waiting.
        for j in range(lanes):
            t[j] = exp(log_t[j])
        for j in range(lanes):
            tanh = 1 - 2 / (1 + exp(g[j] * t[j]))
            skew[j] = 1 + c * tanh
            slope[j] = 1 + c * g[j] * t[j] * (1 - tanh * tanh) / (2 * skew[j])
        for j in range(lanes):
            tail = 1 + t[j] * t[j]
            excess[j] = log_t[j] + k[j] * log(tail) - log_h[j]
            slope[j] += 2 * k[j] * (1 - 1 / tail)
        for j in range(lanes):
            excess[j] += log(skew[j] / (1 - c)) + log_least_skew  # this log takes 1 or more
        moving = 0
        for j in range(lanes):
            low[j] = log_t[j] if excess[j] < 0 else low[j]
            high[j] = log_t[j] if excess[j] > 0 else high[j]
            reach = (high[j] - low[j]) / 2
            step = min(max(-excess[j] / slope[j], -reach), reach)
            log_t[j] += step
            moving += abs(step) > TOLERANCE
        if not moving:
            return
