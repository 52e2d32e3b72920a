import errno
import os

import pytest

from abcg.errors import AbcgError
from abcg.io.files import atomic_write, check_writable


def failing(error):
    def fail(*args, **kwargs):
        raise error

    return fail


def test_a_file_is_replaced_only_on_request(tmp_path):
    path = tmp_path / "new" / "run.nc"
    check_writable(path)
    atomic_write(path, b"first", overwrite=False)
    with pytest.raises(AbcgError, match=r"already exists.*--force"):
        check_writable(path)
    atomic_write(path, b"second", overwrite=True)
    assert [file.read_bytes() for file in path.parent.iterdir()] == [b"second"]


def test_a_file_that_appears_meanwhile_is_kept(tmp_path, monkeypatch):
    path = tmp_path / "run.nc"
    monkeypatch.setattr(os, "fsync", lambda _: path.write_bytes(b"theirs"))
    with pytest.raises(AbcgError, match="already exists"):
        atomic_write(path, b"ours", overwrite=False)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"theirs"]


def test_a_file_system_without_links(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "link", failing(OSError(errno.EPERM, "no links")))
    atomic_write(tmp_path / "run.nc", b"whole", overwrite=False)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"whole"]


@pytest.mark.parametrize(
    ("error", "raised", "words"),
    [
        (OSError(errno.ENOSPC, ""), AbcgError, "disk is full"),
        (OSError(errno.EROFS, ""), AbcgError, "read-only"),
        (OSError(errno.EACCES, ""), AbcgError, "read-only"),
        (KeyboardInterrupt(), KeyboardInterrupt, None),
    ],
)
def test_a_failed_write_keeps_the_old_file_and_leaves_no_other(
    tmp_path, monkeypatch, error, raised, words
):
    atomic_write(tmp_path / "run.nc", b"old")
    monkeypatch.setattr(os, "fsync", failing(error))
    with pytest.raises(raised, match=words):
        atomic_write(tmp_path / "run.nc", b"new")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_impossible_targets(tmp_path):
    (tmp_path / "file").touch()
    os.mkfifo(tmp_path / "pipe")
    for name, words in {
        ".": "is a folder",
        "file/a.nc": "not a folder",
        "pipe": "ordinary",
    }.items():
        with pytest.raises(AbcgError, match=words):
            check_writable(tmp_path / name, overwrite=True)
