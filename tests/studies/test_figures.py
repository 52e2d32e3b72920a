"""A study's figures show that its runs warned."""

import json

import numpy as np
import pytest

from abcg.studies import figures
from tests.paper import invented


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    draws = {"a": ((), np.random.default_rng(1).normal(size=(2, 100)))}
    for name, warnings in {
        "mine/gibbs/run_000": [],
        "mine/gibbs/run_001": ["the chains disagree"],
        "mine/smc/run_000": [],
        "other/gibbs/run_000": ["too few effective draws"],
        "sound/gibbs/run_000": [],
    }.items():
        stored = json.dumps(warnings)
        invented.save(folder, f"studies/{name}", draws, distance=[1.0, 2.0], warnings=stored)
    return invented.results(folder)


def banner(figure):
    return "".join(text.get_text() for part in figure.subfigs for text in part.texts)


def test_the_posteriors_name_the_method_that_warned(results):
    assert banner(figures.study_figure("study_mine", results, {})) == (
        "Warning: 1 of 2 runs of gibbs warned, first that the chains disagree."
    )
    assert banner(figures.study_figure("study_sound", results, {})) == ""


def test_a_comparison_names_the_model_that_warned(results, monkeypatch):
    studies = {name: {"methods": ["gibbs"]} for name in ("sound", "other")}
    for module in ("figures", "tables"):
        monkeypatch.setattr(f"abcg.studies.{module}.rivals", lambda studies, study: list(studies))
    figure = figures.study_figure("comparison_sound", results, studies)
    assert banner(figure) == "Warning: in 'other', too few effective draws."
