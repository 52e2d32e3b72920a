"""Runs that keep only a record in their receipt, as the replicates of a simulation study do."""

import pytest

from abcg.runs import Cluster, Run, execute, run_seed
from abcg.runs.resume import read_record, specs
from abcg.runs.run_queue import RunQueue
from abcg.runs.worker import compute
from tests.runs import functions


def replicate(number, study="s", **settings):
    name = f"{study}/{number}"
    return Run(name, functions.recorded, settings, outputs=(), study=study, seed_name=str(number))


def test_an_altered_record_is_not_taken_for_done(tmp_path):
    run = Run("r/7", functions.recorded, outputs=(), seed_name="7")
    [(_, spec)] = specs([run], tmp_path, 1)
    compute(spec)
    assert spec.is_done() and read_record(tmp_path, "r/7") == {"seed": run_seed(1, "7")}
    spec.receipt.write_text(spec.receipt.read_text().replace('"seed":', '"seed":1'))
    assert not spec.is_done()


def test_a_bundle_holds_only_replicates_of_one_study(tmp_path):
    whole = Run("s/whole", functions.draw, study="s")
    runs = [*map(replicate, range(3)), whole, replicate(3), replicate(0, study="t")]
    waiting = RunQueue(runs, tmp_path, 1)
    assert [len(waiting.pop_bundle(2)) for _ in range(5)] == [2, 1, 1, 1, 1]


@pytest.mark.slow
def test_a_crash_costs_one_replicate_of_its_bundle_and_is_tried_again_by_the_next_build(tmp_path):
    runs = [replicate(number, crashes=number == 150) for number in range(200)]
    assert execute(runs, tmp_path, seed=1, cluster=Cluster(workers=2, retries=0)) == (200, 0)
    records = [read_record(tmp_path, run.name) for run in runs]
    assert "died" in records.pop(150)["error"]
    assert records == [{"seed": run_seed(1, str(n))} for n in range(200) if n != 150]
    assert [spec.name for _, spec in specs(runs, tmp_path, 1) if not spec.is_done()] == ["s/150"]
