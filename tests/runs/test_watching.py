"""Which files count as a study's inputs. An audit hook cannot be removed, so each is a child's."""

import json
import os
import py_compile
import shutil
import subprocess
import sys

import pytest

from abcg.runs.watching import FilesUsed

WATCHED = """
import json, sys
from pathlib import Path
from abcg.runs.watching import watch

watcher = watch(Path(sys.argv[1]), [str(Path.cwd())])
sys.path.append(str(Path("model").absolute()))
with watcher.listening():
    watcher.mention({"rates": ["by_option.bin"]})
    import study
print(json.dumps(watcher.checksums()))
"""
# Names are spelled backwards where the watcher must hear of a file, and not find it mentioned.
STUDY = """
'''A docstring may name notes.txt.'''
import importlib, multiprocessing, os, pickle, subprocess, sys, tempfile
from pathlib import Path
from abcg.simulation import arrival

here = Path(__file__).parent
def named(backwards):
    return here / backwards[::-1]

named("txt.daer").read_text()
assert importlib.import_module("repleh"[::-1]).SHIFT == 2
sorted(named("selbat").glob("*"))
try:
    named("txt.lanoitpo").read_text()
except FileNotFoundError:
    pass
try:
    Path("cache/table").read_text()
except FileNotFoundError:
    os.mkdir("cache")
    Path("cache/table").write_text("computed")
(here / "tested.txt").exists()
NATIVE = here / "stores" / "native.h5", f"native_{2020}.h5", f"{'any'}.txt"

child = multiprocessing.get_context("fork").Process(target=named("txt.dekrof").read_text)
child.start()
child.join()
class Reader:
    def __reduce__(self):
        return Path.read_text, (named("txt.tnes"),)
program = "import pickle, sys; pickle.load(sys.stdin.buffer)"
subprocess.run([sys.executable, "-c", program], input=pickle.dumps(arrival.prepared(Reader())))

subprocess.run([sys.executable, "-S", named("yp.margorp")], check=True)
os.system(f"sh {named('hs.nur')}")
for call in range(4):
    with open("calls.log", "a") as log:
        log.write("called")
    Path("settings.json").write_text(str(call))
    command = f"cat settings.json > answer.txt; echo {call} >> program.log; sleep 0.02"
    subprocess.run(command, shell=True, check=True)
    Path("answer.txt").read_text()
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run("echo 1 > counts", shell=True, cwd=folder, check=True)
        Path(folder, "counts").read_text()
"""
INPUTS = {
    "by_option.bin": "",
    "model/read.txt": "",
    "model/helper.py": "SHIFT = 1",
    "model/stores/native.h5": "",
    "model/native_2020.h5": "",
    "model/shell_2020.dat": "",
    "model/forked.txt": "",
    "model/sent.txt": "",
    "model/program.py": "from tools.maths import f",
    "model/tools/maths.py": "f = 'constants.dat', f'year_{2020}.dat'",
    "model/tools/year_2020.dat": "",
    "model/tools/constants.dat": "",
    "model/run.sh": 'HERE=$(dirname "$0"); sh "$HERE/inner.sh"',
    "model/inner.sh": 'cat "$(dirname "$0")/rates.txt"; echo shell_${YEAR}.dat >/dev/null',
    "model/rates.txt": "",
}
NEW_INPUTS = ["model/optional.txt", "model/tested.txt", "model/tables/new.csv"]
LEFT_BY_AN_EARLIER_BUILD = ["calls.log", "settings.json", "answer.txt", "program.log"]
OTHERS = ["model/notes.txt", "model/unused.py", "model/tables/unread.csv"]


@pytest.fixture(scope="module")
def watched(tmp_path_factory):
    """A project, and the record of what its study used."""
    root = tmp_path_factory.mktemp("project")
    files = INPUTS | dict.fromkeys(LEFT_BY_AN_EARLIER_BUILD + OTHERS, "old")
    for name, text in (files | {"model/study.py": STUDY}).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    # An edit that Python's own cache would miss, since the size and the date are the same.
    helper = root / "model/helper.py"
    py_compile.compile(helper)
    status = helper.stat()
    helper.write_text("SHIFT = 2")
    os.utime(helper, ns=(status.st_atime_ns, status.st_mtime_ns))

    command = [sys.executable, "-P", "-c", WATCHED, tmp_path_factory.mktemp("journal")]
    checksums = json.loads(subprocess.check_output(command, cwd=root))
    return root, FilesUsed(checksums, folders_of(root))


def folders_of(root):
    return [str(root), str(root / "model")]


def is_stale_after_editing(used, root, name):
    path = root / name
    assert used.changed(folders_of(root)) == []
    before = path.read_bytes() if path.exists() else None
    path.write_text("edited")
    changed = used.changed(folders_of(root))
    path.unlink() if before is None else path.write_bytes(before)
    return bool(changed)


@pytest.mark.parametrize("name", [*INPUTS, *NEW_INPUTS])
def test_an_input_is_watched(watched, name):
    root, used = watched
    assert is_stale_after_editing(used, root, name)


@pytest.mark.parametrize("name", LEFT_BY_AN_EARLIER_BUILD + OTHERS)
def test_what_the_study_writes_or_never_reads_is_not(watched, name):
    root, used = watched
    assert not is_stale_after_editing(used, root, name)


def test_a_copy_of_the_project_is_judged_by_its_own_files_too(watched, tmp_path):
    root, used = watched
    assert is_stale_after_editing(used, shutil.copytree(root, tmp_path / "copy"), "model/read.txt")


def test_a_moved_project_is_up_to_date(watched, tmp_path):
    root, used = watched
    moved = root.rename(tmp_path / "moved")
    try:
        assert used.changed(folders_of(moved)) == []
    finally:
        moved.rename(root)
