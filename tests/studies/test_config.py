import pytest

from abcg.errors import AbcgError
from tests.workflow.project import ROOT, configured

STUDY = {"model": "normal", "data": str(ROOT / "config/study/counts.csv")}


@pytest.mark.parametrize(
    ("preset", "results", "runs"),
    [(None, "results/paper", 4), ("smoke", "results/smoke", 4), ("full", "results/full", 100)],
)
def test_presets_keep_the_contract(preset, results, runs):
    config = configured(preset)
    assert (config["results"], config["runs"]) == (results, runs)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sead": 2}, "unknown key 'sead'; did you mean 'seed'?"),
        ({"heat": {"table_sise": 2}}, "'heat.table_sise'; did you mean 'table_size'?"),
        ({"gk": {"rejection_table": {"zzz": 1}}}, "choose from simple, double"),
        ({"runs": "many"}, "runs must be a whole number, not 'many'"),
        ({"runs": 2.5}, "runs must be a whole number, not 2.5"),
        ({"runs": True}, "runs must be a whole number, not True"),
        ({"results": None}, "results must be text, not empty"),
        ({"strict": "perhaps"}, "strict must be true or false"),
        ({"heat": 3}, "heat must be a set of keys and values"),
        ({"runs": 0}, "runs must be at least 1, not 0"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"mixture": {"tolerance": 0}}, "mixture.tolerance must be above 0"),
        ({"mixture": {"tolerance": float("nan")}}, "mixture.tolerance must be a number"),
        ({"normal": {"table_sizes": [5, 5]}}, "holds the same value twice"),
        ({"experiments": ["haet"]}, "did you mean 'heat'?"),
        ({"results": "a{b}"}, "without braces"),
        ({"results": str(ROOT / "Snakefile" / "x")}, "results must be a folder"),
        ({"gk": {"rejection_table": {"simple": 10}}}, "rejection must keep 1000 draws"),
        ({"heat_sweep": {"scripts": {"solves": 100}}}, "solves must be at least 1840"),
        ({"heat": {"draws": 10**12}}, "heat.draws would need at least"),
        ({"ma2": {"mu_table": {"toy": 10**13}}}, "ma2.mu_table would need at least"),
        ({"cluster": {"kind": "slrum"}}, "did you mean 'slurm'?"),
        ({"cluster": {"kind": "scheduler"}}, "needs cluster.address"),
        (
            {"cluster": {"kind": "slurm", "job": {"memory": "1GB"}}, "gk": {"draws": 10**7}},
            "a worker has at most 1.0 GB",
        ),
        ({"studies": {"a": {"model": "normal"}}}, "'data' is a required property"),
        ({"studies": {"a": STUDY | {"data": "no.csv"}}}, "there is no file 'no.csv'"),
        ({"studies": {"a": STUDY | {"model": "no.py:f"}}}, "no.py does not exist"),
        ({"studies": {"a": STUDY | {"methods": ["gibs"]}}}, "did you mean 'gibbs'?"),
        ({"studies": {"a": STUDY | {"gibbs": {"table_size": "big"}}}}, "a whole number, auto"),
        ({"studies": {"a": STUDY | {"read": {"layot": "long"}}}}, "did you mean 'layout'?"),
        ({"studies": {"../a": STUDY}}, "letters, digits"),
        ({"studies": {"heat": STUDY}}, "an experiment of that name"),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises(AbcgError) as caught:
        configured(**changes)
    assert message in str(caught.value)


def test_all_mistakes_come_at_once_in_a_few_lines():
    with pytest.raises(AbcgError) as caught:
        configured(**{f"key{number}": 1 for number in range(20)})
    assert str(caught.value).count("unknown key") == 6
    assert str(caught.value).endswith("and 14 more")


def test_values_are_read_as_the_command_line_spells_them():
    config = configured(
        strict="true",
        results=2024,
        heat={"draws": "50"},
        normal={"table_sizes": ["3", "4"]},
        ma2={"normaliser_simulations": "1e5"},
    )
    assert (config["strict"], config["results"], config["heat"]["draws"]) == (True, "2024", 50)
    assert config["normal"]["table_sizes"] == [3, 4]
    assert repr(config["ma2"]["normaliser_simulations"]) == "100000"


def test_a_streamed_table_may_be_larger_than_memory():
    table = {"toy": 10**13, "flux": 10**13}
    assert configured(ma2={"scripts_rejection_table": table})["ma2"]["draws"] == 1000


def test_a_study_finds_its_files_beside_the_configuration(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study = configured("smoke")["studies"]["counts"]
    assert study["data"] == str(ROOT / "config/study/counts.csv")
    assert study["model"] == f"{ROOT / 'config/study/counts.py'}:counts"
    assert study["runs"] == 4


def test_a_column_named_like_a_number_stays_a_name():
    study = configured(studies={"a": STUDY | {"read": {"columns": ["01", 2020], "header": "2"}}})
    assert study["studies"]["a"]["read"] == {"columns": ["01", "2020"], "header": 2}
