"""What one response of a row may depend on beside its covariates: the data that came before it."""

from dataclasses import dataclass

import numpy as np

from abcg.graph.node import Array
from abcg.likelihood.examples import Examples
from abcg.likelihood.features import FORGETTING, Context, earlier, running
from abcg.likelihood.learned import masses
from abcg.likelihood.learned.scale import Scale
from abcg.likelihood.table import RowTable

LAGS, SHARED_LAGS = 8, 2  # of the response itself, and of each other response
MOST_INPUTS = 4  # other responses and covariates, whose products with the response are remembered


@dataclass(frozen=True, eq=False)
class ResponseFeatures:
    """What one response sees of the others in its row, and of the rows before."""

    response: int
    scales: list[Scale]  # on which it sees each response
    gaps: bool  # whether it is told which values are missing
    series: bool  # whether there are earlier rows
    centre: Array | float = 0.0  # of the features of the past
    size: Array | float = 1.0

    def parts(
        self, context: Context, groups: Array, data: Array, kept: Array, last: bool = False
    ) -> list[Array]:
        """Of the rows ``kept`` in ``data`` (n, rows, responses): known, past, numbers and y.

        If only ``last`` rows are kept, no other's past is worked out.
        """
        k, scales = self.response, list(enumerate(self.scales))
        scaled = np.stack([scale.plain(data[..., j]) for j, scale in scales], axis=-1)
        at_masses = [
            masses.which(scale.masses, data[..., j], numbers_of(context, groups, data, j))[
                ..., None
            ]
            == 1 + np.arange(len(scale.masses) * _needs_indicators(scale))
            for j, scale in scales
        ]
        which, row = np.nonzero(kept)
        features, before = context.features[groups[which], row], scaled[kept][:, :k]
        covariates = context.covariates
        known = [features[:, :covariates], np.nan_to_num(before), *[np.isnan(before)] * self.gaps]
        numbers = numbers_of(context, groups, data, k)[kept]
        absent = [
            np.isnan(m(numbers))[:, None] for m in self.scales[k].masses if m.column is not None
        ]
        known += [*(own[kept] for own in at_masses[:k]), *absent, features[:, covariates:]]
        past = data[kept][:, :0]
        if self.series:
            others = context.changing[groups, : data.shape[1]], np.concatenate(at_masses, axis=-1)
            past = _past(scaled, data, k, self.gaps, *others, last)[kept[:, -1:] if last else kept]
        found = [a.clip(-1e30, 1e30).astype(np.float32) for a in (np.hstack(known), past)]
        return [*found, numbers, data[kept][:, k]]

    def examples(self, parents: Array, owner: Array, parts: list[Array]) -> Examples:
        known, past, numbers, y = parts
        centre, size = np.float32(self.centre), np.float32(self.size)
        return Examples(parents, owner, np.hstack([known, (past - centre) / size]), numbers, y)

    def to_draw(
        self, parents: Array, context: Context, groups: Array, data: Array, kept: Array, last: bool
    ) -> Examples:
        parts = self.parts(context, groups, data, kept, last)
        return self.examples(parents, np.nonzero(kept)[0], parts)

    def observed(self, table: RowTable, context: Context) -> tuple[Examples, Array]:
        """The table's own examples, which have no parents yet, and the row of each."""
        kept, groups = np.isfinite(table.data[..., self.response]), np.arange(table.groups)
        owner, row = np.nonzero(kept)
        return self.examples(np.empty(0), owner, self.parts(context, groups, table.data, kept)), row


def numbers_of(context: Context, groups: Array, data: Array, response: int) -> Array:
    """(n, rows, columns): the covariates, the row's earlier responses, and the value before."""
    before = earlier(data[..., response, None])
    before[:, 0] = np.nan
    covariates = context.numbers[groups, : data.shape[1]]
    return np.concatenate([covariates, data[..., :response], before], axis=-1)


def _needs_indicators(scale: Scale) -> bool:
    """Whether a value's place on the scale fails to show that it is at a mass."""
    return not scale.is_discrete or (scale.categorical and len(scale.masses) > 2)


def _past(
    scaled: Array,
    plain: Array,
    response: int,
    gaps: bool,
    covariates: Array,
    at_masses: Array,
    last: bool,
) -> Array:
    """What a row may remember. All arrays are (n, rows, columns).

    ``scaled`` is on the scale of the densities; ``plain`` is the data themselves, since a total so
    far, such as that of the infected, often matters. A filter of a hidden state is nearly a sum of
    running means. Where a state follows rewards or doses, it needs those of products too.
    """
    lagged, mean = (_lagged_last, _running_last) if last else (earlier, running)
    present = np.isfinite(scaled)
    scaled, plain = np.where(present, scaled, 0), np.where(present, plain, 0)
    own, seen = scaled[..., response, None], present[..., response, None].astype(float)
    parts = [lagged(own, lag) for lag in range(SHARED_LAGS + 1, LAGS + 1)]
    parts += [lagged(scaled, lag) for lag in range(1, SHARED_LAGS + 1)]
    parts += [lagged(~present, lag) for lag in range(1, SHARED_LAGS + 1)] * gaps
    parts += [mean(own, seen, keep) for keep in FORGETTING]
    pairs = seen * earlier(seen)
    jumps = np.abs(own - earlier(own)) * pairs
    parts += [mean(jumps, pairs, keep) for keep in FORGETTING[1::2]]
    parts += [lagged(plain, 1), lagged(plain.cumsum(axis=1), 1)]
    parts += [lagged(extreme.accumulate(own, axis=1), 1) for extreme in (np.maximum, np.minimum)]
    inputs = np.concatenate([np.delete(scaled, response, -1), covariates], -1)[..., :MOST_INPUTS]
    others = np.concatenate([inputs[..., : scaled.shape[-1] - 1], own * inputs, at_masses], -1)
    parts += [lagged(at_masses, 1), *(mean(others, seen, keep) for keep in FORGETTING[:2])]
    return np.concatenate(parts, axis=-1, dtype=np.float32)


def _lagged_last(array: Array, lag: int) -> Array:
    return earlier(array[:, -lag - 1 :], lag)[:, -1:]


def _running_last(values: Array, present: Array, keep: float) -> Array:
    weights = keep ** np.arange(values.shape[1] - 1.0)[None, ::-1]
    return weights @ values[:, :-1] / np.maximum(weights @ present[:, :-1], 1e-9)
