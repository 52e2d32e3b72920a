from abcg.paper.index import runs_in, write_index
from abcg.paper.job import run_job
from abcg.runs import Cluster, execute, stop_with_caller


def sample(config, selection, cores):
    stop_with_caller()
    tally = execute(
        runs_in(config, selection),
        config["results"],
        seed=config["seed"],
        cluster=Cluster.from_config(config["cluster"], cores=int(cores)),
        prepare="abcg.paper.kernels:compile_kernels",
    )
    write_index(config, selection)
    return f"Runs: {tally.computed} computed, {tally.reused} reused."


if __name__ == "__main__":
    run_job(sample)
