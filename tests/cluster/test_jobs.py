"""Dask workers as Slurm jobs, with tiny runs that wait where the test wants them."""

import re
import signal

import psutil
import pytest

from tests.runs.client import assert_right_draws
from tests.runs.processes import listening, start_client, started, wait_until


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "mes résultats 100%"


def job_of(worker):
    return psutil.Process(worker).environ()["SLURM_JOB_ID"]


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == "zombie"
    except psutil.NoSuchProcess:
        return True


def test_jobs_shrink_with_the_work_and_are_replaced_when_they_end(slurm, folder):
    def last_worker():
        return [worker for tag, worker in started(folder) if tag == 0][-1]

    def starts():
        return [tag for tag, _ in started(folder)].count(0)

    with start_client(folder, slurm.env, runs=4, held=[0], kind="slurm", workers=2) as client:
        client.until(lambda: len(started(folder)) == 4)
        client.until(lambda: slurm.jobs() == [job_of(last_worker())])

        slurm.ask("scancel", job_of(last_worker()))
        client.until(lambda: starts() == 2)

        # Slurm counts time limits in minutes, so bring the end of this one forward.
        limited = job_of(last_worker())
        slurm.ask("scontrol", "update", f"JobId={limited}", "TimeLimit=1")
        slurm.ask("scontrol", "update", f"JobId={limited}", "EndTime=now+2")
        client.until(lambda: starts() == 3)
        assert limited in slurm.jobs("timeout")

        (folder / "gate").touch()
        assert client.succeed() == "Tally(computed=4, reused=0)\n"
    assert_right_draws(folder / "results", 4)
    logs = [path.stem for path in folder.glob("results/logs/workers/*.log")]
    assert limited in logs
    assert len(logs) == 4  # two at first, and two replacements


def test_a_run_whose_jobs_keep_ending_is_given_up(slurm, folder):
    with start_client(folder, slurm.env, runs=1, held=[0], kind="slurm", retries=0) as client:
        [(_, worker)] = client.until(lambda: started(folder))
        slurm.ask("scancel", job_of(worker))
        assert client.finish() == 1
    assert re.search("tiny/0 .*its worker died.*more memory or time", client.output)


def test_tls_is_on_and_ctrl_c_leaves_no_job_running_or_queued(slurm, folder):
    # Two jobs of two workers fill the node, and the third stays in the queue.
    options = {"kind": "slurm", "workers": 6, "job": {"cores": 2}}
    with start_client(folder, slurm.env, runs=6, held=list(range(6)), **options) as client:
        client.until(lambda: len(started(folder)) == 4)
        assert len(slurm.jobs("pending")) == 1

        workers = [psutil.Process(pid) for _, pid in started(folder)]
        nannies = [worker.parent() for worker in workers]
        assert any(word.startswith("tls://") for word in nannies[0].cmdline())
        daemons = [process for daemon in slurm.daemons for process in daemon.members()]
        addresses = listening([*client.members(), *workers, *nannies, *daemons])
        assert len(addresses) >= 11
        assert all(address.is_loopback for address in addresses)

        client.signal_all(signal.SIGINT)
        assert client.finish() == 130
        assert slurm.jobs("pending,running") == []
        wait_until(lambda: not client.members() and all(is_gone(w.pid) for w in workers))
    assert client.output == ""
    assert not list(folder.glob("results/.keys-*"))


def test_jobs_end_by_themselves_when_the_client_is_killed(slurm, folder):
    with start_client(folder, slurm.env, runs=1, held=[0], kind="slurm") as client:
        client.until(lambda: started(folder))
        client.signal_all(signal.SIGKILL)
    wait_until(lambda: not slurm.jobs())
    assert is_gone(started(folder)[0][1])


@pytest.mark.parametrize(
    ("job", "message"),
    [
        ({"queue": "closed"}, "no worker arrived in 2 s"),
        ({"queue": "absent"}, "(?s)the queue refused a worker's job.*invalid partition"),
        ({"partition": "main"}, "does not accept cluster.job.*partition"),
    ],
)
def test_jobs_that_never_start_end_in_a_message(slurm, folder, job, message):
    with start_client(folder, slurm.env, runs=2, kind="slurm", wait=2, job=job) as client:
        assert client.finish() == 1
    assert re.search(message, client.output)
    assert client.output.startswith("error: ")
    assert "Traceback" not in client.output
    assert slurm.jobs() == []
