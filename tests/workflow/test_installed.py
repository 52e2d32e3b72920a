"""The wheel, installed and used away from any checkout."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from abcg.cli import main
from abcg.io import store
from abcg.studies.formats import read_csv
from tests.browser import assert_sound_in_a_browser
from tests.workflow.project import ROOT

LABELS = ["=1+1", "<script>alert(1)</script>", "007", "50% $x^$ a|b_" + "long" * 30]
STUDY = """
results: out
experiments: [studies]
predictive_repeats: 2
studies:
  towns:
    model: normal
    data: data.csv
    runs: 1
    gibbs: {draws: 20, chains: 2, table_size: 20}
    rejection: {draws: 20, table_size: 200}
"""
# The install and the home are mounted read-only, which stops even root.
READ_ONLY = 'mount --bind "$0" "$0" && mount -o remount,bind,ro "$0" && exec "$@"'


def call(*command, status=0, **options):
    done = subprocess.run(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        timeout=900,
        **options,
    )
    assert done.returncode == status, done.stdout
    return done.stdout


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("mes données")
    rows = ["1.2,2.1,0.4,1", "0.7,2.9,1.1,2.5", "1.9,1.6,0.2,0.3"]
    (home / "data.csv").write_text("\n".join([",".join(LABELS), *rows]))
    (home / "mine.yaml").write_text(STUDY)
    return home


@pytest.fixture(scope="module")
def abcg(tmp_path_factory, home):
    """The command of an installed wheel, where possible with nowhere to keep a cache."""
    folder = tmp_path_factory.mktemp("wheel")
    site = folder / "site"
    call(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder, cwd=ROOT)
    install = ["install", "--no-deps", "--no-index", "--no-compile", "--target", site]
    call(sys.executable, "-m", "pip", *install, *folder.glob("*.whl"))

    read_only = ["unshare", "--map-root-user", "--mount", "sh", "-c", READ_ONLY, folder]
    if not shutil.which("unshare") or subprocess.run([*read_only, "true"]).returncode:
        read_only = []
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("XDG_", "NUMBA_", "MPL"))}
    environment = kept | {
        "PYTHONPATH": str(site),
        "HOME": str(folder),
        "ABCG_DATA_MIRROR": str(home),
    }

    def abcg(*arguments, status=0):
        command = [*read_only, sys.executable, site / "bin/abcg", *arguments]
        return call(*command, status=status, cwd=home, env=environment)

    return abcg


@pytest.fixture(scope="module")
def output(abcg):
    return abcg("paper", "--configfile", "mine.yaml", "--cores", "1")


@pytest.mark.slow
def test_a_fit_runs_with_nowhere_to_keep_compiled_code(abcg, home):
    abcg(
        "fit",
        "normal",
        "data.csv",
        "-o",
        "fit.nc",
        "--draws",
        "50",
        "--step",
        "best",
        "--seed",
        "1",
    )
    assert store.load(home / "fit.nc")["posterior"].sizes["draw"] == 50


@pytest.mark.slow
def test_a_build_says_little_and_logs_the_rest(abcg, output, home):
    assert len(output.splitlines()) <= 30
    for words in ("Sampling", "Runs: 2 computed", "warning: study towns", "out/report.html"):
        assert words in output
    assert "jobid" not in output and "Claims" not in output
    assert "Finished jobid" in (home / re.search("Log: +(.*)", output)[1]).read_text()

    again = ["paper", "--configfile", "mine.yaml"]
    assert "results in out are up to date" in abcg(*again)
    assert "Building DAG" in abcg(*again, "--verbose")
    assert "error: there is no target fgi07" in abcg(*again, "fgi07", status=1)


@pytest.mark.slow
def test_the_report_of_a_study_is_about_the_study_alone(output, home):
    page = re.sub(r'src=".*?"', "", (home / "out/report.html").read_text(encoding="utf-8"))
    order = [
        "warnings",
        "estimates_towns",
        "check_towns",
        "study_towns",
        "graph_towns",
        "data_towns",
    ]
    assert [name for name in re.findall(r'id="(\w+)"', page) if name in order] == order
    assert page.index("runs warned") < page.index("<table")
    assert not re.search("not run|Clarté|[Vv]erdict|reproduc|published|Figure \\d|heat|paper", page)
    assert str(home) not in page and "<script" not in page
    assert not [*home.glob("out/*/fig[01]*"), *home.glob("out/*/claims*")]


@pytest.mark.slow
def test_a_browser_shows_it_at_any_width(output, home):
    assert_sound_in_a_browser(home / "out/report.html", images=3)


@pytest.mark.slow
def test_the_estimates_are_those_of_the_stored_runs_under_the_users_labels(output, home):
    run = store.load(home / "out/samples/studies/towns/gibbs/run_000.nc")
    rows = read_csv(home / "out/tables/estimates_towns.csv").rows
    means = {
        r["group"]: r["mean"] for r in rows if (r["parameter"], r["method"]) == ("mu", "gibbs")
    }
    assert list(means) == LABELS
    assert list(means.values()) == pytest.approx(
        run["posterior"]["mu"].mean(["chain", "draw"]).values
    )
    for suffix, escaped in (("csv", "'=1+1"), ("md", "&lt;script>"), ("tex", r"50\% \$x")):
        assert escaped in (home / f"out/tables/estimates_towns.{suffix}").read_text()


@pytest.mark.parametrize(
    ("content", "message"),
    [(None, "cannot read"), ("runs: [4", "not valid YAML"), ("- 4", "must hold keys and values")],
)
def test_a_configuration_that_cannot_be_read_is_refused(tmp_path, capsys, content, message):
    if content:
        (tmp_path / "mine.yaml").write_text(content)
    assert main(["paper", "--configfile", str(tmp_path / "mine.yaml")]) == 1
    assert message in capsys.readouterr().err
