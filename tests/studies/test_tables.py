import numpy as np
import pytest

from abcg.studies import formats, tables
from tests.paper import invented


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """Two runs of two methods. Entry k of run r is Normal about 1000 + 10k + r, with sd 0.01."""
    folder, rng = tmp_path_factory.mktemp("study"), np.random.default_rng(1)
    data = {"y": (("town", "y_dim_0"), [[1.0, 3.0], [5.0, np.nan]]), "town": ["007", "a, b]"]}
    for method in ("gibbs", "smc"):
        for run in range(2):
            draws = rng.normal(
                1000 + 10 * np.arange(4) + run * (method == "smc"), 0.01, (2, 500, 4)
            )
            invented.save(
                folder,
                f"studies/mine/{method}/run_{run:03}",
                {"b": (("town", "b_dim_0"), draws.reshape(2, 500, 2, 2)), "a": ((), draws[..., 0])},
                coords={"town": data["town"]},
                groups={"observed_data": data},
            )
    return invented.results(folder)


def estimates(results):
    return tables.estimates(results, "mine", {"methods": ["gibbs", "smc"], "runs": 2})


def test_each_estimate_stands_by_its_own_labels(results):
    rows = [row for row in estimates(results).rows if row["method"] == "gibbs"]
    assert {(row["parameter"], row["group"]): round(row["mean"]) for row in rows} == {
        ("a", ""): 1000,
        ("b[0]", "007"): 1000,
        ("b[1]", "007"): 1010,
        ("b[0]", "a, b]"): 1020,
        ("b[1]", "a, b]"): 1030,
    }


def test_runs_that_disagree_show_in_the_pooled_estimate(results):
    gibbs, smc = (row for row in estimates(results).rows if row["parameter"] == "a")
    assert (gibbs["sd"], gibbs["r_hat"]) == pytest.approx((0.01, 1), rel=0.05)
    assert (smc["sd"], smc["se_runs"]) == pytest.approx((0.5, 0.5), rel=0.01)
    assert smc["r_hat"] > 1.5


def test_a_large_estimate_keeps_the_digits_that_its_sd_allows(results, tmp_path):
    formats.write(estimates(results), tmp_path / "t")
    table = tables.side_by_side(formats.read_csv(tmp_path / "t.csv"))
    assert table.columns == ("parameter", "group", "gibbs", "smc")
    [row] = [row for row in table.rows if (row["parameter"], row["group"]) == ("b[1]", "007")]
    assert "(1,009.98" in row["gibbs"] or "(1,009.97" in row["gibbs"]


def test_the_data_are_described_without_their_padding(results):
    rows = tables.observations(results.rows[0]).rows
    assert [(row["group"], row["values"], row["mean"]) for row in rows] == [
        ("007", 2, 2),
        ("a, b]", 1, 5),
    ]
