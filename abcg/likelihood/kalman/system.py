"""A linear state space model for each of many lines, and what its data say of it.

With standard normal noise ε and η, the state x and the responses y of a line are

    x at a stage = step @ [1, x at the stage before, ε],        y in a row = response @ [1, x, η].

So each matrix has a column of offsets, then the slopes, and then the *loadings* of the noise. The
first stage is the start, whose slopes are zero. Nothing here calls a user's function.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from abcg.graph.values import Array
from abcg.likelihood.kalman.recursions import LOG_TWO_PI, forward
from abcg.likelihood.kalman.smoother import backward


class Noise(NamedTuple):
    """All the standard normal draws of some lines."""

    of_steps: Array  # ε: (lines, stages, draws)
    of_rows: Array  # η: (lines, rows, draws)

    def scaled(self, factors: Array) -> "Noise":
        """The same noise, times a factor (lines, 1, 1) in each line."""
        return Noise(factors * self.of_steps, factors * self.of_rows)


class Filtered(NamedTuple):
    """What the filter finds, given the data up to each stage."""

    terms: Array  # (lines, rows, responses): each value's log density, or zero if it is missing
    states: Array  # (lines, stages, components): their means
    updates: Array  # for the smoother

    @property
    def is_drawn(self) -> Array:
        """Whether each value is present, and has some noise given those before it."""
        return self.updates[..., -1] != 0


@dataclass(frozen=True)
class LinearSystem:
    """The matrices of some lines. Rows lie as in the table, and stages in order of time."""

    steps: Array  # (lines, stages, components, 1 + components + draws)
    responses: Array  # (lines, rows, responses, 1 + components + draws)
    row_at: Array  # (lines, stages): the row that each stage ends in, or -1
    stage_of: Array  # (lines, rows): the inverse of that

    @property
    def components(self) -> int:
        """The number of the state's components."""
        return self.steps.shape[2]

    def filtered(self, data: Array) -> Filtered:
        """Filter the ``data`` (lines, rows, responses), which have NaN where they are missing."""
        return Filtered(*forward(self.steps, self.responses, self.row_at, data))

    def run(self, noise: Noise) -> tuple[Array, Array]:
        """The states (lines, rows, components) and the data that this noise gives."""
        shifted = self._shifted(noise)
        states = self.at_rows(shifted.filtered(np.full(self.responses.shape[:3], np.nan)).states)
        slopes = self.responses[..., 1 : 1 + self.components]
        return states, shifted.responses[..., 0] + np.einsum("lryc,lrc->lry", slopes, states)

    def conditioned(self, noise: Noise, data: Array) -> Noise:
        """Change the noise as little as will make it give these data.

        A draw of the noise thus becomes a draw given the data (Durbin and Koopman, 2002).
        """
        scores, _ = self._smoothed(self._shifted(noise).filtered(data))
        step_loadings, row_loadings = self._loadings
        of_states = np.einsum("lsjc,lsj->lsc", self._joint_slopes, scores)
        of_responses = self.at_rows(scores[..., self.components :])
        return Noise(
            noise.of_steps + np.einsum("lscd,lsc->lsd", step_loadings, of_states),
            noise.of_rows + np.einsum("lryd,lry->lrd", row_loadings, of_responses),
        )

    def left_out(self, data: Array) -> Array:
        """The log density of each row, given all the others of its line: (lines, rows).

        A row's information is its block of the data's inverse covariance, and so its precision
        given the rest. Its score is that precision times its gap from its mean.
        """
        size = self.components
        scores, informations = self._smoothed(self.filtered(data))
        score = self.at_rows(scores[..., size:])
        precision = self.at_rows(informations[..., size:, size:])
        is_drawn = np.einsum("...ii->...i", precision) != 0  # neither missing nor certain
        precision = precision + ~is_drawn[..., None] * np.eye(score.shape[-1])
        gap = np.linalg.solve(precision, score[..., None])[..., 0]
        constant = LOG_TWO_PI * is_drawn.sum(axis=-1)
        return (np.linalg.slogdet(precision)[1] - constant - (gap * score).sum(axis=-1)) / 2

    def at_rows(self, by_stage: Array) -> Array:
        """Pick from an array (lines, stages, ...) the stage of each row."""
        lines, stages, *rest = by_stage.shape
        cells = self.stage_of + stages * np.arange(lines)[:, None]
        return by_stage.reshape(lines * stages, *rest).take(cells, axis=0)

    @property
    def _loadings(self) -> tuple[Array, Array]:
        first = 1 + self.components
        return self.steps[..., first:], self.responses[..., first:]

    @property
    def _joint_slopes(self) -> Array:
        """How the state and the responses move with that state: (lines, stages, both, state)."""
        size = self.components
        slopes = self.responses[np.arange(len(self.steps))[:, None], self.row_at, :, 1 : 1 + size]
        slopes = np.where(self.row_at[..., None, None] >= 0, slopes, 0)
        identity = np.broadcast_to(np.eye(size), (*self.row_at.shape, size, size))
        return np.concatenate([identity, slopes], axis=2)

    def _shifted(self, noise: Noise) -> "LinearSystem":
        """The system whose noise has this mean, in place of zero."""
        step_loadings, row_loadings = self._loadings
        steps = self.steps.copy()
        steps[..., 0] += np.einsum("lscd,lsd->lsc", step_loadings, noise.of_steps)
        responses = self.responses.copy()
        responses[..., 0] += np.einsum("lryd,lrd->lry", row_loadings, noise.of_rows)
        return replace(self, steps=steps, responses=responses)

    def _smoothed(self, filtered: Filtered) -> tuple[Array, Array]:
        slopes = self._joint_slopes @ self.steps[..., 1 : 1 + self.components]
        return backward(slopes, self.row_at, filtered.updates)
