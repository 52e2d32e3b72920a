from abcg.paper.experiments import list_runs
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
        prepare="abcg.paper.sampling:compile_kernels",
    )
    write_index(config, selection, runs)
    return f"Runs: {counts.computed} computed, {counts.reused} reused."


if __name__ == "__main__":
    run_script(sample)
