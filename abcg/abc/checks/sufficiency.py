"""Measure whether the data say more about a parameter than its summary does.

Children are simulated at the posterior's draws, and each parameter is regressed on its summaries:
first alone, and then with general features of the simulations beside them. If the summaries are
sufficient, the features explain nothing more. All is done on normal scores, so that neither units
nor tails matter.

The *gain* g is the factor by which the features shrink the residual variance. The summary's own
information is both in the draws and in the fit, so the posterior is too wide by √(2g − 1). The
*shift* is how far the features move the fitted mean at the observed data, in sds.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from abcg.graph.match import Match
from abcg.graph.node import Node
from abcg.graph.summary import ITSELF
from abcg.graph.values import Array
from abcg.graph.wording import first_few


@dataclass(frozen=True)
class Sufficiency:
    """The sizes of the regressions, and the losses that are worth a warning."""

    most_rows: int = 750
    fewest_rows: int = 240
    most_cells: int = 3_000_000  # numbers simulated for one block
    most_groups: int = 8  # that are examined
    most_parameters: int = 6  # of each group
    most_summaries: int = 12  # with more, features of the summaries take their place
    most_crossed: int = 4  # of the summaries, whose products are terms too
    negligible: float = 0.01  # so small a share of the variance is not worth explaining
    large_gain: float = 1.35
    # What the groups lose, the shared parameters lose too: their means are off by about √(2g − 2)
    # sds, however little each group's is. Nobody chose a learned summary, so half an sd counts.
    learned_gain: float = 1.125
    small_gain: float = 1.1  # this counts only together with a shift
    shift_of_one_group: float = 0.6
    typical_shift: float = 0.45  # the root mean square over several groups


SUFFICIENCY = Sufficiency()
TOO_LARGE = "its data are too large for that"


class Loss(NamedTuple):
    """What the summaries lose in one group, for the parameter that loses most."""

    gain: float
    shift: float


class Losses(NamedTuple):
    """What the summaries of some children lose about a block or a parameter."""

    name: str
    matches: Sequence[Match]
    by_group: Sequence[Loss]
    learned: bool = False  # whether the summary was

    @property
    def gain(self) -> float:
        """The gain in a typical group."""
        return float(np.median([loss.gain for loss in self.by_group]))

    @property
    def matter(self) -> bool:
        """Whether they are worth a warning."""
        groups = len(self.by_group)
        adds_up = self.learned and groups == SUFFICIENCY.most_groups
        if self.gain > (SUFFICIENCY.learned_gain if adds_up else SUFFICIENCY.large_gain):
            return True
        shift = np.sqrt(np.mean([loss.shift**2 for loss in self.by_group]))
        limit = SUFFICIENCY.typical_shift if groups > 1 else SUFFICIENCY.shift_of_one_group
        return self.gain > SUFFICIENCY.small_gain and bool(shift > limit)


def question(name: str) -> str:
    """The words for this check of one block or parameter, in a note that it was skipped."""
    return f"whether the summaries lose information about '{name}'"


def can_lose(matches: Sequence[Match]) -> bool:
    """Whether these children are reduced at all, and by no summary that is meant to be lossy."""
    summaries = [summary for match in matches for summary in match.summaries]
    is_whole = all(summary is ITSELF for summary in summaries)
    return not is_whole and not any(summary.lossy for summary in summaries)


def warnings_of(found: Sequence[Losses]) -> list[str]:
    """One warning about all the losses that matter, if any do."""
    serious = [losses for losses in found if losses.matter]
    if not serious:
        return []
    children: dict[str, Node] = {
        f"'{match.node.name}'": match.node for losses in serious for match in losses.matches
    }
    if all(node.kind == "observed" and node.log_density for node in children.values()):
        remedy = "Use ABC-Gibbs with no setting of steps or tables, which takes the exact density"
    else:
        remedy = (
            "Give a fuller summary, or give none and use ABC-Gibbs with step='surrogate', which "
            "reads all the data"
        )
    serious.sort(key=lambda losses: -losses.gain)
    names = first_few([f"'{losses.name}'" for losses in serious])
    return [
        f"the summary of {first_few(list(children))} loses information about {names}: the "
        f"posterior is off centre, or up to {np.sqrt(2 * serious[0].gain - 1):.1f} times too wide. "
        f"{remedy}"
    ]


def measure_loss(theta: Array, summaries: list[Array], children: list[Array]) -> Loss:
    """Measure the loss in one group, whose parameters ``theta`` are (rows, parameters).

    Its ``summaries`` and ``children`` are (rows + 1, groups within it, ...). They were simulated at
    the rows of ``theta``, and their last row holds the actual values.
    """
    flat = np.hstack([summary.reshape(len(summary), -1) for summary in summaries])
    usable = np.isfinite(flat).all(axis=1)
    if not usable[-1] or usable.sum() < SUFFICIENCY.fewest_rows // 2:
        return Loss(gain=1.0, shift=0.0)
    theta = _normal_scores(theta[usable[:-1]])
    training = len(theta) // 3  # rows from which features learn their weights, and no more
    flat = flat[usable]
    if flat.shape[1] > SUFFICIENCY.most_summaries:
        flat = np.hstack([_features(summary[usable], theta[:training]) for summary in summaries])
    of_summaries = _polynomial_terms(_normal_scores(flat))
    features = [_normal_scores(_features(child[usable], theta[:training])) for child in children]
    with_features = np.hstack([of_summaries, *features])

    loose_variance, loose_mean = _regress(theta[training:], of_summaries[training:])
    tight_variance, tight_mean = _regress(theta[training:], with_features[training:])
    shift = np.abs(tight_mean - loose_mean) / np.sqrt(tight_variance)
    return Loss(gain=float((loose_variance / tight_variance).max()), shift=float(shift.max()))


def _regress(theta: Array, terms: Array) -> tuple[Array, Array]:
    """Each parameter's residual variance, and its fitted mean at the last, extra row of terms."""
    slopes, _, rank, _ = np.linalg.lstsq(terms[:-1], theta, rcond=1e-6)
    residuals = theta - terms[:-1] @ slopes
    variance = np.square(residuals).sum(axis=0) / max(len(residuals) - rank, 1)
    return variance + SUFFICIENCY.negligible, terms[-1] @ slopes


