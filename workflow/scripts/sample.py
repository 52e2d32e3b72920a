from abcg.paper.experiments import list_runs, model_of
from abcg.runs import Cluster, execute, stop_with_caller
from abcg.studies.index import experiments_in, write_index
from abcg.studies.script import run_script


def sample(config, selection, cores):
    stop_with_caller()
    runs = list_runs(config, experiments_in(config, selection))
    counts = execute(
        runs,
        config["results"],
        seed=config["seed"],
        cluster=Cluster.from_config(config["cluster"], cores=int(cores)),
        prepare=lambda: prepare(runs),
    )
    write_index(config, selection, runs)
    return f"Runs: {counts.computed} computed, {counts.reused} reused."


def prepare(runs):
    # It imports the samplers, which a build with nothing to compute does without.
    from abcg.paper.kernels import compile_kernels

    compile_kernels({model_of(run) for run in runs})


if __name__ == "__main__":
    run_script(sample)
