"""Estimate q and q′, the scales of the MA(2) distance, for the series of one experiment."""

from abcg.paper import inputs, jobs
from abcg.paper.experiments import READINGS, list_runs, ma2_problem
from abcg.paper.sampling import write_normalisers
from abcg.paper.warming import models_of, warm_kernels
from abcg.runs import run_seed
from abcg.studies.script import run_script


def estimate_normalisers(config, experiment):
    """Write an experiment's normalisers, and the job's receipt."""
    # These jobs start side by side, before any run. So they share out all of the build's kernels.
    models = models_of(list_runs(config, config["experiments"]))
    warm_kernels({"ma2", *models}, wait_for={"ma2"})
    with jobs.normalising(config, experiment).recorded():
        write_readings(config, experiment)


def write_readings(config, experiment):
    """Write the normalisers of each reading, from a seed of its own."""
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
