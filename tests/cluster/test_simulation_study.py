"""A simulation study on several hosts, killed midway, against the same study made here."""

import json
import signal

from tests.runs.processes import Job, wait_until
from tests.studies.in_process import StudyFolder

STUDY = (
    "simulate: {replicates: 40}, sweep: {simulate.groups: [2, 5]}, "
    "rejection: {draws: 20, table_size: 200, check: false}"
)
# With ABCG_HOLD set, a worker stops for good after a few replicates, so the study cannot end by
# itself. A variable of most other names would be one of the runs' inputs, and they would go stale.
HOLDING = """
import os, time
built = 0

def held(data):
    global built
    built += "SLURM_JOB_ID" in os.environ and len(data) == 5
    while built > 15 and os.environ.get("ABCG_HOLD"):
        time.sleep(1)
    return grouped(data)
"""


def test_a_study_that_is_killed_midway_resumes_to_the_same_tables(slurm, tmp_path):
    study = StudyFolder(tmp_path)
    with (tmp_path / "models.py").open("a") as file:
        file.write(HOLDING)
    study.run(STUDY, model="held")
    with (tmp_path / "study.yaml").open("a") as file:
        file.write(f"results: jobs\ncluster: {json.dumps({'kind': 'slurm', 'workers': 2})}\n")

    def start(log, **env):
        command = slurm.head.command("abcg", "study", "study.yaml", "replicates_s", "--cores", "1")
        return Job(command, tmp_path / log, slurm.env | env, cwd=tmp_path)

    def stored():
        return len(list(tmp_path.glob("jobs/.runs/receipts/**/*.json")))

    with start("killed.log", ABCG_HOLD="1") as job:
        job.until(lambda: stored() >= 8, seconds=300)
        job.signal_all(signal.SIGKILL)
    slurm.clear()
    wait_until(lambda: not job.members())
    kept = stored()
    assert kept < 80

    with start("resumed.log") as job:
        assert f"{80 - kept} computed, {kept} reused" in job.succeed(600)
    for topic in ("replicates", "recovery", "problems"):
        for suffix in ("csv", "tex"):
            resumed = tmp_path / "jobs" / "tables" / f"{topic}_s.{suffix}"
            assert resumed.read_bytes() == study.file(topic, suffix).read_bytes()
