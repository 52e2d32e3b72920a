"""Hold a configuration against a JSON schema, and say what is wrong in the user's terms."""

import contextlib
import json
import math
from collections.abc import Iterator, Mapping
from typing import Any

import jsonschema

from abcg.graph.wording import nearest
from abcg.io.loading import TRUTH_WORDS
from abcg.studies.reading import plain

Schema = dict[str, Any]

_TYPE_NAMES = {
    "array": "a list",
    "boolean": "true or false",
    "integer": "a whole number",
    "null": "null",
    "number": "a number",
    "object": "a set of keys and values",
    "string": "text",
}
# What to say of a value that breaks one of these rules of a schema.
_COMPLAINTS = {
    "minimum": "must be at least {limit}, not {value}",
    "exclusiveMinimum": "must be above {limit}, not {value}",
    "maximum": "must be at most {limit}, not {value}",
    "minItems": "must not be empty",
    "minLength": "must not be empty",
    "uniqueItems": "holds the same value twice",
}


def coerce(value: Any, schema: Schema) -> Any:
    """Return a plain copy of the settings, with each value in the type that the schema wants.

    Where that is text, a bare word stays as it was typed. Where the schema says nothing, as inside
    a model's options, a value is what YAML takes it for.
    """
    if not schema:
        return plain(value)
    if isinstance(value, Mapping):
        return {str(key): coerce(item, child(schema, key)) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [coerce(item, schema.get("items", {})) for item in value]
    return _coerce_scalar(value, _types(schema))


def _coerce_scalar(value: Any, types: set[str]) -> Any:
    if value is None or not types:
        return plain(value)
    if "string" in types and types.isdisjoint({"integer", "number"}):
        return str(value)
    value = plain(value)
    if isinstance(value, str):
        value = _spelled(value, types)
    if isinstance(value, float) and "integer" in types and value.is_integer():
        return int(value)
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)  # NaN would pass every bound
    return value


def _spelled(text: str, types: set[str]) -> Any:
    """Return the number or the truth value that a text spells, or else the text."""
    if "boolean" in types and text.lower() in TRUTH_WORDS:
        return TRUTH_WORDS[text.lower()]
    with contextlib.suppress(ValueError, RecursionError):
        spelled = json.loads(text)
        if isinstance(spelled, int | float | None):
            return spelled
    return text


def problems(config: dict[str, Any], schema: Schema) -> Iterator[str]:
    """Yield one sentence for each way in which `config` breaks the schema."""
    for error in jsonschema.Draft202012Validator(schema).iter_errors(config):
        yield from _explain(error, schema)


def _explain(error: Any, root: Schema) -> Iterator[str]:
    """Put an error of the validator into sentences that start with the dotted key at fault."""
    path = [part for part in error.absolute_path if isinstance(part, str)]
    key = ".".join(path)
    value = error.instance
    limit = error.validator_value
    match error.validator:
        case "additionalProperties":
            known = error.schema["properties"]
            for name in value:
                if name not in known:
                    hint = _right_place(name, path, root) or nearest(name, known)
                    yield f"unknown key {'.'.join([*path, name])!r}; {hint}"
        case "type" if isinstance(value, list) and _can_be_swept(path):
            dotted = ".".join(path[2:])
            yield f"{key} takes one value. To try several, write sweep: {{{dotted}: {value}}}"
        case "type":
            wanted = " or ".join(_TYPE_NAMES[name] for name in sorted(_types(error.schema)))
            yield f"{key} must be {wanted}, not {'empty' if value is None else repr(value)}"
        case "enum":
            yield f"{key} cannot be {value!r}; {nearest(str(value), map(str, limit))}"
        case "pattern" if "description" in error.schema:
            yield f"{key}: {value!r} is not {error.schema['description']}"
        case rule if rule in _COMPLAINTS:
            yield f"{key} {_COMPLAINTS[rule].format(limit=limit, value=value)}"
        case _:
            yield f"{key}: {error.message}"


def _right_place(name: str, path: list[str], root: Schema) -> str:
    """Say where a key belongs that a study has in the wrong section, or "" if none knows it."""
    if path[:1] != ["studies"] or len(path) < 2:
        return ""
    study = child(child(root, "studies"), path[1])["properties"]
    if name in study:
        return f"it belongs directly under studies.{path[1]}"
    places = [f"'{key}.{name}'" for key in study if name in study[key].get("properties", {})]
    if places:
        return f"did you mean {' or '.join(places)}?"
    return "it belongs at the top of the file" if name in root["properties"] else ""


def _can_be_swept(path: list[str]) -> bool:
    """Whether a path leads to a study's budget, or to a setting of its simulation or methods."""
    match path:
        case ["studies", _, "budget"] | [
            "studies",
            _,
            "simulate" | "gibbs" | "rejection" | "smc",
            _,
        ]:
            return True
    return False


def _types(schema: Schema) -> set[str]:
    types = schema.get("type", [])
    return {types} if isinstance(types, str) else set(types)


def child(schema: Schema, key: str) -> Schema:
    """Return the schema of one key of a section, which is empty if it says nothing of that key."""
    found = schema.get("properties", {}).get(key, schema.get("additionalProperties"))
    return found if isinstance(found, dict) else {}
