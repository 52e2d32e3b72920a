"""The normal approximation of the coefficients, given the shared variables above them.

Each row's log density is replaced by a parabola in its linear predictor. That is fitted to the
row's slopes at some points drawn from the approximation itself, and the two are improved in turn.
Far from the posterior this is Newton's method, as in iteratively reweighted least squares. Near
it, it gives the variational normal distribution (Opper and Archambeau, 2009). That lies at the
posterior's mean where Laplace's lies at its mode, and needs no second derivative.

The data's share is also measured to either side, in each shared coordinate that the data see. It
then follows a noise that widens it, a cutpoint that shifts it, or a scale that multiplies the
coefficients.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg
from typing_extensions import override

from abcg.graph.values import Array
from abcg.mcmc.quadratic import Quadratic, location_and_scale
from abcg.mcmc.regression.cholesky import root_and_inverse
from abcg.mcmc.regression.coefficients import components
from abcg.mcmc.regression.coordinates import JointPriorShare, prior_shares, pulled_back
from abcg.mcmc.state import Level, State, concatenate
from abcg.mcmc.target import Target


@dataclass(frozen=True)
class LaplaceSettings:
    """How the approximation of the coefficients is improved, and how far it is extrapolated."""

    pairs: int = 10  # of opposite points, at which the slopes are measured in a pass
    rough_pairs: int = 3  # in all passes but the last, if many rows average out their noise
    many_rows: int = 20  # for each coefficient
    most_passes: int = 30
    settled_passes: int = 2  # whose step lies within the approximation, after which it ends
    settled_widening: float = 3.0  # such a pass widens no sd by more than this
    deepest: float = 4.0  # nats for each coordinate by which the points may lie below the centre
    most_shrinkings: int = 12  # of points that lie deeper, or of a step aside that is impossible
    shrinkage: float = 0.2
    most_halvings: int = 30  # of a step that lowers the density
    furthest: float = 4.0  # the sds of a shared coordinate to which its effect is extrapolated
    most_log_factor: float = 10.0  # of that effect on the precision


LAPLACE = LaplaceSettings()


class DataShare(NamedTuple):
    """The gradient and the precision of the log likelihood at a point, in units of z."""

    gradient: Array  # (width,)
    precision: Array  # (width, width)


class Dependence(NamedTuple):
    """How the data's share depends on one shared coordinate u, as parabolas in (u − centre) / step.

    The precision is multiplied by a factor. So is the gradient, once its own change is added.
    """

    name: str
    component: int
    centre: float
    step: float
    log_factor: Array  # (2,): the coefficients of the first and the second power
    gradient: Array  # (2, width)


@dataclass(frozen=True, eq=False)
class RegressionQuadratic(Quadratic):
    """The quadratic of the coefficients, whose data's share depends on the variables above."""

    dependences: tuple[Dependence, ...]
    groups: int  # how many of the first coordinates are one scalar in each group of a plate

    @override
    def data_share(self, state: State) -> tuple[Array, Array]:
        gradient = self.gradient[None]
        log_factor = np.zeros(1)
        for dependence in self.dependences:
            u = state.coordinates[dependence.name][:, 0, dependence.component]
            x = ((u - dependence.centre) / dependence.step).clip(
                -LAPLACE.furthest, LAPLACE.furthest
            )
            powers = np.column_stack([x, x * x])
            gradient = gradient + (powers @ dependence.gradient)[:, None] * self.scale
            log_factor = log_factor + powers @ dependence.log_factor
        factor = np.exp(log_factor.clip(-LAPLACE.most_log_factor, LAPLACE.most_log_factor))
        return factor[:, None, None] * gradient, factor[:, None, None, None] * self.precision

    @override
    def cholesky(self, precision: Array) -> tuple[Array, Array]:
        # A few large matrices are far quicker one by one, in LAPACK.
        roots = np.zeros(precision.shape)
        inverses = np.zeros(precision.shape)
        for (matrix,), (root,), (inverse,) in zip(precision, roots, inverses, strict=True):
            root_and_inverse(matrix, self.groups, root, inverse)
        return roots, inverses


