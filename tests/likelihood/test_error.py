"""What the error makes of a known change of the log likelihood."""

from types import SimpleNamespace

import numpy as np
import pytest

from abcg.checks import surrogate
from abcg.graph.simulator import Simulator
from abcg.likelihood import error
from abcg.likelihood.trained import Trained
from tests.cases import location


def error_with_replicates(change):
    """The error of a standard normal posterior, whose replicates change its density so."""
    rng = np.random.default_rng(0)
    simulator = Simulator(location(summary=None))
    draws = {"mu": rng.normal(size=(600, 1))}

    def fitted(log_density):
        return SimpleNamespace(node="y", bind=lambda _: lambda values: log_density(values["mu"]))

    trained = Trained(fitted(np.zeros_like), [fitted(change)], inflation=1, covariates=None)
    source = SimpleNamespace(error=lambda rng, posterior: trained.error(simulator, posterior))
    return error.measure(rng, simulator, [source], draws, ["mu"])


def test_a_false_curvature_is_noticed_though_no_mean_moves():
    """Eight ninths of the precision are false, so the posterior is three times too narrow."""
    found = error_with_replicates(lambda mu: 8 / 9 * mu**2 / 2)
    assert found.total["mu"] < 0.3 and found.wants_more(0.3)
    (warning,) = surrogate.problems(found, spent=1000)
    assert "the posterior of 'mu' too narrow" in warning


@pytest.mark.parametrize("precision", [0.1, -0.8], ids=["a little wider", "narrower"])
def test_other_changes_of_width_are_silent(precision):
    found = error_with_replicates(lambda mu: precision * mu**2 / 2)
    assert surrogate.problems(found, spent=1000) == []
