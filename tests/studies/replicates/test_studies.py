"""Small simulation studies, from their YAML to their tables and figures."""

import json
import shutil
import subprocess
import warnings

import numpy as np
import pytest

import abcg
from abcg.inference.replicating import Replication, replicating
from abcg.io.loading import load_model
from abcg.studies import formats
from abcg.studies.artefacts import study_artefacts
from abcg.studies.figures import study_figure, write_figure
from abcg.studies.report.closing import study_lines
from abcg.studies.report.page import write_study_report
from abcg.studies.report.problems import problem_lines
from tests.paper.invented import AWKWARD
from tests.studies.in_process import StudyFolder

QUICK = "rejection: {draws: 20, table_size: 200, check: false}"


@pytest.fixture
def study(tmp_path):
    return StudyFolder(tmp_path)


def test_more_replicates_or_values_compute_only_what_is_new_and_keep_the_old_rows(study):
    def run(replicates, values):
        sweep = f"sweep: {{options.prior.sd: {values}}}"
        computed = study.run(f"simulate: {{replicates: {replicates}}}, {sweep}, {QUICK}")
        return computed, set(study.file("replicates").read_text().splitlines())

    first, rows = run(3, [1, 2])
    second, more_replicates = run(5, [1, 2])
    third, more_values = run(5, [0.5, 2, 1])
    assert (first, second, third) == (6, 4, 5)
    assert rows < more_replicates < more_values
    assert not list(study.folder.rglob("*.nc"))


def test_methods_see_the_same_data_and_share_the_runs_that_a_sweep_does_not_reach(study):
    computed = study.run(
        "simulate: {replicates: 2, groups: 3, keep: [1]}, sweep: {gibbs.step: [best, regression]}, "
        f"gibbs: {{draws: 20, warmup: 0, chains: 1, table_size: 20, check: false}}, {QUICK}",
        model="grouped",
    )
    assert computed == 3 * (2 + 1)
    kept = [abcg.load(path) for path in sorted(study.folder.rglob("*.nc"))]
    assert len(kept) == 3 and len({run.attrs["data_sha256"] for run in kept}) == 1

    table = study.table("replicates").fillna({"group": ""})
    assert (table.groupby(["replicate", "parameter", "group"]).truth.nunique() == 1).all()
    fit = table.query("method == 'rejection' and replicate == 1 and `gibbs.step` == 'best'")
    assert list(fit.parameter + fit.group) == ["pair[0]", "pair[1]", "level", "muA", "muB", "muA_2"]
    assert fit.truth.iloc[2] == pytest.approx(fit.truth.iloc[:2].sum())
    [whole] = [run for run in kept if run.attrs["method"] == "rejection"]
    np.testing.assert_allclose(fit["mean"][3:], whole["posterior"]["mu"].mean(["chain", "draw"]))
    np.testing.assert_allclose(fit.truth[3:], whole["truth"]["mu"])

    recovery = study.table("recovery")
    assert list(recovery.ran.unique()) == ["best of N", "rejection", "regression on N"]
    assert "cpu_seconds" not in recovery and (study.table("cost").cpu_seconds > 0).all()
    paired = study.table("differences").query("parameter == 'mu'").bias_difference.iloc[0]
    assert paired == pytest.approx(
        recovery.query("parameter == 'mu'").bias.diff().iloc[1], abs=1e-6
    )


@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("rejection", {"draws": 50, "table_size": 60}),
        ("rejection", {"draws": 50, "budget": 3000}),
        ("gibbs", {"draws": 30, "chains": 1, "table_size": 20, "store": ["level"]}),
    ],
)
def test_a_replicate_has_the_draws_and_the_warnings_of_the_same_fit_alone(study, method, settings):
    model = load_model(f"{study.folder}/models.py:grouped", {"A": [0.1, 0.4], "B": [2.0, 1.5]})
    with warnings.catch_warnings(action="ignore", category=abcg.AbcgWarning):
        alone = getattr(abcg, method)(model, seed=3, **settings)
        with replicating(Replication()):
            brief = getattr(abcg, method)(model, seed=3, **settings)
    assert set(brief.children) == set(alone.children) & {"posterior", "posterior_moments"}
    assert all(brief[group].equals(alone[group]) for group in brief.children)
    for attribute in ("warnings", "simulations"):
        assert brief.attrs[attribute] == alone.attrs[attribute]


