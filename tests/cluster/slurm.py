"""A real Slurm of one node, on loopback, that lives in a temporary folder."""

import getpass
import os
import shlex
import shutil
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.runs.processes import BIN, Job, free_port, wait_until

CONFIGURATION = """\
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={controller_port}
SlurmdPort={node_port}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
KillWait=2
MailProg=/bin/true
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
PartitionName=main Nodes=ALL Default=YES State=UP
PartitionName=closed Nodes=ALL State=DOWN
"""


def program(name):
    path = os.pathsep.join([os.environ["PATH"], "/usr/sbin"])
    found = shutil.which(name, path=path) or shutil.which(f"{name}-wlm", path=path)
    assert found, f"{name} is missing; install munge, slurmctld, slurmd and slurm-client"
    return found


class Slurm:
    def __init__(self, folder):
        self.folder = folder
        self.daemons = []
        self.env = {
            "SLURM_CONF": str(folder / "slurm.conf"),
            "PATH": os.pathsep.join([str(folder / "bin"), str(BIN), os.environ["PATH"]]),
        }

    def ask(self, *command):
        done = subprocess.run(command, env=os.environ | self.env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.split()

    def jobs(self, states="pending,running,completing"):
        return self.ask("squeue", "--noheader", "--format=%i", f"--states={states}")

    def clear(self):
        if jobs := self.jobs():
            self.ask("scancel", *jobs)
        wait_until(lambda: not self.jobs())


@contextmanager
def running_slurm(folder: Path):
    slurm = Slurm(folder)
    folder.chmod(0o755)  # Munge wants every user to be able to reach its socket
    for name in ("state", "spool", "bin"):
        (folder / name).mkdir()
    (folder / "slurm.conf").write_text(
        CONFIGURATION.format(
            folder=folder,
            user=getpass.getuser(),
            controller_port=free_port(),
            node_port=free_port(),
        )
    )
    # Snakemake's job step drops SLURM_CONF, and srun would then ask DNS for a controller.
    wrapper = folder / "bin" / "srun"
    command = shlex.join(["env", f"SLURM_CONF={folder / 'slurm.conf'}", program("srun")])
    wrapper.write_text(f'#!/bin/sh\nexec {command} "$@"\n')
    wrapper.chmod(0o755)
    subprocess.run([program("mungekey"), f"--keyfile={folder}/munge.key"], check=True)

    with ExitStack() as stack:

        def start(name, *options):
            job = Job([program(name), *options], folder / f"{name}.log", slurm.env, cwd=folder)
            slurm.daemons.append(stack.enter_context(job))
            return job

        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
        munge = start("munged", "--foreground", f"--socket={folder}/munge.socket", *files)
        munge.until((folder / "munge.socket").exists)
        controller = start("slurmctld", "-D", "-c")
        controller.until(lambda: "Running as primary" in controller.output)
        node = start("slurmd", "-D", "-N", "localhost")
        node.until(lambda: "idle" in slurm.ask("sinfo", "--noheader", "--format=%T"))
        stack.callback(slurm.clear)
        yield slurm
