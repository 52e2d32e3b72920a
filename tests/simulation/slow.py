"""A linear Gaussian model whose simulator can be watched, and made to misbehave."""

import numpy as np
from scipy import stats

import abcg

DATA = {"a": [1.2, 0.4, 1.9], "b": [-0.3, 0.5], "c": [2.2, 1.4, 1.0]}


class Watch:
    """Counts the groups that are simulated."""

    def __init__(self, stop_at=None):
        self.groups, self.calls, self.stop_at = 0, 0, stop_at

    def __call__(self, groups):
        if self.stop_at is not None and self.groups >= self.stop_at:
            raise KeyboardInterrupt
        self.groups += groups
        self.calls += 1

    def __reduce__(self):
        return Watch, ()


def linear(watch=None, *, vectorized=False, data=DATA, noise=1.0, mishap=None):
    """``mishap(mu)`` is called before each simulation."""
    model = abcg.Model()
    model.parameter(stats.norm(0, 2), name="alpha")

    @model.parameter(
        per="group", summary=np.mean, log_density=lambda mu, alpha: -((mu - alpha) ** 2) / 2
    )
    def mu(rng, size, alpha):
        return rng.normal(alpha, 1, size)

    @model.observed(data, per="group", summary=np.mean, vectorized=vectorized)
    def y(rng, size, mu):
        if watch:
            watch(int(np.prod(size[:-1])))
        if mishap:
            mishap(mu)
        return rng.normal(mu, noise, size)

    return model


SMALL = {
    "gibbs": {"draws": 20, "warmup": 2, "chains": 2, "step": "best", "table_size": 10},
    "rejection": {"draws": 20, "table_size": 700},
    "smc": {"draws": 50, "steps": 8},
}


def same(first, second):
    """Whether two runs have the same bits, and the same account of themselves."""
    told = ("simulations", "check_simulations", "failures", "warnings")
    alike = all(first.attrs[name] == second.attrs[name] for name in told)
    return alike and all(first[name].equals(second[name]) for name in first.children)
