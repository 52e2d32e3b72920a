"""Have a Python command run as a fork of the preloaded Python.

As a script, ``python -I -S client.py COMMAND...`` stands in for the command until that has ended.
It must start at once, so it imports nothing but a little of the standard library.
"""

import json
import os
import signal
import socket
import struct
import sys
import zlib
from collections.abc import Mapping, Sequence
from contextlib import suppress

ADDRESS_VARIABLE = "ABCG_PRELOADED"  # the environment variable that names the server's socket
READY = b"R"  # the server's first word, unless it declines
_CREDENTIALS = struct.Struct("iII")  # the process, user and group at the other end of a socket


class ForkedProcess:
    """A command that the server is running, with the methods of a `subprocess.Popen`."""

    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        self._status: int | None = None

    def poll(self) -> int | None:
        """Return the exit status, or None while the command runs."""
        return self.wait(0)

    def wait(self, timeout: float | None = None) -> int | None:
        """Wait for the exit status. Unlike `Popen.wait`, it returns None when the time is up."""
        if self._status is None:
            self._connection.settimeout(timeout)
            try:
                answer = self._connection.recv(1)
            except (BlockingIOError, TimeoutError):
                return None
            except ConnectionError:
                answer = b""
            self._status = answer[0] if answer else 1  # with no answer, the server was killed
            self._connection.close()
        return self._status

    def terminate(self) -> None:
        """Have SIGTERM sent to the command, unless it has a session of its own."""
        with suppress(OSError):  # it has ended already
            self._connection.shutdown(socket.SHUT_WR)


def fork(
    command: Sequence[str],
    descriptors: Mapping[int, int],
    *,
    folder: str,
    environment: Mapping[str, str],
    new_session: bool = False,
) -> ForkedProcess | None:
    """Start ``python SCRIPT ...`` or ``python -c CODE ...``, or return None if no server will.

    `descriptors` maps each file descriptor of the new process to the one here that it is a copy of.
    """
    name = os.environ.get(ADDRESS_VARIABLE)
    if not name:
        return None
    request = {
        "arguments": list(command[1:]),
        "descriptors": list(descriptors),
        "folder": folder,
        "environment": dict(environment),
        "new_session": new_session,
    }
    connection = socket.socket(socket.AF_UNIX)
    with suppress(OSError):
        connection.connect(socket_address(name))
        if is_of_this_session(connection) and connection.recv(1) == READY:
            socket.send_fds(connection, [READY], list(descriptors.values()))
            connection.sendall(json.dumps(request).encode() + b"\n")
            return ForkedProcess(connection)
    connection.close()
    return None


def socket_address(name: str) -> str:
    """Return the address of a server. It is no file, so that a kill leaves nothing behind.

    It depends on where Python and abcg are, since another copy of either must not use the server.
    """
    places = os.pathsep.join([os.path.dirname(sys.executable), os.path.realpath(__file__)])  # noqa: PTH120
    return f"\0{name}-{zlib.crc32(os.fsencode(places))}"


def is_of_this_session(connection: socket.socket) -> bool:
    """Whether the process at the other end has the same user and the same session as this one.

    Anyone on the machine can connect to the socket. And a queue's job that lands on this machine
    must stay within its allocation, which its own session shows.
    """
    packed = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    process, user, _ = _CREDENTIALS.unpack(packed)
    return process > 0 and user == os.geteuid() and os.getsid(process) == os.getsid(0)


def _stand_in_for(command: list[str]) -> int | None:
    """Run a command with this process's streams, and return its exit status."""
    streams = {0: 0, 1: 1, 2: 2}
    forked = fork(command, streams, folder=os.getcwd(), environment=os.environ)  # noqa: PTH109
    if forked is None:
        os.execv(command[0], command)
    # A terminal sends Ctrl-C to the fork itself, which is in the same process group.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda number, frame: forked.terminate())
    return forked.wait()


if __name__ == "__main__":
    try:
        sys.exit(_stand_in_for(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
