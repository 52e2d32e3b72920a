"""The real workflow. One smoke build, made with no data to be had, serves every test."""

import json
import os
import re
from contextlib import contextmanager

import pytest

from abcg.io import store
from abcg.io.download import FILES
from tests.workflow.project import Project

FLUX = "fluxcorrige8GHz.csv"
# While data is missing, every call tries the download, and so the target runs too.
IDLE = {"download_data", "all"}


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    return Project.copied_to(tmp_path_factory.mktemp("l'été à Noël"))


@pytest.fixture(scope="module")
def output(project):
    return project.snakemake()


@pytest.fixture
def built(project, output):
    return project


@contextmanager
def changed(path, change):
    """Alter a file's bytes, or delete it, and then put it back as it was."""
    content, times = path.read_bytes(), path.stat()
    try:
        path.write_bytes(change(content)) if change else path.unlink()
        yield
    finally:
        path.write_bytes(content)
        os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))


def commented(source):
    return source + b"# edited\n"


def ran(output):
    return set(re.findall(r"Finished jobid: \d+ \(Rule: (\w+)\)", output))


def test_smoke_covers_every_rule(built, output):
    listed = set(re.findall(r"^(?:draw|tabulate)_\w+", built.snakemake("--list-rules"), re.M))
    others = {"download_data", "estimate_normalisers", "sample", "write_report", "all"}
    assert ran(output) == (listed | others) - {"draw_ma2_flux"}


def test_the_contract_of_the_outputs(built):
    for number in set(range(1, 14)) - {12}:
        figures = (built.results / "figures").glob(f"fig{number:02d}_*")
        assert {path.suffix for path in figures} == {".pdf", ".png"}
    for table in ("predictive_distance", "normal_accuracy", "claims"):
        tables = (built.results / "tables").glob(f"{table}.*")
        assert {path.suffix for path in tables} == {".csv", ".md", ".tex"}
    run = store.load(built.results / "samples/normal/tables_30/gibbs/run_000.nc")
    assert set(run.children) >= {"posterior", "sample_stats", "observed_data", "truth"}
    assert run["posterior"]["mu"].dims == ("chain", "draw", "group")


def test_only_the_runs_named_for_it_take_the_surrogate(built):
    steps = {
        (path.parent.name, json.loads(store.load(path).attrs["settings"])["step"])
        for method in ("gibbs", "regression", "surrogate")
        for path in built.results.glob(f"samples/**/{method}/run_000.nc")
    }
    assert steps == {("gibbs", "best"), ("regression", "regression"), ("surrogate", "surrogate")}
    assert built.table("efficiency").query("method == 'surrogate'")["simulations"].item() <= 1000


def test_a_study_gets_what_the_experiments_get(built):
    rows = built.table("predictive_distance").query("experiment == 'counts'")
    assert dict(zip(rows["method"], rows["runs"], strict=True)) == {"gibbs": 4, "rejection": 4}
    assert (built.results / "figures/study_counts.pdf").exists()
    assert set(built.table("estimates_counts")["parameter"]) == {"level", "log_rate"}
    assert "Study: counts" in (built.results / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "variant",
    [
        "normal/tables_10",
        "normal/groups_20",
        "heat/text",
        "heat_sweep/scripts_6",
        "ma2_toy/text",
        "efficiency/tables_30",
        "scaling/groups_20",
    ],
)
def test_equal_costs_show_in_the_stored_counts(built, variant):
    gibbs, rejection = (
        store.load(built.results / "samples" / variant / method / "run_000.nc").attrs["simulations"]
        for method in ("gibbs", "rejection")
    )
    assert gibbs == rejection > 0


def test_missing_data_is_left_out_and_said_so(built, output):
    table = built.table("predictive_distance")
    assert set(table["experiment"]) == {"heat", "ma2_toy", "counts"}
    assert table.query("experiment == 'ma2_toy'")["published"].isna().all()
    assert not list((built.results / "figures").glob("fig12*"))
    last_lines = "\n".join(output.splitlines()[-35:])
    for words in ("se_runs", "results/smoke/figures"):
        assert words in last_lines
    for text in (last_lines, (built.results / "report.html").read_text(encoding="utf-8")):
        assert all(words in text for words in ("figure 12", "stand-in", "ABCG_DATA_MIRROR"))


def test_the_next_call_tries_the_download_and_nothing_else(built):
    output = built.snakemake()
    assert ran(output) - {"all"} == {"download_data"}
    assert "figure 12" in output


@pytest.mark.slow
def test_strict_makes_missing_data_an_error(project):
    output = project.snakemake("--config", "strict=true", "results=strict", fails=True)
    assert f"{FLUX} cannot be had" in output
    assert not (project.root / "strict/samples").exists()


@pytest.mark.slow
def test_a_wrong_checksum_is_always_an_error(project, tmp_path):
    (tmp_path / FLUX).write_text("a,b\n1,2\n")
    output = project.snakemake("--config", "results=altered", mirror=tmp_path, fails=True)
    assert "wrong checksum" in output
    assert not (project.root / "data" / FLUX).exists()


