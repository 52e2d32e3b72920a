"""Data files, fetched by pinned address and checksum.

The paper's carry no licence, so the project holds no copy. `ABCG_DATA_MIRROR`, a folder or a
base URL, is the only source when it is set.
"""

import hashlib
import os
from pathlib import Path
from urllib.parse import quote, urlsplit
from urllib.request import url2pathname

import pooch

from abcg.errors import AbcgError
from abcg.io import transfer
from abcg.io.files import StrPath, atomic_write

ORIGIN = "https://raw.githubusercontent.com/GClarte/ABCG/13a5ec4db184bc4a77a700a28e51dd5e2fa01a16"
MIRROR = "ABCG_DATA_MIRROR"
# The paper's files, each with its SHA-256.
FILES = {
    "fluxcorrige8GHz.csv": "5ad19e6a5d2841731e285905a132b713739c82c888b36deac0a46ace6b5363a6",
    "toydata.csv": "45c4a5827ac28b74cd17f467e8cece7c1327c6827f8f14c906d7ac9c751bd83f",
    "toyparam.csv": "5e9b948af59d01550ca2bd22bab07df12a7209aa7dba139fcc60dd25988201be",
    "toyparamsig.csv": "6001df6bd5e9800f791a4f1c69947abb4627177c84bfa3545f3362006faa095f",
}


class Unavailable(AbcgError):
    """The file cannot be had just now. Work that does not need it can go on."""


class WrongChecksum(AbcgError):
    """A whole file arrived, and it is not the pinned one."""


def fetch(
    name: str,
    folder: StrPath,
    *,
    sha256: str | None = None,
    url: str | None = None,
    timeout: float = 20.0,
) -> Path:
    """Return `folder/name`, downloading it unless a verified copy is there.

    A file that is not the paper's has a `url`, and a mirror holds it under `name`. A server may
    stay silent, or nearly so, for `timeout` seconds.
    """
    expected = sha256 or FILES[name]
    target = Path(folder) / name
    if target.is_file() and pooch.file_hash(str(target)) == expected:
        return target

    mirror = os.environ.get(MIRROR)
    source = mirror or url or ORIGIN
    shown = _without_password(source)
    source_is_the_file = url and not mirror
    try:
        content = _read(source, "" if source_is_the_file else name, expected, timeout)
    except (OSError, ValueError) as error:
        remedy = (
            f"Put the file there, or change or unset {MIRROR}"
            if mirror
            else f"Connect to the network, or set {MIRROR} to a folder or base URL that holds "
            "the file"
        )
        raise Unavailable(
            f"{name} cannot be had from {shown}: {_cause(error)}. {remedy}, and run again."
        ) from None

    found = hashlib.sha256(content).hexdigest()
    if found != expected:
        raise WrongChecksum(
            f"{name} from {shown} has the wrong checksum: sha256 {found}, not {expected}. "
            f"It was not kept. Set {MIRROR} to a source with an unaltered copy."
        )
    atomic_write(target, content)
    return target


def _read(source: str, name: str, sha256: str, timeout: float) -> bytes:
    """The whole content of `name` under `source`, or of `source` itself if there is no name."""
    address = urlsplit(source)
    if address.scheme in ("http", "https"):
        url = f"{source.rstrip('/')}/{quote(name)}" if name else source
        return transfer.download(url, sha256, timeout)
    folder = url2pathname(address.path) if address.scheme == "file" else source
    return (Path(folder).expanduser() / name).read_bytes()


def _cause(error: Exception) -> str:
    """Why a file could not be had, as a phrase for a message."""
    match error:
        case FileNotFoundError():
            return "there is no such file"
        case OSError(strerror=str(reason)):
            return reason.lower()
    return str(error)


def _without_password(source: str) -> str:
    """An address with no user name or password, since messages end up in logs and the report."""
    scheme, separator, rest = source.partition("://")
    host, slash, path = rest.partition("/")
    return scheme + separator + host.rpartition("@")[2] + slash + path
