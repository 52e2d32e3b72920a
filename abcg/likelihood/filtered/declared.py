"""Test the ``log_density`` that a user gave for data that follow states, against their simulator.

If the simulator can be traced too, the two densities must differ by a term of the data alone.
Otherwise there are only simulations to go by. Take two settings a and b of the parameters and the
states, and data y from one of them, chosen by a coin. If the density g is right, then

    P(y came from a) = g(y | a) / (g(y | a) + g(y | b)),

and a score test asks whether that probability is calibrated. It is asked again with one
parameter changed alone, since a term in that parameter would be lost among the states' changes.
Another test asks whether the simulator ties its rows, which a density for each row could not
express.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from abcg.errors import AbcgError, Untraceable
from abcg.graph.values import Array
from abcg.likelihood.filtered.measurement import RowDensity
from abcg.tracing.calls import TracedCall, assembled
from abcg.tracing.lines import describe_function


@dataclass(frozen=True)
class DeclaredLimits:
    """When a declared density is taken to be wrong."""

    standard_errors: float = 6.0  # of a statistic of simulations
    tolerance: float = 1e-5  # between two log densities, as a share of their size
    least_term: float = -500.0  # below this, the logarithm of a density may have underflowed
    largest_value: float = 1e6  # beyond this, the densities of counts lose the digits compared
    largest_log_odds: float = 3.0  # larger ones count as this, so that no single row decides


DECLARED_LIMITS = DeclaredLimits()


def simulate(rng: np.random.Generator, call: TracedCall) -> Array:
    """Real data from a call with given states, with NaN in the cases that fail."""
    parts = call.attempts(lambda _, part: part.shaped(part(rng)))
    return assembled(parts, call.cases + call.shape).astype(float)


def terms(call: TracedCall, density: RowDensity, data: Array) -> Array:
    """The log density of each row of a call, with NaN in the cases that fail.

    The ``data`` have all the responses on a last axis, and broadcast against the call's size.
    """
    size = call.cases + call.size
    data = np.broadcast_to(data, size + data.shape[-1:])

    def work(index: tuple[slice, ...], part: TracedCall) -> Array:
        some = part.cases + part.size
        return np.broadcast_to(density.at(some, part.parents, data[index]), some)

    return assembled(call._replace(broadcast=True).attempts(work), size)


def check(
    rng: np.random.Generator, call: TracedCall, density: RowDensity, parameters: Iterable[str]
) -> None:
    """Raise ``AbcgError`` if the density is not the simulator's, at the draws of this call.

    The ``parameters`` are those of its parents that change with the draws, but not with the rows.
    """
    size = call.cases + call.size
    read = replace(density, responses=slice(None))
    given = replace(read, routing=None)
    others = {name: np.roll(value, 1, axis=0) for name, value in call.parents.items()}
    other = call._replace(parents=others)
    data = simulate(rng, call).reshape(*size, -1)
    is_usable = (np.abs(data) < DECLARED_LIMITS.largest_value).all(axis=-1)
    at_home, abroad = (terms(each, given, data) for each in (call, other))

    if density.routing is not None:
        traced = [terms(each, read, data) for each in (call, other)]
        is_usable &= np.minimum(*traced) > DECLARED_LIMITS.least_term
        difference = (at_home - abroad) - (traced[0] - traced[1])
        allowed = DECLARED_LIMITS.tolerance * (1 + np.abs(traced).sum(axis=0))
        is_wrong = (is_usable & ~(np.abs(difference) <= allowed)).any()
    else:
        _require_rows_apart(rng, call, data)
        rival_data = simulate(rng, other).reshape(*size, -1)
        rival_odds = terms(other, given, rival_data) - terms(call, given, rival_data)
        is_usable &= (np.abs(rival_data) < DECLARED_LIMITS.largest_value).all(axis=-1)
        odds = np.stack([at_home - abroad, rival_odds])[:, is_usable]
        is_wrong = np.isneginf(at_home[is_usable]).any() or _is_miscalibrated(odds)
        is_wrong = is_wrong or any(
            _favours_some_values(rng, call, given, data, name) for name in parameters
        )
    if is_wrong:
        raise AbcgError(
            f"the log density of '{density.node.name}' is not that of its simulator: on simulated "
            "data, it changes otherwise with the states or the parameters. Correct one of the "
            "two, or leave log_density= out"
        )


def _favours_some_values(
    rng: np.random.Generator, call: TracedCall, density: RowDensity, data: Array, name: str
) -> bool:
    """Whether the density favours a parameter's larger or outlying values, or their opposites.

    If it is right, data from either of two values are equally often taken for the other's.
    """
    before = call.parents[name]
    after = np.roll(before, 1, axis=0)
    other = call._replace(parents=call.parents | {name: after})
    rival_data = simulate(rng, other).reshape(data.shape)
    mistaken, rival_mistaken = (
        special.expit(terms(away, density, drawn) - terms(home, density, drawn))
        for home, away, drawn in ((call, other, data), (other, call, rival_data))
    )
    is_usable = (np.abs([data, rival_data]) < DECLARED_LIMITS.largest_value).all(axis=(0, -1))
    excess = np.nan_to_num(np.where(is_usable, mistaken - rival_mistaken, 0))
    centre = np.median(before, axis=0)
    for move in (1.0 * after - before, np.abs(after - centre) - np.abs(before - centre)):
        directions = np.sign(move).reshape(*move.shape[: excess.ndim], -1)
        scores = (excess[..., None] * directions).reshape(excess.size, -1)
        sds = np.sqrt(np.square(scores).sum(axis=0) + 1)
        if (np.abs(scores.sum(axis=0)) > DECLARED_LIMITS.standard_errors * sds).any():
            return True
    return False


def _is_miscalibrated(odds: Array) -> bool:
    """Test the log odds (2, pairs) that the density gives to each setting, on its own data."""
    odds = odds[:, ~np.isnan(odds).any(axis=0)]
    weights = odds.clip(-DECLARED_LIMITS.largest_log_odds, DECLARED_LIMITS.largest_log_odds)
    scores = (special.expit(-odds) * weights).sum(axis=0)
    expected = (special.expit(odds) * special.expit(-odds) * weights**2).sum()
    variance = max(np.square(scores).sum(), expected)
    return bool(abs(scores.sum()) > DECLARED_LIMITS.standard_errors * np.sqrt(variance))


def _require_rows_apart(rng: np.random.Generator, call: TracedCall, data: Array) -> None:
    """Refuse a simulator whose rows err together, in their level or in their spread.

    Simulations at the same states differ by their noise alone. If that is independent from row to
    row, so is the sign of any comparison between them. Neighbours are tested, and then all pairs.
    """
    second, third, fourth = (simulate(rng, call).reshape(data.shape) for _ in range(3))
    for difference in (data - second, np.abs(data - second) - np.abs(third - fourth)):
        signs = np.nan_to_num(np.sign(difference))  # (*cases, rows, responses)
        squares = signs**2
        neighbours = signs[..., 1:, :] * signs[..., :-1, :]
        pairs = (signs.sum(axis=-2) ** 2 - squares.sum(axis=-2)) / 2
        pair_count = (squares.sum(axis=-2) ** 2 - squares.sum(axis=-2)) / 2
        totals = np.abs([neighbours.sum(), pairs.sum()])
        # The responses of one row may well depend on one another.
        variances = data.shape[-1] * np.array([np.square(neighbours).sum(), pair_count.sum()])
        if (totals > DECLARED_LIMITS.standard_errors * np.sqrt(variances)).any():
            raise Untraceable(
                f"{describe_function(call.node)} makes noise that several rows share, so they do "
                "not depend only on their own states"
            )
