"""Some of a model's parameters as one vector of coordinates, which a proposal can be fitted to."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from abcg.graph.values import Array, Values
from abcg.tracing.priors.form import Prior


class Placed(NamedTuple):
    """Values of some parameters, in so many rows."""

    z: Array  # (rows, units, width)
    values: Values
    log_prior: Array  # of z: (rows, units)


class Variables:
    """Parameters, parents first, whose coordinates are laid out by *units* that are independent.

    With ``by_group``, all lie on one plate, and each group is a unit. Otherwise there is one unit,
    which has all the groups of all of them.

    A coordinate that only seeds a generator cannot be proposed near another. Such a parameter is
    always drawn from its prior, which then cancels in the weights.
    """

    def __init__(self, priors: Mapping[str, Prior], units: int, by_group: bool) -> None:
        self.priors = priors
        self.units = units
        self.columns: dict[str, slice] = {}
        self.width = 0
        for name, prior in priors.items():
            if prior.smooth:
                stop = self.width + prior.width * (1 if by_group else prior.groups)
                self.columns[name] = slice(self.width, stop)
                self.width = stop

    def place(
        self, rng: np.random.Generator, given: Values, proposed: Array, from_prior: Array
    ) -> Placed:
        """Put them at the ``proposed`` coordinates, but draw the rows ``from_prior`` afresh.

        ``given`` has their other parents. Where a value is invalid, its log prior is −∞.
        """
        rows = len(proposed)
        z = proposed.copy()
        values = dict(given)
        log_prior = np.zeros((rows, self.units))
        for name, prior in self.priors.items():
            if not prior.smooth:
                values[name] = prior.value(prior.draw(rng, rows, values), values)
            else:
                columns = self.columns[name]
                if from_prior.any():
                    drawn = prior.draw(rng, rows, values).reshape(rows, self.units, -1)
                    z[from_prior, :, columns] = drawn[from_prior]
                coordinates = z[..., columns].reshape(rows, prior.groups, prior.width)
                values[name] = prior.value(coordinates, values)
                terms = prior.log_density(coordinates, values)
                log_prior += terms.reshape(rows, self.units, -1).sum(axis=-1)
            is_invalid = ~np.isfinite(values[name]).reshape(rows, self.units, -1).all(axis=-1)
            log_prior[is_invalid] = -np.inf
        log_prior[~np.isfinite(log_prior + z.sum(axis=-1))] = -np.inf
        z[np.isneginf(log_prior)] = 0
        return Placed(z, {name: values[name] for name in self.priors}, log_prior)
