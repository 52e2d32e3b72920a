"""Reference tables and observed summaries, as other programs save them."""

from pathlib import Path

import pandas as pd
import pytest

from abcg.errors import AbcgError, AbcgWarning
from abcg.io.reference_tables import read_observed, read_reference_table
from abcg.io.table_files import table_files

TABLE = {"N": [1200, 5300, 870], "pi": [0.011, 2.5e-05, 0.37], "S": [326, 4, 71]}
ROWS = ["1200 0.011 326", "5300 2.5e-05 4", "870 0.37 71"]
SLIM = [
    "// Initial random seed:",
    "1234",
    "",
    "// RunInitializeCallbacks():",
    "initializeMutationRate(1e-07);",
    'initializeMutationType(1, 0.5, "f", 0);',
    "",
    "// Starting run at tick <start>:",
    "1 ",
    "",
]


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def table(files, words=("*",)):
        for name, lines in files.items():
            Path(name).write_text("".join(f"{line}\n" for line in lines))
        return read_reference_table(table_files(words)).data.to_dict("list")

    return table


@pytest.mark.parametrize(
    "files",
    [
        {"slim": ["// Initial random seed:", "N pi S", *ROWS]},
        {"fastsimcoal": [line.replace(" ", "\t") + "\t" for line in ["N pi S", *ROWS]]},
        {"r": ['"N" "pi" "S"', *(f'"{n + 1}" {row}' for n, row in enumerate(ROWS))]},
        {f"job_{n}": ["N pi S", row] for n, row in enumerate(ROWS)},
        {"a": ["N pi S", *ROWS[:2]], "b": ["S,N,pi", "71,870,0.37"]},
        {"par": ["N", 1200, 5300, 870], "stats": ["pi S", *(row.split(" ", 1)[1] for row in ROWS)]},
    ],
    ids=["slim", "fastsimcoal", "r", "job array", "other order", "side by side"],
)
def test_the_files_of_other_programs_make_the_same_table(table, files):
    assert table(files) == TABLE


@pytest.mark.parametrize(
    ("top", "row_name", "delimiter"),
    [
        (["N pi S"], "", ","),
        (["N pi S"], "", "\t"),
        (["\ufeffN pi S"], "", ","),
        ([*SLIM, "N pi S"], "", " "),
        ([*SLIM, "N pi S"], "", ","),
        ([*SLIM, "N pi S"], "", "\t"),
        (['"N" "pi" "S"'], '"{}" ', " "),
        ([" N pi S"], "{} ", ","),
    ],
    ids=["commas", "tabs", "byte order marks", "slim", "slim csv", "slim tsv", "r", "pandas"],
)
def test_files_that_were_joined_end_to_end_read_as_one(table, top, row_name, delimiter):
    lines = []
    for rows in (ROWS * 20, [], ROWS * 10, []):
        lines += [*top, *(row_name.format(n + 1) + row for n, row in enumerate(rows))]
    lines = [line if line in SLIM else line.replace(" ", delimiter) for line in lines]
    assert table({"all": lines}) == {name: values * 30 for name, values in TABLE.items()}


def test_files_are_stacked_under_the_names_of_their_models(table):
    files = {"a1": ["N pi S", *ROWS], "b1": ["g pi S", ROWS[0]], "b2": ["g pi S", ROWS[1]]}
    found = table(files, ["constant=a1", "growth=b*"])
    assert found["model"] == ["constant"] * 3 + ["growth"] * 2
    assert found["g"][3:] == [1200, 5300]


@pytest.mark.parametrize(
    ("files", "words", "message"),
    [
        (
            {"a": ["N pi S", *ROWS], "b": ["N pi D", *ROWS]},
            ["*"],
            "b lacks 'S' and has 'D', unlike",
        ),
        ({"a": ["N pi S", *ROWS], "b": ["x y z", ROWS[0]]}, ["*"], "rows do not pair up"),
        ({"a": ["N pi S", *ROWS], "b": ROWS}, ["*"], "b has no line of names"),
        ({"a": ["N pi S", *ROWS], "b": ["N pi S", *ROWS]}, ["m=a", "b"], "which model made b"),
        ({"a.parquet": ["N pi S"]}, ["*"], "not a readable Parquet file"),
    ],
)
def test_files_that_make_no_table_are_named(table, files, words, message):
    with pytest.raises(AbcgError, match=message):
        table(files, words)


@pytest.mark.parametrize(
    "text",
    [
        "pi,S\n0.011,326\n",
        "pi\tS\t\n0.011\t326\t\n",
        '"pi" "S"\n"1" 0.011 326\n',
        '"pi" "S"\n"italian" 0.011 326\n',
        '"x"\n"pi" 0.011\n"S" 326\n',
        "name;value\npi;0,011\nS;326\n",
        "pi 0.011\nS 326\n",
    ],
)
def test_observed_summaries_are_a_row_or_a_column(tmp_path, text):
    (tmp_path / "observed").write_text(text)
    assert read_observed(tmp_path / "observed") == {"pi": 0.011, "S": 326}


def test_the_rows_of_different_models_are_never_pooled(table):
    with pytest.raises(AbcgError, match="have rows of several models"):
        table({"all": ["model N", "a 1", "b 2"]}, ["a=all"])
    with pytest.raises(AbcgError, match="growth2 is given for two models"):
        table({"growth": ["N S", "1 2"], "growth2": ["N S", "3 4"]}, ["a=growth*", "b=growth2*"])
    assert table({"dotted": ["model,N", "1.1,1", "1.10,2"]}, ["dotted"])["model"] == ["1.1", "1.10"]
    pd.DataFrame({"model": ["a", "b"], "N": [1, 2]}).set_index("model").to_parquet("t.parquet")
    assert table({}, ["t.parquet"]) == {"model": ["a", "b"], "N": [1, 2]}


def test_a_file_in_two_spellings_counts_once(table, tmp_path):
    assert table({"one": ["N S", "1 2"]}, ["one", str(tmp_path / "one")]) == {"N": [1], "S": [2]}


def test_the_parameters_of_one_job_do_not_lie_beside_the_summaries_of_another(table):
    files = {f"params_{job}": ["N M", f"{job} 0"] for job in (1, 2, 4)}
    files |= {f"sums_{job}": ["S T", f"{job} 0"] for job in (1, 3, 4)}
    with pytest.raises(AbcgError, match="do not pair up"):
        table(files)
    paired = table({}, ["params_1", "params_4", "sums_1", "sums_4"])
    assert paired["N"] == paired["S"] == [1, 4]


def test_an_observed_summary_that_looks_like_a_total_is_not_dropped_in_silence(tmp_path):
    (tmp_path / "seen").write_text("name value\nS1 103\nS2 97\nS3 126\ntotal 326\n")
    with pytest.warns(AbcgWarning, match="write the file as one row"):
        read_observed(tmp_path / "seen")
