import runpy
import shutil
import sys
from importlib.metadata import entry_points
from pathlib import Path
from types import SimpleNamespace

import pytest

HERE = Path(__file__).parent
PUPS = """pup,sex,Age (days),weight
Ada,F,1,6.1
Ada,F,4,9.0
Ada,F,9,14.2
Bo,M,2,7.4
Bo,M,5,
Bo,M,8,14.4
Zoë,F,1,5.6
Zoë,F,6,10.1
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Work beside a user's model and data, and a copy of the stored files."""
    shutil.copytree(HERE / "stored", tmp_path, dirs_exist_ok=True)
    shutil.copy(HERE / "pups_1_1.py", tmp_path)
    (tmp_path / "pups.csv").write_text(PUPS, "utf-8")
    (tmp_path / "rows.csv").write_text("site,r1,r2,r3\nnorth,1.5,3.0,2.2\nsouth,2.25,4.1,3.3\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.fixture
def user():
    return SimpleNamespace(**runpy.run_path("pups_1_1.py"))


@pytest.fixture
def command(monkeypatch, capsys):
    """Run the installed `abcg` script in this process."""
    (script,) = entry_points(group="console_scripts", name="abcg")

    def command(line):
        monkeypatch.setattr(sys, "argv", ["abcg", *line.split()])
        returned = script.load()()
        printed = capsys.readouterr()
        assert not returned, printed.err
        return printed.out

    return command
