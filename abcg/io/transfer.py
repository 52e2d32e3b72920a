"""One file over HTTP, with pooch's retries. A failure is an `OSError` that gives its cause."""

import logging
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import pooch
import requests
import urllib3

RETRIES = 2  # further attempts, before which pooch waits 1 and 2 seconds
LEAST_PROGRESS = 1024  # bytes within the time-out; a server that sends fewer has stalled
_LARGEST_PIECE = 2**20  # bytes that are taken from the connection at once
_TRANSIENT_STATUSES = (408, 429)  # the statuses below 500 that another attempt may cure


def download(url: str, sha256: str, timeout: float) -> bytes:
    """Fetch a whole file. It has another checksum only if no attempt brought the right one."""
    downloader = _Downloader(timeout)
    with tempfile.TemporaryDirectory() as scratch, _quiet_pooch():
        store = pooch.Pooch(
            Path(scratch), "", {"file": sha256}, urls={"file": url}, retry_if_failed=RETRIES
        )
        try:
            return Path(store.fetch("file", downloader=downloader)).read_bytes()
        except (OSError, ValueError):  # ValueError is pooch's word for a wrong checksum
            whole = downloader.whole_reply()
            if whole is not None:
                return whole
            raise downloader.failure or _TransientFailure("the download was cut off") from None


class _TransientFailure(requests.RequestException):
    """A failure after which pooch tries again."""


class _Reply(NamedTuple):
    content: bytes
    sized: bool  # whether the server said where it ends, by its length or in chunks


class _Downloader:
    """A downloader for pooch. Unlike pooch's own, it notices a server that only trickles."""

    def __init__(self, timeout: float) -> None:
        self.timeout = timeout
        self.replies: list[_Reply] = []
        self.failure: OSError | None = None  # of the last attempt

    def __call__(self, url: str, output_file: str, store: pooch.Pooch) -> None:
        self.failure = None
        try:
            self.replies.append(self._get(url))
            Path(output_file).write_bytes(self.replies[-1].content)
        except (OSError, ValueError, urllib3.exceptions.HTTPError) as error:
            kind = OSError if _is_permanent(error) else _TransientFailure
            self.failure = kind(_network_cause(error))
            raise self.failure from error

    def _get(self, url: str) -> _Reply:
        with requests.get(url, timeout=self.timeout, stream=True) as response:
            response.raise_for_status()
            sized = response.raw.chunked or response.raw.length_remaining is not None
            return _Reply(b"".join(self._pieces(response.raw)), sized)

    def _pieces(self, body: urllib3.BaseHTTPResponse) -> Iterator[bytes]:
        """The body as it arrives, until it ends or too little of it comes within the time-out."""
        received = 0
        since = time.monotonic()
        while piece := body.read1(_LARGEST_PIECE, decode_content=True):
            yield piece
            received += len(piece)
            if received >= LEAST_PROGRESS:
                received = 0
                since = time.monotonic()
            elif time.monotonic() - since > self.timeout:
                raise TimeoutError

    def whole_reply(self) -> bytes | None:
        """A reply that was not cut off, if any came.

        One of no stated size ends when its connection does, as a cut one would. It counts as
        whole if it came twice alike, and ends with the end of a line.
        """
        for reply in self.replies:
            if reply.sized or (self.replies.count(reply) > 1 and reply.content.endswith(b"\n")):
                return reply.content
        return None


@contextmanager
def _quiet_pooch() -> Iterator[None]:
    """Keep pooch from printing each address, with any password in it."""
    logger = pooch.get_logger()

    def is_warning(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.WARNING

    logger.addFilter(is_warning)
    try:
        yield
    finally:
        logger.removeFilter(is_warning)


def _is_permanent(error: Exception) -> bool:
    """Whether another attempt would meet the same, as behind a firewall or at a wrong address."""
    if isinstance(error, requests.HTTPError) and error.response is not None:
        status = error.response.status_code
        return status < 500 and status not in _TRANSIENT_STATUSES
    return isinstance(error, requests.ConnectTimeout | requests.exceptions.SSLError | ValueError)


def _network_cause(error: Exception) -> str:
    """Why a request failed, as a phrase that does not repeat the address."""
    match error:
        case TimeoutError() | requests.Timeout() | urllib3.exceptions.ReadTimeoutError():
            return "the server stalled"
        case requests.HTTPError(response=response) if response is not None:
            return f"the server answered {response.status_code} {response.reason}"
        case urllib3.exceptions.ProtocolError() | urllib3.exceptions.SSLError():
            return "the download was cut off"
        case requests.exceptions.SSLError():
            return "no secure connection could be made"
        case requests.ConnectionError():
            return "no connection could be made"
        case OSError(strerror=str(reason)):
            return reason.lower()
    return f"the request failed ({type(error).__name__})"