class RegressionFitter:
    """Fits the quadratic of a target's coefficients, at typical values of the other variables."""

    def __init__(self, target: Target, level: Level, draws: State) -> None:
        assert target.coefficients is not None
        self.target = target
        self.coefficients = target.coefficients
        self.level = level
        self.draws = draws
        self.point = self._start()  # one chain, with the coefficients at the centre
        self.sds = location_and_scale(draws.z(level)[:, 0])[1]
        self.root = np.diag(self.sds)  # of the approximation's covariance
        self.offsets = np.empty((0, len(self.sds)))  # of the points of a pass, from the centre

    def fit(self, rng: np.random.Generator) -> RegressionQuadratic:
        """Improve the approximation until it has settled, and return it."""
        target = self.target
        level = self.level
        shares = prior_shares(rng, target, level, self.point, self.sds)
        first = target.variables[level.names[0]]

        def quadratic_of(
            data: DataShare, dependences: tuple[Dependence, ...] = ()
        ) -> RegressionQuadratic:
            sds = self.sds
            return RegressionQuadratic(
                centre=self.point.z(level)[0],
                scale=sds[None],
                gradient=(data.gradient * sds)[None],
                precision=(data.precision * np.outer(sds, sds))[None],
                shifts=(),
                prior=JointPriorShare.at(target, level, shares, self.point, sds),
                dependences=dependences,
                groups=target.groups(first.plate) if first.plate and first.prior.width == 1 else 0,
            )

        rows = min(len(predictor.rows) for predictor in self.coefficients.predictors)
        pairs = LAPLACE.rough_pairs if rows >= LAPLACE.many_rows * len(self.sds) else LAPLACE.pairs
        settled_passes = 0
        for _ in range(LAPLACE.most_passes):
            settled_passes += self._improve(quadratic_of(self._measured_afresh(rng, pairs)))
            if settled_passes == LAPLACE.settled_passes:
                break
        data = self._measured_afresh(rng, LAPLACE.pairs)
        return quadratic_of(data, self._dependences(data))

    def _start(self) -> State:
        """Take the most central draw, with the coefficients at the best of a few guesses."""
        target = self.target
        level = self.level
        distance = np.zeros(len(self.draws))
        for upper in target.above[level]:
            z = self.draws.z(upper)[:, 0]
            median, sd = location_and_scale(z)
            distance += np.square((z - median) / sd).sum(axis=1)
        central = self.draws[[distance.argmin()]]
        origin = State(self.coefficients.origin, {}).z(level)
        mean = self.draws.z(level).mean(axis=0, keepdims=True)
        guesses = concatenate([target.moved(central, level.names, z) for z in (origin, mean)])
        return guesses[[target.log_density(guesses, target.terms, None).argmax()]]

    def _improve(self, quadratic: Quadratic) -> bool:
        """Move toward a quadratic's peak, take its shape, and say whether little has changed."""
        target = self.target
        level = self.level
        conditional = quadratic.conditional(target, self.point)
        centre = self.point.z(level)
        width = centre.shape[-1]
        is_near = np.square(conditional.noise(centre)).sum() < width
        # The posterior's mean lies below its mode, so a short step need not climb.
        least = target.log_density(self.point, target.terms, None) - (width if is_near else 0)
        for halvings in range(LAPLACE.most_halvings):
            z = centre + (conditional.mean - centre) / 2**halvings
            moved = target.moved(self.point, level.names, z)
            if target.log_density(moved, target.terms, None) > least:
                self.point = moved
                break
        else:
            is_near = True  # no further pass would get nearer
        self.root = conditional.factor[0, 0]
        sds = np.linalg.norm(self.root, axis=1)
        has_widened = (sds > LAPLACE.settled_widening * self.sds).any()
        self.sds = sds
        return bool(is_near and not has_widened)

    def _measured_afresh(self, rng: np.random.Generator, pairs: int) -> DataShare:
        """Measure the data's share at new points, drawn in as far as the likelihood needs."""
        half = rng.standard_normal((pairs, len(self.sds))) @ self.root.T
        self.offsets = np.concatenate([half, -half])
        at_the_centre = self.target.log_density(self.point, self.target.factors, None).item()
        for _ in range(LAPLACE.most_shrinkings):
            data, log_likelihood = self._measured(self.point)
            if log_likelihood >= at_the_centre - LAPLACE.deepest * len(self.sds):
                break
            self.offsets = LAPLACE.shrinkage * self.offsets
        return data

    def _measured(self, point: State) -> tuple[DataShare, float]:
        """Return the data's share around a point, and the mean log likelihood at the offsets."""
        target = self.target
        level = self.level
        z = point.z(level) + self.offsets[:, None]
        around = target.moved(point.tiled(len(z)), level.names, z)
        slopes = self.coefficients.slopes(target.constants, around.values)
        gradients = []
        precisions = []
        for predictor, slope in zip(self.coefficients.predictors, slopes.by_predictor, strict=True):
            design = predictor.design
            sums = components(around.values, predictor.names) @ design.T
            centred = sums - sums.mean(axis=0)
            # A row that curves upward, such as an outlier of Student noise, counts as straight.
            weights = np.fmax(-(centred * slope).sum(axis=0) / np.square(centred).sum(axis=0), 0)
            gradients.append(slope @ design)
            precisions.append((design.T * weights) @ design)

        def in_coordinates(vectors: Array) -> Array:
            """Apply the chain rule at each point, since a quantile can be far from straight."""
            sds = self.sds[None].repeat(len(around), axis=0)
            return pulled_back(target, level, around, sds, vectors)

        of_components = linalg.block_diag(*precisions)
        half_way = in_coordinates(np.broadcast_to(of_components, (len(z), *of_components.shape)))
        precision = _finite(in_coordinates(half_way.swapaxes(1, 2)).mean(axis=0))
        gradient = _finite(in_coordinates(np.hstack(gradients)[:, None]).mean(axis=(0, 1)))
        share = DataShare(target.power * gradient, target.power * precision)
        return share, target.power * slopes.log_likelihood.mean()

    def _dependences(self, data: DataShare) -> tuple[Dependence, ...]:
        """Measure how the data's share depends on each shared coordinate that the data see."""
        target = self.target
        found = [
            self._dependence(data, name, component)
            for upper in target.above[self.level]
            for name in upper.names
            if name not in target.unseen(upper)
            for component in range(target.variables[name].prior.width)
        ]
        return tuple(dependence for dependence in found if dependence)

    def _dependence(self, data: DataShare, name: str, component: int) -> Dependence | None:
        """Measure it a step to either side, at the same offsets, so that their noise cancels."""
        z = self.point.coordinates[name]
        step = location_and_scale(self.draws.coordinates[name][:, 0, component])[1].item()
        direction = np.eye(z.shape[-1])[component]
        covariance = self.root @ self.root.T
        for _ in range(LAPLACE.most_shrinkings):
            points = [
                self.target.moved(self.point, [name], z + s * direction) for s in (step, -step)
            ]
            sides, log_likelihoods = zip(*map(self._measured, points), strict=True)
            if np.isfinite(log_likelihoods).all():
                break
            step *= LAPLACE.shrinkage
        information = np.array([np.vdot(covariance, side.precision) for side in sides])
        factors = information / np.vdot(covariance, data.precision)
        if not np.isfinite([*log_likelihoods, *np.log(factors)]).all():
            return None
        changes = np.array([side.gradient for side in sides]) / factors[:, None] - data.gradient
        centre = z[0, 0, component]
        return Dependence(
            name, component, centre, step, _parabola(np.log(factors)), _parabola(changes)
        )


def _parabola(sides: Array) -> Array:
    """Return the two coefficients of a parabola through zero, from its values at 1 and at −1."""
    up, down = sides
    return np.array([up - down, up + down]) / 2


def _finite(array: Array) -> Array:
    return np.nan_to_num(array, posinf=0, neginf=0)
