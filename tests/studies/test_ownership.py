"""No build replaces the runs of another."""

import fcntl
import shutil
from pathlib import Path

import pytest

from abcg.errors import AbcgError
from abcg.paper.configuration import configure, read_files
from abcg.studies.ownership import default_results, hold

RUN = Path("samples/studies/s/gibbs/run_000.nc")


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    for place in ("north", "south"):
        folder = tmp_path / "project" / place
        folder.mkdir(parents=True)
        (folder / "d.csv").write_text("a,b\n1,2\n")
        (folder / "study.yaml").write_text("studies: {s: {model: normal, data: d.csv}}")
    monkeypatch.chdir(tmp_path / "project")


def build(file, results="out", **changes):
    """Hold the folder, and replace a run as a build would."""
    hold(configure(read_files([file]), {"results": str(results), **changes}))
    store_run(Path(results), file)


def store_run(results, content):
    (results / RUN).parent.mkdir(parents=True, exist_ok=True)
    (results / RUN).unlink(missing_ok=True)
    (results / RUN).write_text(content)


def test_a_second_build_is_refused_while_the_first_goes_on():
    Path("out/.runs").mkdir(parents=True)
    with Path("out/.runs/lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        with pytest.raises(AbcgError, match="another build is writing in"):
            build("north/study.yaml")
    build("north/study.yaml")
    with Path("out/.runs/lock").open("a") as lock, pytest.raises(BlockingIOError):
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)


def test_two_files_of_one_name_get_two_folders():
    for _ in range(2):
        for file in ("north/study.yaml", "south/study.yaml"):
            build(file, default_results(Path(file)))
    assert ("results/study" / RUN).read_text() == "north/study.yaml"
    assert ("results/study-2" / RUN).read_text() == "south/study.yaml"
    shutil.rmtree("north")
    assert default_results(Path("south/study.yaml")) == Path("results/study-2")


def test_a_folder_that_is_named_twice_is_refused():
    build("north/study.yaml")
    with pytest.raises(AbcgError, match=r"holds the study 's' of .*north/study\.yaml"):
        build("south/study.yaml")
    assert ("out" / RUN).read_text() == "north/study.yaml"


def test_an_edit_a_copy_of_the_file_and_a_copy_of_the_project_go_on(monkeypatch):
    build("north/study.yaml")
    build("north/study.yaml", seed=2)
    shutil.copy("north/study.yaml", "north/longer.yaml")
    build("north/longer.yaml", seed=2, runs=50)
    monkeypatch.chdir(shutil.copytree(".", "../copy"))
    build("north/longer.yaml", seed=3)
    assert not Path("out/earlier").exists()


def test_runs_of_an_earlier_release_or_of_a_lost_file_are_kept():
    store_run(Path("out"), "1.2.0")
    build("north/study.yaml")
    shutil.rmtree("north")
    build("south/study.yaml")
    kept = sorted(Path("out/earlier").glob("s-*/samples/gibbs/run_000.nc"))
    assert [path.read_text() for path in kept] == ["1.2.0", "north/study.yaml"]
