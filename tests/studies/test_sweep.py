"""A sweep's cells, its tables on real data, and what is refused before the first run."""

import shutil
from itertools import groupby

import numpy as np
import pytest
import xarray as xr

import abcg
from abcg.errors import AbcgError
from abcg.runs.resume import specs
from abcg.studies import precheck
from abcg.studies.figures import study_figure
from abcg.studies.listing import study_runs
from abcg.studies.sweep import cells_of
from tests.studies.in_process import StudyFolder


@pytest.fixture
def study(tmp_path):
    return StudyFolder(tmp_path)


def test_a_value_is_read_and_placed_as_it_would_be_at_its_key(study):
    config = study.configure(
        "gibbs: {draws: 50}, options: {prior: {sd: 1}, by: {1: 5}, list: [1, 2]}, sweep: {"
        "gibbs: [{step: best}, {budget: 1e3}], read.where.dose: [1.10], options: {by.1: [1.10]}, "
        "options.prior: [{low: '1e3'}], options.list.1: [-1]}"
    )
    best, budgeted = cells_of(config["studies"]["s"])
    assert best.settings["gibbs"] == {"draws": 50, "step": "best"}
    assert repr(budgeted.settings["gibbs"]) == "{'draws': 50, 'budget': 1000}"
    assert best.settings["read"] == {"where": {"dose": "1.10"}}
    assert best.settings["options"] == {"prior": {"low": "1e3"}, "by": {1: 1.1}, "list": [1, -1]}
    assert list(budgeted.labels.values()) == ["{budget: 1000}", "1.10", "1.1", "{low: 1e3}", "-1"]


def test_null_leaves_a_methods_setting_out(study):
    config = study.configure("gibbs: {budget: 5}, sweep: {gibbs.budget: [null, 900]}")
    cells = cells_of(config["studies"]["s"])
    assert [cell.settings["gibbs"] for cell in cells] == [{}, {"budget": 900}]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("sweep: {gibbs.bugdet: [1]}", "'studies.s.gibbs.bugdet'; did you mean 'budget'"),
        ("sweep: {gibbs.draws: [100, 5]}", "gibbs.draws must be at least 10, not 5"),
        ("sweep: {gibbs.draws: 100}", "gibbs.draws needs a list of values"),
        ("sweep: {gibbs.draws: [100, 1e2]}", "has the value 100 twice"),
        ("sweep: {data: [data.csv, no.csv]}", "data: there is no file 'no.csv'"),
        ("sweep: {rejection.table_size: [5000, 50]}", "rejection must keep 1000 draws"),
        ("sweep: {model.x: [1]}", "cannot set model.x"),
        ("methods: [gibbs], sweep: {smc.steps: [1]}", "smc is not among its methods"),
        ("simulate: {replicate: 5}", "did you mean 'replicates'"),
        ("simulate: {truth: {level: high}}", "simulate.truth.level must be"),
        ("simulate: {model: 'no.py:f'}", "simulate.model: the model file no.py does not exist"),
        ("simulate: {}, runs: 5", "set simulate.replicates instead"),
        ("simulate: {}, reference: data.csv", "reference cannot go with `simulate`"),
    ],
)
def test_a_mistake_in_the_settings_is_named(study, settings, message):
    with pytest.raises(AbcgError, match=message):
        study.configure(settings)


@pytest.fixture
def check(study, monkeypatch):
    """The check before the first run, with the study's code in this process."""
    monkeypatch.setattr(precheck, "attempt_apart", lambda *_, attempter: attempter())
    return lambda *settings: precheck.check_studies(study.configure(*settings))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("simulate: {truth: {levl: 1}}", "studies.s: simulate.truth names 'levl'.*'level'"),
        ("simulate: {groups: 5}", "simulate.groups needs a model with groups"),
        ("simulate: {options: {noise: -1}}", "no data could be simulated"),
        ("simulate: {}, gibbs: {table_size: {lvl: 9}}", "studies.s.gibbs: table_size names 'lvl'"),
        ("sweep: {options.nois: [1]}", "no option 'nois'"),
        (
            "simulate: {}, rejection: {draws: 20}, sweep: {budget: [9000, 30]}",
            "studies.s.rejection, at budget = 30: the budget is too small",
        ),
    ],
)
def test_a_mistake_that_only_the_model_shows_is_named_before_any_run(check, settings, message):
    with pytest.raises(AbcgError, match=message):
        check(settings)


