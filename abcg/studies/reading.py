"""The one reader of configuration files, which follows YAML 1.2.

What a bare word means depends on where it stands: `1.10` is a number among a model's options, and
text as the name of a column. So the reader keeps each one's spelling, and `schema.coerce` chooses.
"""

import re
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, YAMLError
from ruamel.yaml.composer import MaxDepthExceededError
from ruamel.yaml.constructor import ConstructorError, SafeConstructor
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode

from abcg.errors import AbcgError
from abcg.io.encodings import decode

MOST_LEVELS = 40  # of lists and mappings inside one another
MOST_REPEATED = 1_000_000  # characters that aliases may add to a file
_TAG = "tag:yaml.org,2002:"  # what the names of YAML's built-in types start with
# What a word processor or a web page leaves in a line, where it would change the meaning.
_ODD_SPACE = re.compile(r"(?:^ *|[:,-] *)[^\S \t\n]|[^\S \t\n] *$")
_CURLY_QUOTES = re.compile("[‘“„].*[’”“]")
_USE_PLAIN_SPACES = "a space is of a special kind, such as a no-break space; type it again"


class Unquoted(str):
    """A word as it was typed, without quotes. `value` is what YAML takes it for."""

    value: Any


def read_settings(path: Path) -> dict[Any, Any]:
    """Read a configuration file, keeping the spelling of its bare words."""
    try:
        text, _ = decode(path.read_bytes(), None)
    except OSError as error:
        raise AbcgError(f"cannot read the configuration {path}: {error.strerror}") from None
    except AbcgError:
        raise AbcgError(f"{path} is not text in a known encoding. Save it as UTF-8.") from None
    settings = parse(text, source=str(path))
    if not isinstance(settings, dict):
        raise AbcgError(f"{path} must hold keys and values, such as `runs: 10`")
    return settings


def read_yaml(path: Path) -> dict[Any, Any]:
    """Read a configuration file into plain values."""
    return plain(read_settings(path))


def parse(text: str, *, source: str) -> Any:
    """Parse one YAML document. `source` names it in a message."""
    yaml = YAML(typ="safe", pure=True)
    yaml.Constructor = _Constructor
    yaml.max_depth = MOST_LEVELS
    try:
        with warnings.catch_warnings(action="ignore"):  # of valid YAML, such as a reused anchor
            root = yaml.compose(text)
            if root is None:
                return None
            _check_size(root, len(text) + MOST_REPEATED, source)
            return yaml.constructor.construct_document(root)
    except MaxDepthExceededError:
        raise _too_deep(source) from None
    except (YAMLError, ValueError, LookupError, TypeError) as error:
        raise AbcgError(f"{source} is not valid YAML: {_describe(error, text)}") from None


def plain(value: Any) -> Any:
    """Return a copy of some settings, in which each bare word is what YAML takes it for."""
    if isinstance(value, Mapping):
        values = {plain(key): plain(item) for key, item in value.items()}
        if len(values) < len(value):
            raise AbcgError(
                f"in the configuration, two of the keys {', '.join(map(str, value))} are the same "
                "number. Put them in quotes, or remove one."
            )
        return values
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, Unquoted):
        return value.value
    return value if isinstance(value, str | int | float | None) else str(value)


def merged(*layers: Mapping[Any, Any]) -> dict[Any, Any]:
    """Lay each set of settings over the last. Sections are merged, and the rest is replaced."""
    settings: dict[Any, Any] = {}
    for layer in layers:
        for key, value in layer.items():
            below = settings.get(key)
            if isinstance(below, Mapping) and isinstance(value, Mapping):
                value = merged(below, value)
            settings[key] = value
    return settings


def _check_size(root: Node, most_characters: int, source: str) -> None:
    """Walk the document as its aliases spell it out, and give up as soon as it is too large."""
    waiting = [(root, 1)]
    characters = 0
    while waiting:
        node, level = waiting.pop()
        if isinstance(node, ScalarNode):
            characters += len(node.value)
            continue
        children = node.value
        if isinstance(node, MappingNode):
            children = [key_or_value for pair in node.value for key_or_value in pair]
        characters += len(children)
        if level > MOST_LEVELS:
            raise _too_deep(source)
        if characters > most_characters:
            raise AbcgError(
                f"the aliases of {source} repeat more than {MOST_REPEATED:,} characters. "
                "Keep so many values in a file that the model reads."
            )
        waiting += [(child, level + 1) for child in children]


def _too_deep(source: str) -> AbcgError:
    return AbcgError(
        f"{source} is nested more than {MOST_LEVELS} levels deep, or an alias contains itself. "
        "Flatten it."
    )


def _describe(error: Exception, text: str) -> str:
    """Put the parser's complaint in one line. Name an invisible character if that is to blame."""
    mark = getattr(error, "problem_mark", None)
    if mark is None:
        return str(error).partition("\n")[0]
    problem = " ".join(filter(None, [getattr(error, "context", ""), getattr(error, "problem", "")]))
    lines = text.splitlines()[: mark.line + 1]
    for number, line in enumerate(lines, start=1):
        if _ODD_SPACE.search(line.partition("#")[0]):
            return f"line {number}: {_USE_PLAIN_SPACES}."
    advice = " Indent with spaces, not tabs." if lines and "\t" in lines[-1] else ""
    return f"line {mark.line + 1}: {problem}.{advice}"


class _Constructor(SafeConstructor):
    """Builds values from parsed YAML: only text, numbers, truth values, lists and mappings."""

    def flatten_mapping(self, node: MappingNode) -> None:
        """Refuse a key that is repeated, or is not one word, and then resolve any `<<`."""
        # The library looks for a repeated key only in a mapping that merges no other by `<<`.
        if node.merge is None:
            seen = set()
            for key, _ in node.value:
                if not isinstance(key, ScalarNode):
                    raise ConstructorError(None, None, "a key must be one word", key.start_mark)
                if key.value in seen:
                    problem = f"the key {key.value!r} is given twice; rename or remove one"
                    raise ConstructorError(None, None, problem, key.start_mark)
                seen.add(key.value)
        super().flatten_mapping(node)


def _keeping_spelling(construct: Callable[..., Any]) -> Callable[[_Constructor, ScalarNode], Any]:
    """Wrap the library's constructor of a scalar, so that a bare word becomes `Unquoted`."""

    def construct_word(constructor: _Constructor, node: ScalarNode) -> Any:
        value = construct(constructor, node)
        if node.style:  # it is in quotes
            return value
        if _ODD_SPACE.search(node.value):
            raise ConstructorError(None, None, _USE_PLAIN_SPACES, node.start_mark)
        if _CURLY_QUOTES.fullmatch(node.value):
            problem = f"{node.value} is in curly quotes; type straight ones"
            raise ConstructorError(None, None, problem, node.start_mark)
        word = Unquoted(node.value)
        word.value = value
        return word

    return construct_word


_SCALAR_CONSTRUCTORS = {
    "int": SafeConstructor.construct_yaml_int,
    "float": SafeConstructor.construct_yaml_float,
    "bool": SafeConstructor.construct_yaml_bool,
    "str": SafeConstructor.construct_yaml_str,
    "timestamp": SafeConstructor.construct_yaml_str,  # a date stays text
    "value": SafeConstructor.construct_yaml_str,  # and so does a lone =
}
for _kind, _construct in _SCALAR_CONSTRUCTORS.items():
    _Constructor.add_constructor(_TAG + _kind, _keeping_spelling(_construct))
for _kind in ("binary", "omap", "pairs", "set"):
    _Constructor.add_constructor(_TAG + _kind, SafeConstructor.construct_undefined)
