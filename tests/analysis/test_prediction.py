import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import abcg
from abcg.models.normal import normal

TAU, SIGMA = 0.7, 0.5


def lines(table):
    """A slope for each subject, with its exact conditionals."""
    model = abcg.Model(table)
    model.covariate("t", column="Time (h)")
    model.parameter(stats.norm(0, 2), name="typical")

    @model.parameter(per="subject")
    def slope(rng, size, typical):
        return rng.normal(typical, TAU, size)

    @model.observed(per="subject", summary=np.mean)
    def y(rng, size, slope, t):
        return rng.normal(slope * t, SIGMA, size)

    def slopes(rng, typical, y, t):
        precision = np.array([a @ a for a in t]) / SIGMA**2 + TAU**-2
        pull = np.array([a @ b for a, b in zip(t, y, strict=True)]) / SIGMA**2 + typical / TAU**2
        return rng.normal(pull / precision, precision**-0.5)

    def mean(rng, slope):
        precision = len(slope) / TAU**2 + 1 / 4
        return rng.normal(slope.sum() / TAU**2 / precision, precision**-0.5)

    model.block("slope", step=abcg.Exact(slopes))
    model.block("typical", step=abcg.Exact(mean))
    return model


@pytest.fixture(scope="module")
def study():
    """800 subjects in shuffled rows. The fit sees the first hours of half of them."""
    rng = np.random.default_rng(1)
    subject, time = np.divmod(rng.permutation(800 * 4), 4)
    y = rng.normal(rng.normal(1, TAU, 800)[subject] * (time + 1), SIGMA)
    table = pd.DataFrame({"subject": [f"s{n}" for n in subject], "Time (h)": time + 1, "y": y})
    seen = (subject < 400) & (time < 2 + subject % 2)
    model = lines(table[seen])
    run = abcg.gibbs(model, draws=200, chains=1, seed=1, check=False)
    return run, model, table.assign(known=subject < 400), seen


@pytest.mark.parametrize("known", [True, False])
def test_intervals_cover_forecasts_and_new_groups(study, known):
    run, model, table, _ = study
    held = table[table["Time (h)"] == 4]
    predicted = abcg.predict(run, model, held.drop(columns="y"), seed=1)
    assert (predicted["new_group"].values != held["known"].values).all()
    chosen = (held["known"] == known).to_numpy()
    low, high = predicted["y"].quantile([0.05, 0.95], "draw").values[:, chosen]
    truth = held["y"].to_numpy()[chosen]
    assert ((low < truth) & (truth < high)).mean() == pytest.approx(0.9, abs=0.045)  # 3 sds
    # Drawing a known subject from the population would cover too, but far more widely.
    population = 2 * 1.645 * np.hypot(4 * TAU, SIGMA)
    assert (high - low).mean() / population == pytest.approx(0.3 if known else 1, abs=0.06)


def test_the_fitted_rows_keep_their_order(study):
    run, model, table, seen = study
    predicted = abcg.predict(run, model, draws=300, seed=2)
    assert predicted["y"].dims == ("draw", "row") and predicted["y"].shape == (300, seen.sum())
    assert list(predicted["subject"].values) == list(table["subject"][seen])
    assert (predicted["y"].mean("draw").values - table["y"][seen]).std() < SIGMA
    xr.testing.assert_identical(predicted, abcg.predict(run, model, draws=300, seed=2))


def test_a_new_member_keeps_its_known_family_and_responses_stay_apart():
    table = pd.DataFrame({"litter": [1, 1, 2], "pup": [1, 2, 3], "a": 0.0, "b": [0, None, 0]})
    model = abcg.Model(table)
    model.covariate("diet", {1: 10, 2: 20}, per="litter")
    model.parameter(stats.norm(0, 1), name="family", per="litter")
    model.parameter(
        lambda rng, size, family: rng.normal(family, 0.1, size), name="weight", per="pup"
    )

    @model.observed(per="pup", column=["a", "b"])
    def y(rng, size, weight, diet):
        return np.stack([rng.normal(weight, 0.01, size), rng.normal(diet, 0.01, size)], axis=-1)

    draws = {
        "family": (("chain", "draw", "litter"), [[[5.0, -5.0]]]),
        "weight": (("chain", "draw", "pup"), [[[1.0, 2.0, 3.0]]]),
    }
    posterior = xr.Dataset(draws, {"litter": [1, 2], "pup": [1, 2, 3]})
    run = xr.DataTree.from_dict({"posterior": posterior})
    new = pd.DataFrame({"litter": [2, 1, 2], "pup": [9, 2, 9]})
    means = abcg.predict(run, model, new, seed=1).mean("draw")
    assert means["a"].values == pytest.approx([-5, 2, -5], abs=0.02)
    assert means["b"].values == pytest.approx([20, 10, 20], abs=0.02)
    assert len(abcg.plot(run, model, new, x="litter", draws=20).axes) == 2
    with pytest.raises(abcg.AbcgError, match="no 'diet' for litter 3"):
        abcg.predict(run, model, new.assign(litter=3))


def test_a_model_on_arrays_matches_groups_by_label():
    run = abcg.gibbs(normal({"a": [3.0] * 9, "b": [-3.0] * 9}), draws=100, seed=1, check=False)
    predicted = abcg.predict(run, normal({"c": [0], "b": [0, 0], "a": [0]}), seed=1)
    assert list(predicted["group"].values) == ["c", "b", "b", "a"]
    assert list(predicted["position"].values) == [1, 1, 2, 1]
    assert list(predicted["new_group"].values) == [True, False, False, False]
    assert predicted["x"].mean("draw").values == pytest.approx([0, -2.7, -2.7, 2.7], abs=0.3)


def test_bad_input(study):
    run, model, table, _ = study
    with pytest.raises(abcg.AbcgError, match=r"Time \(h\)"):
        abcg.predict(run, model, table.drop(columns="Time (h)"))
    with pytest.raises(abcg.AbcgError, match="is it from this model"):
        abcg.predict(run, normal([[1.0]]))
    with pytest.raises(abcg.AbcgError, match="only a model on a table"):
        abcg.predict(run, normal([[1.0]]), table)
