import csv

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
