"""A part of the smoke configuration on several hosts, against the local run."""

import json
import signal

import pytest

from tests.runs.checkout import Checkout, assert_same_bits
from tests.runs.processes import wait_until


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    return Checkout(tmp_path_factory.mktemp("dépôt à part"))


def on_head(checkout, slurm, *command):
    return checkout.start(*slurm.head.command(*command), env=slurm.env)


def smoke(name, experiments="[gk, heat, ma2_toy]", **cluster):
    # The figures read only the stored runs, so equal runs settle the matter.
    command = ["snakemake", "sample_all", "--cores", "2"]
    command += ["--configfile", "config/smoke.yaml", "--config", f"results=results/{name}"]
    command += [f"experiments={experiments}"]
    return command + [f"cluster={json.dumps(cluster)}"] * bool(cluster)


@pytest.fixture(scope="module")
def local(checkout):
    checkout.run(*smoke("local"))
    return checkout.root / "results" / "local"


def test_dask_workers_as_jobs_with_one_cancelled(checkout, local, slurm):
    results = checkout.root / "results" / "jobs"
    with on_head(checkout, slurm, *smoke("jobs", kind="slurm", workers=2)) as job:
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
    command = smoke("stopped", "[mixture]", kind="slurm", workers=2, job={"queue": "closed"})
    with on_head(checkout, slurm, *command, "--nolock") as job:
        job.until(lambda: len(slurm.jobs("pending")) == 2)
        stop(job)
        wait_until(lambda: not job.members())
    assert slurm.jobs() == []
