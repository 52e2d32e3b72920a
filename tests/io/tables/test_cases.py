"""Invented files in the shapes of real ones, which a bolder reader takes wrongly in silence."""

from pathlib import Path

import pytest

from abcg.errors import AbcgError, AbcgWarning
from abcg.io.tables import read_table

CASES = Path(__file__).parent / "cases"
ROOT = Path(__file__).resolve().parents[3]


def groups(name, **options):
    return {key: v.tolist() for key, v in read_table(CASES / f"{name}.csv", **options).items()}


@pytest.mark.parametrize(
    ("name", "said", "options", "expected"),
    [
        ("numeric_ids", "'plant' could name.*groups could be in: 'plant', 'age'\n.*'height'",
         {"group": "plant", "value": "height"},
         {"1": [4.2, 9.1, 13.8], "2": [3.9, 8.4, 12.5], "3": [5, 10.2, 15.1]}),
        ("all_whole_numbers", "'ward' could name.*--group COLUMN --value COLUMN.*'cases', 'beds'",
         {"group": "ward", "value": "cases"}, {"1": [2, 3, 4], "2": [3, 1, 0], "3": [5, 2]}),
        ("response_called_time", "--value time.*'oven', 'batch'", {"group": "oven"},
         {"A": [31.5, 29.8, 33], "B": [27.2, 28.9, 26.4]}),
        ("groups_in_rows", "--layout wide.*--layout rows", {"layout": "rows"},
         {"east": [1.2, 1.4, 1.1, 1.5], "west": [2.2, 2, 2.5, 2.1], "north": [0.3, 0.6, 0.2, 0.4]}),
        ("sentinel", "line 5, column 'east'.*--missing -999", {"missing": "-999"},
         {"east": [1.2, 1.4, 1.1], "west": [2.2, 2, 2.5, 2.1]}),
        ("several_candidates", "groups .*: 'sex', 'lamb'.*values .*: 'days', 'weight'",
         {"group": "lamb", "value": "weight"},
         {"L1": [4.1, 7.9], "L2": [4.6, 8.8], "L3": [3.8, 7.2]}),
    ],
)  # fmt: skip
def test_it_stops_and_then_reads_rightly(name, said, options, expected):
    with pytest.raises(AbcgError, match=f"(?s){said}"):
        groups(name)
    assert groups(name, **options) == expected


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        (
            "total_column",
            {"east": [1.2, 1.4, 1.1], "west": [2.2, 2, 2.5], "north": [0.3, 0.6, 0.2]},
        ),
        ("mean_and_sd_rows", {"east": [1.2, 1.4, 1], "west": [2.2, 2, 2.4]}),
        ("time_with_unit", {"east": [1.2, 1.4, 1.1, 1.5], "west": [2.2, 2, 2.5, 2.1]}),
    ],
)
def test_what_is_not_data_is_set_aside(name, expected):
    assert groups(name) == expected


@pytest.mark.filterwarnings("error")
def test_two_spellings_are_named():
    with pytest.warns(AbcgWarning, match="'north' and 'North'.*--text site"):
        groups("letter_case")
    assert list(groups("letter_case", text="site")) == ["north", "North", "south"]
