from functools import partial

import pytest

from abcg.errors import AbcgError
from abcg.runs import Run, execute, run_seed
from tests.runs.functions import draw


def test_seeds_differ_by_name_and_by_root():
    seeds = {run_seed(root, f"run_{index}") for root in range(20) for index in range(100)}
    assert len(seeds) == 2000
    assert all(type(seed) is int and 0 <= seed < 2**63 for seed in seeds)


def test_seeds_never_change():
    """Stored and published results rest on this mapping."""
    assert run_seed(1, "normal/run_000") == 4852375716253226051


@pytest.mark.parametrize("name", ["", "/tmp/run", "../run", "a/../../b", "a//b", "a\\b"])
def test_a_name_cannot_leave_the_results_folder(name):
    with pytest.raises(AbcgError, match="cannot name a run"):
        Run(name, draw)


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (Run("a", lambda seed: None), "top level of a module"),
        (Run("a", partial(draw, size=1)), "top level of a module"),
        (Run("a", "no_such_module:draw"), "cannot find the module"),
        (Run("a", draw, {"size": object()}), "must be JSON"),
        (Run("a", draw, inputs={"data": "absent.csv"}), "absent.csv, which cannot be read"),
    ],
)
def test_a_run_that_no_worker_could_make_is_refused_at_once(tmp_path, run, message):
    with pytest.raises(AbcgError, match=message):
        execute([run], tmp_path, seed=1)