@pytest.mark.slow
@pytest.mark.data(*FILES)
def test_data_that_arrives_is_taken_up_and_then_nothing_is_left_to_do(project, mirror):
    late = ["predictive_distance", "fig12", "--config", "results=late", "data=late/data", "runs=1"]
    late.append("experiments=[ma2_toy, ma2_flux]")
    assert "fig12_ma2_flux is left out" in project.snakemake(*late)
    toy = project.root / "late/samples/ma2_toy/text/gibbs/run_000.nc"
    assert store.load(toy).attrs["stand_in"] == 1

    assert "left out" not in project.snakemake(*late, mirror=mirror)
    assert "stand_in" not in store.load(toy).attrs
    assert {path.name for path in (project.root / "late/data").iterdir()} == set(FILES)
    assert (project.root / "late/figures/fig12_ma2_flux.png").exists()
    assert "232.8" in (project.root / "late/tables/predictive_distance.csv").read_text()
    assert "Nothing to be done" in project.snakemake(*late)


def test_editing_a_figure_reruns_no_sampling(built):
    with changed(built.root / "abcg/paper/figures/heat.py", commented):
        assert built.plan("fig08") == {"draw_heat", "fig08"}
    with changed(built.root / "abcg/plots/style.py", commented):
        plan = built.plan()
    assert "draw_gk" in plan
    assert not plan & {"sample", "estimate_normalisers"}


def test_editing_a_sampler_does(built):
    with changed(built.root / "abcg/abc/steps/best.py", commented):
        assert built.plan() >= {"sample", "draw_gk", "write_report"}


@pytest.mark.parametrize(
    ("path", "change"),
    [
        ("results/smoke/samples/gk/double/smc/run_000.nc", None),
        ("results/smoke/distances/heat/text/gibbs/run_001.nc", lambda b: b[:-9] + b"x" * 9),
        ("config/study/counts.csv", lambda content: content + b"1,2,3,4\n"),
    ],
    ids=["deleted run", "damaged run", "changed data"],
)
def test_a_run_that_no_longer_holds_is_noticed(built, path, change):
    with changed(built.root / path, change):
        assert "sample" in built.plan()


def test_the_seed_reruns_the_sampling_and_the_cluster_does_not(built):
    assert "sample" in built.plan("--config", "seed=2")
    assert built.plan("--config", "cluster={workers: 1, wait: 30}") == IDLE


@pytest.mark.slow
def test_one_core_gives_the_same_bits(built):
    other = built.root / "other results"
    arguments = ["predictive_distance", "--config", f"results={other}", "experiments=[heat]"]
    assert "Runs: 17 computed, 0 reused" in built.snakemake(*arguments, cores=1)
    for path in other.glob("*/heat/*/*/run_*.nc"):
        assert store.load(path).identical(store.load(built.results / path.relative_to(other)))
    assert set(built.table("predictive_distance")["runs"]) == {4}


@pytest.mark.slow
def test_only_missing_runs_are_computed(project):
    other = project.root / "growing results"
    arguments = ["predictive_distance", "--config", f"results={other}", "experiments=[heat]"]
    assert "Runs: 17 computed, 0 reused" in project.snakemake(*arguments)

    damaged = other / "samples/heat/text/gibbs/run_000.nc"
    whole = store.load(damaged)
    damaged.write_bytes(damaged.read_bytes()[:1000])
    assert f"Runs: {4 * 6 + 1} computed, 16 reused" in project.snakemake(*arguments, "runs=10")
    assert store.load(damaged).identical(whole)

    # The files of the other eight runs stay, and must not be counted.
    assert "Runs: 0 computed, 9 reused" in project.snakemake(*arguments, "runs=2")
    assert len(json.loads((other / "index/all.json").read_bytes())) == 9
    assert set(project.table("predictive_distance", other)["runs"]) == {2}


@pytest.mark.slow
def test_a_target_by_name_samples_only_what_it_needs(project):
    output = project.snakemake("fig13", "--dry-run", "--config", "results=one")
    assert "Sampling: mixture (2 runs)" in output
    assert "download_data" not in output


def test_a_bad_configuration_stops_before_any_work(project):
    output = project.snakemake("--config", "rnus=3", "heat={draws: x}", "results=bad", fails=True)
    assert "unknown key 'rnus'; did you mean 'runs'?" in output
    assert "heat.draws must be a whole number" in output
    assert not (project.root / "bad").exists()


@pytest.mark.slow
def test_conda_is_said_to_have_no_effect(project):
    assert "warning: conda has no effect" in project.snakemake("--dry-run", "--sdm", "conda")


def test_lint_is_clean(project):
    assert "good condition" in project.snakemake("--lint")


def test_the_report_of_snakemake_has_the_figures_and_their_captions(built):
    built.snakemake("--report", "provenance.html")
    page = (built.root / "provenance.html").read_text(encoding="utf-8")
    assert "fig13_mixture.png" in page
    assert "upright bars" in page
