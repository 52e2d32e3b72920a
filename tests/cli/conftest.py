from types import SimpleNamespace

import pytest

from abcg.cli import main


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run `abcg ...` in this process, from an empty folder."""
    monkeypatch.chdir(tmp_path)

    def command(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return command


@pytest.fixture
def data(tmp_path):
    path = tmp_path / "mes données.csv"
    path.write_text("Zürich;0134+329;$x^$\n1,2;0,1;2,3\n0,7;-0,8;1,6\n1,9;0,4;\n", "utf-8")
    return path
