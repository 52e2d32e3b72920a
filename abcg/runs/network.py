"""The addresses at which a scheduler here and its workers on other nodes can reach each other."""

import ipaddress
import shlex
import socket
import subprocess
from contextlib import suppress
from urllib.parse import urlsplit

import psutil

from abcg.errors import AbcgError

_NODES_ASKED = 20

# Connecting a UDP socket sends nothing. It only makes the system choose a route.
_FACING = (
    "import socket, sys; s = socket.socket(type=socket.SOCK_DGRAM); "
    "s.connect((sys.argv[1], 9)); print(s.getsockname()[0])"
)


def facing_in_shell(python: str, scheduler: str) -> str:
    """A word of a job's script that gives the node's address towards the scheduler.

    Under TLS, Dask would announce the address of the default route, which may lead elsewhere.
    """
    return f'"$({python} -c {shlex.quote(_FACING)} {shlex.quote(_name(scheduler))})"'


def interface_address(interface: str) -> str:
    addresses = _addresses()
    if interface not in addresses:
        raise AbcgError(
            f"this machine has no address on the interface {interface!r}; "
            f"set cluster.job.interface to one of {', '.join(addresses)}, or set cluster.host"
        )
    return addresses[interface]


def scheduler_host(given: str | None, kind: str, queue: str | None) -> str:
    """The given host or this machine's name, unless other nodes could not reach it there.

    Debian and Ubuntu resolve a machine's own name to loopback.
    """
    host = given or socket.gethostname()
    if _remote(_name(host)):
        return host
    nodes = _slurm_nodes(queue) if kind == "slurm" else []
    node = next(filter(None, map(_remote, nodes)), None)
    if not node and (given or (nodes and all(map(_resolve, nodes)))):
        return given or "127.0.0.1"  # every node is this machine, or the user knows better
    if node and given and node in _addresses().values():
        return given
    if node and not given:
        with suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as probe:
            probe.connect((node, 9))
            return probe.getsockname()[0]
    usable = [f"{address} ({name})" for name, address in _addresses().items() if _remote(address)]
    raise AbcgError(
        f"workers on other nodes could not reach this machine as {host}, which is loopback or "
        f"unknown here. Set cluster.host to an address that they can reach: "
        f"{' or '.join(usable) or 'it has none'}."
    )


def _name(address: str) -> str:
    return urlsplit(address if "://" in address else f"//{address}").hostname or ""


def _resolve(name: str) -> str | None:
    with suppress(OSError):
        return socket.gethostbyname(name)
    return None


def _remote(name: str) -> str | None:
    """The address of a name, unless it has none or is loopback."""
    address = _resolve(name)
    return address if address and not ipaddress.ip_address(address).is_loopback else None


def _addresses() -> dict[str, str]:
    found = psutil.net_if_addrs().items()
    return {name: a.address for name, each in found for a in each if a.family == socket.AF_INET}


def _slurm_nodes(partition: str | None) -> list[str]:
    command = ["sinfo", "--noheader", "--Node", "--format=%o"]
    command += [f"--partition={partition}"] if partition else []
    try:
        listed = subprocess.run(command, capture_output=True, text=True, timeout=60).stdout
    except (OSError, subprocess.TimeoutExpired):
        return []
    if partition and not listed:  # no such partition, which the first job will be told
        return _slurm_nodes(None)
    return list(dict.fromkeys(listed.split()))[:_NODES_ASKED]
