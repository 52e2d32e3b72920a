from abcg.runs import source_files
from abcg.runs.code import PACKAGE


def test_imports_are_followed_without_running_them(tmp_path):
    files = {
        "model.py": '"""We\nimport the rest below."""\nimport numpy, direct  # unused\n'
        "from tools import (\n    listed,  # (sic)\n)\nraise SystemExit\n"
        "def f():\n    if True: from late import g\n",
        "direct.py": "import model\n",
        "late.py": "",
        "tools/__init__.py": "",
        "tools/listed.py": "from .relative import h\n",
        "tools/relative.py": "",
        "tools/unlisted.py": "",
        "unused.py": "",
    }
    (tmp_path / "tools").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)

    found = [path for path in source_files(tmp_path / "model.py") if PACKAGE not in path.parents]

    assert set(found) == {
        tmp_path / name for name in files if name not in ("unused.py", "tools/unlisted.py")
    }


def test_sampling_code_holds_the_samplers_and_nothing_that_draws():
    found = {
        path.relative_to(PACKAGE).as_posix() for path in source_files("abcg.inference.fit:gibbs")
    }
    assert {"graph/model.py", "samplers/gibbs.py", "models/normal.py"} <= found
    assert not [name for name in found if name.startswith(("plots/", "paper/", "cli/"))]
