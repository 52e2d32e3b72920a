"""What each queue is handed, against the directives that dask-jobqueue documents for it."""

import os
import re
import subprocess
from pathlib import Path

import pytest
import yaml

from abcg.runs import Cluster
from abcg.runs.connection import open_cluster

SCHEMA = Path(__file__).parents[2] / "workflow/schemas/config.schema.yaml"
KINDS = yaml.safe_load(SCHEMA.read_text())["properties"]["cluster"]["properties"]["kind"]["enum"]
# The directives of the default job, and of one with two cores for 90 minutes and a second.
EXPECTED = {
    "slurm": (
        ["#SBATCH -t 01:00:00", "#SBATCH --cpus-per-task=1", "#SBATCH --mem=2G"],
        ["#SBATCH -t 01:30:01", "#SBATCH --cpus-per-task=2", "#SBATCH -p short"],
    ),
    "pbs": (
        ["#PBS -l walltime=01:00:00", "#PBS -l select=1:ncpus=1:mem=1908MB"],
        ["#PBS -l walltime=01:30:01", "#PBS -l select=1:ncpus=2:mem=3815MB", "#PBS -q short"],
    ),
    "sge": (["#$ -l h_rt=01:00:00", "#$ -S /bin/bash"], ["#$ -l h_rt=01:30:01", "#$ -q short"]),
    "lsf": (["#BSUB -W 01:00", "#BSUB -n 1"], ["#BSUB -W 01:31", "#BSUB -n 2", "#BSUB -q short"]),
}
JOBS = [{}, {"walltime": "01:30:01", "cores": 2, "queue": "short"}]


@pytest.mark.parametrize("which", [0, 1])
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in ("local", "scheduler")])
def test_the_script_of_each_queue(kind, which, tmp_path, monkeypatch):
    script = tmp_path / "submitted.sh"
    submit = f'cat "$@" > "{script}"; echo 7'
    commands = dict.fromkeys(("sbatch", "qsub", "bsub"), submit)
    for name, line in (commands | dict.fromkeys(("scancel", "qdel", "bkill", "sinfo"), "")).items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{line}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    cluster = Cluster(kind, workers=1, host="127.0.0.1", job=JOBS[which])
    with open_cluster(cluster, tmp_path, work=1) as pool:
        pool.slots(1)

    lines = list(filter(None, script.read_text().splitlines()))
    commands_start = next(n for n, line in enumerate(lines) if not line.startswith("#"))
    assert lines[0].startswith("#!") and set(EXPECTED[kind][which]) <= set(lines[:commands_start])
    assert not any(line.startswith("#") for line in lines[commands_start:])
    assert re.search(r"dask_worker tls://127\.0\.0\.1:\d+ .*--tls-ca-file=", lines[-1])
    subprocess.run(["bash", "-n", script], check=True)
