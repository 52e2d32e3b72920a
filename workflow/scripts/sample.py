import sys

from abcg.paper.experiments import list_runs, model_of
from abcg.runs import Cluster, execute, stop_with_caller
from abcg.studies.index import changed_under_way, experiments_in, write_index
from abcg.studies.script import run_script


def sample(config, selection, cores):
    stop_with_caller()
    runs = list_runs(config, experiments_in(config, selection))
    cluster = Cluster.from_config(config["cluster"], cores=int(cores))
    counts = execute(
        runs,
        config["results"],
        seed=config["seed"],
        cluster=cluster,
        # A single worker has no other to race with, and compiles only what it needs.
        prepare=None if cluster.most_workers == 1 else lambda: prepare(runs),
    )
    write_index(config, selection, runs)
    if changed := changed_under_way(config, runs):
        print(
            f"warning: {changed[0]} changed while a study was using it. Run again for results "
            "from the file as it is now.",
            file=sys.stderr,
        )
    return f"Runs: {counts.computed} computed, {counts.reused} reused."


def prepare(runs):
    # It imports the samplers, which a build with nothing to compute does without.
    from abcg.paper.kernels import compile_kernels

    compile_kernels({model_of(run) for run in runs})


if __name__ == "__main__":
    run_script(sample)
