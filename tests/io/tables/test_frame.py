import json

import numpy as np
import pandas as pd
import pytest

import abcg
from abcg.cli import main
from abcg.errors import AbcgError, AbcgWarning
from abcg.studies.sampling import sample_study

MODEL = """
import numpy as np
from scipy import stats

import abcg


def growth(table):
    model = abcg.Model(table)
    model.parameter(stats.norm(0, 1), name="rate", per="lamb")

    @model.observed(per="lamb", summary=np.mean)
    def weight(rng, size, rate, days):
        return rng.normal(4 + rate * days, 1, size)

    return model
"""
LAMBS = "sex;lamb;days;weight\nF;u;0;4,1\nF;u;7;\nF;u;14;7,9\nM;v;0;4,6\nF;U;0;3,8\nF;U;9;7,2\n"
SETTINGS = {"draws": 99, "table_size": 200}


def test_each_column_gets_a_type_and_none_a_role(frame):
    found = frame(
        'Trial 7\n\n"";"id";"code";"Time (h)";"n";"arm";"fed";"y"\n'
        '"1";3;007;0,5;1;none;TRUE;1.200,5\n;;\n"2";3;012;1;NA;NA;FALSE;-2\n'
    )
    expected = {"id": [3, 3], "code": ["007", "012"], "Time (h)": [0.5, 1], "n": [1, np.nan]}
    expected |= {"arm": ["none", None], "fed": [True, False], "y": [1200.5, -2]}
    pd.testing.assert_frame_equal(found, pd.DataFrame(expected))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("who,x\nu,1\nv,2\nTotal,3", {"who": ["u", "v"], "x": [1, 2]}),
        (
            "u,v\n10,90\n90,10\n10,10\n90,90\n50,50",
            {"u": [10, 90, 10, 90, 50], "v": [90, 10, 10, 90, 50]},
        ),
        ("```\nwho,x\nu,1\n```", {"who": ["u"], "x": [1]}),
        ("id,x\n1,1\n2,2\n2b,5", {"id": ["1", "2", "2b"], "x": [1, 2, 5]}),
        (",y,ap\n1,y,p\n2,n,a", {"y": ["y", "n"], "ap": ["p", "a"]}),
        (",x\nAda,1\nBo,2", {"1": ["Ada", "Bo"], "x": [1, 2]}),
        ("who;ill\nu;yes\nv;no", {"who": ["u", "v"], "ill": ["yes", "no"]}),
        ("y,week\ny,0\nn,2", {"y": ["y", "n"], "week": [0, 2]}),
    ],
)
def test_forms(frame, text, expected):
    assert frame(text).to_dict("list") == expected


def test_options(frame):
    text = "land,plot,x,y\nNA,1.10,1,0\nDE,1.1,-99,0\nFR,2,3,0"
    options = {"text": ["land", "plot"], "missing": -99, "where": {"land": ["NA", "DE"]}}
    expected = pd.DataFrame({"land": ["NA", "DE"], "plot": ["1.10", "1.1"], "x": [1, np.nan]})
    pd.testing.assert_frame_equal(frame(text, ignore="y", **options), expected)
    assert list(frame(text, columns=["y", 2])) == ["y", "plot"]


@pytest.mark.parametrize(
    ("text", "options", "said"),
    [
        ("who,x\nu,1.5\nu,<0.1\nv,2", {}, "line 3, column 'x' holds '<0.1'.*--missing.*--text x"),
        ("who,n\nu,1\nu,lost\nv,2", {}, "line 3, column 'n' holds 'lost'"),
        ("who,x\nu,1\nu,-999\nv,2", {}, "--missing -999"),
        ("x,x\n1.5,2", {}, "both named 'x'"),
        ("who,x\nu,1", {"group": "who"}, "do not go together"),
        ("who,x\nu,1", {"layout": "long"}, "read_table"),
    ],
)
def test_refusals(frame, text, options, said):
    with pytest.raises(AbcgError, match=said):
        frame(text, **options)


def test_two_spellings_are_named(frame):
    with pytest.warns(AbcgWarning, match="'u' and 'U'"):
        frame(LAMBS)


def test_the_commands_and_a_study_hand_over_the_same_frame(saved, tmp_path, capsys):
    (tmp_path / "lambs.py").write_text(MODEL)
    spec, data = f"{tmp_path / 'lambs.py'}:growth", saved(LAMBS)
    flags = [spec, str(data), "--where", "sex=F", "--method", "rejection", "--cores", "1"]
    flags += ["--draws", "99", "--table-size", "200", "--seed", "1"]
    assert main(["fit", *flags, "--output", str(tmp_path / "run.nc")]) == 0
    printed = capsys.readouterr()
    assert "5 rows of 4 columns" in printed.out and "'u' and 'U'" in printed.err
    ranks = str(tmp_path / "ranks.nc")
    assert main(["calibrate", *flags, "--replicates", "20", "--output", ranks]) == 0
    assert "rate[U]" in capsys.readouterr().out

    read = {"where": {"sex": "F"}}
    study = sample_study(1, spec, {}, read, "rejection", SETTINGS, 2, data)["samples"]
    assert list(study["posterior"]["lamb"].values) == ["u", "U"]
    assert (study["posterior"]["rate"] == abcg.load(tmp_path / "run.nc")["posterior"]["rate"]).all()
    assert "'u' and 'U'" in json.loads(study.attrs["warnings"])[0]


def test_a_study_stores_what_was_set_aside(saved):
    data = saved("who,x\nu,1.5\nu,2\nv,3\nTotal,6.5")
    study = sample_study(1, "normal", {}, {}, "rejection", SETTINGS, 2, data)["samples"]
    assert json.loads(study.attrs["set_aside"]) == ["line 5 ('Total')"]
