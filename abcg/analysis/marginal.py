"""The likelihood of each group with its local parameters integrated out, by importance sampling.

For a group with data y and local parameters u, and at one draw of the shared parameters θ,

    p(y | θ) ≈ (1 / K) Σₖ p(y | uₖ, θ) p(uₖ | θ) / q(uₖ | θ),        over K *points* uₖ.

The proposal q is a Student distribution around the regression of u on θ in the posterior, mixed
with the prior as a defence (Hesterberg, 1995). One of the points is the posterior's own draw. The
reciprocal of the estimate is then unbiased, and that is what leaving a group out weighs by. So a
poor proposal makes the cross-validation noisy, as its diagnostic shows, but not wrong.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from abcg.graph import structure
from abcg.graph.node import Node, flat
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.likelihood.features import ParentFeatures
from abcg.tracing.priors.centred import Centred
from abcg.tracing.priors.choice import find_prior
from abcg.tracing.priors.densities import Affine, Replayed
from abcg.tracing.priors.transforms import Integer
from abcg.tracing.rows import count_rows, some_rows, thinned

VALUES_AT_ONCE = 300_000  # of data, over all the draws in one evaluation, which bounds the memory


@dataclass(frozen=True)
class IntegrationSettings:
    """The proposal by which a group's local parameters are integrated out."""

    prior_share: float = 0.15  # of the points; no weight then exceeds likelihood / this
    degrees_of_freedom: int = 8  # of the Student distribution around the regression
    draws_for_a_slope: int = 20  # with fewer, the regression has only an intercept
    confirming_draws: int = 200  # at which the priors' densities are confirmed


INTEGRATION = IntegrationSettings()


def local_parameters(simulator: Simulator, plate: str | None) -> list[Node]:
    """List the parameters of a plate that no other plate depends on, parents first."""
    if plate is None:
        return []
    needed_elsewhere: set[str] = set()
    for node in reversed(simulator.nodes.values()):
        if node.plate != plate or node.name in needed_elsewhere:
            needed_elsewhere |= structure.sources(simulator.nodes, node.parents)
    return [
        node
        for node in simulator.of_kind("parameter")
        if node.plate == plate and node.name not in needed_elsewhere
    ]


