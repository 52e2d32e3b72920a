"""Compute the missing runs of some experiments, and write the index that lists them all."""

import sys

from abcg.paper.experiments import list_runs
from abcg.paper.warming import models_of, warm_kernels
from abcg.runs import Cluster, execute, stop_with_caller
from abcg.studies.index import changed_under_way, experiments_in, write_index
from abcg.studies.precheck import check_studies
from abcg.studies.script import run_script


def sample(config, selection, cores):
    """Compute the runs of a selection of experiments, and say how many were reused."""
    stop_with_caller()
    if "studies" in experiments_in(config, selection):
        check_studies(config)
    runs = list_runs(config, experiments_in(config, selection))
    counts = execute(
        runs,
        config["results"],
        seed=config["seed"],
        cluster=Cluster.from_config(config["cluster"], cores=int(cores)),
        prepare=lambda: warm_kernels(models_of(runs)),
    )
    write_index(config, selection, runs)
    changed = changed_under_way(config, runs)
    if changed:
        print(
            f"warning: {changed[0]} changed while a study was using it. Run again for results "
            "from the file as it is now.",
            file=sys.stderr,
        )
    return f"Runs: {counts.computed} computed, {counts.reused} reused."


if __name__ == "__main__":
    run_script(sample)