def test_a_corner_of_the_grid_that_cannot_be_fitted_is_only_a_warning(check, study, capsys):
    sweep = "sweep: {simulate.groups: [2, 50], budget: [1000, 20000]}"
    check(f"simulate: {{replicates: 3}}, rejection: {{draws: 20}}, {sweep}", "grouped")
    [line] = capsys.readouterr().err.splitlines()
    assert line.startswith("warning: studies.s.rejection, at simulate.groups = 50, budget = 1000: ")
    assert list(precheck.count_lines(study.config)) == [
        "Study s: 12 runs in 4 combinations; 12 to compute, 0 stored."
    ]


def test_a_cell_has_the_seed_of_the_study_with_no_sweep(study):
    def seeds(settings):
        return [spec.seed for _, spec in specs(study_runs(study.configure(settings)), "out", 1)]

    assert seeds("runs: 1, sweep: {gibbs.draws: [10, 20]}") == 2 * seeds("runs: 1")


def test_swept_models_from_two_folders_share_no_process(study):
    (study.folder / "other").mkdir()
    shutil.copy(study.folder / "models.py", study.folder / "other")
    models = "['models.py:pooled', 'other/models.py:pooled', 'models.py:noisier']"
    runs = study_runs(study.configure(f"runs: 2, sweep: {{model: {models}}}"))
    assert [len(list(group)) for _, group in groupby(runs, lambda run: run.study)] == [4, 2]


def save_reference(path, values, **posterior):
    groups = {
        "posterior": xr.Dataset({n: (("chain", "draw"), v[None]) for n, v in posterior.items()}),
        "observed_data": xr.Dataset({"y": ("row", values)}),
    }
    abcg.save(xr.DataTree.from_dict(groups), path, overwrite=True)


def test_a_sweep_on_real_data_gives_each_distance_from_the_reference(study):
    """A table no larger than the draws returns the prior."""
    exact = np.random.default_rng(0).normal(0.1, np.sqrt(0.2), 4000)
    save_reference(study.folder / "exact.nc", [0.1, 0.5, -0.3, 0.2], level=exact)
    study.run(
        "runs: 2, reference: exact.nc, rejection: {draws: 500}, "
        "sweep: {rejection.table_size: [500, 20000]}"
    )
    prior, posterior = study.table("estimates").to_dict("records")
    gap = np.abs(0.1 - (1 - np.sqrt(0.2)) * np.random.default_rng(1).normal(size=10**5)).mean()
    assert prior["wasserstein"] == pytest.approx(gap / np.sqrt(0.2), rel=0.15)
    assert posterior["wasserstein"] < 0.15 and posterior["rejection.table_size"] == 20000
    cost = study.table("cost")
    assert cost.simulations.tolist() == [500, 20000] and (cost.cpu_seconds > 0).all()
    assert cost.wasserstein.tolist() == [prior["wasserstein"], posterior["wasserstein"]]
    for topic in ("sweep", "cost"):
        assert study_figure(f"{topic}_s", study.results, study.config["studies"]).axes


@pytest.mark.parametrize(
    ("values", "name", "message"),
    [([1.0, 2.0], "level", "other values of 'y'"), ([0.1], "slope", "no such parameter")],
)
def test_a_reference_must_be_of_the_same_data_and_model(check, study, values, name, message):
    save_reference(study.folder / "other.nc", values, **{name: np.arange(5.0)})
    with pytest.raises(AbcgError, match=f"reference: other.nc .*{message}"):
        check("reference: other.nc")


@pytest.mark.parametrize(
    ("settings", "hint"),
    [
        ("sweep: {groups: [5, 20]}", "did you mean 'simulate.groups'?"),
        ("replicates: 5", "did you mean 'simulate.replicates'?"),
        ("sweep: {warmup: [5, 20]}", "did you mean 'gibbs.warmup'?"),
        ("simulate: {sweep: {groups: [5]}}", "it belongs directly under studies.s"),
        ("seed: 2", "it belongs at the top of the file"),
        ("simulate: {groups: [5, 20]}", "write sweep: {simulate.groups: [5, 20]}"),
    ],
)
def test_a_setting_in_the_wrong_place_is_shown_the_right_one(tmp_path, settings, hint):
    with pytest.raises(AbcgError) as caught:
        StudyFolder(tmp_path).configure(settings)
    assert hint in str(caught.value)
