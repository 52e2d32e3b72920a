"""Any name of a column and any label comes back as it was given."""

import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import abcg
from abcg.cli import main
from abcg.errors import AbcgError
from abcg.plots import style
from abcg.studies import tables
from abcg.studies.figures import study_figure
from abcg.studies.results import Results

pytestmark = pytest.mark.filterwarnings("ignore::abcg.AbcgWarning", "ignore:Glyph")
NAMES = ["site/plot", "/", "# site", "(site)", "=1+1", "x" * 300, "é" * 150, "e\u0301", " a ", "."]
NAMES += ["a\nb", "a\0b", "$x^$", "row", "position", "new_group", "a_dim_b", "self"]
QUICK = {"draws": 10, "warmup": 2, "chains": 1, "step": "best", "table_size": 5, "seed": 1}
MODEL = """
import numpy as np
from scipy import stats

import abcg


def sites(table):
    model = abcg.Model(table)
    model.parameter(stats.norm(0, 3), name="level", per="site/plot")

    @model.observed(per="site/plot", summary=np.mean)
    def y(rng, size, level):
        return rng.normal(level, 1, size)

    return model
"""


def model_with(group="g", covariate="c", response="r", labels=("u", "v")):
    columns = {group: [labels[0]] * 2 + [labels[1]] * 2, covariate: [1.0, 2, 1, 3]}
    model = abcg.Model(pd.DataFrame({**columns, response: [0.5, 1.5, 2, 3], "other": 1.0}))
    model.covariate("dose", column=covariate)
    model.parameter(stats.norm(0, 3), name="level", per=group)

    @model.observed(per=group, column=[response, "other"], summary=lambda y: y.mean(-1))
    def y(rng, size, level, dose):
        return rng.normal((level * dose)[..., None], 1, (*size, 2))

    return model


def stored_again(result, folder):
    abcg.save(result, folder / "run.nc", overwrite=True)
    back = abcg.load(folder / "run.nc")
    xr.testing.assert_identical(back if hasattr(result, "children") else back.to_dataset(), result)
    return back


@pytest.mark.parametrize("name", NAMES, ids=lambda name: ascii(name)[:12])
@pytest.mark.parametrize("role", ["group", "response", "labels"])
def test_through_the_store_the_summary_and_prediction(role, name, tmp_path):
    given = {"group": "g", "response": "r", "labels": ("u", "v")}
    given[role] = (name, "v") if role == "labels" else name
    group, response, labels = given.values()
    model = model_with(**given)
    run = stored_again(abcg.gibbs(model, check=False, **QUICK), tmp_path)
    level = run["posterior"]["level"]
    assert level.dims == ("chain", "draw", group) and tuple(level[group].values) == labels
    mean = abcg.summarize(run).loc[f"level[{labels[0]}]", "mean"]
    assert mean == pytest.approx(float(level.sel({group: labels[0]}).mean()))

    predicted = abcg.predict(run, model, draws=5, seed=1)
    group, response = (n + "_" * (n in ("row", "new_group")) for n in (group, response))
    assert predicted[response].shape == (5, 4) and not predicted["new_group"].any()
    assert tuple(predicted[group].values[::2]) == labels
    stored_again(predicted, tmp_path)


@pytest.mark.parametrize("name", ["a/b", "$x^$", "position"])
def test_through_the_figures_and_a_study(name, tmp_path):
    model = model_with(name, f"{name}1", f"{name}2", (f"{name}3", "v"))
    run = abcg.gibbs(model, **QUICK)
    for figure in (abcg.plot(run), abcg.plot(run, model, x=f"{name}1", draws=5)):
        figure.draw_without_rendering()
    assert figure.axes[0].get_title() == style.literal(f"{name} {name}3")

    file = "studies/mine/gibbs/run_000"
    abcg.save(run, tmp_path / f"samples/{file}.nc")
    scores = xr.Dataset({"distance": ("repeat", [1.0, 2]), "non_finite": ("repeat", [0, 0])})
    abcg.save(scores, tmp_path / f"distances/{file}.nc")
    results = Results(tmp_path, ["studies"], [file])
    estimates = tables.estimates(results, "mine", {"methods": ["gibbs"], "runs": 1})
    assert [row["group"] for row in estimates.rows] == [f"{name}3", "v"]
    assert tables.observations(results.rows[0]).rows[0]["variable"] == f"{name}2"
    figure = study_figure("study_mine", results, {})
    assert figure.axes[0].get_xlabel() == style.literal(f"level[{name}3]")


def test_through_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sites.py").write_text(MODEL)
    (tmp_path / "t.csv").write_text("site/plot,y\na,1.2\na,1.4\nb,2.1\nb,2.6\n")
    for line in (
        "fit sites.py:sites t.csv -o run.nc --draws 20 --chains 1 --step best --table-size 5",
        "plot run.nc --groups b",
        "predict run.nc sites.py:sites t.csv -o new.csv --draws 10",
    ):
        assert main(line.split()) == 0
    assert list(pd.read_csv("new.csv")["site/plot"]) == list("aabb")
    capsys.readouterr()
    assert main(["summary", "run.nc", "--groups", "b"]) == 0
    printed = capsys.readouterr().out
    assert "level[b]" in printed and "level[a]" not in printed
    with xr.open_datatree("run.nc") as raw:
        stand_in = raw["posterior"]["level"].dims[-1]
        assert json.loads(raw["posterior"].attrs["abcg_names"]) == {stand_in: "site/plot"}


def test_labels_too_large_for_an_integer(tmp_path):
    run = abcg.gibbs(model_with(labels=(10**30, 7)), check=False, **QUICK)
    assert list(stored_again(run, tmp_path)["posterior"]["g"].values) == [str(10**30), "7"]


@pytest.mark.parametrize("kind", [np.float16, np.longdouble, complex, bool, str])
def test_a_derived_value_of_any_kind_is_saved(kind, tmp_path):
    model = model_with()
    model.derived(lambda level: level.astype(kind), name="n" * 300)
    run = abcg.gibbs(model, check=False, **QUICK)
    abcg.save(run, tmp_path / "run.nc")
    back = abcg.load(tmp_path / "run.nc")
    assert (back["posterior"]["n" * 300] == run["posterior"]["n" * 300]).all()


@pytest.mark.parametrize("group", ["y_dim_1", "distance_level", "g"])
def test_what_cannot_be_stored_is_refused_before_sampling(group, monkeypatch):
    monkeypatch.delattr("abcg.inference.layout.assemble")
    model = model_with(group)
    if group == "g":
        model.derived(lambda level: np.full(level.shape, None), name="nothing")
    with pytest.raises(AbcgError, match=r"rename one|cannot store"):
        abcg.gibbs(model, check=False, **QUICK)


def test_a_disk_with_too_little_room_is_found_before_sampling(tmp_path, monkeypatch, capsys):
    monkeypatch.delattr("abcg.inference.layout.assemble")
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(total=10**9, free=10**4))
    (tmp_path / "t.csv").write_text("a,b\n1.5,2\n3,4.5\n")
    assert main(["fit", "normal", str(tmp_path / "t.csv"), "-o", str(tmp_path / "run.nc")]) == 1
    assert "the disk is full" in capsys.readouterr().err
