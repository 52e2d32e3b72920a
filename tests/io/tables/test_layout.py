"""Other files of each kind in cases/, and sound ones that resemble them."""

import textwrap

import numpy as np
import pandas as pd
import pytest

from abcg.errors import AbcgError, AbcgWarning
from abcg.io import tables

EAST_WEST = {"east": [11.2, 14.9, 8.3], "west": [22.6, 17.1, 29.4]}
ROWS = ["11.2,22.6", "14.9,17.1", "8.3,29.4"]
LETTERS, HOURS = ("u,", "v,", "w,"), ("0.5,", "1,", "4,")


def lines(header, *ends, starts=("", "", "")):
    body = [start + row for start, row in zip(starts, ROWS, strict=True)]
    return "\n".join([header, *body, *ends])


@pytest.mark.parametrize(
    "text",
    [
        "east,west,Gesamt\n11.2,22.6,33.8\n14.9,17.1,32\n8.3,29.4,37.7",
        "All,east,west\n33.8,11.2,22.6\n32.0,14.9,17.1\n37.7,8.3,29.4",
        "east,both,west\n11.2,33.8,22.6\n14.9,32.0,17.1\n8.3,37.7,29.4",
        "east,west,Mittel\n11.2,22.6,16.9\n14.9,17.1,16.0\n8.3,29.4,18.85",
        "east,west,Mean,SD\n11.2,22.6,16.9,8.06\n14.9,17.1,16,1.56\n8.3,29.4,18.85,14.92",
        "east,west,Total (kg)\n11.2,22.6,33.9\n14.9,17.1,32\n8.3,29.4,37.7",
        lines("east,west", "34.4,69.1"),
        lines("east,west", "", "Source: field notes"),
        lines("no,east,west", "Moyenne,11.5,23.0", "Écart,3.3,6.2", starts=("1,", "2,", "3,")),
        lines("plot,east,west", "n,3,3", "Mean,11.47,23.03", "95% CI,8,15", starts=LETTERS),
        lines("plot,east,west", "Min,8.3,17.1", "Max,14.9,29.4", starts=LETTERS),
        lines("plot,east,west", starts=("p1,", "p2,", "p3,")),
        lines("when,east,west", starts=("Jan,", "Feb,", "Mar,")),
        lines("Week [ISO],east,west", starts=("52,", "1,", "2,")),
        *(lines(f"{name},east,west", starts=HOURS) for name in ("time_h", "Time/s", "Days")),
    ],
)  # fmt: skip
def test_what_is_not_data_is_set_aside(table, text):
    assert table(text) == EAST_WEST


@pytest.mark.parametrize(
    ("text", "sizes"),
    [
        ("a,b,c\n1,2,3\n4,5,6\n7,8,9", [3, 3, 3]),
        ("Poor,Good,Average\n1.5,7.5,3.5\n2.5,6,5\n1,8,4", [3, 3, 3]),
        ("a,b\n1.2,2.2\n1.4,2.0\n1.3,2.1", [3, 3]),
        ("a,b\n5,7\n9,12\n3,4\n0,0", [4, 4]),
        ("statistic,A,B\nmean,28,8\nsd,15,10", [2, 2]),
        ("day_shift,night_shift\n1.5,2\n3,4", [2, 2]),
        ("a,b\n850,999\n1200,1100", [2, 2]),
        ("state,x\nND,1.5\nND,2.5\nND,4\nSD,3.5", [3, 1]),
    ],
)
def test_data_that_resemble_something_else_are_kept(table, text, sizes):
    assert list(map(len, table(text).values())) == sizes


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("cases,ward\n12,1\n15,1\n9,1\n20,2\n18,2\n25,2", "'ward' could name"),
        ("cases,ward\n12,4\n15,7\n9,9\n20,4\n18,7\n25,9", "'ward' could name"),
        ("age,cow,milk\n3.5,308,20.1\n4,17,22\n4.5,17,19.5\n5,308,24", "'cow' could name"),
        ("tank,r1,r2\n1,1.5,2\n2,3,4\n5,6,7.5", "--layout rows"),
        ("tank,Mon,Tue\nt1,1.5,2\nt2,3,4", "--layout rows"),
        (",before,after\nAda,1.5,2\nBo,3,4", "--layout rows"),
        ("dose,a,b\n0,1.5,2\n5,3,4\n10,2,2.5\n15,1,7", "'dose' rises in equal steps"),
        ("oven,time,run\nA,31.5,1\nA,29.8,2\nA,33,3\nB,27.2,1\nB,28.9,2\nB,26,3", "--group"),
        ("time,cens,arm\n9,1,u\n13,0,u\n18,1,u\n5,1,v\n8,0,v\n12,1,v", "'time', 'cens'"),
        ("oven,time\n1,26.5\n1,27\n2,29.8\n2,31", "--group oven --value time"),
        ("day,night\n21.5,9\n19,11.5\n24,8", "'day' is named like a time"),
        ("a,b\n1.5,2\n3,9999\n2,4", "--missing 9999"),
        ("a;b\n120;300\n310;-99,0\n250,5;280", "--missing -99"),
    ],
)
def test_it_stops_where_it_would_have_to_guess(table, text, said):
    with pytest.raises(AbcgError, match=f"(?s){said}"):
        table(text)


