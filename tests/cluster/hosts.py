"""Several hosts on one machine, each with a network, a name and an /etc/hosts of its own.

A bridge in a namespace of its own joins them, and leads nowhere else. As on many clusters, each
host also has a default route that the others cannot reach; here it is a cable to itself.
"""

import shlex
import subprocess
from contextlib import ExitStack, contextmanager

import pytest

from tests.runs.processes import Job

ADDRESSES = {"head": "10.77.0.1", "node1": "10.77.0.2", "node2": "10.77.0.3"}
UNSHARE = ["unshare", "--net", "--uts", "--mount"]


class Host:
    def __init__(self, name, pid):
        self.name = name
        self.pid = pid

    def command(self, *words):
        # Entering a mount namespace resets the working directory, unless it is named.
        return ["nsenter", f"--target={self.pid}", "--net", "--uts", "--mount", "--wd=.", *words]

    def shell(self, *lines):
        done = subprocess.run(self.command("sh", "-ec", "\n".join(lines)), capture_output=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.decode()

    def listening(self, processes):
        """The addresses on which `processes` accept connections on this host."""
        owners = [f"pid={process.pid}," for process in processes]
        lines = self.shell("ss --listening --tcp --numeric --processes --no-header").splitlines()
        return {
            line.split()[3].rpartition(":")[0] for line in lines if any(o in line for o in owners)
        }


@contextmanager
def running_hosts(folder):
    trial = "ip link add bridge0 type bridge && ip link add one type veth peer name other"
    try:
        subprocess.run([*UNSHARE, "sh", "-c", trial], check=True, capture_output=True, text=True)
    except (OSError, subprocess.CalledProcessError) as error:
        cause = getattr(error, "stderr", None) or error
        pytest.skip(f"these tests need network namespaces, and so root and iproute2: {cause}")

    with ExitStack() as stack:

        def start(name):
            command = [*UNSHARE, "sh", "-c", "echo ready; exec sleep infinity"]
            holder = stack.enter_context(Job(command, folder / f"{name}.log"))
            holder.until(lambda: "ready" in holder.output)
            return Host(name, holder.process.pid)

        switch = start("switch")
        switch.shell("ip link add bridge0 type bridge", "ip link set bridge0 up")
        (folder / "nsswitch.conf").write_text("passwd: files\ngroup: files\nhosts: files\n")
        hosts = {name: start(name) for name in ADDRESSES}
        for number, (name, host) in enumerate(hosts.items(), start=1):
            switch.shell(
                f"ip link add {name} type veth peer name cluster0 netns {host.pid}",
                f"ip link set {name} master bridge0 up",
            )
            # The head knows itself as loopback, as on Debian and Ubuntu.
            known = ADDRESSES | {"localhost": "127.0.0.1"}
            known |= {"head": "127.0.1.1"} if name == "head" else {}
            (folder / f"{name}.hosts").write_text("".join(f"{a} {n}\n" for n, a in known.items()))
            host.shell(
                f"hostname {name}",
                shlex.join(["mount", "--bind", str(folder / f"{name}.hosts"), "/etc/hosts"]),
                shlex.join(
                    ["mount", "--bind", str(folder / "nsswitch.conf"), "/etc/nsswitch.conf"]
                ),
                "ip link add outside0 type veth peer name outside1",
                f"ip address add {ADDRESSES[name]}/24 dev cluster0",
                f"ip address add 10.78.{number}.1/24 dev outside0",
                "for link in lo cluster0 outside0 outside1; do ip link set $link up; done",
                "ip route add default dev outside0",
            )
        yield hosts
