"""The addresses at which a scheduler here and its workers on other nodes can reach each other."""

import ipaddress
import shlex
import socket
import subprocess
from contextlib import suppress
from urllib.parse import urlsplit

import psutil

from abcg.errors import AbcgError

_NODES_ASKED = 20  # the most nodes whose names are looked up
_SINFO_SECONDS = 60  # the longest wait for Slurm to list them
_DISCARD_PORT = 9  # any port would do, since nothing is sent

# Connecting a UDP socket sends nothing. It only makes the system choose a route.
_FACING = (
    "import socket, sys; s = socket.socket(type=socket.SOCK_DGRAM); "
    f"s.connect((sys.argv[1], {_DISCARD_PORT})); print(s.getsockname()[0])"
)


def facing_in_shell(python: str, scheduler: str) -> str:
    """Return a word for a job's script that expands to the node's address towards the scheduler.

    Under TLS, Dask would announce the address of the default route, which may lead elsewhere.
    """
    return f'"$({python} -c {shlex.quote(_FACING)} {shlex.quote(_host_name(scheduler))})"'


def interface_address(interface: str) -> str:
    """Return this machine's IPv4 address on a network interface."""
    addresses = _local_addresses()
    if interface not in addresses:
        raise AbcgError(
            f"this machine has no address on the interface {interface!r}; "
            f"set cluster.job.interface to one of {', '.join(addresses)}, or set cluster.host"
        )
    return addresses[interface]


def scheduler_host(given: str | None, kind: str, queue: str | None) -> str:
    """Return the host on which the scheduler should listen, so that the nodes can reach it.

    That is the `given` host or this machine's name, unless it is loopback, as a machine's own name
    is on Debian and Ubuntu. Then it is this machine's address on the route to a Slurm node.
    """
    host = given or socket.gethostname()
    if _remote_address(_host_name(host)):
        return host
    nodes = _slurm_nodes(queue) if kind == "slurm" else []
    node = next(filter(None, map(_remote_address, nodes)), None)
    all_nodes_resolve = bool(nodes) and all(map(_resolve, nodes))
    if not node and (given or all_nodes_resolve):
        return given or "127.0.0.1"  # every node is this machine, or the user knows better
    if node and given and node in _local_addresses().values():
        return given
    if node and not given:
        with suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as route:
            route.connect((node, _DISCARD_PORT))
            return route.getsockname()[0]
    usable = [
        f"{address} ({name})"
        for name, address in _local_addresses().items()
        if _remote_address(address)
    ]
    raise AbcgError(
        f"workers on other nodes could not reach this machine as {host}, which is loopback or "
        f"unknown here. Set cluster.host to an address that they can reach: "
        f"{' or '.join(usable) or 'it has none'}."
    )


def _host_name(address: str) -> str:
    """Return the host in an address that may have a scheme and a port."""
    return urlsplit(address if "://" in address else f"//{address}").hostname or ""


def _resolve(name: str) -> str | None:
    """Return the IPv4 address of a name, or None if it has none."""
    with suppress(OSError):
        return socket.gethostbyname(name)
    return None


def _remote_address(name: str) -> str | None:
    """Return the address of a name, or None if it has none or is loopback."""
    address = _resolve(name)
    return address if address and not ipaddress.ip_address(address).is_loopback else None


def _local_addresses() -> dict[str, str]:
    """Return this machine's IPv4 address on each of its interfaces."""
    return {
        interface: entry.address
        for interface, entries in psutil.net_if_addrs().items()
        for entry in entries
        if entry.family == socket.AF_INET
    }


def _slurm_nodes(partition: str | None) -> list[str]:
    """Return the addresses or names of some nodes of a partition, if Slurm answers."""
    command = ["sinfo", "--noheader", "--Node", "--format=%o"]
    if partition:
        command.append(f"--partition={partition}")
    try:
        listed = subprocess.run(
            command, capture_output=True, text=True, timeout=_SINFO_SECONDS
        ).stdout
    except (OSError, subprocess.TimeoutExpired):
        return []
    if partition and not listed:  # no such partition, which the first job will be told
        return _slurm_nodes(None)
    return list(dict.fromkeys(listed.split()))[:_NODES_ASKED]