def _polynomial_terms(scores: Array) -> Array:
    """Powers and products of the summaries, so that a mere curve is not taken for a loss."""
    pairs = itertools.combinations(scores.T[: SUFFICIENCY.most_crossed], 2)
    products = [first * second for first, second in pairs]
    return np.column_stack([np.ones(len(scores)), scores, scores**2, scores**3, *products])


def _normal_scores(columns: Array) -> Array:
    return ndtri(rankdata(np.nan_to_num(columns), axis=0) / (len(columns) + 1))


def _features(values: Array, theta: Array) -> Array:
    """General features of (rows, groups, *shape), whose last row shows which values are missing.

    ``theta`` belongs to the first rows, which show how each value and its square follow it.
    """
    present = np.isfinite(values[-1])
    if not present.any():
        return np.zeros((len(values), 1))
    raw = values[:, present]
    scores = np.where(present, _normal_scores(values), 0)
    flat = scores.reshape(len(values), -1)
    plain = [raw.mean(axis=1), raw.std(axis=1), raw.min(axis=1), raw.max(axis=1), flat.mean(axis=1)]
    # Neighbours along each axis show a dependence, and the spread within groups.
    differences = [np.diff(scores, axis=axis) for axis in range(1, scores.ndim)]
    squares = [np.square(x).reshape(len(x), -1).sum(axis=1) for x in (scores, *differences)]
    centred_squares = flat**2 - np.mean(flat**2, axis=0)
    weighted = [x @ (x[: len(theta)].T @ theta) for x in (flat, centred_squares)]
    return np.column_stack([*plain, *squares, *weighted])
