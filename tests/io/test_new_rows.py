"""New rows get the preparation that the model's function gave the fitted ones, or none is made."""

import textwrap

import numpy as np
import pandas as pd
import pytest

from abcg.errors import AbcgError
from abcg.io.new_rows import model_and_new_rows

MODEL = """
import numpy as np, pandas as pd, abcg
from scipy import stats

def build(table: pd.DataFrame):
{preparation}
    model = abcg.Model(table)
    model.parameter(stats.norm(), name="b", per="g")
    model.observed(name="y", per="g")(lambda rng, size, b, x: rng.normal(b * x, 1, size))
    return model
"""
OLD = pd.DataFrame(
    {
        "g": list("AABBBA"),
        "x": [4.0, 1, 9, 2, 7, 3],
        "dose": [1, 2, 3, 4, 5, 6],
        "sex": list("FMXFMX"),
        "y": [1.0, 2, 3, 4, 5, np.nan],
    }
)
NEW = pd.DataFrame({"g": list("BZAZ"), "x": [50, 10, 5, 20], "dose": [9, 8, 7, 6]})


@pytest.fixture
def prepare(tmp_path):
    def prepare(preparation, new=NEW, **more):
        source = MODEL.format(preparation=textwrap.indent(preparation, "    "))
        (tmp_path / "m.py").write_text(source)
        return model_and_new_rows(f"{tmp_path}/m.py:build", OLD, new, {}, **more)[1]

    return prepare


LOG = "table['x'] = np.log(table.x)\n"
KEPT = OLD.dropna().x


@pytest.mark.parametrize(
    ("preparation", "expected"),
    [
        ("pass", NEW.x),
        (LOG, np.log(NEW.x)),
        ("table = table.assign(x=table.x * table.dose)", NEW.x * NEW.dose),
        ("table['x'] = table.x.clip(upper=15)", [15, 10, 5, 15]),
        (LOG + "table = table.dropna().sort_values('x', ignore_index=True)", np.log(NEW.x)),
        (LOG + "table = table[['g', 'x', 'y']].dropna().sort_values('g')", np.log(NEW.x)),
        ("table = pd.DataFrame({k: table[k].to_numpy() for k in 'gxy'})\n" + LOG, np.log(NEW.x)),
        ("table['x'] -= table.x.mean()", NEW.x - OLD.x.mean()),
        ("table['x'] /= table.x.max()", NEW.x / 9),
        (
            "table = table.dropna()\ntable['x'] = (table.x - table.x.mean()) / table.x.std()",
            (NEW.x - KEPT.mean()) / KEPT.std(),
        ),
        ("table = table[table.x < 8]", NEW.x),
        ("table = table.groupby(['g', 'x'], as_index=False).y.mean()", NEW.x),
    ],
)
def test_the_new_rows_are_prepared_as_the_fitted_ones(prepare, preparation, expected):
    prepared = prepare(preparation)
    assert list(prepared["g"]) == list(NEW.g)
    assert list(prepared["x"]) == pytest.approx(list(expected))
    assert "y" not in prepared


@pytest.mark.parametrize(
    ("preparation", "cause"),
    [
        ("table['x'] -= table.groupby('g').x.transform('mean')", "depends on the other rows"),
        ("table['x'] = (table.x - table.x.mean()) ** 2", "depends on the other rows"),
        ("table['x'] = 1.0 * (table.x > table.x.mean())", "depends on the other rows"),
        ("table['x'] = table.x.rank()", "depends on the other rows"),
        ("table['x'] = table.x * (table.sex == 'M')", "lack values of 'sex'"),
        ("table['x'] = table.y.shift().fillna(0)", "lack values of"),
        (LOG + "table = table[table.x < 3]", "leaves out row 1"),
        (LOG + "table = table.groupby(['g', 'x'], as_index=False).y.mean()", "merges"),
    ],
)
def test_a_preparation_that_cannot_be_repeated_is_refused(prepare, preparation, cause):
    with pytest.raises(AbcgError, match=cause):
        prepare(preparation)


def test_responses_that_are_given_are_prepared_and_gaps_stay(prepare):
    new = NEW.assign(y=[30, np.nan, 10, np.nan])
    preparation = "table = table.dropna()\ntable['y'] -= table.y.mean()"
    prepared = prepare(preparation, new, given_data=True)
    assert list(prepared["y"]) == pytest.approx([27, np.nan, 7, np.nan], nan_ok=True)


def test_a_column_that_is_given_ready_is_taken_as_it_is(tmp_path):
    (tmp_path / "m.py").write_text(MODEL.format(preparation="    table['x'] = table.dose.rank()"))
    old = OLD.drop(columns="x")
    _, prepared = model_and_new_rows(f"{tmp_path}/m.py:build", old, NEW[["g", "x"]], {})
    assert list(prepared["x"]) == list(NEW.x)
