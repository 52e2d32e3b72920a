import json

import numpy as np
import pytest

import abcg
from tests.inference import hierarchy


@pytest.mark.filterwarnings("error::abcg.AbcgWarning")
def test_its_predictions_have_their_closed_form_jointly(tmp_path):
    data, draws = hierarchy.table(groups=3, rows=2), 20_000
    abcg.save(
        abcg.sample_prior(hierarchy.model(data, centre=1), draws=draws, seed=1), tmp_path / "p.nc"
    )
    tree = abcg.load(tmp_path / "p.nc")
    assert {"prior", "prior_predictive", "observed_data"} <= set(tree.children)
    y = tree["prior_predictive/y"].values.reshape(draws, -1)
    white = np.linalg.solve(np.linalg.cholesky(hierarchy.covariance(data)), (y - 1).T)
    assert np.abs(white.mean(axis=1)).max() < 4 / draws**0.5
    assert np.abs(np.cov(white) - np.eye(6)).max() < 4 * (2 / draws) ** 0.5
    # Each data set belongs to the parameters beside it.
    rest = y.reshape(draws, 3, 2).mean(axis=2) - tree["prior/mu"].values[0]
    assert rest.std() == pytest.approx(hierarchy.NOISE / 2**0.5, rel=0.02)
    assert abcg.summarize(tree).loc["mean", "sd"] == pytest.approx(2, rel=0.03)
    assert abcg.plot(tree).legends[0].get_title().get_text() == "Predicted by the prior"


def test_a_prior_that_cannot_produce_the_data_is_named():
    with pytest.warns(abcg.AbcgWarning, match=r"cannot produce the data 'y'.*prior of 'mean', and"):
        tree = abcg.sample_prior(hierarchy.model(hierarchy.table(), centre=40), seed=1)
    assert "their mean is" in json.loads(tree.attrs["warnings"])[0]
