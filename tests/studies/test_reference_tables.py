"""Studies on a reference table, from files or simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from abcg.errors import AbcgError
from abcg.paper.configuration import configure, read_files
from abcg.studies.artefacts import study_artefacts
from abcg.studies.figures import study_figure
from tests.studies.in_process import StudyFolder


class WithoutModel(StudyFolder):
    """A study whose data are the observed summaries."""

    def configure(self, settings, model=None):
        (self.folder / "observed.csv").write_text("mean\n0.5\n")
        file = self.folder / "study.yaml"
        file.write_text(f"studies:\n  s: {{data: observed.csv, {settings}}}\n")
        changes = {"results": str(self.folder / "out"), "experiments": ["studies"]}
        self.config = configure(read_files([file]), changes)
        return self.config

    def write_table(self, name, centre, seed):
        rng = np.random.default_rng(seed)
        level = rng.normal(centre, 1, 700)
        table = pd.DataFrame({"level": level, "mean": rng.normal(level, 0.5)})
        table.to_csv(self.folder / name, sep="\t", index=False)


@pytest.mark.slow
def test_a_study_simulates_a_table_and_holds_its_model_against_a_rival(tmp_path):
    study = StudyFolder(tmp_path)
    assert study.run("table: {simulations: 1500, rivals: ['models.py:noisier']}") == 1
    (estimate,) = study.table("estimates").to_dict("records")
    assert estimate["mean"] == pytest.approx(0.1, abs=0.08)
    assert estimate["sd"] == pytest.approx(0.2**0.5, rel=0.15)
    choice = study.table("choice").set_index("model")
    evidence = stats.norm(0, np.sqrt([1.25, 2])).pdf(0.125)
    assert choice["probability"]["pooled"] == pytest.approx(evidence[0] / evidence.sum(), abs=0.07)
    assert choice["note"]["pooled"] == "fitted"


def test_a_study_needs_no_model_and_follows_its_files(tmp_path):
    study = WithoutModel(tmp_path)
    study.write_table("far.txt", 2, seed=1)
    study.write_table("near_1.txt", 0, seed=2)
    settings = "table: {files: {far: far.txt, near: near_*.txt}, adjust: linear}"
    assert study.run(settings) == 1
    assert study.run(settings) == 0
    study.write_table("near_2.txt", 0, seed=3)
    assert study.run(settings) == 1

    choice = study.table("choice").set_index("model")
    assert choice["rows"].to_dict() == {"far": 700, "near": 1400}
    assert choice["note"]["near"] == "fitted"
    assert study.table("estimates")["mean"][0] == pytest.approx(0.4, abs=0.08)
    figures = study_artefacts("figures", study.config["studies"])
    assert set(figures) == {"study_s", "check_s"}
    check = study_figure("check_s", study.results, study.config["studies"])
    assert [ax.get_title() for ax in check.axes] == ["mean"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("table: {}", "takes either files or simulations"),
        ("table: {simulations: 500}", "needs a model"),
        ("table: {files: absent_*.txt}", r"no file 'absent_\*.txt'"),
        ("table: {files: data.csv, rivals: [normal]}", "rivals cannot go with table.files"),
        ("table: {files: data.csv}, smc: {}", "smc cannot go with `table`"),
        ("table: {files: data.csv}, methods: [gibbs]", r"methods can only be \[table\]"),
        ("table: {files: data.csv}, runs: 2", "runs must be 1 with table.files"),
        ("model: normal, methods: [table]", "needs a section `table`"),
        ("runs: 2", "'model' is a required property"),
    ],
)
def test_settings_that_cannot_work_are_refused(tmp_path, settings, message):
    with pytest.raises(AbcgError, match=message):
        WithoutModel(tmp_path).configure(settings)
