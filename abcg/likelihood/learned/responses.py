"""What one response of a row may depend on beside its covariates: the data that came before it.

Those are the earlier responses of the same row, and a summary of the group's earlier rows, its
*past*. A stored likelihood depends on these features and on their order.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from abcg.graph.values import Array
from abcg.likelihood.examples import Examples
from abcg.likelihood.features import FORGETTING, LARGEST_FEATURE, Context, earlier, running
from abcg.likelihood.learned import masses
from abcg.likelihood.learned.scale import Scale
from abcg.likelihood.table import RowTable

LAGS = 8  # earlier values of the response itself that a row sees
SHARED_LAGS = 2  # and of each other response
MOST_INPUTS = 4  # other responses and covariates, whose products with the response are remembered


class Parts(NamedTuple):
    """The pieces of some examples, before the past is standardised. Each has a row for each."""

    known: Array  # the features of the row itself, and then of its place
    past: Array
    numbers: Array
    y: Array


@dataclass(frozen=True, eq=False)
class ResponseFeatures:
    """What one response sees of the others in its row, and of the rows before.

    It follows `factorised.ResponseInputs`.
    """

    response: int
    scales: list[Scale]  # on which it sees each response
    gaps: bool  # whether it is told which values are missing
    series: bool  # whether there are earlier rows
    centre: Array | float = 0.0  # of the features of the past
    size: Array | float = 1.0  # likewise

    def parts(
        self, context: Context, groups: Array, data: Array, kept: Array, last: bool = False
    ) -> Parts:
        """Work out the pieces for the rows ``kept`` (n, rows) of ``data`` (n, rows, responses).

        Each of the n belongs to one of the table's ``groups``. If only ``last`` rows are kept, no
        other's past is worked out.
        """
        response = self.response
        scaled = np.stack([s.plain(data[..., k]) for k, s in enumerate(self.scales)], axis=-1)
        at_masses = [self._at_masses(context, groups, data, k) for k in range(len(self.scales))]
        numbers = numbers_of(context, groups, data, response)[kept]
        which, row = np.nonzero(kept)
        features = context.features[groups[which], row]

        before = scaled[kept][:, :response]
        known = [features[:, : context.covariates], np.nan_to_num(before)]
        if self.gaps:
            known.append(np.isnan(before))
        known += [indicators[kept] for indicators in at_masses[:response]]
        # A mass at the value before, for one, does not exist in a first row.
        in_columns = [mass for mass in self.scales[response].masses if mass.column is not None]
        known += [np.isnan(mass(numbers))[:, None] for mass in in_columns]
        known.append(features[:, context.covariates :])

        past = data[kept][:, :0]
        if self.series:
            changing = context.changing[groups, : data.shape[1]]
            of_rows = self._past(scaled, data, changing, np.concatenate(at_masses, axis=-1), last)
            past = of_rows[kept[:, -1:] if last else kept]
        return Parts(_single(np.hstack(known)), _single(past), numbers, data[kept][:, response])

    def examples(self, parents: Array, owner: Array, parts: Parts) -> Examples:
        """Put the pieces together, with the past standardised."""
        past = (parts.past - np.float32(self.centre)) / np.float32(self.size)
        return Examples(parents, owner, np.hstack([parts.known, past]), parts.numbers, parts.y)

    def to_draw(
        self, parents: Array, context: Context, groups: Array, data: Array, kept: Array, last: bool
    ) -> Examples:
        """Return the examples for the rows ``kept``, whose values are still to be drawn."""
        parts = self.parts(context, groups, data, kept, last)
        return self.examples(parents, np.nonzero(kept)[0], parts)

    def observed(self, table: RowTable, context: Context) -> tuple[Examples, Array]:
        """Return a table's examples, which have no parents yet, and the row of each."""
        present = np.isfinite(table.data[..., self.response])
        group, row = np.nonzero(present)
        parts = self.parts(context, np.arange(table.groups), table.data, present)
        return self.examples(np.empty(0), group, parts), row

    def _at_masses(self, context: Context, groups: Array, data: Array, response: int) -> Array:
        """Return indicators (n, rows, masses), for masses that a value's place does not show."""
        scale = self.scales[response]
        if scale.is_discrete and not (scale.categorical and len(scale.masses) > 2):
            return np.empty((*data.shape[:2], 0), bool)
        numbers = numbers_of(context, groups, data, response)
        which = masses.which(scale.masses, data[..., response], numbers)
        return which[..., None] == 1 + np.arange(len(scale.masses))

    def _past(
        self, scaled: Array, plain: Array, covariates: Array, at_masses: Array, last: bool
    ) -> Array:
        """Return what each row remembers, or the ``last`` alone. Arrays are (n, rows, columns).

        ``scaled`` are the data on their scales, and ``plain`` as they are.
        """
        lagged = _lagged_last if last else earlier
        mean = _running_last if last else running
        present = np.isfinite(scaled)
        scaled = np.where(present, scaled, 0)
        plain = np.where(present, plain, 0)
        y = scaled[..., self.response, None]
        seen = present[..., self.response, None].astype(float)

        shared_lags = range(1, SHARED_LAGS + 1)
        parts = [lagged(y, lag) for lag in range(SHARED_LAGS + 1, LAGS + 1)]
        parts += [lagged(scaled, lag) for lag in shared_lags]
        if self.gaps:
            parts += [lagged(~present, lag) for lag in shared_lags]
        # A filter of a hidden state is nearly a sum of running means, and jumps show its noise.
        parts += [mean(y, seen, keep) for keep in FORGETTING]
        pairs = seen * earlier(seen)
        jumps = np.abs(y - earlier(y)) * pairs
        parts += [mean(jumps, pairs, keep) for keep in FORGETTING[1::2]]
        # A total so far, such as that of the infected, often matters, and so do the extremes.
        parts += [lagged(plain, 1), lagged(plain.cumsum(axis=1), 1)]
        parts += [lagged(extreme.accumulate(y, axis=1), 1) for extreme in (np.maximum, np.minimum)]
        # Where a state follows rewards or doses, it needs running means of products too.
        other_responses = np.delete(scaled, self.response, -1)[..., :MOST_INPUTS]
        inputs = np.concatenate([other_responses, covariates], -1)[..., :MOST_INPUTS]
        others = np.concatenate([other_responses, y * inputs, at_masses], -1)
        parts += [lagged(at_masses, 1), *(mean(others, seen, keep) for keep in FORGETTING[:2])]
        return np.concatenate(parts, axis=-1, dtype=np.float32)


def numbers_of(context: Context, groups: Array, data: Array, response: int) -> Array:
    """Return the covariates, a row's earlier responses and the value before: (n, rows, columns)."""
    before = earlier(data[..., response, None])
    before[:, 0] = np.nan
    covariates = context.numbers[groups, : data.shape[1]]
    return np.concatenate([covariates, data[..., :response], before], axis=-1)


def _single(features: Array) -> Array:
    return features.clip(-LARGEST_FEATURE, LARGEST_FEATURE, out=np.empty_like(features, np.float32))


def _lagged_last(array: Array, lag: int) -> Array:
    """Do as `features.earlier` does, for the last row alone."""
    return earlier(array[:, -lag - 1 :], lag)[:, -1:]


def _running_last(values: Array, present: Array, keep: float) -> Array:
    """Do as `features.running` does, for the last row alone."""
    weights = keep ** np.arange(values.shape[1] - 1.0)[None, ::-1]
    return weights @ values[:, :-1] / np.maximum(weights @ present[:, :-1], 1e-9)
