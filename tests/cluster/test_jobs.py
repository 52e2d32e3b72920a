"""Dask workers as Slurm jobs, with tiny runs that wait where the test wants them."""

import json
import os
import re
import shutil
import signal

import psutil
import pytest

from tests.cluster.hosts import ADDRESSES
from tests.runs.client import assert_right_draws
from tests.runs.processes import started, wait_until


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

    with slurm.start_client(folder, runs=4, held=[0], workers=2) as client:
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
        assert client.succeed() == "RunCounts(computed=4, reused=0)\n"
    assert_right_draws(folder / "results", 4)
    logs = [path.stem for path in folder.glob("results/logs/workers/*.log")]
    assert limited in logs
    assert len(logs) == 4  # two at first, and two replacements


def test_a_run_whose_jobs_keep_ending_is_given_up(slurm, folder):
    with slurm.start_client(folder, runs=1, held=[0], retries=0) as client:
        [(_, worker)] = client.until(lambda: started(folder))
        slurm.ask("scancel", job_of(worker))
        assert client.finish() == 1
    assert re.search("tiny/0 .*its worker died.*more memory or time", client.output)


def test_workers_that_leave_in_good_order_count_as_tries(slurm, folder):
    with slurm.start_client(folder, runs=1, held=[0], retries=1, host=ADDRESSES["head"]) as client:
        for count in (1, 2):
            client.until(lambda count=count: len(started(folder)) == count)
            (folder / f"leave-{started(folder)[-1][1]}").touch()
        client.until(lambda: client.process.poll() is not None or len(started(folder)) > 2)
    assert len(started(folder)) == 2
    assert re.search(r"tiny/0 .*died each time it was tried \(2 in all\)", client.output)


def test_a_worker_that_cannot_be_reached_still_reports(slurm, folder):
    job = {"worker_extra_args": ["--interface", "outside0"]}
    with slurm.start_client(folder, runs=1, job=job, host=ADDRESSES["head"]) as client:
        assert client.succeed(120) == "RunCounts(computed=1, reused=0)\n"


def test_a_host_that_the_nodes_cannot_reach_is_refused_at_once(slurm, folder):
    with slurm.start_client(folder, runs=1, host="head") as client:
        assert client.finish(120) == 1
    assert re.match(r"error: .*as head, which is loopback.*10\.77\.0\.1", client.output)
    assert not list(folder.glob("results/logs/workers/*"))


def test_refused_jobs_and_jobs_that_die_unconnected_are_tried_again(slurm, folder):
    """The queue refuses the first job and the fourth, and the first that it takes dies at once."""
    (folder / "bin").mkdir(parents=True)
    (folder / "bin" / "sbatch").write_text(
        '#!/bin/sh\necho >> "$NOTES/asked"\ncase $(wc -l < "$NOTES/asked") in 1|4)\n'
        'echo "sbatch: error: QOSMaxSubmitJobPerUserLimit" >&2; exit 1;; esac\n'
        f'exec {shutil.which("sbatch")} "$@"\n'
    )
    (folder / "bin" / "sbatch").chmod(0o755)
    env = {"NOTES": str(folder), "PATH": f"{folder / 'bin'}{os.pathsep}{slurm.env['PATH']}"}
    job = {"job_script_prologue": ['mkdir "$NOTES/died" && exit 1']}
    options = {"runs": 2, "held": [0, 1], "workers": 2, "job": job, "host": ADDRESSES["head"]}
    with slurm.start_client(folder, env, **options) as client:
        client.until(lambda: len(started(folder)) == 2)
        (folder / "gate").touch()
        warning, tally = client.succeed().splitlines()
    assert re.match("warning: .*tried again.*QOSMaxSubmitJobPerUserLimit", warning)
    assert tally == "RunCounts(computed=2, reused=0)"
    assert len((folder / "asked").read_text()) == 5


