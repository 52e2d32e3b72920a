"""Which series skip a time, and which are uneven by design."""

import numpy as np
import pandas as pd
import pytest

from abcg.errors import AbcgError


def dates(frequency, form="%Y-%m-%d", count=14):
    return list(pd.date_range("2023-11-25", periods=count, freq=frequency).strftime(form))


def wide(times, name="time"):
    return f"{name};a;b\n" + "".join(f"{time};{row**2}.5;7.5\n" for row, time in enumerate(times))


def long(**times):
    rows = (f"{who};{time};{row}.5\n" for who in times for row, time in enumerate(times[who]))
    return "who;time;value\n" + "".join(rows)


EVEN = [
    list(range(14)),
    list(range(2024, 2010, -1)),
    [f"{2020 + month / 12:.2f}" for month in range(14)],
    *(dates("D", form) for form in ("%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%d-%b-%y", "%Y%m%d")),
    *(dates("MS", form) for form in ("%Y-%m", "%d/%m/%Y", "%m/%d/%Y", "%b-%y", "%Y%m")),
    *(dates(frequency) for frequency in ("W-MON", "ME", "BME", "QE", "YS")),
    *(dates("h", form) for form in ("%Y-%m-%dT%H:%M:%SZ", "%H:%M")),
    *([f"{year}-07-{day}" for day in range(10, 24)] for year in (1666, 2300)),
]


@pytest.mark.parametrize("times", EVEN, ids=lambda times: f"{times[0]} {times[1]}")
def test_a_time_that_the_whole_table_lacks_is_a_gap(table, times):
    assert len(table(wide(times))["a"]) == len(times)
    fewer = times[:3] + times[4:9] + times[11:]
    for text in (wide(fewer), long(a=fewer, b=fewer)):
        with pytest.raises(AbcgError, match=f"line 4, .* from '{times[2]}' to '{times[4]}'"):
            table(text)
        assert np.flatnonzero(np.isnan(table(text, gaps="keep")["b"])).tolist() == [3, 9, 10]


@pytest.mark.parametrize(
    "times",
    [[1, 2, 4, 5], [1, 3, 4, 5], [*range(9), 10], [0, 1, *range(3, 12), 13, 14]],
)
def test_a_gap_has_its_remedies(table, times):
    with pytest.raises(AbcgError, match=r"--gaps drop.*--gaps keep.*--ignore time"):
        table(wide(times))
    assert table(wide(times), gaps="drop") == table(wide(times), ignore="time")


@pytest.mark.parametrize(
    "times",
    [
        [0, 1, 2, 4, 8],
        [0, 1, 2, 3, 4, 6, 8, 12, 24],
        [0, 7, 14, 21, 28, 42],
        [0, 3, 7, 10, 14],
        [0, 1, 2, 24, 25, 26],
        [day for day in range(3, 25) if day % 7 < 5],
        [0.3, 1.1, 1.4, 2.9, 3.3],
        dates("B"),
        dates("B")[:7] + dates("B")[8:],  # a holiday
        ["spring", "summer", "winter", "later"],
    ],
)
def test_a_series_that_is_uneven_by_design_has_no_gap(table, times):
    assert len(table(wide(times))["a"]) == len(table(long(a=times, b=times))["b"]) == len(times)


def test_replicates_need_not_be_numbered_evenly(table):
    assert len(table(wide([1, 2, 4, 5], "rep"))["a"]) == 4


def test_a_gap_shows_where_no_group_has_every_time(table):
    kept = table(long(a=[1, 2, 4, 5, 6], b=[0, 7, 14, 21], c=[1, 2, 3, 5, 6]), gaps="keep")
    assert [np.flatnonzero(np.isnan(values)).tolist() for values in kept.values()] == [[2], [], [3]]


def test_among_many_uneven_series_none_has_a_gap_by_chance(table):
    times = np.sort(np.random.default_rng(1).random((300, 4)))
    text = long(**{f"g{group}": row.tolist() for group, row in enumerate(times)})
    assert len(table(text, group="who", value="value")) == 300
