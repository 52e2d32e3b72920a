"""Files with types of their own keep every value, and every row."""

import datetime
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet
import pyreadstat
import pytest

from abcg import AbcgError, AbcgWarning, read_frame, read_table

pytestmark = pytest.mark.filterwarnings("error")
ARROW_WRITERS = [pyarrow.parquet.write_table, pyarrow.feather.write_feather]
Y = [1.5, 2.5, 4.0]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table"


@pytest.mark.parametrize("write", ARROW_WRITERS)
@pytest.mark.parametrize("first", [10**18, -(10**18)])
def test_long_integers_stay_apart_beside_a_gap(write, first, path):
    write(pa.table({"id": [first, first + 1, first, None], "y": [*Y, 7.0]}), path)
    assert list(read_frame(path)["id"].dropna()) == [str(first), str(first + 1), str(first)]
    assert list(read_frame(path, where={"id": first + 1})["y"]) == [2.5]


def test_each_type_of_arrow(path):
    day = datetime.datetime(2024, 1, 31)
    columns = {
        "decimal": [Decimal("1.250"), Decimal("980.000")],
        "whole float": [12345678901.0, 2.0],
        "half": pa.array(np.float16([0.5, 2])),
        "extreme": [1e-30, -np.inf],
        "truth": [True, False],
        "bytes": ["Zürich".encode(), b"Bern"],
        "time": [day, day + datetime.timedelta(hours=6)],
        "list": [[1, 2], None],
        "nothing": [None, None],
    }
    pyarrow.parquet.write_table(pa.table(columns), path)
    found = read_frame(path, decimal="comma")
    assert list(found.pop("list").isna()) == [False, True]
    assert found.pop("nothing").isna().all()
    assert found["whole float"].dtype == np.int64
    assert found.to_dict("list") == {
        "decimal": [1.25, 980],
        "whole float": [12345678901, 2],
        "half": [0.5, 2],
        "extreme": [1e-30, -np.inf],
        "truth": [True, False],
        "bytes": ["Zürich", "Bern"],
        "time": ["2024-01-31", "2024-01-31T06:00:00"],
    }


@pytest.mark.parametrize(
    ("index", "gained"),
    [
        (pd.Index([7, 3, 7]), {}),
        (pd.Index(list("uvw")), {"1": list("uvw")}),
        (pd.period_range("2024", periods=3, freq="Y", name="year"), {"year": [2024, 2025, 2026]}),
        (pd.RangeIndex(1, 4, name="day"), {"day": [1, 2, 3]}),
        (pd.Index(Y, name="y"), {}),
        (pd.MultiIndex.from_arrays([list("uuv"), [1, 2, 1]], names=["who", "visit"]),
         {"who": list("uuv"), "visit": [1, 2, 1]}),
    ],
)  # fmt: skip
def test_an_index_is_kept_if_it_says_something(index, gained, path):
    pd.DataFrame({"y": Y}, index).to_parquet(path)
    assert read_frame(path).to_dict("list") == gained | {"y": Y}


def test_an_index_named_like_another_column_is_not_lost(path):
    pd.DataFrame({"y": Y}, pd.Index([7, 8, 2], name="y")).to_parquet(path)
    with pytest.raises(AbcgError, match="both named 'y'"):
        read_frame(path)


@pytest.mark.parametrize("version", [5, 8])
def test_blank_text_at_the_end_of_a_sas_transport_file_is_no_padding(version, path):
    table = pd.DataFrame({"Y": np.arange(10) / 2, "NOTE": ["the sample was spoiled !"] + [""] * 9})
    pyreadstat.write_xport(table, path, file_format_version=version)
    assert list(read_frame(path)["Y"]) == list(table["Y"])


def test_sas_text_in_a_code_page(path):
    pyreadstat.write_xport(pd.DataFrame({"WHO": ["ZoX", "Bo", "Cy"], "Y": Y}), path)
    path.write_bytes(path.read_bytes().replace(b"ZoX", "Zoë".encode("cp1252")))
    with pytest.raises(AbcgError, match="--encoding"):
        read_frame(path)
    assert read_frame(path, encoding="cp1252")["WHO"][0] == "Zoë"


def test_stata_labels(path):
    def scores(labels, **options):
        table = pd.DataFrame({"score": np.int8([1, 2, 3, 99]), "y": [*Y, 7.0]})
        table.to_stata(path, write_index=False, value_labels={"score": labels})
        return read_frame(path, **options)["score"].tolist()

    assert scores({1: "a", 2: "b", 3: "c", 4: "c", 99: "d"}) == list("abcd")
    with pytest.warns(AbcgWarning, match="both 1 and 2 as 'poor'"):
        assert scores({1: "poor", 2: "poor", 99: "good"}) == [1, 2, 3, 99]
    with pytest.raises(AbcgError, match="holds 'refused'"):
        scores({99: "refused"})
    np.testing.assert_equal(scores({99: "refused"}, missing="refused"), [1, 2, 3, np.nan])


@pytest.mark.parametrize("version", [114, 118])
def test_stata_dates_accents_and_gaps(version, path):
    days = ["2024-01-30", "2024-01-31", "2024-02-01"]
    table = pd.DataFrame(
        {"day": pd.to_datetime(days), "who": ["Zoë", "Bo", "Cy"], "n": [1, None, 3]}
    )
    table.to_stata(path, write_index=False, convert_dates={"day": "td"}, version=version)
    pd.testing.assert_frame_equal(read_frame(path), table.assign(day=days))


def workbook_with_formula(path, stored, to_be_computed):
    book = openpyxl.Workbook()
    for row in (["a", "b"], [1.5, "=A2-1.5"], [3, 4]):
        book.active.append(row)
    book.calculation.fullCalcOnLoad = to_be_computed or None
    book.save(path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in members.items():
            for empty in ("<v />", "<v></v>"):
                text = text.replace(empty, f"<v>{stored}</v>")
            archive.writestr(name, text)
    return path


def test_a_stored_zero_is_a_value_only_if_the_workbook_was_computed(path):
    with pytest.raises(AbcgError, match="cell B2 is a formula that was never computed"):
        read_table(workbook_with_formula(path, 0, to_be_computed=True))
    assert list(read_table(workbook_with_formula(path, 0, to_be_computed=False))["b"]) == [0, 4]
    assert list(read_table(workbook_with_formula(path, 0.5, to_be_computed=True))["b"]) == [0.5, 4]
