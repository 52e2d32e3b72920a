"""The likelihood of each group with its own parameters integrated out, by importance sampling.

The proposal is a regression of those parameters on the shared ones in the posterior, mixed with
their prior as a defence (Hesterberg, 1995). One of the points is the posterior's own draw. The
reciprocal of the estimate is then unbiased, and that is what leaving a group out weighs by. So a
poor proposal makes the cross-validation noisy, as its diagnostic shows, but not wrong.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from abcg.graph import structure
from abcg.graph.node import Array, Node, Values, flat
from abcg.graph.simulator import Simulator
from abcg.likelihood.features import ParentFeatures
from abcg.tracing.priors.centred import Centred
from abcg.tracing.priors.choice import find_prior
from abcg.tracing.priors.densities import Affine, Replayed
from abcg.tracing.priors.transforms import Integer
from abcg.tracing.rows import some_rows, thinned

FROM_THE_PRIOR, FREEDOM = 0.15, 8  # a share of the points; and of the Student distribution
DRAWS_FOR_A_SLOPE, CONFIRMING = 20, 200
CELLS_AT_ONCE = 300_000


def own_parameters(simulator: Simulator, plate: str | None) -> list[Node]:
    """Those of the plate that nothing in a finer plate depends on, parents first."""
    shared: set[str] = set()
    for node in reversed(simulator.nodes.values()):
        if node.plate != plate or node.name in shared:
            shared |= structure.sources(simulator.nodes, node.parents)
    return [
        n
        for n in simulator.of_kind("parameter")
        if plate and n.plate == plate and n.name not in shared
    ]


class Marginal:
    """``by_group`` is the log likelihood of so many ``cells``. ``posterior`` guides it."""

    def __init__(
        self,
        rng: np.random.Generator,
        simulator: Simulator,
        own: Sequence[Node],
        by_group: Callable[[Values], Array],
        cells: int,
        posterior: Values,
    ) -> None:
        self.simulator, self.own, self.by_group, self.cells = simulator, own, by_group, cells
        few = thinned(rng, posterior, CONFIRMING)[1]
        priors = [find_prior(rng, simulator, node, few) for node in own]
        # The others are always drawn from their priors.
        self.priors = {
            prior.node.name: prior
            for prior in priors
            if isinstance(prior, Replayed | Affine) and _can_be_proposed(prior, few)
        }
        self.shared = [n.name for n in simulator.of_kind("parameter") if n.plate is None]
        z, raw = self._coordinates(posterior), self._shared(posterior)
        enough = 0 < 2 * raw.shape[1] * DRAWS_FOR_A_SLOPE <= len(z)
        self.features = ParentFeatures(raw, raw) if enough else None
        x = self._predictors(posterior)
        self.slopes = np.linalg.lstsq(x, z.reshape(len(z), -1), rcond=1e-6)[0]
        rest = z - (x @ self.slopes).reshape(z.shape)
        spread = np.einsum("ngi,ngj->gij", rest, rest) / len(z)
        ridge = 1e-9 * spread.diagonal(axis1=1, axis2=2) + 1e-30
        self.root = np.linalg.cholesky(spread + ridge[..., None] * np.eye(z.shape[-1]))
        self.inverse = np.linalg.inv(self.root)

    def __call__(self, rng: np.random.Generator, values: Values, points: int) -> Array:
        """(draws, groups), from so many points for each."""
        count = max(map(len, values.values()))
        step, found = max(1, CELLS_AT_ONCE // (points * self.cells)), []
        for start in range(0, count, step):
            rows = np.arange(start, min(start + step, count))
            fresh = np.arange(len(rows) * points) % points > 0
            weights = self._log_weights(rng, some_rows(values, rows.repeat(points)), fresh)
            found.append(special.logsumexp(weights.reshape(len(rows), points, -1), axis=1))
        return np.concatenate(found) - np.log(points)

    def _log_weights(self, rng: np.random.Generator, values: Values, fresh: Array) -> Array:
        rows, (groups, width, _) = len(fresh), self.root.shape
        centre = (self._predictors(values) @ self.slopes).reshape(rows, groups, width)
        noise = rng.standard_normal(centre.shape)
        noise /= np.sqrt(rng.chisquare(FREEDOM, (rows, groups, 1)) / FREEDOM)
        z = centre + np.einsum("gij,ngj->ngi", self.root, noise)
        from_prior, start = rng.random((rows, groups)) < FROM_THE_PRIOR, 0
        for node in self.own:
            axes = (..., *[None] * len(node.shape))
            drawn = self.simulator.draw(node, rng, rows, values)
            if prior := self.priors.get(node.name):
                proposed = prior.value(z[..., start : (start := start + prior.width)], values)
                drawn = np.where(from_prior[axes], drawn, proposed)
            values[node.name] = np.where(fresh[:, None][axes], drawn, values[node.name])

        densities = [
            p.log_density(self._own(name, values), values) for name, p in self.priors.items()
        ]
        log_prior = sum(densities, np.zeros((rows, groups)))
        noise = np.einsum("gij,ngj->ngi", self.inverse, self._coordinates(values) - centre)
        student = special.gammaln((FREEDOM + width) / 2) - special.gammaln(FREEDOM / 2)
        student -= width / 2 * np.log(FREEDOM * np.pi) + np.linalg.slogdet(self.root)[1]
        student = student - (FREEDOM + width) / 2 * np.log1p(np.square(noise).sum(-1) / FREEDOM)
        ratio = np.logaddexp(
            np.log(FROM_THE_PRIOR), np.log1p(-FROM_THE_PRIOR) + student - log_prior
        )
        return np.fmax(self.by_group(values) - ratio, -np.inf)

    def _own(self, name: str, values: Values) -> Array:
        return self.priors[name].transform.coordinates(flat(values[name]))

    def _coordinates(self, values: Values) -> Array:
        none = np.empty((*values[self.own[0].name].shape[:2], 0))
        return np.concatenate([none, *(self._own(name, values) for name in self.priors)], axis=-1)

    def _shared(self, values: Values) -> Array:
        none = np.empty((len(values[self.own[0].name]), 0))
        return np.hstack([none, *(flat(values[name])[:, 0] for name in self.shared)])

    def _predictors(self, values: Values) -> Array:
        raw = self._shared(values)
        return np.hstack(
            [np.ones((len(raw), 1)), self.features(raw) if self.features else raw[:, :0]]
        )


def _can_be_proposed(prior: Centred, posterior: Values) -> bool:
    """Whether its values tell their coordinates, as whole numbers and rounded tails do not."""
    z = prior.transform.coordinates(flat(posterior[prior.node.name]))
    return not isinstance(prior.transform, Integer) and prior.transform.gaps(z) is None
