"""Settings reach a model and the reader as they were typed, or the file is refused."""

import json
import os
import shutil
from pathlib import Path

import pytest

from abcg.cli import main
from abcg.errors import AbcgError
from abcg.io import transport
from abcg.io.loading import load_model
from abcg.paper.configuration import command_line_changes, configure, read_files
from abcg.studies.listing import study_runs
from abcg.studies.reading import read_yaml
from tests.workflow.project import ROOT

STUDY = "studies:\n  s:\n    model: normal\n    data: d.csv\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "config/study/counts.csv", "d.csv")


def read(text, *entries):
    """The configuration as a job gets it."""
    Path("s.yaml").write_text(text, "utf-8")
    config = configure(read_files(["s.yaml"]), command_line_changes(entries))
    return transport.load_config(transport.store_config(config))


def options_in_a_run(typed):
    run = next(study_runs(read(f"{STUDY}    options: {typed}\n")))
    return transport.decode(json.loads(json.dumps(run.settings["model_options"], sort_keys=True)))


@pytest.mark.parametrize(
    ("typed", "value"),
    [
        ("'1.10'", "1.10"),
        ("1.10", 1.1),
        ("010", 10),
        ("'010'", "010"),
        ("1e6", 1e6),
        ("1_000", 1000),
        ("'true'", "true"),
        ("True", True),
        ("NO", "NO"),
        ("null", None),
        ("'null'", "null"),
        ("12:30", "12:30"),
        ("2020-01-02", "2020-01-02"),
        ("-.inf", float("-inf")),
        ("=", "="),
        ("étude", "étude"),
        ("{2: a, 1.5: b, true: c, x: [1, '1']}", {2: "a", 1.5: "b", True: "c", "x": [1, "1"]}),
        ("{keys and values: 1}", {"keys and values": 1}),
    ],
)
def test_an_option_keeps_its_type_and_its_order(typed, value):
    assert repr(options_in_a_run(f"{{x: {typed}}}")) == repr({"x": value})


def test_a_label_keeps_its_spelling():
    typed = "    read: {where: {version: 1.10, 01: [010, true]}, missing: [-9.90], sheet: 1e3}\n"
    typed += "    gibbs: {fixed: {mu: {007: 1.50}}}\n"
    config = read(f"results: 2024.10\n{STUDY}{typed}")
    study = config["studies"]["s"]
    assert config["results"] == "2024.10"
    assert study["read"]["where"] == {"version": "1.10", "01": ["010", "true"]}
    assert (study["read"]["missing"], study["read"]["sheet"]) == (["-9.90"], "1e3")
    assert study["gibbs"]["fixed"] == {"mu": {"007": 1.5}}


def test_the_command_line_is_read_as_a_file_is():
    options = "studies={s: {options: {a: '1', b: 010}}}"
    config = read(STUDY, "results=1.10", "data=@home", "seed=010", "strict=yes", options)
    assert [config[key] for key in ("results", "data", "seed", "strict")] == [
        "1.10",
        "@home",
        10,
        True,
    ]
    assert config["studies"]["s"]["options"] == {"a": "1", "b": 10}


def test_no_is_false_for_a_switch_and_is_pointed_out(capsys):
    Path("m.py").write_text(
        "import abcg\n"
        "def build(data, centre=True, country='SE'):\n"
        "    assert (centre, country) == (False, 'no')\n"
        "    return abcg.Model()\n"
    )
    assert load_model("m.py:build", {}, options_in_a_run("{centre: no, country: 'no'}"))
    assert capsys.readouterr().err.count("warning: in studies.s.options, no is text") == 1


SWARM = "a0: &a0 {x: 1, y: 2}\n" + "".join(
    f"a{n + 1}: &a{n + 1} {{<<: [{', '.join([f'*a{n}'] * 9)}]}}\n" for n in range(12)
)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("runs: 1\nruns: 2\n", "line 2: the key 'runs' is given twice"),
        ("a: &a {x: 1}\nb: {<<: *a, y: 1, y: 2}\n", "the key 'y' is given twice"),
        (STUDY + "    options: {x: {1: a, 1.0: b}}\n", "are the same number"),
        ("a: " + "[" * 300 + "]" * 300, "levels deep"),
        ("a: &a [*a]\n", "an alias contains itself"),
        (SWARM, "aliases of s.yaml repeat"),
        ("studies:\n\ts: 1\n", "line 2.*Indent with spaces"),
        ("runs:\u00a01\nseed: 2\n", "line 1: .*no-break space"),
        (STUDY + "    options: {scale:\u00a02}\n", "line 5: .*no-break space"),
        (STUDY + "    options: {version: ‘1.10’}\n", "curly quotes"),
        ("runs: 1\n---\nruns: 2\n", "single document"),
        ("runs: !!python/name:os.getcwd\n", "not valid YAML"),
        ("runs: !!int many\n", "not valid YAML"),
        ("[1, 2]: 3\n", "a key must be one word"),
        ("", "must hold keys and values"),
    ],
    ids=lambda value: value[:20],
)
def test_a_doubtful_file_is_refused(text, cause):
    with pytest.raises(AbcgError, match=cause):
        read(text)


def test_a_merged_key_may_be_set_again():
    Path("s.yaml").write_text("a: &a {x: 1, y: 2}\nb: &b {<<: *a, y: 3}\nc: {<<: *b, x: 4}\n")
    assert read_yaml(Path("s.yaml"))["c"] == {"x": 4, "y": 3}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_from_windows_finds_its_data_and_reaches_snakemake(encoding, monkeypatch):
    Path("mine").mkdir()
    shutil.copy("d.csv", "mine/Zürich.csv")
    text = "# Les données de l'été, à Genève\n" + STUDY.replace("d.csv", "Zürich.csv")
    Path("mine/s.yaml").write_text(text, encoding, newline="\r\n")
    command = []
    monkeypatch.setattr(os, "execv", lambda _, words: command.extend(words) or exit())
    with pytest.raises(SystemExit):
        main(["study", "mine/s.yaml", "--dry-run"])
    config = transport.load_config(Path(command[command.index("--configfile") + 1]))
    assert config["studies"]["s"]["data"] == str(Path("mine/Zürich.csv").absolute())


def test_a_path_that_could_mean_two_files_names_both(tmp_path):
    Path("south").mkdir()
    Path("south/s.yaml").write_text(STUDY)
    assert configure(read_files(["south/s.yaml"]), {})["studies"]["s"]["data"] == "d.csv"
    shutil.copy("d.csv", "south")
    with pytest.raises(AbcgError, match=f"{tmp_path}/d.csv or {tmp_path}/south/d.csv"):
        configure(read_files(["south/s.yaml"]), {})


def test_planning_runs_no_package_of_the_users(monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    Path("unrun_package/inner").mkdir(parents=True)
    Path("unrun_package/__init__.py").write_text("raise SystemExit")
    Path("unrun_package/inner/model.py").touch()
    run = next(study_runs(read(STUDY.replace("normal", "unrun_package.inner.model:build"))))
    assert run.code == (Path("unrun_package/inner/model.py").resolve(),)
