"""The files that a command writes: checked before the work begins, and not lost after it."""

import argparse
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import abcg
from abcg.errors import AbcgError

if TYPE_CHECKING:
    import xarray as xr

FIGURE_FORMATS = (".png", ".pdf", ".svg")
_INPUT_ARGUMENTS = ("data", "model", "run_file", "new", "likelihood")  # that may name a file


def check_output(
    args: argparse.Namespace, path: Path, more_inputs: Sequence[Path | str] = ()
) -> None:
    """Stop if `path` cannot be written, or is an input, which even --force must not replace."""
    from abcg.io.files import check_writable

    sources = list(map(Path, more_inputs))
    for name in _INPUT_ARGUMENTS:
        given = getattr(args, name, None) or ""
        sources.append(Path(given.rpartition(":")[0] if name == "model" else given))
    for source in sources:
        with suppress(OSError):
            if source.is_file() and source.samefile(path):
                raise AbcgError(f"{path} is an input of this command. Choose another --output.")
    check_writable(path, args.force)


def store_result(result: "xr.DataTree | xr.Dataset", path: Path, overwrite: bool) -> None:
    """Store a result. If its place has gone meanwhile, the error says where else it is kept."""
    try:
        abcg.save(result, path, overwrite)
    except AbcgError as error:
        try:
            spare = _store_in_temporary_folder(result, path.name)
        except (AbcgError, OSError):
            raise error from None
        raise AbcgError(f"{error} The result is kept in {spare}") from None


def _store_in_temporary_folder(result: "xr.DataTree | xr.Dataset", name: str) -> Path:
    with ExitStack() as unless_saved:
        path = Path(tempfile.mkdtemp(prefix="abcg-"), name)
        unless_saved.callback(path.parent.rmdir)
        abcg.save(result, path)
        unless_saved.pop_all()
    return path
