"""Invented files in the forms of NONMEM, PEtab, Stata and others, and the kinds of each."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import abcg
from abcg import AbcgError, AbcgWarning, read_frame, read_table

pytestmark = pytest.mark.filterwarnings("error")
CASES = Path(__file__).parent / "cases"
SCORES = {"subject": list("aabb"), "day": [1, 2, 1, 2], "score": [3.5, 4.25, 2, 2.75]}


def simulated(table, response, covariate, per=None):
    model = abcg.Model(table)
    model.covariate("x", column=covariate)
    model.parameter(stats.uniform(1, 1), name="rate", per=per)

    @model.observed(column=response, per=per)
    def y(rng, size, rate, x):
        return rng.normal(1 - np.exp(-rate * x), 1e-6, size)

    return model.simulate(seed=1)["y"]


def test_a_point_between_semicolons_may_separate_thousands(table):
    with pytest.raises(AbcgError, match=r"'5\.200'.*thousands.*--decimal"):
        read_frame(CASES / "thousands_points.csv")
    towns = read_frame(CASES / "thousands_points.csv", decimal="comma")
    assert list(towns["population"]) == [5200, 12400, 3100]
    for text in ("a\tb\n5,200\t12,400", "a\n5,200\n12,400"):
        with pytest.raises(AbcgError, match="thousands"):
            table(text)


def test_a_grade_called_average_is_data(frame, table):
    with pytest.warns(AbcgWarning, match="'Average'.* is kept.*--text grade"):
        assert list(read_frame(CASES / "grade_called_average.csv")["score"]) == [2.5, 1.2, 1.9, 4.1]
    with pytest.warns(AbcgWarning, match="is kept"):
        assert len(table("grade,score\nGood,4.5\nPoor,1.2\nFair,1.9\nAverage,3.1")) == 4
    with pytest.warns(AbcgWarning, match="is kept"):
        assert len(frame("surgery,days,age\nNone,2.5,61\nPartial,4.5,58\nTotal,9.5,70")) == 3
    assert len(read_frame(CASES / "grade_called_average.csv", text="grade")) == 4


def test_python_is_told_what_is_set_aside(frame, table, caplog):
    with pytest.warns(AbcgWarning, match=r"set aside: line 4 \('Total'\)"):
        assert len(frame("who,n,rate\nu,10,0.5\nv,30,0.7\nTotal,40,0.6")) == 2
    with pytest.warns(AbcgWarning, match=r"column 'Sum' \(a summary\)"):
        assert list(table("a,b,Sum\n1.5,2,3.5\n4,3,7\n2,8.5,10.5")) == ["a", "b"]
    table("date,a,b\n2024-01-01,1.5,2", ignore="date")
    assert not caplog.text
    table("Flux\ndate,a,b\n2024-01-01,1.5,2")
    assert "line 1 (above the data), column 'date' (times)" in caplog.text


@pytest.mark.parametrize("total", ["43,18,13,18,8,12,28,30", "1,2,3,4,5,6,7,8"])
def test_only_the_total_goes(table, total):
    schools = (Path(__file__).parents[3] / "examples/eight_schools.csv").read_text()
    with pytest.warns(AbcgWarning, match="Total"):
        assert table(f"{schools}Total,{total}")["A"] == [28, 15]


def test_doses_as_names(table):
    assert list(read_table(CASES / "doses_as_names.csv")) == ["control", "5", "10"]
    text = "control,0.5,2.5\n1.2,2.3,3.1\n1.4,2.1,3.3\n1.1,2.6,3.9"
    with pytest.raises(AbcgError, match="--header 1"):
        table(text)
    assert list(table(text, header=1)) == ["control", "0.5", "2.5"]


def test_a_header_behind_a_hash(frame):
    doses = read_frame(CASES / "nonmem_hash_header.csv")
    assert list(doses) == ["ID", "TIME", "AMT", "DV", "EVID", "MDV"]
    with pytest.raises(AbcgError, match=r"table\['AMT'\].fillna\(0\)") as caught:
        simulated(doses, "DV", "AMT", per="ID")
    assert "leave" not in str(caught.value)
    doses["AMT"] = doses["AMT"].fillna(0)
    assert np.shape(simulated(doses, "DV", "AMT", per="#ID")) == (2, 3)
    assert list(frame("# ID,DV\n1,2.5")) == ["ID", "DV"]
    assert list(frame("# of eggs,mass\n1,2.5")) == ["# of eggs", "mass"]


def test_a_row_behind_a_hash(frame):
    with pytest.warns(AbcgWarning, match=r"line 4 \(a comment\)"):
        doses = read_frame(CASES / "nonmem_commented_row.csv")
    assert list(doses["ID"]) == [1, 1, 1, 2, 2, 2] and doses["DV"].max() == 4.1


@pytest.mark.parametrize(
    "text",
    [
        "ID DV\n1 1.5\n# 1 41.0\n2 2.5",
        "ID,DV\n#1,41.0\n1,1.5\n2,2.5",
        "ID,DV\nS1,1.5\n#S1,41.0\nS2,2.5",
        "ID,DV\nS1,1.5\n# a new assay\nS2,2.5",
        "ID DV\n1 1.5\n# assay 2 from here on\n2 2.5",
    ],
)
def test_other_comments(frame, text):
    with pytest.warns(AbcgWarning, match="a comment"):
        assert list(frame(text)["DV"]) == [1.5, 2.5]


def test_a_hash_that_is_no_comment(frame):
    assert list(frame("tank,x\n#1,1.5\n#2,2.5")["tank"]) == ["#1", "#2"]
    assert list(frame("tank,x\nleft,1.5\n#2,2.5")["tank"]) == ["left", "#2"]
    assert list(frame("a,x\n1,1.5\n#N/A,2.5")["x"]) == [1.5, 2.5]
    with pytest.raises(AbcgError, match="#DIV/0!"):
        frame("a,x\n1.5,1\n#DIV/0!,2\n3,4")


def test_short_rows(frame):
    urine = read_frame(CASES / "nonmem_short_rows.txt")
    np.testing.assert_array_equal(urine["UVOL"], [np.nan, np.nan, 130, np.nan, np.nan, 95])
    assert list(urine["DV"]) == [0, 4.1, 2.2, 0, 3.6, 1.7]
    aligned = "ID  DV  UVOL\n 1 4.1\n 1 2.2   130\n 2 3.6"
    with pytest.raises(AbcgError, match="--delimiter space"):
        frame(aligned)
    assert list(frame(aligned, delimiter="space")["UVOL"].isna()) == [True, False, True]


def test_a_steady_state_is_an_infinite_time(frame):
    assert list(read_frame(CASES / "petab_all_steady_state.tsv")["time"]) == [np.inf] * 4
    some = read_frame(CASES / "petab_some_steady_state.tsv")
    assert list(some["time"]) == [0, 5, 10, np.inf]
    assert simulated(some, "measurement", "time")[-1] == pytest.approx(1, abs=1e-4)
    with pytest.raises(AbcgError, match="not a finite number in row 4"):
        simulated(some, "time", "measurement")
    assert list(frame("x,y\n-Inf,1\n2.5,2")["x"]) == [-np.inf, 2.5]
    assert list(frame("side,y\nInf,1\nSup,2")["side"]) == ["Inf", "Sup"]


def test_stata():
    assert read_frame(CASES / "stata_scores.dta").to_dict("list") == SCORES
    assert list(read_table(CASES / "stata_scores.dta")["b"]) == [2, 2.75]


@pytest.mark.parametrize("writer", ["to_stata", "to_parquet", "to_feather"])
def test_what_pandas_reads(writer, tmp_path):
    grade = pd.Categorical(["low", "high", None], ["low", "high"])
    table = pd.DataFrame(
        {"who": ["Zoë", "Bo", "Cy"], "x": np.float32([4.1, np.nan, 2]), "g": grade}
    )
    getattr(table.set_index("who"), writer)(tmp_path / "t")
    expected = table.assign(x=[4.1, np.nan, 2], g=["low", "high", None])
    pd.testing.assert_frame_equal(read_frame(tmp_path / "t"), expected)
    (tmp_path / "t").write_bytes((tmp_path / "t").read_bytes()[:90])
    with pytest.raises(AbcgError, match="not a readable"):
        read_frame(tmp_path / "t")


def test_a_sas_transport_file(frame):
    def header(kind, numbers="0" * 30):
        return f"HEADER RECORD*******{kind:8}HEADER RECORD!!!!!!!{numbers}  ".encode()

    when = "01JAN24:00:00:00"
    made = f"9.4     Linux   {'':24}{when}{when}{'':64}".encode()
    names = b"".join(
        (np.array([kind, 0, 8, n + 1], ">i2").tobytes() + name.ljust(76)).ljust(140, b"\0")
        for n, (kind, name) in enumerate([(2, b"WHO"), (1, b"X")])
    )
    content = header("LIBRARY") + b"SAS     SAS     SASLIB  " + made
    content += header("MEMBER", "000000000000000001600000000140") + header("DSCRPTR")
    content += b"SAS     T       SASDATA " + made + header("NAMESTR", "0000000002" + "0" * 20)
    # In IBM's floats, 41 18 is 1.5.
    rows = b"Ada     \x41\x18" + bytes(6) + b"Bo      " + bytes(8)
    found = frame(content + names.ljust(320) + header("OBS") + rows.ljust(80))
    assert found.to_dict("list") == {"WHO": ["Ada", "Bo"], "X": [1.5, 0]}


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (b"$FL2@(#) IBM SPSS STATISTICS", "SPSS.*Export"),
        (gzip.compress(b"X\n\0\0\0\3", mtime=0), "compressed.*write.csv"),
        (b"RDX3\nX\n", "R file.*write.csv"),
        (b"MATLAB 5.0 MAT-file", "writetable"),
        (bytes(12) + b"\xc2\xea\x81\x60", "not a readable SAS file"),
    ],
)
def test_another_format_is_named(frame, content, said):
    with pytest.raises(AbcgError, match=said):
        frame(content)


def test_ordered_categories_as_text(frame, table):
    text = "who,pain,dose\nu,mild,1\nu,none,2\nv,severe,1"
    with pytest.raises(AbcgError, match=r"in their order.*'mild': 0, 'severe': 1"):
        table(text, group="who", value="pain")
    pains = frame(text)
    with pytest.raises(AbcgError, match=r"in their order.*table\['pain'\].map"):
        simulated(pains, "pain", "dose")
    pains["pain"] = pd.Categorical(pains["pain"], ["none", "mild", "severe"], ordered=True)
    with pytest.raises(AbcgError, match=r"\{'none': 0, 'mild': 1, 'severe': 2\}"):
        simulated(pains, "pain", "dose")
    pains["pain"] = pains["pain"].map({"none": 0, "mild": 1, "severe": 2})
    assert len(simulated(pains, "pain", "dose")) == 3


def test_one_row_does_not_make_a_column_a_sum(table):
    assert len(table("a,b,c\n2482.5625,3e-06,2482.5625\nNA,NA,0.0625\nNA,NA,0.0625")) == 3
