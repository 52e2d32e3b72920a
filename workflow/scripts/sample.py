from abcg.paper.index import index_path, runs_in, write_index
from abcg.paper.job import run_job
from abcg.runs import Cluster, execute


def sample(config, selection, cores):
    runs = runs_in(config, selection)
    tally = execute(
        runs,
        config["results"],
        seed=config["seed"],
        cluster=Cluster.from_config(config["cluster"], cores=int(cores)),
        prepare="abcg.models:compile_kernels",
    )
    write_index(index_path(config, selection), runs)
    return f"Runs: {tally.computed} computed, {tally.reused} reused."


if __name__ == "__main__":
    run_job(sample)
