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
from abcg.runs.watching.journal import FileJournal, Use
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
    """Return this process's watcher for a journal, and install the audit hook if need be.

    `folders` are the study's working folder and its model's. Any process that is later sent the
    study's functions writes to the same journal.
    """
    global _watcher
    if _watcher is None:
        sys.addaudithook(_audit_hook)
    if _watcher is None or _watcher.journal.folder != journal:
        _watcher = Watcher(FileJournal(journal), [Path(folder) for folder in folders])
        arrival.PREPARATIONS["watch"] = partial(_watch_from_now, journal, folders)
    return _watcher


class Watcher:
    """Sorts the files that this process meets into a study's inputs and its own products.

    What it knows adds up over runs, since a module is imported only once.
    """

    def __init__(self, journal: FileJournal, folders: list[Path]) -> None:
        self.journal = journal
        self.folders = folders
        self.is_listening = False
        # A project may itself lie in such a place, as under /dev/shm.
        around = {above for folder in folders for above in (folder, *folder.resolve().parents)}
        self._system_folders = _system_folders() - around
        self._read: set[Path] = set()
        self._missed: set[Path] = set()  # looked for, and not there
        self._mentioned: set[Path] = set()
        self._written: set[Path] = set()  # files and whole folders
        # For each file that a program was given: its time of change, and after how many launches
        # in a row it had changed.
        self._arguments: dict[Path, tuple[int, int]] = {}
        self._first_launch: int | None = None  # when the study first started a program

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Note the files that this process uses during the block."""
        self.journal.folder.mkdir(parents=True, exist_ok=True)
        self.is_listening = True
        try:
            yield
        finally:
            self.is_listening = False

    def checksums(self) -> dict[str, str]:
        """Return the checksums of the inputs that any process of the study has met so far."""
        with unwatched():
            return self.journal.checksums()

    def ignore(self, folders: Iterable[str | Path]) -> None:
        """Take nothing in these folders for an input."""
        self._written.update(Path(folder).absolute() for folder in folders)

    def mention(self, settings: Any) -> None:
        """Note the files that a model's options name."""
        with unwatched():
            self._note_mentions(mentions.among(mentions.texts_in(settings), self.folders))

    def on_open(self, file: Any, mode: str | None, flags: int) -> None:
        """Note a file that Python opens, as read or as written according to the `flags`."""
        path = self._as_input(file)
        if path is None:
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
        """Note as read a file that compiled code is about to open, or that gets a link."""
        path = self._as_input(file)
        if path and path.is_file():
            self._note_read(path)

    def on_import(self, module: str, extension_file: str | None, *_: Any) -> None:
        """Note the file of a compiled extension. Python source shows when it is opened."""
        self.on_load(extension_file)

    def on_list(self, folder: Any) -> None:
        """Note as read a folder whose names are listed, unless in a search for a module."""
        caller = sys._getframe(2).f_globals.get("__name__", "")
        if caller.startswith(_IMPORT_SYSTEM):
            return
        path = self._as_input(folder or ".")
        if path:
            self._note_read(path)

    def on_mkdir(self, folder: Any, *_: Any) -> None:
        """Note a new folder, whose content is then the study's own product."""
        path = self._as_input(folder)
        if path and not path.exists() and path.name != "__pycache__":
            self._note_new(path)

    def on_rename(self, source: Any, target: Any, *_: Any) -> None:
        """Note the target of a move as written."""
        path = self._as_input(target)
        if path and path.parent.name != "__pycache__":
            self._note_written(path)

    def on_remove(self, file: Any, *_: Any) -> None:
        """Forget a temporary file or folder, of which a simulator may make millions."""
        if isinstance(file, str | os.PathLike) and Path(file).is_absolute():
            self._written.discard(Path(file))

    def on_popen(self, program: Any, arguments: Any, folder: Any, environment: Any) -> None:
        """Note a program that is started, and the files that its command line names."""
        words = arguments if isinstance(arguments, list | tuple) else [arguments]
        command = [os.fsdecode(word) for word in (program, *words) if word]
        working_folder = Path(os.fsdecode(folder or ".")).absolute()
        search_path = (environment or os.environ).get("PATH")
        for file in mentions.in_command(command, working_folder, search_path):
            path = self._as_input(file)
            if path:
                self._note_argument(path, working_folder, path.parent)
        if self._first_launch is None:
            self._first_launch = self.journal.now()

    def on_exec(self, program: Any, arguments: Any, environment: Any) -> None:
        """Note a program that is started in the present folder."""
        self.on_popen(program, arguments, None, environment)

    def on_system(self, command: Any) -> None:
        """Note the programs and files in a shell's command."""
        self.on_popen(None, command, None, None)

    def _as_input(self, file: Any) -> Path | None:
        """Return the whole path of a file, if it is the user's and the study has not written it."""
        if not isinstance(file, str | bytes | os.PathLike):
            return None
        path = Path(os.fsdecode(file)).absolute()
        if not is_users_file(path) or not self._written.isdisjoint([path, *path.parents]):
            return None
        real = path.resolve()
        is_system = not self._system_folders.isdisjoint([real, *real.parents, *path.parents])
        return None if is_system or not is_users_file(real) else path

    def _note_read(self, path: Path) -> None:
        """Note a file as an input, even if it is missing, unless a program has just made it."""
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
                self._note_mentions(mentions.by_pattern(path, Path.cwd(), loosely=False))

    def _note_argument(self, path: Path, working_folder: Path, program_folder: Path) -> None:
        """Note a file that a program is given, with the files and scripts that it names in turn."""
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
        scripts = filter(mentions.is_script, filter(self._as_input, named))
        for script in [*scripts, *mentions.imported_by(path, program_folder)]:
            if script not in self._arguments and self._as_input(script):
                self._note_argument(script, working_folder, program_folder)

    def _note_mentions(self, paths: Iterable[Path]) -> None:
        for path in paths:
            if path not in self._mentioned and self._as_input(path):
                self._mentioned.add(path)
                self.journal.add(Use.MENTIONED, path)

    def _note_new(self, path: Path) -> None:
        """Note a new file or folder. It enters the journal only if the study had looked for it."""
        self._written.add(path)
        for missed in self._missed - self._written:
            if missed.is_relative_to(path):
                self._note_written(missed)

    def _note_written(self, path: Path) -> None:
        self._written.add(path)
        self.journal.add(Use.WRITTEN, path)

    def _is_a_programs_output(self, path: Path) -> bool:
        """Whether a file has changed since the study first started a program."""
        if self._first_launch is None:
            return False
        return self._first_launch <= path.stat().st_ctime_ns <= self.journal.now()


