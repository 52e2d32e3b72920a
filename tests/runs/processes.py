"""Start real processes, watch them, and make sure that none outlives its test."""

import ipaddress
import json
import os
import shlex
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import pytest

ROOT = Path(__file__).parents[2]
BIN = Path(sys.executable).parent


def wait_until(condition, seconds=120):
    """Poll until `condition` gives something true. The limit only keeps a fault from hanging."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return value


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


class Job:
    """A command in a session of its own, as a shell would start it, with its output in a file."""

    def __init__(self, command, log, env=None, cwd=ROOT):
        environment = {
            **os.environ,
            "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
            "PYTHONPATH": str(ROOT),
            **(env or {}),
        }
        self.log = log
        with log.open("wb") as output:
            self.process = subprocess.Popen(
                [str(word) for word in command],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env=environment,
                cwd=cwd,
                start_new_session=True,
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.members():
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self.process.wait()

    @property
    def output(self):
        return self.log.read_text(errors="replace")

    def members(self):
        """The living processes of this job's session, orphans included."""
        found = []
        for process in psutil.process_iter():
            with suppress(OSError, psutil.Error):
                if os.getsid(process.pid) == self.process.pid and process.status() != "zombie":
                    found.append(process)
        return found

    def until(self, condition, seconds=120):
        """Wait for `condition`, and fail with the output if the command ends first."""

        def check():
            ended = self.process.poll() is not None
            value = condition()
            assert value or not ended, self.output
            return value

        return wait_until(check, seconds)

    def signal_all(self, number):
        """Signal the whole process group, as a terminal does on Ctrl-C."""
        os.killpg(self.process.pid, number)

    def finish(self, seconds=300):
        return self.process.wait(seconds)

    def succeed(self, seconds=300):
        assert self.finish(seconds) == 0, self.output
        return self.output


def listening(processes):
    """The addresses on which `processes` accept connections."""
    found = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            found += [
                ipaddress.ip_address(connection.laddr.ip)
                for connection in process.net_connections()
                if connection.status == psutil.CONN_LISTEN
            ]
    return found


def client_command(folder, *, runs, held=(), size=None, **cluster):
    """The command of tests/runs/client.py; the runs numbered in `held` wait for the gate."""
    order = {"folder": str(folder), "runs": runs, "held": held, "size": size, "cluster": cluster}
    return [sys.executable, "-m", "tests.runs.client", json.dumps(order)]


def start_client(folder, env=None, **options):
    folder.mkdir(parents=True, exist_ok=True)
    return Job(client_command(folder, **options), folder / "client.log", env)


def started(notes):
    """The (tag, process id) of each run that has begun, in order."""
    path = notes / "started"
    lines = path.read_text().splitlines() if path.exists() else []
    return [tuple(map(int, line.split())) for line in lines]


@contextmanager
def own_scheduler(folder, workers, *, scheme="tcp", options=()):
    """Run `dask scheduler` and a `dask worker` for each name: folder of code in `workers`."""
    address = f"{scheme}://127.0.0.1:{free_port()}"
    shared = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0", *options]
    command = [BIN / "dask", "scheduler", "--host", address, *shared]
    jobs = [Job(command, folder / "scheduler.log", cwd=folder)]
    try:
        for name, code in workers.items():
            command = [BIN / "dask", "worker", address, "--name", name, "--nthreads", "1", *shared]
            command += ["--host", "127.0.0.1", "--no-nanny"]
            env = {"PYTHONPATH": os.pathsep.join([str(code), str(ROOT)])}
            jobs.append(Job(command, folder / f"{name}.log", env, cwd=folder))
        for job in jobs:
            job.until(lambda job=job: "Registered to" in job.output or "Scheduler at" in job.output)
        yield address
    finally:
        for job in jobs:
            job.__exit__()


def on_own_disk(folder, options, command, *, copy_to):
    """Wrap `command` so that it alone sees a tmpfs on `folder`, which is copied out afterwards.

    A small tmpfs is a disk that really fills up, and a read-only one stops even root.
    """
    folder.mkdir(parents=True, exist_ok=True)
    isolated = ["unshare", "--map-root-user", "--mount", "sh", "-c"]
    mount = shlex.join(["mount", "-t", "tmpfs", "-o", options, "tmpfs", str(folder)])
    try:
        subprocess.run([*isolated, mount], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("this system does not let a process mount a private tmpfs")
    copy = shlex.join(["cp", "-r", str(folder), str(copy_to)])
    script = f"{mount} && {shlex.join(map(str, command))}; status=$?; {copy}; exit $status"
    return [*isolated, script]