@pytest.fixture(scope="module")
def troubled(tmp_path_factory):
    """Some fits fail, others warn of their small table, and a swept value is odd text."""
    study = StudyFolder(tmp_path_factory.mktemp("troubled"))
    study.run(
        "simulate: {replicates: 6, truth: {level: 0.35}}, options: {prior: {sd: 30}}, "
        f"sweep: {{options.label: [{json.dumps(AWKWARD, ensure_ascii=False)}], "
        "options.limit: [1e3, 0.35]}, rejection: {draws: 40, table_size: 80}"
    )
    return study


def test_replicates_that_fail_or_warn_are_counted_and_explained(troubled):
    sound, failing = troubled.table("recovery").to_dict("records")
    rows = troubled.table("replicates")
    failed = rows[rows.status == "failed"]
    assert (
        sound["failed"] == 0 and 0 < failing["failed"] == len(failed) < failing["replicates"] == 6
    )
    assert failed["mean"].isna().all() and (failed.truth == 0.35).all()
    assert sound["warned"] + failing["warned"] == (rows.status == "warned").sum() > 0
    scored = rows[rows["options.limit"] == 0.35]["mean"]
    assert failing["bias"] == pytest.approx(scored.mean() - 0.35)
    messages = troubled.table("problems").query("status == 'failed'").message
    assert len(messages) == len(failed) and messages.str.contains("line 7.*too high").all()
    closing = study_lines(troubled.results.folder, troubled.config["studies"])
    assert f"warning: study s: {len(failed)} of 12 fits failed" in closing


def test_a_fit_that_cells_share_is_made_once_and_counted_once(study):
    computed = study.run(
        "simulate: {truth: {level: 9}}, options: {limit: 5}, methods: [rejection, smc], "
        "rejection: {budget: 2000}, sweep: {budget: [2000, 3000], simulate.replicates: [1, 2], "
        "options.label: ['=1']}"
    )
    assert computed == 2 + 4
    rows = formats.read_csv(
        study.file("recovery"), ("budget", "simulate.replicates", "options.label")
    ).rows
    study.file("problems")
    folder, studies = study.results.folder, study.config["studies"]
    assert "6 of 6 fits failed" in study_lines(folder, studies)
    count, message = problem_lines(folder, "s", studies["s"], rows)["rejection"]
    assert count.startswith("2 of 2 fits failed") and message.startswith("2 failed")


def test_a_swept_value_stays_text_in_the_paths_and_the_tables(troubled):
    table = formats.read_csv(troubled.file("recovery"), ("options.label", "options.limit"))
    assert [(row["options.label"], row["options.limit"]) for row in table.rows] == [
        (AWKWARD, "1000.0"),
        (AWKWARD, "0.35"),
    ]
    names = (path.name for path in (troubled.results.folder / ".runs/receipts").rglob("*"))
    assert all(name.replace(".", "_").isidentifier() for name in names)


@pytest.mark.slow
def test_the_report_has_every_figure_and_the_tables_are_typeset(troubled):
    studies = troubled.config["studies"]
    folder = troubled.results.folder
    tables = [troubled.file(name[:-2], "tex") for name in study_artefacts("tables", studies)]
    for name in study_artefacts("figures", studies):
        figure = lambda name=name: study_figure(name, troubled.results, studies)  # noqa: E731
        write_figure(figure, folder / "figures" / name)
    write_study_report(troubled.results, troubled.config)
    page = (folder / "report.html").read_text("utf-8")
    assert page.count("<img") == 5 and "<script" not in page and "too high" in page

    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is missing")
    inputs = "".join(rf"\input{{tables/{table.name}}}" for table in tables)
    document = rf"\documentclass{{article}}\begin{{document}}{inputs}\end{{document}}"
    (folder / "all.tex").write_text(document)
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "all.tex"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_the_parent_of_a_given_truth_has_only_a_width(study):
    study.run(f"simulate: {{replicates: 2, truth: {{mu: 1}}, keep: [0]}}, {QUICK}", model="grouped")
    recovery = study.table("recovery").set_index("parameter")
    assert list(recovery["coverage"].dropna().index) == ["mu"]
    assert recovery["width"].notna().all()
    [kept] = study.folder.rglob("*.nc")
    assert list(abcg.load(kept)["truth"].data_vars) == ["mu"]
