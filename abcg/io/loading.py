"""From the name of a model, as a user types it, to the model.

The name is one of `BUILT_IN`, or `file.py:function`, or `module:function`. The function takes the
data, as one array per group or as a frame, and keyword options, and returns a `Model`.
"""

import ast
import hashlib
import importlib
import importlib.util
import inspect
import re
import sys
import textwrap
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import cloudpickle

from abcg.errors import AbcgError
from abcg.graph.wording import nearest
from abcg.io.files import StrPath

if TYPE_CHECKING:
    from abcg.graph.model import Model
    from abcg.io.tables import ParsedTable

# Each is the function of its own name, in the file of that name in models/.
BUILT_IN = {name: f"abcg.models.{name}:{name}" for name in ("groups", "normal", "gk", "ma2")}
_ORDER_IS_IRRELEVANT = ("groups", "normal", "gk")  # so a gap in a group's values can be closed
TRUTH_WORDS = {"yes": True, "on": True, "no": False, "off": False}

_LIBRARIES = (Path(sys.prefix, "lib"), Path(sys.base_prefix, "lib"), Path(__file__).parents[1])
_PICKLED_FILE_NAME = "<dynamic-code>"  # what cloudpickle makes of a function's file name


def read_data(spec: str, path: StrPath, **options: Any) -> "ParsedTable":
    """Read a table as this model takes it. Gaps are closed only where that is harmless."""
    from abcg.io.tables import read  # planning a workflow does without NumPy

    if spec in BUILT_IN:
        if options.get("layout") == "frame":
            raise AbcgError(f"{spec} takes groups, not a frame. Give --group and --value instead.")
        if options.get("gaps") is None:
            # Any other is a series, whose likelihood allows for its gaps.
            options["gaps"] = "drop" if spec in _ORDER_IS_IRRELEVANT else "keep"
    elif not any(map(options.get, ("layout", "group", "value"))):
        options["layout"] = "frame" if asks_for_frame(load_function(spec)) else None
    return read(path, **options)


def asks_for_frame(function: Callable[..., Any]) -> bool:
    """Whether a model's function takes a data frame, and not a dict of groups.

    The annotation of its first argument decides. Failing that its source does, which spares the
    user of a plain `def model(table)` from giving `--layout frame` with every command.
    """
    first = next(iter(inspect.signature(function).parameters.values()), None)
    if first is None:
        return False
    annotation = _annotation_text(function, first)
    if re.search("dict|mapping", annotation, re.IGNORECASE):
        return False
    return "DataFrame" in annotation or _gives_table_to_model(function, first.name)


def _annotation_text(function: Callable[..., Any], parameter: inspect.Parameter) -> str:
    """A parameter's annotation as text, since pandas may be imported for type checking alone."""
    annotation = parameter.annotation
    if annotation is parameter.empty:
        return ""
    if isinstance(annotation, str):  # It may be the name of an alias.
        scope = getattr(inspect.unwrap(function), "__globals__", {})
        annotation = scope.get(annotation, annotation)
    return str(annotation)


def _gives_table_to_model(function: Callable[..., Any], argument: str) -> bool:
    """Whether the source calls `Model` with an argument, and does not make that table itself."""
    try:
        tree = ast.parse(textwrap.dedent(inspect.getsource(function)))
    except (OSError, TypeError, SyntaxError):
        return False
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    called_with_arguments = {
        ast.unparse(call.func).rpartition(".")[2] for call in calls if call.args or call.keywords
    }
    # A function that makes its own frame from the groups still gets the groups.
    dict_calls = {f"{argument}.{method}()" for method in ("items", "keys", "values")}
    makes_frame = "DataFrame" in called_with_arguments or dict_calls & set(map(ast.unparse, calls))
    return "Model" in called_with_arguments and not makes_frame


def load_model(spec: str, data: Any, options: Mapping[str, Any] | None = None) -> "Model":
    """Call the named function on the data, after checking the options against it.

    The function gets copies, so whatever it does to them does not reach the next model.
    """
    from abcg.graph.model import Model

    function = load_function(spec)
    options = options or {}
    _check_options(spec, function, options)
    try:
        with user_errors(spec):
            model = function(deepcopy(data), **_with_truth_values(function, deepcopy(options)))
    except (TypeError, ValueError) as error:
        if not options:
            raise
        given = ", ".join(f"{name}={value!r}" for name, value in options.items())
        raise AbcgError(f"{spec} cannot work with the options {given}: {error}") from error
    if not isinstance(model, Model):
        raise AbcgError(
            f"{spec} returned {type(model).__name__}, not a Model. End it with `return model`."
        )
    return model


def load_function(spec: str) -> Callable[..., Any]:
    """The named function. One from a file can be sent to Dask workers that lack the file."""
    place, name = _split_spec(spec)
    source = source_file(spec)
    named_by_file = place.endswith(".py")
    with user_errors(spec):
        module = _run_file(source) if named_by_file else importlib.import_module(place)
    if not named_by_file and source.is_relative_to(Path.cwd()) and is_users_file(source):
        cloudpickle.register_pickle_by_value(module)
    function = getattr(module, name, None)
    if not callable(function):
        defined = [
            key
            for key, value in vars(module).items()
            if inspect.isfunction(value) and value.__module__ == module.__name__
        ]
        raise AbcgError(
            f"{place} has no function {name!r}. Its functions are: {', '.join(defined) or 'none'}."
        )
    return function


