import subprocess
import sys
from pathlib import Path

import pytest

from abcg.paper.experiments import CODE, SAMPLE
from abcg.runs import source_files
from abcg.runs.code import PACKAGE
from abcg.studies.listing import STUDY


def test_imports_are_followed_without_running_them(tmp_path):
    files = {
        "model.py": '"""We\nimport the rest below."""\nimport numpy, direct  # unused\n'
        "from tools import (\n    listed,  # (sic)\n)\n"
        "def f():\n    if True: from late import g\nraise SystemExit\n",
        "direct.py": "import model, loose.inner\n",
        "loose/inner.py": "",
        "late.py": "",
        "tools/__init__.py": "",
        "tools/listed.py": "from .relative import h\n",
        "tools/relative.py": "",
        "tools/unlisted.py": "",
        "unused.py": "",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)

    found = [path for path in source_files(tmp_path / "model.py") if PACKAGE not in path.parents]

    assert set(found) == {
        tmp_path / name for name in files if name not in ("unused.py", "tools/unlisted.py")
    }


def test_sampling_code_holds_the_samplers_and_nothing_that_draws():
    found = {
        path.relative_to(PACKAGE).as_posix() for path in source_files("abcg.inference.gibbs:gibbs")
    }
    assert {"graph/model.py", "abc/gibbs.py", "models/normal.py"} <= found
    assert not [name for name in found if name.startswith(("plots/", "paper/", "cli/"))]


@pytest.mark.parametrize(("site", "watched"), [("project", 3), ("site-packages", 4)])
def test_a_model_in_a_package_brings_its_package_and_no_other_library(tmp_path, site, watched):
    package = tmp_path / site / "mine"
    package.mkdir(parents=True)
    for name in ("__init__.py", "helper.py", "unused.py", "../library.py"):
        (package / name).touch()
    (package / "model.py").write_text("from . import helper\n")
    found = [path for path in source_files(package / "model.py") if PACKAGE not in path.parents]
    assert package / "helper.py" in found
    assert len(found) == watched


@pytest.mark.parametrize("roots", [(SAMPLE, *CODE), (STUDY,)])
def test_every_module_that_a_run_loads_is_watched(roots):
    program = f"import sys, {roots[0].partition(':')[0]}\n"
    program += "for name, m in sys.modules.items(): name.startswith('abcg.') and print(m.__file__)"
    lines = subprocess.check_output([sys.executable, "-c", program], text=True, cwd=PACKAGE.parent)
    unwatched = set(map(Path, lines.splitlines())) - set(source_files(*roots))
    harmless = ("errors.py", "__init__.py")
    assert not [
        p for p in unwatched if PACKAGE / "runs" not in p.parents and p.name not in harmless
    ]
