"""A table beyond the limit of cells must read as it would within it."""

import numpy as np
import pandas as pd
import pytest

from abcg import AbcgError, read_frame, read_table
from abcg.io.tables import grid, large

ROWS = 1200


@pytest.fixture
def as_large(monkeypatch):
    def as_large(read, path, **options):
        with monkeypatch.context() as patch:
            patch.setattr(grid, "MAX_CELLS", 2000)
            patch.setattr(large, "HEAD", 3000)
            patch.setattr(large, "SAMPLED", 20)
            return read(path, **options)

    return as_large


def mixed():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "site": np.repeat(["São Tomé", "b, c", "007"], ROWS // 3),
            "code": [f"{n % 700 + 1}" for n in range(ROWS - 1)] + ["012"],
            "n": rng.integers(-5, 2000, ROWS),
            "y": rng.normal(size=ROWS) * 10.0 ** rng.integers(-9, 9, ROWS),
            "late": np.append(np.ones(ROWS - 1), 0.25),
            "ok": rng.random(ROWS) < 0.5,
        }
    )
    table.loc[[3, ROWS - 5], "y"] = np.nan, np.inf
    return table


WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "indexed": lambda table, path: table.to_csv(path, na_rep="NA", lineterminator="\r\n"),
    "macintosh": lambda table, path: table.to_csv(path, index=False, lineterminator="\r"),
    "european": lambda t, path: t.to_csv(
        path, index=False, sep=";", decimal=",", encoding="cp1252"
    ),
    "utf-16": lambda table, path: table.to_csv(path, index=False, sep="\t", encoding="utf-16"),
    "parquet": lambda table, path: table.to_parquet(path),
    "feather": lambda table, path: table.to_feather(path),
}


@pytest.mark.parametrize("options", [{}, {"where": "site=007", "missing": "1999", "text": "n"}])
@pytest.mark.parametrize("form", WRITERS)
def test_a_frame_is_the_same(form, options, as_large, tmp_path):
    WRITERS[form](mixed(), path := tmp_path / "table")
    found = as_large(read_frame, path, **options)
    pd.testing.assert_frame_equal(found, read_frame(path, **options), check_exact=True)


@pytest.mark.parametrize("form", ["csv", "parquet"])
@pytest.mark.parametrize("columns", [["site", "n"], ["n", "late"]], ids=["long", "wide"])
def test_so_are_groups(form, columns, as_large, tmp_path):
    WRITERS[form](mixed()[columns], path := tmp_path / "table")
    options = {} if "site" in columns else {"layout": "wide"}
    np.testing.assert_equal(as_large(read_table, path, **options), read_table(path, **options))


def test_a_mark_of_thousands_is_not_taken_for_a_point(as_large, saved):
    path = saved("Title\n\ng;y\n" + "a;1.234\n\nb;2,5\n" * 600)
    assert as_large(read_frame, path, decimal="comma")["y"].tolist() == [1234, 2.5] * 600


@pytest.mark.parametrize(
    ("last", "words"),
    [
        ("b,oops", "line 1202, column 'y' holds 'oops'"),
        ("  \nb,oops", "line 1203, column 'y' holds 'oops'"),
        ("b,-999", "line 1202.*code for a missing value"),
        ('b,"1,5"', "Use one decimal mark"),
        ("b,1,2", "its 2 cells, and line 1202 does not"),
        ("Total,1800", "line 1202 .'Total'. may be a comment or a summary"),
        ("#a,2", "line 1202 .'#a'. may be a comment"),
    ],
)
def test_a_fault_in_the_last_line_is_found(last, words, as_large, saved):
    with pytest.raises(AbcgError, match=words):
        as_large(read_frame, saved("g,y\n" + "a,1.5\n" * ROWS + last))