class Marginal:
    """Estimates each group's log likelihood with its ``local`` parameters integrated out.

    ``by_group`` gives the log likelihood (draws, groups) of ``size`` values of data. The proposal
    is fitted to the ``posterior``.
    """

    def __init__(
        self,
        rng: np.random.Generator,
        simulator: Simulator,
        local: Sequence[Node],
        by_group: Callable[[Values], Array],
        size: int,
        posterior: Values,
    ) -> None:
        self.simulator = simulator
        self.local = local
        self.by_group = by_group
        self.size = size
        # The priors of the parameters that the regression proposes. Others come from their prior.
        self.priors = _proposable_priors(rng, simulator, local, posterior)
        self.shared = [node.name for node in simulator.of_kind("parameter") if node.plate is None]

        z = self._coordinates(posterior)
        shared = self._shared_values(posterior)
        slopes = 2 * shared.shape[1]  # at most, since a parameter may enter as its logarithm too
        enough = 0 < slopes * INTEGRATION.draws_for_a_slope <= len(z)
        self.features = ParentFeatures(shared, shared) if enough else None
        predictors = self._predictors(posterior)
        self.slopes = np.linalg.lstsq(predictors, z.reshape(len(z), -1), rcond=1e-6)[0]
        self.root = _covariance_root(z - (predictors @ self.slopes).reshape(z.shape))
        self.inverse_root = np.linalg.inv(self.root)

    def __call__(self, rng: np.random.Generator, values: Values, points: int) -> Array:
        """Return the estimate (draws, groups) at these draws, from so many points for each."""
        count = count_rows(values)
        step = max(1, VALUES_AT_ONCE // (points * self.size))
        log_sums = []
        for start in range(0, count, step):
            draws = np.arange(start, min(start + step, count))
            is_fresh = np.arange(len(draws) * points) % points > 0  # the first is the posterior's
            log_weights = self._log_weights(rng, some_rows(values, draws.repeat(points)), is_fresh)
            log_sums.append(special.logsumexp(log_weights.reshape(len(draws), points, -1), axis=1))
        return np.concatenate(log_sums) - np.log(points)

    def _log_weights(self, rng: np.random.Generator, values: Values, is_fresh: Array) -> Array:
        """Propose local parameters in the fresh rows, and weigh every row: (rows, groups)."""
        groups, width, _ = self.root.shape
        centre = (self._predictors(values) @ self.slopes).reshape(len(is_fresh), groups, width)
        values = self._proposed(rng, values, centre, is_fresh)

        log_prior = np.zeros(centre.shape[:2])
        for name, prior in self.priors.items():
            log_prior = log_prior + prior.log_density(self._coordinates_of(name, values), values)
        log_student = self._log_student(self._coordinates(values) - centre)
        share = INTEGRATION.prior_share
        log_proposal_over_prior = np.logaddexp(
            np.log(share), np.log1p(-share) + log_student - log_prior
        )
        # fmax turns NaN, as at an impossible point, into a weight of zero.
        return np.fmax(self.by_group(values) - log_proposal_over_prior, -np.inf)

    def _proposed(
        self, rng: np.random.Generator, values: Values, centre: Array, is_fresh: Array
    ) -> Values:
        """Draw the local parameters of the fresh rows, from the Student or from their prior."""
        rows, groups, _ = centre.shape
        freedom = INTEGRATION.degrees_of_freedom
        noise = rng.standard_normal(centre.shape)
        noise /= np.sqrt(rng.chisquare(freedom, (rows, groups, 1)) / freedom)
        z = centre + np.einsum("gij,ngj->ngi", self.root, noise)
        from_prior = rng.random((rows, groups)) < INTEGRATION.prior_share

        values = dict(values)
        start = 0
        for node in self.local:
            over_components = (..., *[None] * len(node.shape))
            drawn = self.simulator.draw(node, rng, rows, values)
            if prior := self.priors.get(node.name):
                from_student = prior.value(z[..., start : start + prior.width], values)
                drawn = np.where(from_prior[over_components], drawn, from_student)
                start += prior.width
            values[node.name] = np.where(
                is_fresh[:, None][over_components], drawn, values[node.name]
            )
        return values

    def _log_student(self, residuals: Array) -> Array:
        """Return the Student distribution's log density of residuals (rows, groups, width)."""
        freedom = INTEGRATION.degrees_of_freedom
        width = residuals.shape[-1]
        noise = np.einsum("gij,ngj->ngi", self.inverse_root, residuals)
        peak = special.gammaln((freedom + width) / 2) - special.gammaln(freedom / 2)
        peak -= width / 2 * np.log(freedom * np.pi) + np.linalg.slogdet(self.root)[1]
        return peak - (freedom + width) / 2 * np.log1p(np.square(noise).sum(-1) / freedom)

    def _coordinates_of(self, name: str, values: Values) -> Array:
        return self.priors[name].transform.coordinates(flat(values[name]))

    def _coordinates(self, values: Values) -> Array:
        """Return the proposed parameters' coordinates side by side: (rows, groups, width)."""
        no_columns = np.empty((*values[self.local[0].name].shape[:2], 0))
        columns = [self._coordinates_of(name, values) for name in self.priors]
        return np.concatenate([no_columns, *columns], axis=-1)

    def _shared_values(self, values: Values) -> Array:
        """Return the shared parameters side by side: (rows, components)."""
        no_columns = np.empty((len(values[self.local[0].name]), 0))
        return np.hstack([no_columns, *(flat(values[name])[:, 0] for name in self.shared)])

    def _predictors(self, values: Values) -> Array:
        shared = self._shared_values(values)
        intercept = np.ones((len(shared), 1))
        return np.hstack([intercept, self.features(shared)]) if self.features else intercept


def _proposable_priors(
    rng: np.random.Generator, simulator: Simulator, nodes: Sequence[Node], posterior: Values
) -> dict[str, Centred]:
    """Find the priors that have a normalised density, in coordinates that the values reveal."""
    _, few = thinned(rng, posterior, INTEGRATION.confirming_draws)
    priors = [find_prior(rng, simulator, node, few) for node in nodes]
    return {
        prior.node.name: prior
        for prior in priors
        if isinstance(prior, Replayed | Affine) and _values_reveal_coordinates(prior, few)
    }


def _values_reveal_coordinates(prior: Centred, posterior: Values) -> bool:
    """Whether a prior's values give its coordinates. Whole numbers and rounded tails do not."""
    z = prior.transform.coordinates(flat(posterior[prior.node.name]))
    return not isinstance(prior.transform, Integer) and prior.transform.gaps(z) is None


def _covariance_root(residuals: Array) -> Array:
    """Return the Cholesky factor of each group's covariance, from (draws, groups, width)."""
    covariance = np.einsum("ngi,ngj->gij", residuals, residuals) / len(residuals)
    jitter = 1e-9 * covariance.diagonal(axis1=1, axis2=2) + 1e-30
    return np.linalg.cholesky(covariance + jitter[..., None] * np.eye(residuals.shape[-1]))
