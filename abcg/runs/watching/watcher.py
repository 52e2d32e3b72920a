"""An audit hook (PEP 578) that notes which of the user's files this process reads and runs.

Only inputs count. What the study writes, and what its programs write for it, are left out, or a
simulator that works in files would be out of date as soon as it had run.
"""

import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from abcg.io.loading import is_users_file
from abcg.runs.watching import mentions
from abcg.runs.watching.journal import Journal, Use
from abcg.simulation import arrival

# What these hold differs from node to node, and is the system's or a library's.
_SYSTEM = ("/bin", "/dev", "/etc", "/lib", "/lib64", "/proc", "/sbin", "/sys", "/System")
_SYSTEM_UNDER_USR = ("bin", "lib", "lib64", "libexec", "sbin", "share")
_CACHE_VARIABLES = (
    "XDG_CACHE_HOME",
    "NUMBA_CACHE_DIR",
    "MPLCONFIGDIR",
    "JAX_COMPILATION_CACHE_DIR",
)
_IMPORT_SYSTEM = ("importlib", "_frozen_importlib", "pkgutil")
_WRITING = os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_TRUNC
# A file that changes after so many launches in a row is the program's output, not a user's edit.
_CHANGES_OF_AN_OUTPUT = 2

_watcher: "Watcher | None" = None


def watch(journal: Path, folders: list[str]) -> "Watcher":
    """This process's watcher for a journal. Processes that get its functions watch for it too.

    `folders` are the study's working folder and its model's.
    """
    global _watcher
    if _watcher is None:
        sys.addaudithook(_hear)
    if _watcher is None or _watcher.journal.folder != journal:
        _watcher = Watcher(Journal(journal), [Path(folder) for folder in folders])
        arrival.PREPARATIONS["watch"] = partial(_watch_from_now, journal, folders)
    return _watcher


class Watcher:
    """What this process has met. That adds up over runs, since a module is imported only once."""

    def __init__(self, journal: Journal, folders: list[Path]) -> None:
        self.journal = journal
        self.folders = folders
        self.is_listening = False
        # A project may itself lie in such a place, as under /dev/shm.
        around = {above for folder in folders for above in (folder, *folder.resolve().parents)}
        self._not_the_users = _system_folders() - around
        self._read: set[Path] = set()
        self._missed: set[Path] = set()  # looked for, and not there
        self._mentioned: set[Path] = set()
        self._written: set[Path] = set()  # files and whole folders
        self._arguments: dict[Path, tuple[int, int]] = {}  # time of change, and changes in a row
        self._first_launch: int | None = None

    @contextmanager
    def listening(self) -> Iterator[None]:
        self.journal.folder.mkdir(parents=True, exist_ok=True)
        self.is_listening = True
        try:
            yield
        finally:
            self.is_listening = False

    def checksums(self) -> dict[str, str]:
        """The inputs that any process of the study has met so far."""
        with unheard():
            return self.journal.checksums()

    def ignore(self, folders: Iterable[str | Path]) -> None:
        self._written.update(Path(folder).absolute() for folder in folders)

    def mention(self, settings: Any) -> None:
        """Note the files that a model's options name."""
        with unheard():
            self._note_mentions(mentions.among(mentions.texts_in(settings), self.folders))

    def on_open(self, file: Any, mode: str | None, flags: int) -> None:
        if (path := self._input(file)) is None:
            return
        if path.parent.name == "__pycache__":
            if path.suffix == ".pyc" and not flags & _WRITING:
                raise _CompiledCopyError
        elif flags & os.O_EXCL:  # a new file, which no other process can have read
            self._note_new(path)
        elif flags & _WRITING:
            self._note_written(path)
        elif not path.is_dir():
            self._note_read(path)

    def on_load(self, file: Any, *_: Any) -> None:
        """Compiled code is about to open this file, or a link to it is made."""
        if (path := self._input(file)) and path.is_file():
            self._note_read(path)

    def on_import(self, module: str, extension_file: str | None, *_: Any) -> None:
        self.on_load(extension_file)

    def on_list(self, folder: Any) -> None:
        caller = sys._getframe(2).f_globals.get("__name__", "")
        if not caller.startswith(_IMPORT_SYSTEM) and (path := self._input(folder or ".")):
            self._note_read(path)

    def on_mkdir(self, folder: Any, *_: Any) -> None:
        if (path := self._input(folder)) and not path.exists() and path.name != "__pycache__":
            self._note_new(path)

    def on_rename(self, source: Any, target: Any, *_: Any) -> None:
        if (path := self._input(target)) and path.parent.name != "__pycache__":
            self._note_written(path)

    def on_remove(self, file: Any, *_: Any) -> None:
        """Forget a temporary file or folder, of which a simulator may make millions."""
        if isinstance(file, str | os.PathLike) and Path(file).is_absolute():
            self._written.discard(Path(file))

    def on_popen(self, program: Any, arguments: Any, folder: Any, environment: Any) -> None:
        words = arguments if isinstance(arguments, list | tuple) else [arguments]
        command = [os.fsdecode(word) for word in (program, *words) if word]
        working_folder = Path(os.fsdecode(folder or ".")).absolute()
        search_path = (environment or os.environ).get("PATH")
        for file in mentions.in_command(command, working_folder, search_path):
            if path := self._input(file):
                self._note_argument(path, working_folder, path.parent)
        if self._first_launch is None:
            self._first_launch = self.journal.now()

    def on_exec(self, program: Any, arguments: Any, environment: Any) -> None:
        self.on_popen(program, arguments, None, environment)

    def on_system(self, command: Any) -> None:
        self.on_popen(None, command, None, None)

    def _input(self, file: Any) -> Path | None:
        """The whole path of a file, if it is the user's and the study has not written it."""
        if not isinstance(file, str | bytes | os.PathLike):
            return None
        path = Path(os.fsdecode(file)).absolute()
        if not is_users_file(path) or not self._written.isdisjoint([path, *path.parents]):
            return None
        real = path.resolve()
        is_system = not self._not_the_users.isdisjoint([real, *real.parents, *path.parents])
        return None if is_system or not is_users_file(real) else path

    def _note_read(self, path: Path) -> None:
        if path in self._read:
            return
        if not path.exists():
            if path not in self._missed:
                self._missed.add(path)
                self.journal.add(Use.READ, path)
        elif path.is_file() and self._is_a_programs_output(path):
            self._note_written(path)
        else:
            self._read.add(path)
            self.journal.add(Use.READ, path)
            if path.suffix == ".py":
                self._note_mentions(mentions.in_script(path, Path.cwd()))

    def _note_argument(self, path: Path, working_folder: Path, program_folder: Path) -> None:
        changed_at = path.stat().st_ctime_ns
        if path in self._arguments:
            last_changed_at, changes = self._arguments[path]
            changes = changes + 1 if changed_at != last_changed_at else 0
            self._arguments[path] = (changed_at, changes)
            if changes >= _CHANGES_OF_AN_OUTPUT:
                self._note_written(path)
            return
        if path not in self._read and self._is_a_programs_output(path):
            self._note_written(path)
            return
        self._arguments[path] = (changed_at, 0)
        self.journal.add(Use.READ, path)
        named = mentions.in_script(path, working_folder)
        self._note_mentions([*named, *mentions.by_pattern(path, working_folder)])
        scripts = filter(mentions.is_script, filter(self._input, named))
        for script in [*scripts, *mentions.imported_by(path, program_folder)]:
            if script not in self._arguments and self._input(script):
                self._note_argument(script, working_folder, program_folder)

    def _note_mentions(self, paths: Iterable[Path]) -> None:
        for path in paths:
            if path not in self._mentioned and self._input(path):
                self._mentioned.add(path)
                self.journal.add(Use.MENTIONED, path)

    def _note_new(self, path: Path) -> None:
        """A new file or folder stays out of the journal, unless the study had looked for it."""
        self._written.add(path)
        for missed in self._missed - self._written:
            if missed.is_relative_to(path):
                self._note_written(missed)

    def _note_written(self, path: Path) -> None:
        self._written.add(path)
        self.journal.add(Use.WRITTEN, path)

    def _is_a_programs_output(self, path: Path) -> bool:
        if self._first_launch is None:
            return False
        return self._first_launch <= path.stat().st_ctime_ns <= self.journal.now()


