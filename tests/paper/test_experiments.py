import json

import numpy as np
import pytest

from abcg.models.normal import exact_posterior
from abcg.paper import problems, targets
from abcg.paper.experiments import EXPERIMENTS, list_runs
from abcg.runs.resume import specs
from abcg.studies import index
from tests.workflow.project import configured


def settings_by_name(config, *experiments):
    return {run.name: run.settings for run in list_runs(config, experiments)}


@pytest.fixture(autouse=True)
def no_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("normal/tables_30/gibbs", {"draws": 1000, "warmup": 20, "table_size": 30}),
        ("normal/groups_20/gibbs", {"draws": 1000 // 30 - 5, "warmup": 5, "table_size": 30}),
        ("normal/groups_2/smc", {"draws": 10_000, "steps": 30}),
        ("gk/double/rejection", {"draws": 1000, "table_size": 200_000}),
        ("gk/simple/smc", {"draws": 1000, "steps": 500, "repeats": 1}),
        ("heat/text/rejection", {"draws": 1000, "table_size": 800_000}),
        ("heat_sweep/scripts_46/gibbs", {"draws": 500 // 46, "warmup": 0, "table_size": 46}),
        ("ma2_toy/scripts/rejection", {"draws": 1000, "table_size": 1_000_000}),
        ("ma2_toy/text/rejection", {"draws": 1000, "table_size": 1100 * 1020}),
    ],
)
def test_default_budgets_are_the_published_ones(name, expected):
    assert settings_by_name(configured(), *EXPERIMENTS)[f"{name}/run_000"]["options"] == expected


def test_only_the_full_configuration_has_the_sweep_of_the_text():
    name = "heat_sweep/text_1/rejection/run_000"
    assert name not in settings_by_name(configured(), "heat_sweep")
    settings = settings_by_name(configured("full"), "heat_sweep")[name]
    assert (settings["options"]["table_size"], settings["repeats"]) == (8_000_000, 10)


@pytest.mark.parametrize("preset", [None, "smoke", "full"])
def test_no_two_runs_share_a_name(preset):
    names = [run.name for run in list_runs(configured(preset), EXPERIMENTS)]
    assert len(names) == len(set(names))
    assert {name.partition("/")[0] for name in names} >= set(EXPERIMENTS) - {"ma2_flux", "studies"}


def test_more_runs_leave_the_first_as_they_were():
    four = settings_by_name(configured(), "heat")
    ten = settings_by_name(configured(runs=10), "heat")
    assert {name: ten[name] for name in four} == four
    assert len(ten) - len(four) == 4 * 6


def test_the_index_changes_with_the_runs_behind_it():
    """Otherwise figures would outlive their runs after a call that ended before drawing."""
    contents = []
    for config in (configured(seed=1), configured(seed=2)):
        runs = list(list_runs(config, ["mixture"]))
        for _, spec in specs(runs, config["results"], config["seed"]):  # as a finished run leaves
            spec.receipt.parent.mkdir(parents=True, exist_ok=True)
            spec.receipt.write_text(json.dumps({"key": "", "sha256": {"samples": spec.key}}))
        index.write_index(config, "mixture", runs)
        contents.append(index.read_index(index.index_path(config, "mixture")))
        assert not index.is_current(config, "mixture", runs)  # no run is stored
    assert contents[0].keys() == contents[1].keys()
    assert contents[0] != contents[1]


def test_the_normal_data_have_the_published_means():
    exact = exact_posterior(problems.normal_data(20))
    assert (exact.alpha.mean(), exact.alpha.std()) == pytest.approx((2.430, 0.2345), abs=1e-3)
    assert (exact.mu_mean[0], exact.mu_sd[0]) == pytest.approx((2.554, 0.302), abs=1e-3)


def test_the_stand_in_has_the_moments_of_its_parameters():
    series = np.hstack([problems.toy_stand_in(seed) for seed in range(300)])
    mu, sigma = np.array(problems.TOY_MU), np.array(problems.TOY_SIGMA)
    variance = 1 + (mu**2).sum(axis=1)
    assert series.var(axis=1) == pytest.approx(sigma**2 * variance, rel=0.05)
    lag_2 = (series[:, 2:] * series[:, :-2]).mean(axis=1) / series.var(axis=1)
    assert lag_2 == pytest.approx(mu[:, 1] / variance, abs=0.03)


def test_targets_have_short_names_and_experiments_their_graphs():
    names = {
        name: [target.name for target in found]
        for name, found in targets.by_name(configured("smoke")).items()
    }
    assert names["fig07"] == names["heat_sweep"] == ["fig07_heat_sweep"]
    assert names["ma2_toy"] == ["fig10_ma2_graph", "fig11_ma2_toy"]
    assert names["studies"] == [f"{w}_counts" for w in ("study", "graph", "check", "estimates")]