def test_a_refusal_lists_every_column(table):
    names = [f"v{letter}" for letter in "abcdefghijkl"]
    rows = [
        f"{who},{','.join(map(str, np.sqrt(np.arange(12) + n)))}" for n, who in enumerate("uuw")
    ]
    with pytest.raises(AbcgError, match=", ".join(map(repr, names))):
        table("\n".join([",".join(["who", *names]), *rows]))


def test_wide_tables_of_counts_are_seldom_refused_and_never_misread(table):
    rng, refused = np.random.default_rng(0), 0
    for _ in range(100):
        counts = pd.DataFrame({name: rng.poisson(rng.lognormal(1), 10) for name in "abcde"})
        try:
            assert table(counts.to_csv(index=False)) == counts.to_dict("list")
        except AbcgError:
            refused += 1
    assert refused <= 5  # Sparse counts of 0 and 1 cannot be told from two arms of a trial.


@pytest.mark.parametrize(
    ("text", "options", "names"),
    [
        ("tank,r1,r2,Mean\nu,1.5,2.5,2\nv,3,,3", {}, "uv"),
        ("tank,r1,r2\n4,1.5,2.5\n7,3,", {}, "47"),
        ("1.5,2.5\n3,NA", {}, "12"),
        ("arm,tank,a,b,c\np,u,1.5,9,2.5\nq,v,3,9,", {"group": "tank", "columns": ["a", "c"]}, "uv"),
    ],
)
def test_a_group_in_each_row(table, text, options, names):
    assert table(text, layout="rows", **options) == {names[0]: [1.5, 2.5], names[1]: [3]}


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("tank,r1,r2,r3\nu,1.5,,2\nv,3,4,5.5", "line 2, column 'r2' is empty"),
        ("tank,r1,r2\nu,1.5,2\nu,3,4", "lines 2 and 3 are both named 'u'"),
        ("tank,am,pm\n4,1.5,2\n7,3,4", "--group tank"),
    ],
)
def test_rows_that_cannot_be_groups(table, text, said):
    with pytest.raises(AbcgError, match=said):
        table(text, layout="rows")


def test_a_code_is_missing_by_value_or_else_measured(table):
    text = "a;b\n1,5;-999,00\n-999;2"
    assert table(text, missing=-999.0) == {"a": [1.5], "b": [2]}
    assert table(text, missing="none") == {"a": [1.5, -999], "b": [-999, 2]}


def test_where_picks_rows_before_any_column_has_a_role(table):
    text = "sex,dose,lamb,x\nF,0.50,u,1\nF,0.5,v,2\nF,1,u,3\nM,0.5,w,4\nF,.5,u,5"
    assert table(text, where={"sex": "F", "dose": 0.5}) == {"u": [1, 5], "v": [2]}
    assert table(text, where=["lamb=v", "lamb=w", "dose=0,5"], group="lamb") == {"v": [2], "w": [4]}
    for where, said in {"sex=X": "only 'F', 'M'", "sex": "sex=F", "age=1": "out of 'sex'"}.items():
        with pytest.raises(AbcgError, match=said):
            table(text, where=where)
    with pytest.raises(AbcgError, match="no row meets"):
        table(text, where={"sex": "M", "lamb": "u"})


def test_the_file_in_the_packages_docstring_is_read_as_it_says(saved):
    example = textwrap.dedent(tables.__doc__.split("\n\n")[2])
    data, _, log = tables.read(saved(example))
    assert {name: values.tolist() for name, values in data.items()} == {
        "north": [4.2, 3.9, 4.4],
        "south": [5.1, 4.8, 5.6],
    }
    assert log.aside == ["line 1 (above the data)", "line 6 ('Mean')", "column 'row' (index)"]


def test_counts_named_like_groups_are_data_in_a_wide_table(table):
    found = table("town,village\n12,3\n15,5\n9,4", layout="wide")
    assert found == {"town": [12, 15, 9], "village": [3, 5, 4]}


def test_labels_that_describe_the_groups_are_not_taken_for_them(table):
    found = table("sex,subject,y\nF,u,1.5\nF,u,2.5\nM,v,3.1\nM,v,4.4\nF,w,0.2\nF,w,0.9")
    assert found == {"u": [1.5, 2.5], "v": [3.1, 4.4], "w": [0.2, 0.9]}


def test_a_rounded_mean_is_known_by_a_word_below_numbered_rows(table):
    with pytest.warns(AbcgWarning, match="Moyenne"):
        found = table("row,east,west\n1,11,22\n2,14,17\n3,8,30\nMoyenne,11,23")
    assert found == {"east": [11, 14, 8], "west": [22, 17, 30]}


LABELS_LAST = "y,site\n1.5,a\n2.5,a\n3.1,b\n4.2,b\n"


@pytest.mark.parametrize("closing", ["11.3,Total", "2.83,Mean\n1.13,SD", "11.3,Sum\n2.8,Average"])
def test_a_summary_is_set_aside_when_its_name_follows_its_number(table, frame, closing):
    with pytest.warns(AbcgWarning, match="set aside: line 6"):
        assert table(LABELS_LAST + closing) == {"a": [1.5, 2.5], "b": [3.1, 4.2]}
    with pytest.warns(AbcgWarning, match="set aside: line 6"):
        assert frame(LABELS_LAST + closing)["y"].tolist() == [1.5, 2.5, 3.1, 4.2]


@pytest.mark.parametrize("last", ["7.7,Average", "NA,Average", "7.7,Average\n5.2,Average"])
def test_a_later_label_that_sums_up_nothing_is_data(frame, last):
    assert frame(LABELS_LAST + last)["site"].tolist()[4] == "Average"
