import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import abcg
from abcg.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("*/README.md")]


def examples(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def test_every_model_of_the_manual_samples():
    names = {}
    for example in examples("docs/models.md"):
        exec(example, names)
        run = abcg.gibbs(names["model"], draws=5, chains=1, table_size=20, seed=1, check=False)
        assert np.isfinite(abcg.summarize(run)["mean"]).all()


def test_the_page_on_prediction_runs():
    names = {}
    exec(examples("docs/prediction.md")[0], names)
    assert [ax.get_title() for ax in names["figure"].axes] == ["pup Ada", "pup Dot"]


@pytest.mark.filterwarnings("error::abcg.AbcgWarning")
def test_the_readme_runs_as_printed_and_without_a_warning(tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    (command,) = re.findall(r"^abcg (.*?) +#", (ROOT / "README.md").read_text(), re.MULTILINE)
    assert main(command.split()) == 0
    exec(examples("README.md")[0], {})
    printed = capsys.readouterr()
    assert "mu[North]" in printed.out and "final_height[A]" in printed.out
    assert "warning" not in printed.err and Path("plants.png").exists()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
