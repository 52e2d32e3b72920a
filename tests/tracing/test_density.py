"""The worked example of the package's docstring does what that says."""

import numpy as np
from scipy import stats

from abcg.graph.node import Node
from abcg.tracing.calls import TracedCall
from abcg.tracing.confirmation import find_routing
from abcg.tracing.density import log_density
from abcg.tracing.maps.coarse import Censor
from abcg.tracing.maps.invertible import Exp


def concentration(rng, size, mean, sd):
    noisy = np.exp(rng.normal(mean, sd, size))
    return np.maximum(noisy, 0.5)


def test_a_censored_lognormal_has_a_density_above_its_limit_and_a_mass_on_it():
    mean = np.array([[-0.5], [0.0], [0.7]])
    sd = np.array([[0.4], [1.0], [2.0]])
    node = Node("concentration", "observed", "", function=concentration)
    call = TracedCall(node, cases=(3,), size=(2,), shape=(2,), parents={"mean": mean, "sd": sd})
    with np.errstate(all="ignore"):
        routing, _ = find_routing(np.random.default_rng(0), call)
        terms = log_density(call, routing, np.tile([2.0, 0.5], (3, 1)))

    (paths,) = routing.routes.values()
    assert list(paths) == [(Exp, Censor)]
    above = stats.norm.logpdf(np.log(2), mean, sd) - np.log(2)
    on_the_limit = stats.norm.logcdf(np.log(0.5), mean, sd)
    np.testing.assert_allclose(terms, np.hstack([above, on_the_limit]))