def test_the_study_comes_before_the_site_and_the_site_before_abcg(slurm, folder):
    site = {
        "walltime": "00:30:00",
        "memory": "3GiB",
        "queue": "closed",
        "interface": "cluster0",
        "job-script-prologue": ["export FROM_THE_SITE=yes"],
        "job-extra-directives": ["--comment=site"],
    }
    (folder / "dask").mkdir(parents=True)
    (folder / "dask" / "jobqueue.yaml").write_text(json.dumps({"jobqueue": {"slurm": site}}))
    env = {"DASK_CONFIG": str(folder / "dask")}
    with slurm.start_client(folder, env, runs=1, held=[0], job={"queue": "short"}) as client:
        [(_, worker)] = client.until(lambda: started(folder))
        asked = slurm.describe(job_of(worker), "%l %m %P %k %j")
        assert asked == ["30:00", "3G", "short", "site", "abcg-worker"]
        assert psutil.Process(worker).environ()["FROM_THE_SITE"] == "yes"
        assert "cluster0" in psutil.Process(worker).parent().cmdline()


def test_a_run_that_holds_the_interpreter_lock_is_not_taken_for_dead(slurm, folder):
    # Dask's five minutes, brought down to the least that it accepts, which is five seconds.
    env = {"DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "1s", "LOCKED_SECONDS": "12"}
    with slurm.start_client(folder, env, runs=1, retries=0, host=ADDRESSES["head"]) as client:
        assert client.succeed(120) == "RunCounts(computed=1, reused=0)\n"
    assert len(started(folder)) == 1


def test_all_listen_by_tls_towards_each_other_and_ctrl_c_leaves_no_job(slurm, folder):
    # Each job holds two workers and takes a whole node, so the third stays in the queue.
    options = {"workers": 6, "job": {"cores": 2, "job_extra_directives": ["--exclusive"]}}
    with slurm.start_client(folder, runs=6, held=list(range(6)), **options) as client:
        client.until(lambda: len(started(folder)) == 4)
        assert len(slurm.jobs("pending")) == 1

        workers = [psutil.Process(pid) for _, pid in started(folder)]
        nannies = [worker.parent() for worker in workers]
        assert any(word.startswith("tls://") for word in nannies[0].cmdline())
        for name, host in slurm.hosts.items():  # Dask's status pages are on loopback
            addresses = host.listening([*client.members(), *workers, *nannies])
            assert addresses - {"127.0.0.1"} == {ADDRESSES[name]}

        client.signal_all(signal.SIGINT)
        assert client.finish() == 130
        assert slurm.jobs("pending,running") == []
        wait_until(lambda: not client.members() and all(is_gone(w.pid) for w in workers))
    assert client.output == ""
    assert not list(folder.glob("results/.keys-*"))


def test_jobs_end_by_themselves_when_the_client_is_killed(slurm, folder):
    with slurm.start_client(folder, runs=1, held=[0]) as client:
        client.until(lambda: started(folder))
        client.signal_all(signal.SIGKILL)
    wait_until(lambda: not slurm.jobs())
    assert is_gone(started(folder)[0][1])


@pytest.mark.parametrize(
    ("job", "message"),
    [
        ({"queue": "closed"}, "no worker arrived in 2 s"),
        ({"queue": "absent"}, "(?s)the queue refused a worker's job.*invalid partition"),
        ({"job_script_prologue": ["exit 1"]}, "3 jobs ended before their workers connected"),
        ({"partition": "main"}, "does not accept cluster.job.*partition"),
    ],
)
def test_jobs_that_never_start_end_in_a_message(slurm, folder, job, message):
    wait = 2 if "2 s" in message else 600
    with slurm.start_client(folder, runs=1, wait=wait, job=job) as client:
        assert client.finish() == 1
    assert re.search(message, client.output)
    assert client.output.startswith("error: ")
    assert "Traceback" not in client.output
    assert slurm.jobs() == []