class _CompiledCopyError(OSError):
    """Makes Python read a module's source. It trusts a .pyc file by the source's date and size."""


# By the name of the audit event, whose arguments each handler takes.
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


def _audit_hook(event: str, arguments: tuple[Any, ...]) -> None:
    """Pass an event of the interpreter to the watcher, while that is listening."""
    if event not in _HANDLERS or _watcher is None or not _watcher.is_listening:
        return
    if getattr(_thread, "is_unwatched", False):
        return
    try:
        with unwatched():
            _HANDLERS[event](_watcher, *arguments)
    except _CompiledCopyError:
        raise
    except (OSError, ValueError, TypeError, RuntimeError):
        # A bad path is for the call itself to refuse. A journal that is gone has had its build.
        _watcher.is_listening = os.path.isdir(_watcher.journal.folder)  # noqa: PTH112


@contextmanager
def unwatched() -> Iterator[None]:
    """Ignore what this thread opens. Keeping the record takes files too."""
    before = getattr(_thread, "is_unwatched", False)
    _thread.is_unwatched = True
    try:
        yield
    finally:
        _thread.is_unwatched = before


def _watch_from_now(journal: Path, folders: list[str]) -> None:
    """Start to watch in a process that has been sent a study's functions."""
    watch(journal, folders).is_listening = True


def _system_folders() -> set[Path]:
    """Return the folders of the system and of caches, whose files are never a study's inputs."""
    folders = [*_SYSTEM, *(f"/usr/{name}" for name in _SYSTEM_UNDER_USR), sys.executable]
    folders += [os.path.expanduser(f"~/{name}") for name in (".cache", ".config")]  # noqa: PTH111
    folders += filter(None, map(os.getenv, _CACHE_VARIABLES))
    return {Path(folder).resolve() for folder in folders}
