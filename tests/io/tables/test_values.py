"""Cells that could mean two things: a decimal or a thousand, a number or a label."""

import pytest

from abcg import AbcgError

VERSIONS = "version,y\n1.10,1.5\n1.10,2.5\n1.1,80.5\n1.1,81.5\n"


@pytest.mark.parametrize(
    ("text", "mark"),
    [
        ("town\tn\nu\t1.250\nv\t14.000\nw\t980", "comma"),
        ("town|n\nu|1.250\nv|14.000\nw|980", "comma"),
        ("town,n\nu,1.250\nv,14.000\nw,980", "comma"),
        ("town;n\nu;1,250\nv;14,000\nw;980", "point"),
        ("n\n1.250\n14.000\n980", "comma"),
    ],
)
def test_marks_beside_a_bare_number_may_separate_thousands(frame, text, mark):
    with pytest.raises(AbcgError, match=r"'1.250'.*decimals or thousands.*--decimal"):
        frame(text)
    assert list(frame(text, decimal=mark)["n"]) == [1250, 14000, 980]


def test_the_groups_of_a_wide_table_are_one_quantity_and_the_columns_of_a_frame_are_not(
    table, frame
):
    text = "a\tb\n1.253\t980\n14.001\t750"
    with pytest.raises(AbcgError, match="thousands"):
        table(text)
    assert list(frame(text)["a"]) == [1.253, 14.001]


def test_a_column_that_is_not_read_can_speak_against_a_mark(frame):
    with pytest.raises(AbcgError, match="thousands"):
        frame("n\tshare\n1.250\t0,5\n14.000\t0,25", ignore="share")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a\tb\n1.250\t0.125\n980\t2", [1.25, 980]),
        ("a\tb\n1.250\t3.125\n980.000\t2.000", [1.25, 980]),
        ("a,b\n1.125,2\n980,3", [1.125, 980]),
        ("a,b\n１２,2\n+.5e1,3", [12, 5]),
    ],
)
def test_decimals_that_are_not_in_doubt(table, text, expected):
    assert table(text)["a"] == expected


def test_where_compares_labels_as_text(frame, table):
    assert list(frame(VERSIONS, text="version", where="version=1.10")["y"]) == [1.5, 2.5]
    assert table(VERSIONS, group="version", where="version=1.1") == {"1.1": [80.5, 81.5]}
    assert list(frame("id,y\n1e3,1\n1000,2\n2b,3\n3b,4\n4b,5", where="id=1000")["y"]) == [2]
    for value in ("1.100", "AA"):
        with pytest.raises(AbcgError, match="never holds"):
            frame("kind,y\n1.10,1\nAa,2", text="kind", where={"kind": value})


def test_where_compares_numbers_by_value(frame):
    assert len(frame(VERSIONS, where="version=1.10")) == 4
    thousands = "n;y\n1.000;0,5\n1;2,5\n1000;4"
    for value in ("1000", "1.000"):
        assert list(frame(thousands, decimal="comma", where={"n": value})["y"]) == [0.5, 4]
