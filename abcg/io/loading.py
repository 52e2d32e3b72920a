"""From the name of a model, as a user types it, to the model.

The name is `normal`, `gk`, `ma2`, `file.py:function` or `module:function`. The function takes the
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

BUILT_IN = {name: f"abcg.models.{name}:{name}" for name in ("groups", "normal", "gk", "ma2")}
_ORDER_IS_IRRELEVANT = ("groups", "normal", "gk")
TRUTH_WORDS = {"yes": True, "on": True, "no": False, "off": False}

_LIBRARIES = (Path(sys.prefix, "lib"), Path(sys.base_prefix, "lib"), Path(__file__).parents[1])
_SENT = "<dynamic-code>"  # what cloudpickle makes of a function's file name


def read_data(spec: str, path: StrPath, **options: Any) -> "ParsedTable":
    """Read a table as this model takes it. Gaps are closed only where that is harmless."""
    from abcg.io.tables import read  # planning a workflow does without NumPy

    if spec in BUILT_IN:
        if options.get("layout") == "frame":
            raise AbcgError(f"{spec} takes groups, not a frame. Give --group and --value instead.")
        if options.get("gaps") is None and spec in _ORDER_IS_IRRELEVANT:
            options["gaps"] = "drop"
        elif options.get("gaps") is None:  # a series, whose likelihood allows for its gaps
            options["gaps"] = "keep"
    elif not any(map(options.get, ("layout", "group", "value"))):
        options["layout"] = "frame" if asks_for_frame(load_function(spec)) else None
    return read(path, **options)


def asks_for_frame(function: Callable[..., Any]) -> bool:
    """Whether its first argument is annotated as a data frame or, if bare, goes to `Model(...)`."""
    first = next(iter(inspect.signature(function).parameters.values()), None)
    if first is None:
        return False
    if first.annotation is not first.empty:
        # As text, since pandas may have been imported for type checking alone.
        scope = getattr(inspect.unwrap(function), "__globals__", {})
        hint = first.annotation
        text = str(scope.get(hint, hint) if isinstance(hint, str) else hint)
        if "DataFrame" in text or re.search("dict|mapping", text, re.IGNORECASE):
            return not re.search("dict|mapping", text, re.IGNORECASE)
    try:
        tree = ast.parse(textwrap.dedent(inspect.getsource(function)))
    except (OSError, TypeError, SyntaxError):
        return False
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    called = {
        ast.unparse(call.func).rpartition(".")[2] for call in calls if call.args or call.keywords
    }
    # A function that makes its own frame from the groups still gets the groups.
    as_dict = {f"{first.name}.{method}()" for method in ("items", "keys", "values")}
    makes_one = "DataFrame" in called or as_dict & set(map(ast.unparse, calls))
    return "Model" in called and not makes_one


def load_model(spec: str, data: Any, options: Mapping[str, Any] | None = None) -> "Model":
    """Call the named function on the data, after checking the options against it.

    The function gets copies, so whatever it does to them does not reach the next model.
    """
    from abcg.graph.model import Model

    function, options = load_function(spec), options or {}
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
    place, name = _split(spec)
    source = source_file(spec)
    with user_errors(spec):
        module = _run_file(source) if place.endswith(".py") else importlib.import_module(place)
    if not place.endswith(".py") and source.is_relative_to(Path.cwd()) and is_users_file(source):
        cloudpickle.register_pickle_by_value(module)
    function = getattr(module, name, None)
    if not callable(function):
        own = [
            key
            for key, value in vars(module).items()
            if inspect.isfunction(value) and value.__module__ == module.__name__
        ]
        raise AbcgError(
            f"{place} has no function {name!r}. Its functions are: {', '.join(own) or 'none'}."
        )
    return function


def source_file(spec: str) -> Path:
    """The file that defines the model, found without running it."""
    place, _ = _split(spec)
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
        if isinstance(error, AbcgError) and _SENT in str(error):
            own = f"{source_file(spec).name} or a file beside it"
            raise AbcgError(str(error).replace(_SENT, own)) from error
        place = None if spec in BUILT_IN else _locate(error, source_file(spec))
        if place is None or (isinstance(error, AbcgError) and ", line " in str(error)):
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


def _split(spec: str) -> tuple[str, str]:
    # The last colon, since a Windows path has one of its own.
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
    """Find a module without importing the packages that hold it, as `find_spec` would."""
    top, *parts = name.split(".")
    found = importlib.util.find_spec(top)
    for part in parts:
        if found is None or found.submodule_search_locations is None:
            return None
        found = PathFinder.find_spec(part, list(found.submodule_search_locations))
    return found


def _make_importable(folder: Path) -> None:
    # Last, so that a user's `random.py` or `numbers.py` hides nothing.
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
