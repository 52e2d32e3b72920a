"""A table reads the same at any size, and is limited only by memory."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from abcg import AbcgError, AbcgWarning, read_frame
from abcg.io.tables import cells, grid, store
from abcg.io.tables.options import ReadOptions

ROWS = 30_000  # of four cells, which is more than one batch


def lines(count):
    return [f"{n % 50},s{n % 3},{n % 7}.5,ok\n" for n in range(count)]


CHANGES = {
    "total": lambda rows: [*rows, f",Total,{sum(n % 7 + 0.5 for n in range(len(rows)))},\n"],
    "footnote": lambda rows: [*rows, "\n", "Source: field notes\n"],
    "comment": lambda rows: [*rows[:-9], "# a new assay\n", *rows[-9:]],
    "spaced quotes": lambda rows: [row.replace(",s1", ', "s1"') for row in rows],
    "line breaks": lambda rows: [row.replace("ok", '"two\nlines"') for row in rows],
    "short rows": lambda rows: [row.replace(",ok", "") for row in rows],
}


@pytest.mark.filterwarnings("ignore::abcg.AbcgWarning")
@pytest.mark.parametrize("count", [300, ROWS])
@pytest.mark.parametrize("change", CHANGES)
def test_what_surrounds_the_data_leaves_them_alone(frame, change, count):
    found = frame("id,site,y,note\n" + "".join(CHANGES[change](lines(count))))
    rows = np.arange(count)
    expected = pd.DataFrame({"id": rows % 50, "site": [f"s{n % 3}" for n in rows]})
    pd.testing.assert_frame_equal(found[["id", "site", "y"]], expected.assign(y=rows % 7 + 0.5))


@pytest.mark.parametrize(
    ("last", "said"),
    [
        ("1,s1,oops,ok", "line 30002, column 'y' holds 'oops'"),
        ('1,s1,2.5,"two\nlines"\n  \n1,s1,oops,ok', "line 30005, column 'y' holds 'oops'"),
        ("1,s1,-999,ok", "line 30002.*code for a missing value"),
        ('1,s1,"1,5",ok', "Use one decimal mark"),
        ("1,s1,2.5,ok,7", "has 4 cells, but line 30002 has 5"),
        ('1,s1,2.5,"\n2,s2,3.5,"', "line 30002 opens a quotation mark"),
    ],
)
def test_a_fault_in_the_last_line_is_found(frame, last, said):
    with pytest.raises(AbcgError, match=said):
        frame("id,site,y,note\n" + "".join(lines(ROWS)) + last)


def test_a_line_break_in_a_cell_is_no_empty_row(frame, caplog):
    frame('x,note\n1.5,"two\nlines"\n2.5,ok\n')
    assert not caplog.text


def test_a_header_is_found_above_many_missing_values(table):
    assert table("a,b\n" + "NA,NA\n" * 600 + "1.5,2\n") == {"a": [1.5], "b": [2]}


def test_a_last_group_named_like_a_statistic_is_no_sum_of_many_rounded_values(table):
    values = np.random.default_rng(0).normal(size=ROWS).round(1)
    text = "state,x\n" + "".join(f"ND,{value}\n" for value in values) + "SD,500.5\n"
    assert table(text)["SD"] == [500.5]


texts = st.text("0019.,-−e+ :/#aN'", max_size=9)
seeded = settings(deadline=None, derandomize=True, database=None)


@seeded
@given(st.lists(texts, min_size=1, max_size=20))
def test_a_shape_is_judged_as_its_cell_is(row):
    found = grid.collect([(1, 1, ["1", *row])], ReadOptions())
    tests = [cells.is_number, cells.is_date, cells.is_nearly_number, cells.needs_decimal_point]
    for test in tests:
        assert found.test_shapes(test)[0, 1:].tolist() == [bool(test(text.strip())) for text in row]


@seeded
@given(st.lists(st.lists(texts | st.just("2.5"), max_size=3), max_size=8), st.integers(1, 5))
def test_the_size_of_a_batch_changes_nothing(tmp_path_factory, rows, batch):
    path = tmp_path_factory.getbasetemp() / "batches.csv"
    path.write_text("a;b;c\n" + "\n".join(map(";".join, rows)), "utf-8")

    def outcome():
        try:
            with warnings.catch_warnings(action="ignore", category=AbcgWarning):
                return read_frame(path).to_csv()
        except AbcgError as error:
            return str(error)

    expected = outcome()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(grid, "BATCH", batch)
        patch.setattr(store, "BATCH", batch)
        assert outcome() == expected


def test_a_table_beyond_the_memory_is_refused_beforehand(table, monkeypatch):
    monkeypatch.setattr("abcg.graph.settings._memory", lambda: 1000)
    with pytest.raises(AbcgError, match="364 bytes would need"):
        table("a,b\n" + "1.5,2\n" * 60)
    with pytest.raises(AbcgError, match="21 rows of up to 51 cells would need"):
        table("1.5\n" * 20 + "," * 50, delimiter=",")


@pytest.mark.parametrize("writer", ["to_csv", "to_parquet", "to_stata", "to_excel"])
def test_running_out_of_memory_is_not_blamed_on_the_file(writer, tmp_path, monkeypatch):
    def exhausted(batches):
        raise MemoryError

    getattr(pd.DataFrame({"x": [1.5, 2]}), writer)(tmp_path / "t.xlsx")
    monkeypatch.setattr(store, "_shapes", exhausted)
    with pytest.raises(AbcgError, match="not enough memory"):
        read_frame(tmp_path / "t.xlsx")
