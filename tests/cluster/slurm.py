"""A real Slurm of a head and two nodes, that lives in a temporary folder."""

import getpass
import os
import shlex
import shutil
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from tests.cluster.hosts import ADDRESSES
from tests.runs.processes import BIN, Job, client_command, wait_until

CONFIGURATION = """\
ClusterName=test
SlurmctldHost=head({head})
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool/%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/%n.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
KillWait=2
MailProg=/bin/true
NodeName=node1 NodeAddr={node1} CPUs=32 RealMemory=128000
NodeName=node2 NodeAddr={node2} CPUs=32 RealMemory=128000
PartitionName=main Nodes=ALL Default=YES State=UP
PartitionName=short Nodes=ALL State=UP
PartitionName=closed Nodes=ALL State=DOWN
"""


def program(name):
    path = os.pathsep.join([os.environ["PATH"], "/usr/sbin"])
    found = shutil.which(name, path=path) or shutil.which(f"{name}-wlm", path=path)
    if not found:
        pytest.skip(f"{name} is missing; install munge, slurmctld, slurmd and slurm-client")
    return found


class Slurm:
    def __init__(self, folder, hosts):
        self.hosts = hosts
        self.head = hosts["head"]
        self.folder = folder
        self.env = {
            "SLURM_CONF": str(folder / "slurm.conf"),
            "PATH": os.pathsep.join([str(folder / "bin"), str(BIN), os.environ["PATH"]]),
        }

    def ask(self, *command):
        command = self.head.command(*command)
        done = subprocess.run(command, env=os.environ | self.env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.split()

    def start_client(self, folder, env=None, **options):
        """tests/runs/client.py on the head, with its workers as jobs."""
        folder.mkdir(parents=True, exist_ok=True)
        command = self.head.command(*client_command(folder, kind="slurm", **options))
        return Job(command, folder / "client.log", self.env | (env or {}))

    def describe(self, job, fields):
        return self.ask(
            "squeue", "--noheader", "--states=all", f"--jobs={job}", f"--format={fields}"
        )

    def jobs(self, states="pending,running,completing"):
        return self.ask("squeue", "--noheader", "--format=%i", f"--states={states}")

    def clear(self):
        if jobs := self.jobs():
            self.ask("scancel", *jobs)
        wait_until(lambda: not self.jobs())


@contextmanager
def running_slurm(folder: Path, hosts):
    slurm = Slurm(folder, hosts)
    folder.chmod(0o755)  # Munge wants every user to be able to reach its socket
    for name in ("state", "spool/node1", "spool/node2", "bin"):
        (folder / name).mkdir(parents=True)
    (folder / "slurm.conf").write_text(
        CONFIGURATION.format(folder=folder, user=getpass.getuser(), **ADDRESSES)
    )
    # Snakemake's job step drops SLURM_CONF, and srun would then ask DNS for a controller.
    wrapper = folder / "bin" / "srun"
    command = shlex.join(["env", f"SLURM_CONF={folder / 'slurm.conf'}", program("srun")])
    wrapper.write_text(f'#!/bin/sh\nexec {command} "$@"\n')
    wrapper.chmod(0o755)
    # There is no accounting database, so this stands in for the list of the user's accounts.
    (folder / "bin" / "sacctmgr").write_text("#!/bin/sh\necho my-account\n")
    (folder / "bin" / "sacctmgr").chmod(0o755)
    subprocess.run([program("mungekey"), f"--keyfile={folder}/munge.key"], check=True)

    with ExitStack() as stack:

        def start(host, name, *options):
            command = hosts[host].command(program(name), *options)
            log = folder / f"{host}-{name}.log"
            return stack.enter_context(Job(command, log, slurm.env, cwd=folder))

        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        munge = start("head", "munged", "--foreground", f"--socket={folder}/munge.socket", *files)
        munge.until((folder / "munge.socket").exists)
        controller = start("head", "slurmctld", "-D", "-c")
        controller.until(lambda: "Running as primary" in controller.output)
        for name in ("node1", "node2"):
            node = start(name, "slurmd", "-D", "-N", name)
            states = ["sinfo", "--noheader", "--format=%T", f"--nodes={name}"]
            node.until(lambda states=states: "idle" in slurm.ask(*states))
        stack.callback(slurm.clear)
        yield slurm
