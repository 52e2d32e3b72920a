"""The smoke configuration by each of the three ways onto a cluster, against the local run."""

import json
import signal

import pytest

from tests.runs.checkout import Checkout, assert_same_bits
from tests.runs.processes import own_scheduler, wait_until

PROFILE = ["--profile", "workflow/profiles/slurm"]


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    return Checkout(tmp_path_factory.mktemp("dépôt à part"))


def smoke(name, *options, **cluster):
    # The figures read only the stored runs, so equal runs settle the matter.
    command = ["snakemake", "sample_all", *(options or ["--cores", "2"])]
    command += ["--configfile", "config/smoke.yaml", "--config", f"results=results/{name}"]
    return command + [f"cluster={json.dumps(cluster)}"] * bool(cluster)


@pytest.fixture(scope="module")
def local(checkout):
    checkout.run(*smoke("local"))
    return checkout.root / "results" / "local"


def test_dask_workers_as_jobs_with_one_cancelled(checkout, local, slurm):
    results = checkout.root / "results" / "jobs"
    with checkout.start(*smoke("jobs", kind="slurm", workers=2), env=slurm.env) as job:
        job.until(lambda: list(results.glob("samples/**/*.nc")))
        slurm.ask("scancel", slurm.jobs("running")[0])
        job.succeed()
    assert slurm.jobs("pending,running") == []
    assert_same_bits(results, local)


@pytest.mark.parametrize(
    "stop",
    [lambda job: job.signal_all(signal.SIGINT), lambda job: job.process.kill()],
    ids=["ctrl-c", "snakemake killed"],
)
def test_a_stopped_workflow_leaves_no_job_in_the_queue(checkout, slurm, stop):
    command = smoke("stopped", kind="slurm", workers=2, job={"queue": "closed"})
    with checkout.start(*command, "experiments=[mixture]", "--nolock", env=slurm.env) as job:
        job.until(lambda: len(slurm.jobs("pending")) == 2)
        stop(job)
        wait_until(lambda: not job.members())
    assert slurm.jobs() == []


def test_a_scheduler_of_ones_own(checkout, local, tmp_path):
    with own_scheduler(tmp_path, {"a": checkout.root, "b": checkout.root}) as address:
        checkout.run(*smoke("scheduler", kind="scheduler", address=address))
    assert_same_bits(checkout.root / "results" / "scheduler", local)


def test_rules_as_jobs_with_ctrl_c_on_the_way(checkout, local, slurm):
    results = checkout.root / "results" / "rules"
    command = smoke("rules", *PROFILE, "--cores", "2")
    with checkout.start(*command, env=slurm.env) as job:
        job.until(lambda: list(results.glob("samples/**/*.nc")))
        [sampling] = slurm.jobs("running")
        asked = slurm.ask("squeue", "--noheader", f"--jobs={sampling}", "--format=%C %m %l")
        job.signal_all(signal.SIGINT)
        assert job.finish() != 0
        assert slurm.jobs("pending,running") == []
        wait_until(lambda: not job.members() and not slurm.jobs())
    assert asked == ["2", "2500M", "4:00:00"]

    checkout.run(command[0], "normal_accuracy", *command[1:], env=slurm.env)
    assert_same_bits(results, local)
    assert (results / "tables" / "normal_accuracy.csv").is_file()
