"""The tables that release 1.0.0 reads, and the keywords and flags that say how."""

from pathlib import Path

import numpy as np
import openpyxl
import pytest

import abcg

GROUPS = {"a": [1.5, 3], "b": [2, -4.25]}
FLAGGED = [
    ("a,b\n1.5,2\n3,-4.25\n", {"layout": "wide"}),
    ("who,x\na,1.5\nb,2\na,3\nb,-4.25\n", {"layout": "long"}),
    ("arm,who,x,y\np,a,1.5,0\nq,a,3,1\np,b,2,1\nq,b,-4.25,0\n", {"group": "who", "value": 3}),
    ("b,c,a\n2,7.5,1.5\n-4.25,8,3\n", {"columns": ["a", "b"]}),
    ("a,c,b,d\n1.5,7.5,2,1\n3,8,-4.25,0\n", {"ignore": ["c", "d"]}),
    ("a,b\nkg,m\n1.5,2\n3,-4.25\n", {"header": 1}),
    ("a:b\n1.5:2\n3:-4.25\n", {"delimiter": ":"}),
    ("a\tb\n1,500\t2\n3\t-4,250\n", {"delimiter": "tab", "decimal": "comma"}),
    ("a b\n1.5 2\n3 -4.25\n", {"delimiter": "space", "decimal": "point", "encoding": "cp1252"}),
    ("a,b\n1.5,2\n-999,lost\n3,-4.25\n", {"missing": ["-999", "lost"], "gaps": "drop"}),
    ("a,b\n1.5,2\n3,-4.25\n", {"gaps": "error"}),
]


@pytest.fixture
def read(tmp_path):
    def read(text, saved_as="utf-8", **options):
        (tmp_path / "t.csv").write_text(text, saved_as)
        found = abcg.read_table(tmp_path / "t.csv", **options)
        assert all(values.dtype == float for values in found.values())
        return {name: values.tolist() for name, values in found.items()}

    return read


@pytest.mark.parametrize(
    "text",
    [
        "a,b\n1.5,2\n3,−4.25\n",
        "a;b\n1,5;2\n3;-4,25\n",
        "sep=;\na;b\n1,5;2\n3;-4,25\n",
        "a\tb\n15e-1\t2\n3\t-4.25\n",
        "a|b\n1.5|2\n3|-4.25\n",
        "  a     b\n1.5     2\n  3 -4.25\n",
        "Depths\n\n a , b \n1.5,2\n\n3,-4.25\n",
        '"a" "b"\n"1" 1.5 2\n"2" 3 -4.25\n',
        ",a,b\n0,1.5,2\n1,3,-4.25\n",
        "a,b,remark,spare\n1.5,2,,\n3,-4.25,wet,\n",
        "when,a,b\n2024-01-01,1.5,2\n2024-01-02,3,-4.25\n",
        "site,depth\na,1.5\nb,2\na,3\nb,-4.25\n",
        "who,day,x\na,1,1.5\na,2,3\nb,1,2\nb,2,-4.25\n",
        *(f"a,b\n1.5,{mark}\n3,2\n{mark},-4.25\n" for mark in ("", "NA", "n/a", "#N/A", "<NA>")),
        *(f"a,b\n1.5,{mark}\n3,2\n{mark},-4.25\n" for mark in ("NaN", "null", "None", ".")),
        *(f",a,b\nu,1.5,2\nv,3,-4.25\n{row},4.5,-2.25\n" for row in ("Total", "Sum")),
        *(f",a,b\nu,1.5,2\nv,3,-4.25\n{row},2.25,-1.125\n" for row in ("Mean", "Average")),
        *(f"{name},a,b\n1,1.5,2\n2,3,-4.25\n" for name in ("index", "row", "Unnamed: 0", "t")),
        *(f"{name},a,b\n1,1.5,2\n2,3,-4.25\n" for name in ("date", "time", "day", "week")),
        *(f"{name},a,b\n1,1.5,2\n2,3,-4.25\n" for name in ("month", "year", "mjd", "obs", "rep")),
    ],
)
def test_what_is_detected(read, text):
    assert read(text) == GROUPS


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_encodings(read, encoding):
    found = read("São Tomé;0134+329\n1.234,5;2\n", encoding)
    assert found == {"São Tomé": [1234.5], "0134+329": [2]}


@pytest.mark.parametrize("names", ["group,x", "id,x", "subject,x", "site,x", "series,x", "g,value"])
def test_whole_numbers_that_name_groups(read, names):
    assert read(f"{names}\n7,1.5\n3,2\n7,3\n3,4\n") == {"7": [1.5, 3], "3": [2, 4]}


def test_no_header_and_a_column_that_counts_rows(read):
    assert read("1.5,2\n3,4\n") == {"1": [1.5, 3], "2": [2, 4]}
    assert read("1,2\n3.5,4\n", header=0) == {"1": [1, 3.5], "2": [2, 4]}
    assert read("n,a\n" + "".join(f"{n},0.5\n" for n in range(1, 9))) == {"a": [0.5] * 8}


@pytest.mark.parametrize("cell", ["<0.1", "12%", "inf", "#DIV/0!", ""])
def test_a_bad_cell_or_a_gap_is_an_error(read, cell):
    with pytest.raises(abcg.AbcgError):
        read(f"a,b\n1.5,2\n{cell},3\n4,5.5\n")


def fitted(command, arguments):
    command(f"fit normal {arguments} --output run.nc --method rejection --draws 10 --table-size 50")
    x = abcg.load("run.nc")["observed_data"]["x"]
    return dict(zip(x["group"].values, x.values.tolist(), strict=True))


@pytest.mark.parametrize(("text", "options"), FLAGGED)
def test_each_keyword_is_a_flag(read, command, text, options):
    assert list(read(text, **options).items()) == list(GROUPS.items())
    flags = (f"--{name} {' '.join(map(str, np.ravel(value)))}" for name, value in options.items())
    assert fitted(command, f"t.csv {' '.join(flags)}") == GROUPS


def test_a_workbook(command):
    book = openpyxl.Workbook()
    book.active.append([7.5, 8])
    sheet = book.create_sheet("second")
    for row in (["a", "b"], [1.5, 2], [3, -4.25]):
        sheet.append(row)
    book.save("t.xlsx")
    assert list(abcg.read_table("t.xlsx", sheet="second")) == ["a", "b"]
    assert fitted(command, "t.xlsx --sheet second") == GROUPS


def test_the_normal_model_closes_gaps(command):
    Path("t.csv").write_text("a,b\n1.5,2\n,-4.25\n3,\n")
    assert fitted(command, "t.csv") == GROUPS
    command("fit counts_1_0.py:counts t.csv --output own.nc", status=1)
