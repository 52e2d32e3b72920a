import os
import shutil
from dataclasses import replace

import pytest

from abcg.io.store import load
from abcg.runs import Run, code, execute, resume
from abcg.runs.worker import attempt, compute
from tests.runs.functions import draw, draw_and_score


def make(runs, results):
    for _, order in resume.specs(runs, results, 1):
        compute(order)


def is_outstanding(run, results, seed=1):
    [(_, order)] = resume.specs([run], results, seed)
    return not order.is_done()


@pytest.fixture
def done(tmp_path):
    """A finished run that has data, code of its own and two outputs."""
    (tmp_path / "data.txt").write_text("1.5")
    (tmp_path / "model.py").write_text("import helper\n")
    (tmp_path / "helper.py").write_text("scale = 1\n")
    run = Run(
        "study/run_000",
        draw_and_score,
        inputs={"data": tmp_path / "data.txt"},
        outputs=("samples", "distances"),
        code=(tmp_path / "model.py",),
    )
    assert is_outstanding(run, tmp_path)
    make([run], tmp_path)
    assert not is_outstanding(run, tmp_path)
    return run


def test_each_file_says_which_run_it_is(done, tmp_path):
    for path in (tmp_path / output / f"{done.name}.nc" for output in done.outputs):
        attrs = load(path).attrs
        assert (attrs["run"], attrs["root_seed"], len(attrs["run_key"])) == (done.name, "1", 64)


def test_with_nothing_to_do_nothing_starts(done, tmp_path, monkeypatch):
    monkeypatch.setattr("abcg.runs.dispatch.open_cluster", pytest.fail)
    assert execute([done], tmp_path, seed=1, prepare=pytest.fail) == (0, 1)


def test_other_settings_seed_or_function_make_it_stale(done, tmp_path):
    assert is_outstanding(done, tmp_path, seed=2)
    assert is_outstanding(replace(done, settings={"size": 3}), tmp_path)
    assert is_outstanding(replace(done, function=draw), tmp_path)


@pytest.mark.parametrize("name", ["data.txt", "model.py", "helper.py"])
def test_edited_data_or_code_makes_it_stale(done, tmp_path, name):
    with (tmp_path / name).open("a") as file:
        file.write("0")
    assert is_outstanding(done, tmp_path)


def test_a_model_edited_under_way_is_not_stored_under_the_old_key(done, tmp_path):
    [(_, order)] = resume.specs([done], tmp_path, 1)
    assert attempt(vars(order), tmp_path / "tries", 3) == {"status": "done"}
    (tmp_path / "helper.py").write_text("scale = 2\n")
    assert attempt(vars(order), tmp_path / "tries", 3)["status"] == "refused"


@pytest.mark.parametrize(
    ("library", "stale"),
    [("numpy", True), ("numba", True), ("seaborn", False)],
)
def test_another_version_of_a_numerical_library_makes_it_stale(
    done, tmp_path, monkeypatch, library, stale
):
    real = code.installed_version
    monkeypatch.setattr(code, "installed_version", lambda n: "99" if n == library else real(n))
    assert is_outstanding(done, tmp_path) == stale


def test_the_libraries_that_a_model_imports_count_too(tmp_path):
    (tmp_path / "model.py").write_text("import os, helper, not_installed\nfrom yaml import load\n")
    (tmp_path / "helper.py").write_text("import seaborn.palettes\n")
    assert set(code.libraries(tmp_path / "model.py")) == {*code.LIBRARIES, "PyYAML", "seaborn"}


def test_it_outlasts_a_new_cost_and_a_move(done, tmp_path, tmp_path_factory):
    moved = shutil.copytree(tmp_path, tmp_path_factory.mktemp("moved") / "project")
    run = replace(done, cost=99, inputs={"data": moved / "data.txt"}, code=(moved / "model.py",))
    assert not is_outstanding(run, moved)


def flip_one_bit(path):
    status, content = path.stat(), bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


@pytest.mark.parametrize("harm", [flip_one_bit, os.remove, lambda path: os.truncate(path, 20)])
@pytest.mark.parametrize(
    "name",
    ["samples/study/run_000.nc", "distances/study/run_000.nc", ".runs/receipts/study/run_000.json"],
)
def test_damage_is_noticed_and_mended(done, tmp_path, harm, name):
    before = load(tmp_path / "samples/study/run_000.nc")
    harm(tmp_path / name)
    assert is_outstanding(done, tmp_path)
    make([done], tmp_path)
    assert not is_outstanding(done, tmp_path)
    assert load(tmp_path / "samples/study/run_000.nc").identical(before)


def test_one_runs_file_does_not_pass_for_anothers(tmp_path):
    runs = [Run("a", draw), Run("b", draw)]
    make(runs, tmp_path)
    shutil.copy(tmp_path / "samples/a.nc", tmp_path / "samples/b.nc")
    assert [is_outstanding(run, tmp_path) for run in runs] == [False, True]


@pytest.mark.parametrize(
    ("name", "matters"),
    [("RATE", True), ("SHIFT", True), ("UNREAD", False), ("OMP_NUM_THREADS", False)],
)
def test_a_variable_that_its_code_names_makes_it_stale(done, tmp_path, monkeypatch, name, matters):
    (tmp_path / "helper.py").write_text(
        "import os\n# not UNREAD\nread = os.getenv('RATE'), os.getenv('OMP_NUM_THREADS')\n"
        "program = 'simulate.sh'\n"
    )
    (tmp_path / "simulate.sh").write_text("echo ${SHIFT:-0}\n")
    make([done], tmp_path)
    monkeypatch.setenv(name, "7")
    assert is_outstanding(done, tmp_path) == matters
