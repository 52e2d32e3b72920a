from abcg.paper import inputs, jobs
from abcg.paper.experiments import READINGS, ma2_problem
from abcg.paper.sampling import write_normalisers
from abcg.runs import run_seed
from abcg.studies.script import run_script


def estimate_normalisers(config, experiment):
    with jobs.normalising(config, experiment).recorded():
        write_readings(config, experiment)


def write_readings(config, experiment):
    for reading in READINGS:
        write_normalisers(
            inputs.normalisers_path(config, experiment, reading),
            ma2_problem(config, experiment, reading),
            simulations=config["ma2"]["normaliser_simulations"],
            seed=run_seed(config["seed"], f"normalisers/{experiment}/{reading}"),
            **inputs.data_files(config, experiment),
        )


if __name__ == "__main__":
    run_script(estimate_normalisers)