class _CompiledCopyError(OSError):
    """Makes Python read a module's source. It trusts a .pyc file by the source's date and size."""


_HANDLERS: dict[str, Callable[..., None]] = {
    "open": Watcher.on_open,
    "import": Watcher.on_import,
    "ctypes.dlopen": Watcher.on_load,
    "sqlite3.connect": Watcher.on_load,
    "os.link": Watcher.on_load,
    "os.symlink": Watcher.on_load,
    "os.listdir": Watcher.on_list,
    "os.scandir": Watcher.on_list,
    "os.mkdir": Watcher.on_mkdir,
    "os.rename": Watcher.on_rename,
    "os.remove": Watcher.on_remove,
    "os.rmdir": Watcher.on_remove,
    "subprocess.Popen": Watcher.on_popen,
    "os.exec": Watcher.on_exec,
    "os.posix_spawn": Watcher.on_exec,
    "os.system": Watcher.on_system,
}
_thread = threading.local()


def _hear(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in _HANDLERS or _watcher is None or not _watcher.is_listening:
        return
    if getattr(_thread, "is_unheard", False):
        return
    try:
        with unheard():
            _HANDLERS[event](_watcher, *arguments)
    except _CompiledCopyError:
        raise
    except (OSError, ValueError, TypeError, RuntimeError):
        # A bad path is for the call itself to refuse. A journal that is gone has had its build.
        _watcher.is_listening = os.path.isdir(_watcher.journal.folder)  # noqa: PTH112


@contextmanager
def unheard() -> Iterator[None]:
    """Ignore what this thread opens. Keeping the record takes files too."""
    before = getattr(_thread, "is_unheard", False)
    _thread.is_unheard = True
    try:
        yield
    finally:
        _thread.is_unheard = before


def _watch_from_now(journal: Path, folders: list[str]) -> None:
    watch(journal, folders).is_listening = True


def _system_folders() -> set[Path]:
    folders = [*_SYSTEM, *(f"/usr/{name}" for name in _SYSTEM_UNDER_USR), sys.executable]
    folders += [os.path.expanduser(f"~/{name}") for name in (".cache", ".config")]  # noqa: PTH111
    folders += filter(None, map(os.getenv, _CACHE_VARIABLES))
    return {Path(folder).resolve() for folder in folders}