def source_file(spec: str) -> Path:
    """The file that defines the model, found without running it."""
    place, _ = _split_spec(spec)
    if place.endswith(".py"):
        path = Path(place).expanduser().resolve()
        if not path.is_file():
            raise AbcgError(f"the model file {place} does not exist. Check the path.")
        return path
    if spec in BUILT_IN:
        return Path(__file__).parents[1] / "models" / f"{spec}.py"
    _make_importable(Path.cwd())  # As `python -m` would.
    try:
        found = _find_module(place)
    except (ImportError, ValueError):
        found = None
    if found is None or found.origin is None:
        raise AbcgError(
            f"there is no module {place!r} here or among the installed packages. "
            "Install it, or name a file as path/to/file.py:function."
        )
    return Path(found.origin).resolve()


@contextmanager
def user_errors(spec: str) -> Iterator[None]:
    """Report an exception that passes through the user's code by its file and line."""
    try:
        yield
    except Exception as error:
        # An error from a worker or a checkpoint has no traceback, and has its place in its text.
        message = str(error) if isinstance(error, AbcgError) else ""
        if _PICKLED_FILE_NAME in message:
            files = f"{source_file(spec).name} or a file beside it"
            raise AbcgError(message.replace(_PICKLED_FILE_NAME, files)) from error
        place = None if spec in BUILT_IN else _locate(error, source_file(spec))
        already_located = ", line " in message
        if place is None or already_located:
            raise
        cause = error.msg if isinstance(error, SyntaxError) else error
        kind = "" if isinstance(error, AbcgError) else f"{type(error).__name__}: "
        raise AbcgError(f"{place}: {kind}{cause}") from error


def _locate(error: BaseException | None, source: Path) -> str | None:
    """The innermost line of the user's own, in this exception or in one that caused it."""
    if error is None:
        return None
    if isinstance(error, SyntaxError) and error.filename:
        return f"{Path(error.filename).name}, line {error.lineno}"
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        file = Path(frame.filename)
        if file == source or (file.is_relative_to(source.parent) and is_users_file(file)):
            inside = "" if frame.name == "<module>" else f", in {frame.name}"
            return f"{file.name}, line {frame.lineno}{inside}"
    return _locate(error.__cause__, source)


def is_users_file(file: Path) -> bool:
    """Whether a file is the user's rather than a library's; a project may hold its `.venv`."""
    installed = {"site-packages", "dist-packages"} & set(file.parts)
    return not installed and not any(map(file.is_relative_to, _LIBRARIES))


def _split_spec(spec: str) -> tuple[str, str]:
    """The file or module of a model's name, and the function in it."""
    # It is cut at the last colon, since a Windows path has one of its own.
    place, _, name = BUILT_IN.get(spec, spec).rpartition(":")
    if not place or not name.isidentifier():
        if spec.endswith(".py"):
            raise AbcgError(f"name the function in {spec} too, as {spec}:function.")
        raise AbcgError(
            f"there is no model {spec!r}. Give {', '.join(BUILT_IN)}, "
            "file.py:function or module:function."
        )
    return place, name


def _find_module(name: str) -> ModuleSpec | None:
    """Find a module. Unlike `find_spec`, this does not import the packages that hold it."""
    top, *parts = name.split(".")
    found = importlib.util.find_spec(top)
    for part in parts:
        if found is None or found.submodule_search_locations is None:
            return None
        found = PathFinder.find_spec(part, list(found.submodule_search_locations))
    return found


def _make_importable(folder: Path) -> None:
    # It goes last, so that a user's `random.py` or `numbers.py` hides nothing.
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


def _run_file(path: Path) -> ModuleType:
    """Run a file as a module, once for each content, with its neighbours importable."""
    code = path.read_bytes()
    name = f"abcg_model_{hashlib.sha256(bytes(path) + code).hexdigest()[:16]}"
    if name in sys.modules:
        return sys.modules[name]
    module = ModuleType(name)
    module.__file__ = str(path)
    _make_importable(path.parent)
    before = set(sys.modules)
    sys.modules[name] = module
    try:
        exec(compile(code, path, "exec"), vars(module))
    except BaseException:
        del sys.modules[name]
        raise
    # Workers may not see this folder, so the file and the neighbours that it imports travel whole.
    for imported in [sys.modules[new] for new in set(sys.modules) - before]:
        file = Path(getattr(imported, "__file__", None) or "/")
        beside = file.suffix == ".py" and file.is_relative_to(path.parent) and is_users_file(file)
        if imported is module or beside:
            cloudpickle.register_pickle_by_value(imported)
    return module


def _with_truth_values(function: Callable[..., Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """Read yes, no, on and off as truth values, for the options whose default is one."""
    options = dict(options)
    for name, parameter in inspect.signature(function).parameters.items():
        if isinstance(parameter.default, bool) and isinstance(options.get(name), str):
            options[name] = TRUTH_WORDS.get(options[name].lower(), options[name])
    return options


def _check_options(spec: str, function: Callable[..., Any], options: Mapping[str, Any]) -> None:
    """Stop at an option that the function does not take, or at one that it needs and lacks."""
    signature = inspect.signature(function)
    parameters = list(signature.parameters.values())[1:]
    known = [parameter.name for parameter in parameters]
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        for name in options.keys() - known:
            hint = nearest(name, known)
            raise AbcgError(f"{spec} has no option {name!r}. {hint[0].upper()}{hint[1:]}")
    try:
        signature.bind(None, **options)
    except TypeError as error:
        raise AbcgError(
            f"{spec} cannot be called with the data and its options ({error}). Its first argument "
            "takes the data; set the others with --option name=value."
        ) from None
