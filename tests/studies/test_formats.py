import csv
import shutil
import subprocess

import pytest

from abcg.studies import formats, latex
from tests.paper.invented import AWKWARD


@pytest.mark.parametrize(
    "text", [AWKWARD, "+1", "-x", "@SUM(A1)", "\t=1", " =1", "'=1", "'a", "007"]
)
def test_csv_text_is_never_a_formula_and_reads_back(tmp_path, text):
    table = formats.ResultTable(("series", "mean"), [{"series": text, "mean": -1.5}])
    formats.write(table, tmp_path / "t")
    with (tmp_path / "t.csv").open(encoding="utf-8", newline="") as stream:
        _, (cell, number) = csv.reader(stream)
    assert cell.lstrip(" ")[0] not in "=+-@\t" and number == "-1.5"
    assert formats.read_csv(tmp_path / "t.csv") == table


def test_markdown_text_makes_no_cell_link_or_tag():
    table = formats.ResultTable(("series",), [{"series": "a|b\n[c](d) <i> _e_ mu_1"}])
    assert formats.to_markdown(table).splitlines()[2] == r"| a\|b \[c\](d) &lt;i> \_e\_ mu_1 |"


def test_latex_text_runs_no_command():
    assert latex.escape(r"\input{é} μ₁ 東") == (
        r"\textbackslash{}input\{\'{e}\} $\mu$${}_1$ {[}U+6771]"
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
@pytest.mark.parametrize("keys", [1, 3, 4])
def test_the_latex_of_a_sweep_fits_the_page_and_loses_no_cell(tmp_path, keys):
    values = {"simulate.groups": "80", "gibbs.budget": "1000000", "gibbs.step": "regression"}
    values["model"] = "models/towns.py:towns_with_trend"
    swept = tuple(values)[:keys]
    row = {key: values[key] for key in swept} | {"method": "rejection", "parameter": "town_mean"}
    for number, name in enumerate(["bias", "rmse", "coverage", "width"]):
        row |= {name: -10.5 - number, f"{name}_se": 0.0011 * (number + 1)}
    row |= {"ran": "emulated likelihood", "simulations": 20_000_000}
    table = formats.ResultTable(tuple(row), [row], swept)
    text = formats.to_latex(table)
    unbroken = text.replace(r"\allowbreak{}", "")
    assert all(latex.escape(cell) in unbroken for cell in table.shown()[1][0])
    assert text.count("rejection") == text.count(r"\begin{tabular}")

    document = rf"\documentclass{{article}}\begin{{document}}{text}\end{{document}}"
    (tmp_path / "all.tex").write_text(document)
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "-draftmode", "all.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "Overfull" not in done.stdout
