"""Coordinates in which the levels of a hierarchy hardly depend on one another.

Given all above it, each group's coordinates are roughly normal, z = m + Fε. A move keeps ε fixed in
the levels below it, so that they are *carried* along (Knorr-Held and Rue, 2002; Kleppe, 2019).
Where the data fix each group, that is the centred form of the model. Where they say little, it is
the non-centred form, which has no funnel. Where they fix only a sum or a product of a group's
parameter and shared ones, the groups follow that ridge. The approximation only decides how well the
chains mix, and never what they converge to. A level that crosses others is approximated given those
too, so only one of them can be carried at a time.

``quadratic`` says how m and F are found, and ``regression/laplace`` does for many coefficients.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from abcg.graph.values import Array
from abcg.mcmc.metropolis import Transition, accept
from abcg.mcmc.quadratic import Quadratic, QuadraticFitter
from abcg.mcmc.regression.laplace import RegressionFitter
from abcg.mcmc.state import Level, State
from abcg.mcmc.target import Target


class Approximation:
    """A normal approximation of each free, smooth level given the others, fitted near some draws.

    Attributes:
        draws: for each level, the coordinates of those draws, (count, groups, width), less their
            movement along any ridge.
    """

    def __init__(self, rng: np.random.Generator, target: Target, draws: State) -> None:
        self.target = target
        self.draws: dict[Level, Array] = {}
        self._quadratics: dict[Level, Quadratic] = {}
        # From the lowest level up, since each is fitted with those below it carried along.
        for level in reversed(target.free):
            if level.is_regression:
                self._quadratics[level] = RegressionFitter(target, level, draws.position).fit(rng)
                self.draws[level] = draws.z(level)
            elif level.smooth:
                fitter = QuadraticFitter(self, level, draws.position)
                self._quadratics[level], self.draws[level] = fitter.fit(rng)

    def conditioned(self, state: State, levels: Sequence[Level] | None = None) -> State:
        """Compute the conditionals of these levels afresh, or of all, and cache them."""
        fresh = {
            level: self._quadratics[level].conditional(self.target, state)
            for level in (self._quadratics if levels is None else levels)
        }
        return state.with_conditionals(state.conditionals | fresh)

    def follows_the_prior(self, level: Level) -> bool:
        """Whether a level's conditional takes in its prior exactly, however narrow that is."""
        prior = self._quadratics[level].prior
        return prior is not None and prior.is_normal

    def carried(self, state: State, level: Level, z: Array) -> State:
        """Put a level at ``z``, and move the levels below it so that their ε stays the same."""
        noise = {lower: state.noise(lower) for lower in self.target.below[level]}
        return self.placed(self.target.moved(state, level.names, z), noise)

    def placed(self, state: State, noise: Mapping[Level, Array]) -> State:
        """Put some levels, which must come from the top down, at these ε."""
        for level, epsilon in noise.items():
            state = self.conditioned(state, [level])
            state = self.target.moved(state, level.names, state.conditionals[level].z(epsilon))
        return state

    def log_density(self, state: State, level: Level, without: Sequence[str] = ()) -> Array:
        """Return the log density of each of a level's groups, with the levels below in terms of ε.

        That is the sum of the terms within the group, ``without`` some, and of the log Jacobian
        of each carried level. It is (chains, groups).
        """
        target = self.target
        names = [name for name in target.within[level] if name not in without]
        total = target.log_density(state, names, level.plate)
        for lower in target.below[level]:
            log_jacobian = state.conditionals[lower].log_determinant
            total += target.gathered(log_jacobian, lower.plate, level.plate)
        return total

    def propose(
        self, rng: np.random.Generator, state: State, level: Level, z: Array, reference: Array
    ) -> Transition:
        """Accept or reject the tries ``z`` (tries, chains, groups, width), carrying the groups.

        ``reference`` is the log density under which they are exchangeable with the present point:
        (1 + tries, chains, groups), at that point first.
        """
        target = self.target
        tries = len(z)
        proposed = self.carried(state.tiled(tries), level, z.reshape(-1, *z.shape[2:]))
        proposed = target.evaluated(proposed)
        before = self.log_density(state, level) - reference[0]
        after = self.log_density(proposed, level).reshape(z.shape[:3]) - reference[1:]
        state, accepted = accept(rng, target, level.plate, state, proposed, before, after)
        if accepted.any() and target.is_crossed:
            state = self.conditioned(state, target.outdated([level, *target.below[level]]))
        return Transition(state, accepted)
