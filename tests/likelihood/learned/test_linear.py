import numpy as np
import pytest

from abcg.likelihood.examples import Examples
from abcg.likelihood.learned.linear import NormalRegression
from abcg.likelihood.learned.scale import Scale
from abcg.likelihood.terms import Terms


def terms(*features):
    parents = np.array([(0, feature) for feature in features])
    return Terms(parents, np.zeros_like(parents), np.zeros(len(parents)))


def test_a_term_chosen_on_the_wrong_scale_is_mended():
    """The log variance is a line in log(sd), and one in sd itself fits nearly as well."""
    rng, count = np.random.default_rng(0), 100_000
    sd, none = rng.lognormal(0, 0.2, count), np.empty((count, 0))
    examples = Examples(
        np.column_stack([sd, np.log(sd)]), np.arange(count), none, none, rng.normal(0, sd)
    )
    chosen = NormalRegression(Scale(), terms(0), terms(0, 1)).refit(examples)

    def log_variance_at_one(model):
        return model.log_variance.bind(examples.where(np.arange(1)))(
            np.array([[[1.0, 0.0]]])
        ).item()

    assert log_variance_at_one(chosen) < -0.03
    mended = chosen.completed(examples).refit(examples)
    assert log_variance_at_one(mended) == pytest.approx(0, abs=0.02)  # some four standard errors
