"""Every block of code in the manual runs.

Those of docs/clusters.md do so in tests/cluster, and the models in test_models_of_the_manual.py.
"""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from abcg.cli import main
from benchmarks.catalogue import DEFAULT, NAMED_ONLY
from tests.manual import ROOT, blocks, commands, examples

PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("*/README.md")]
PAGES += [ROOT / "results/reference/README.md"]
WITH_BUILDS = ["README.md", "docs/workflow.md", "docs/slow-simulators.md", "config/README.md"]
WITH_BUILDS += ["results/reference/README.md", "docs/case-studies.md", "docs/simulation-studies.md"]


@pytest.fixture
def clone(tmp_path, monkeypatch):
    for folder in ("examples", "config"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)


def test_no_page_with_code_is_left_out():
    pages = {str(page.relative_to(ROOT)) for page in PAGES}
    with_code = {page for page in pages if any(own != "text" for own, *_ in blocks(page))}
    others = (
        "api clusters data-files groups hidden-states likelihoods models performance prediction "
        "storage tutorial"
    )
    others += " reference-tables"
    assert with_code == {*WITH_BUILDS, *(f"docs/{name}.md" for name in others.split())}


@pytest.mark.filterwarnings("error::abcg.AbcgWarning")
def test_the_readme_runs_as_printed_and_without_a_warning(clone, capsys):
    (fit,) = [words for program, *words in commands("README.md") if program == "abcg"]
    assert main(fit) == 0
    exec(*examples("README.md"), {})
    printed = capsys.readouterr()
    assert "mu[North]" in printed.out and "final_height[A]" in printed.out
    assert "warning" not in printed.err and Path("plants.png").exists()


@pytest.mark.slow
def test_the_tutorial_and_its_predictions_run_as_written(clone, monkeypatch, capsys):
    monkeypatch.chdir("examples")
    monkeypatch.setattr(sys, "path", [*sys.path, str(Path.cwd())])
    names = {}
    for language, title, code in blocks("docs/tutorial.md") + blocks("docs/prediction.md"):
        if title:
            assert not Path(title).exists() or Path(title).read_text("utf-8") == code
            Path(title).write_text(code, "utf-8")
        elif language == "python":
            exec(code, names)
        elif language == "sh":
            for line in code.splitlines():
                program, *words = shlex.split(line, comments=True)
                assert (program, main(words)) == ("abcg", 0)
                assert ("warning:" in capsys.readouterr().err) == ("# warns" in line), line
    for name in ("yields.png", "plants.png", "calibration.png", "forecast.csv", "prior.png"):
        assert Path(name).exists()
    assert [ax.get_title() for ax in names["figure"].axes] == ["plant A", "plant Z"]


@pytest.mark.slow
@pytest.mark.filterwarnings("error::abcg.AbcgWarning")
def test_the_page_on_groups_runs_without_a_warning(clone):
    names = {}
    for example in examples("docs/groups.md"):
        exec(example, names)
    assert names["new"]["new_group"].all() and Path("items.png").exists()
    assert "shards" in names["run"].attrs["plan"]


@pytest.mark.slow
@pytest.mark.filterwarnings("error::abcg.AbcgWarning")
def test_the_page_on_reference_tables_runs_without_a_warning(clone):
    names = {}
    for example in examples("docs/reference-tables.md"):
        exec(example, names)
    assert {"total", "largest"} <= set(names["table"]) and "posterior" in names["run"]


@pytest.mark.slow
@pytest.mark.filterwarnings("error::abcg.AbcgWarning")
def test_the_page_on_hidden_states_runs_without_a_warning(clone):
    names = {}
    for example in examples("docs/hidden-states.md"):
        exec(example, names)
    assert names["paths"]["boys"].shape == (1000, 18, 2) and Path("influenza.png").exists()
    assert (names["paths"]["boys"][..., 0].diff("row") <= 0).all()  # nobody becomes susceptible


def test_the_pages_on_files_run(clone):
    names = {}
    exec(*examples("docs/data-files.md"), names)
    exec(*examples("docs/storage.md"), names)
    assert set(names["table"]["plant"]) == {"A", "B"} and "posterior" in names["run"]


@pytest.mark.slow
def test_the_script_for_dask_runs(clone):
    Path("script.py").write_text(*examples("docs/api.md"))
    done = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True)
    assert done.returncode == 0 and "mu[North]" in done.stdout, done.stderr


def test_the_slow_simulator_is_quoted():
    """test_examples.py fits it by the page's command."""
    quoted = examples("docs/slow-simulators.md")[0]
    assert quoted in (ROOT / "examples/cultures.py").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("page", WITH_BUILDS)
def test_each_build_is_accepted_and_planned(page, clone):
    """They take minutes or hours, so these are dry runs. tests/workflow makes small real ones."""
    shutil.copytree(ROOT / "workflow", "workflow")
    shutil.copy(ROOT / "Snakefile", ".")
    builds = []
    for text in examples(page, "yaml"):
        Path(name := text.split()[1]).write_text(text)
        builds += [["abcg", "paper", "--configfile", name]] * (name not in str(commands(page)))
    for words in commands(page):
        if words[:2] == ["make", "paper"]:
            words = ["abcg", "paper", *(w.replace("CONFIG", "--configfile") for w in words[2:])]
        if words == ["make", "reference"]:
            words = ["abcg", "paper", "--preset", "full", "--configfile", "config/reference.yaml"]
        builds += [words] * (words[0] == "snakemake" or words[1] in ("paper", "study"))
    assert builds
    # The other pages have builds that need the paper's files, and are planned up to their download.
    last = "write_report" if page.startswith("docs/") else "write_report|download_data"
    for words in builds:
        line = [sys.executable, "-m", *words, "--dry-run"]
        done = subprocess.run(line, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        assert re.search(f"^({last}) +1$", done.stdout + done.stderr, re.M)


def test_the_benchmarks_that_are_named_exist():
    for _, target, *only in commands("docs/performance.md"):
        names = "".join(only).removeprefix("ONLY=").split()
        assert target == "bench" and {n.partition(":")[0] for n in names} <= {*DEFAULT, *NAMED_ONLY}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
