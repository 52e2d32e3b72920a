import subprocess
import sys
import textwrap

import cloudpickle
import numpy as np
import pytest

import abcg
from abcg.errors import AbcgError
from abcg.io import loading

DATA = {"a": np.array([0.5, 1.0, 1.5]), "b": np.array([2.0, 3.0])}
MODEL = """
    import abcg
    import numpy as np

    def shift(data, *, scale=1.0):
        model = abcg.Model()

        @model.parameter
        def mu(rng, size):
            return rng.normal(0, scale, size)

        @model.observed(data, per="group", summary=np.mean)
        def x(rng, size, mu):
            return rng.normal(mu, 1, size)

        return model
"""


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))

    def write(code, name="model.py"):
        path = tmp_path / "mes modèles" / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(textwrap.dedent(code).lstrip("\n"))
        return path

    return write


@pytest.mark.parametrize("spec", ["normal", "abcg.models.normal:normal"])
def test_a_model_by_name_takes_options(spec):
    model = loading.load_model(spec, DATA, {"alpha_min": 7, "alpha_max": 8})
    assert 7 <= model.simulate(seed=1)["alpha"] <= 8
    assert loading.source_file(spec).name == "normal.py"


def test_an_edited_file_is_read_again(write):
    assert loading.load_function(f"{write('def f(data): return 1')}:f")(None) == 1
    assert loading.load_function(f"{write('def f(data): return 2')}:f")(None) == 2


def test_a_file_and_its_neighbour_reach_a_process_that_has_neither(write):
    neighbour = write("def double(x): return 2 * x", "loading_neighbour.py")
    path = write("import loading_neighbour as n\ndef f(data): return n.double(data) + 1")
    pickled = cloudpickle.dumps(loading.load_function(f"{path}:f"))
    path.unlink()
    neighbour.unlink()
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer)(20))"
    assert subprocess.check_output([sys.executable, "-c", code], input=pickled).strip() == b"41"


def test_a_module_in_the_present_folder(write, monkeypatch):
    monkeypatch.chdir(write(MODEL, "loading_local.py").parent)
    assert list(loading.load_model("loading_local:shift", DATA).nodes) == ["mu", "x"]


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("x = 1\ndef shift(data:\n", "model.py, line 2: SyntaxError"),
        ("\n\nx = 1\nimport no_such_library", "model.py, line 2: ModuleNotFoundError"),
        ("def shift(data):\n    return data['c']", "model.py, line 2, in shift: KeyError: 'c'"),
        ("def shift(data): pass", "returned NoneType"),
        ("def shift(): pass", "first argument takes the data"),
        ("def shift(data, size): pass", "'size'.*--option"),
        ("def other(data): pass", "no function 'shift'. Its functions are: other"),
    ],
)
def test_mistakes_in_a_file(write, code, message):
    with pytest.raises(AbcgError, match=message):
        loading.load_model(f"{write(code)}:shift", DATA)


def test_an_error_while_sampling_names_the_users_line(write):
    spec = f"{write(MODEL)}:shift"
    model = loading.load_model(spec, DATA, {"scale": -1})
    as_on_a_worker = cloudpickle.loads(cloudpickle.dumps(model))
    for copy in (model, as_on_a_worker):
        with pytest.raises(AbcgError, match=r"model\.py.*, line 9"), loading.user_errors(spec):
            abcg.gibbs(copy, draws=2, step="best", table_size=2, check=False)


@pytest.mark.parametrize(
    ("spec", "options", "message"),
    [
        ("gauss", {}, "no model 'gauss'. Give groups, normal, gk, ma2"),
        ("model.py", {}, "model.py:function"),
        ("absent.py:f", {}, "absent.py does not exist"),
        ("no_such.package:f", {}, "no module 'no_such.package'"),
        ("normal", {"sgima": 2}, "Did you mean 'sigma'"),
        ("normal", {"sigma": "wide"}, "sigma"),
    ],
)
def test_mistakes_in_a_name_or_an_option(spec, options, message):
    with pytest.raises(AbcgError, match=message):
        loading.load_model(spec, DATA, options)


def test_gaps_are_closed_only_where_order_is_known_not_to_matter(write):
    path = write("a,b\n1.5,2\n,3\n4,5\n", "data.csv")
    for spec in ("normal", "gk"):
        assert loading.read_data(spec, path).data["a"].tolist() == [1.5, 4]
    np.testing.assert_array_equal(loading.read_data("ma2", path).data["a"], [1.5, np.nan, 4])
    for spec, asked in (("ma2", "error"), (f"{write(MODEL)}:shift", None)):
        with pytest.raises(AbcgError, match="line 3, column 'a'"):
            loading.read_data(spec, path, gaps=asked)
        assert loading.read_data(spec, path, gaps="drop").data["a"].size == 2


@pytest.mark.parametrize(
    ("function", "gets_frame"),
    [
        ("def f(table: pd.DataFrame): pass", True),
        ("def f(table: 'pandas.DataFrame | None'): pass", True),
        ("Sheet = pd.DataFrame\ndef f(table: 'Sheet'): pass", True),
        ("def f(table): return abcg.Model(table)", True),
        ("def f(rows, n=1): return Model(table=rows.dropna())", True),
        ("def f(data): return abcg.Model()", False),
        ("def f(data: dict[str, pd.DataFrame]): pass", False),
        ("def f(data): return abcg.Model(pd.DataFrame(data).melt())", False),
        ("def f(data): return abcg.Model(stack(data.items()))", False),
    ],
)
def test_a_function_that_asks_for_a_frame_gets_one(write, function, gets_frame):
    code = f"import pandas as pd\n{function}"
    spec, path = f"{write(code)}:f", write("who,x\na,1.5\nb,2\na,3\n", "data.csv")
    assert isinstance(loading.read_data(spec, path).data, dict) != gets_frame
    assert loading.read_data(spec, path, layout="frame").data.shape == (3, 2)
    assert list(loading.read_data(spec, path, group="who").data) == ["a", "b"]


def test_a_built_in_model_refuses_a_frame(write):
    with pytest.raises(AbcgError, match="takes groups"):
        loading.read_data("normal", write("a,b\n1,2\n", "data.csv"), layout="frame")


def test_a_series_that_skips_a_time_is_not_closed_up_where_gaps_are_kept(write):
    path = write("who,day,x\na,1,1.5\na,3,3\nb,1,2\nb,2,-4.25\nb,3,1\n", "data.csv")
    np.testing.assert_array_equal(loading.read_data("ma2", path).data["a"], [1.5, np.nan, 3])
