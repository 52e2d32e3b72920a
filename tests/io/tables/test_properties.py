"""Any table, saved in any of the usual forms, comes back equal."""

import unicodedata
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

from abcg.errors import AbcgError, AbcgWarning
from abcg.io.tables import read_frame, read_table

seeded = settings(
    deadline=None, derandomize=True, database=None, suppress_health_check=[HealthCheck.too_slow]
)

NAMES = ["a", "B2", "x 1", "Zürich", "São Tomé", "0134+329", "0224+671", "north, upper", "x;y"]
NAMES += ['the "best"', "l'Haÿ", "=1+1", "µ_1", "V1", "Œuvre", "<b>", "50%+"]
# An eighth keeps a number from being whole: 1, 2, 3 or 2020, 2021 may be an index or a header,
# and the reader then asks. The examples in test_tables.py cover whole numbers.
numbers = st.one_of(
    st.integers(-(10**6), 10**6).map(lambda n: n / 4 + 0.0625),
    st.floats(1e-12, 1e-5).map(lambda x: float(f"{x:.12g}")),
)
tables = st.dictionaries(
    st.sampled_from(NAMES), st.lists(numbers, min_size=1, max_size=6), min_size=1, max_size=4
)


@st.composite
def frames(draw):
    """A table as a dict, and as a wide or long data frame, perhaps with a column of dates."""
    groups = draw(tables)
    if draw(st.booleans()):
        frame = pd.DataFrame({name: pd.Series(values) for name, values in groups.items()})
        days = frame.index
    else:
        rows = [(name, v, day) for name, values in groups.items() for day, v in enumerate(values)]
        if draw(st.booleans()):
            rows.sort(key=lambda row: row[2])
        frame = pd.DataFrame(rows, columns=["who", "how much", "day"])
        days = frame.pop("day")
    if draw(st.booleans()):
        dates = pd.Timestamp("2024-01-28") + pd.to_timedelta(np.array(days), "D")
        spelling = draw(st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%d.%m.%Y", "%d %b %Y"]))
        frame.insert(0, "when", dates.strftime(spelling))
    return groups, frame


def as_r_writes(frame, separator, decimal, corner):
    def cell(value):
        if isinstance(value, str):
            return '"' + value.replace('"', '""') + '"'
        return "NA" if np.isnan(value) else repr(value).replace(".", decimal)

    rows = [[""] * corner + list(frame.columns)]
    rows += [[str(n), *row] for n, row in enumerate(frame.to_numpy(object).tolist(), 1)]
    return [separator.join(map(cell, row)) for row in rows]


@st.composite
def texts(draw):
    groups, frame = draw(frames())
    separator, decimal = draw(st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", " ,"]))
    writer = draw(st.sampled_from(["plain", "pandas", "write.csv", "write.table"]))
    alone = frame.shape[1] == 1
    # With one column no delimiter shows, so a comma in its name reads as one.
    assume(not (alone and "north, upper" in frame))
    if writer.startswith("write"):
        lines = as_r_writes(frame, separator, decimal, corner=writer == "write.csv")
    else:
        absent = draw(st.sampled_from(["NA", "NaN", *[""] * (separator != " ")]))
        index = writer == "pandas"
        lines = frame.to_csv(
            sep=separator, decimal=decimal, na_rep=absent, index=index
        ).splitlines()
    for position in draw(st.lists(st.integers(0, len(lines)), max_size=2)):
        lines.insert(position, draw(st.sampled_from(["", "" if alone else separator * 2])))
    title = draw(st.sampled_from([[], ["Measurements"], ["Daily flux in 2024", ""]]))
    text = draw(st.sampled_from(["\n", "\r\n", "\r"])).join([*title, *lines, ""])
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]))
    if encoding != "cp1252":
        text = unicodedata.normalize(draw(st.sampled_from(["NFC", "NFD"])), text)
    return groups, text.encode(encoding), frame


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("tables")


def assert_reads_as(path, groups):
    found = read_table(path)
    assert [(name, values.tolist()) for name, values in found.items()] == list(groups.items())


@settings(seeded, max_examples=300)
@given(texts())
def test_text_comes_back_equal(folder, case):
    (folder / "t.csv").write_bytes(case[1])
    assert_reads_as(folder / "t.csv", case[0])
    if case[2].shape[1] > 1:
        pd.testing.assert_frame_equal(read_frame(folder / "t.csv"), case[2])


@settings(seeded, max_examples=30)
@given(frames(), st.booleans(), st.integers(0, 2), st.integers(0, 2))
def test_a_workbook_comes_back_equal(folder, case, index, top, left):
    with pd.ExcelWriter(folder / "t.xlsx") as writer:
        case[1].to_excel(writer, index=index, startrow=top, startcol=left)
        for row in writer.book.active:
            for cell in row:
                cell.data_type = "s" if cell.data_type == "f" else cell.data_type
        if top:
            writer.book.active["A1"] = "Measurements"
    assert_reads_as(folder / "t.xlsx", case[0])
    pd.testing.assert_frame_equal(read_frame(folder / "t.xlsx"), case[1])


@settings(seeded, max_examples=200)
@given(st.binary(max_size=60) | st.text('12.,;\t "\nNAa-e', max_size=40).map(str.encode))
def test_anything_else_gives_finite_numbers_or_a_clear_error(folder, content):
    (folder / "junk.csv").write_bytes(content)
    for layout in (None, "rows", "frame"):
        try:
            with warnings.catch_warnings(action="ignore", category=AbcgWarning):
                found = read_table(folder / "junk.csv", layout=layout)
        except AbcgError as error:
            assert "junk.csv: " in str(error)
        else:
            assert len(found)
            assert layout == "frame" or all(v.size and np.isfinite(v).all() for v in found.values())
