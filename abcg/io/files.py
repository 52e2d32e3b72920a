"""Writing a file so that it is either whole or absent."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from abcg.errors import AbcgError

StrPath = str | os.PathLike[str]
Content = bytes | bytearray | Iterable[bytes]  # all of a file, or its pieces in order

_NOT_A_FOLDER = "a part of that path is a file, not a folder. Choose another path"
_CAUSES = {
    errno.ENOSPC: "the disk is full. Free some space, or write elsewhere",
    errno.EDQUOT: "the disk quota is used up. Free some space, or write elsewhere",
    errno.EROFS: "the folder is read-only. Write elsewhere",
    errno.EACCES: "the folder is read-only for you. Change its permissions, or write elsewhere",
    errno.ENOTDIR: _NOT_A_FOLDER,
    errno.EEXIST: _NOT_A_FOLDER,
}


def check_writable(path: StrPath, overwrite: bool = False, size: int = 0) -> None:
    """Raise now the error that writing `size` bytes would raise after a long computation."""
    with _scratch_file(Path(path), overwrite) as scratch:
        _write_through(scratch, b"\0")
        disk = shutil.disk_usage(scratch)
        if disk.total and disk.free < size:  # Some network file systems report no size at all.
            raise OSError(errno.ENOSPC, "")


def atomic_write(path: StrPath, data: Content, overwrite: bool = True) -> None:
    """Write `data` beside `path`, wait until the disk has it, then give it its name."""
    target = Path(path)
    with _scratch_file(target, overwrite) as scratch:
        _write_through(scratch, data)
        _give_name(scratch, target, overwrite)


@contextmanager
def atomic_stream(path: StrPath, overwrite: bool) -> Iterator[BinaryIO]:
    """Lend a file to write over a long time, which gets its name only if the block ends well.

    If the name has been taken meanwhile, the error says where else the file is kept.
    """
    target = Path(path)
    with _scratch_file(target, overwrite) as scratch:
        with scratch.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        try:
            _give_name(scratch, target, overwrite)
        except (AbcgError, OSError):
            spare = scratch.replace(target.with_stem(f"{target.stem[:40]}-{secrets.token_hex(3)}"))
            raise AbcgError(
                f"{target} was taken meanwhile. The result is kept in {spare}"
            ) from None


def _give_name(scratch: Path, target: Path, overwrite: bool) -> None:
    if not overwrite:
        # Unlike a rename, a link fails if another process took the name meanwhile.
        try:
            target.hardlink_to(scratch)
            return
        except OSError:  # Either the name is taken, or the file system has no links.
            _refuse_to_replace(target, overwrite)
    scratch.replace(target)


@contextmanager
def _scratch_file(target: Path, overwrite: bool) -> Iterator[Path]:
    """Lend an unused name beside `target`, and put the system's errors into words."""
    scratch = target.parent / f".{target.name[:40]}.{secrets.token_hex(6)}.tmp"
    try:
        _refuse_to_replace(target, overwrite)
        target.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
    except OSError as error:
        cause = _CAUSES.get(error.errno or 0, f"{error.strerror or error}. Write elsewhere")
        raise AbcgError(f"cannot write {target}: {cause}.") from error
    finally:
        with suppress(OSError):
            scratch.unlink()


def _refuse_to_replace(target: Path, overwrite: bool) -> None:
    """Stop if `target` exists, unless it is an ordinary file that may be overwritten."""
    if target.is_dir():
        raise AbcgError(f"cannot write {target}: it is a folder. Give a file name.")
    if not target.exists():
        return
    if not target.is_file():  # A rename would replace the device or pipe itself.
        raise AbcgError(f"cannot write {target}: it is not an ordinary file. Choose another name.")
    if not overwrite:
        raise AbcgError(
            f"{target} already exists. Choose another name, "
            "or replace it with --force (overwrite=True in Python)."
        )


def _write_through(path: Path, data: Content) -> None:
    """Write a new file, and wait until the disk has it."""
    with path.open("xb") as file:
        file.writelines([data] if isinstance(data, bytes | bytearray) else data)
        file.flush()
        os.fsync(file.fileno())
