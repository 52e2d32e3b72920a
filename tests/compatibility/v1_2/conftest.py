import runpy
import shutil
import sys
from importlib.metadata import entry_points
from pathlib import Path
from types import SimpleNamespace

import pytest

HERE = Path(__file__).parent


@pytest.fixture
def user():
    return SimpleNamespace(**runpy.run_path(str(HERE / "models_1_2.py")))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, user):
    """Work beside a user's models and data, and a copy of the stored files."""
    shutil.copytree(HERE / "stored", tmp_path, dirs_exist_ok=True)
    shutil.copy(HERE / "models_1_2.py", tmp_path)
    user.POTS.to_csv(tmp_path / "pots.csv", index=False)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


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
