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


def coerce(value: Any, schema: Schema) -> Any:
    """A plain copy of the settings, in which each value has the type that the schema wants.

    Where that is text, a bare word stays as it was typed. Where the schema says nothing, as inside
    a model's options, a value is what YAML takes it for.
    """
    if not schema:
        return plain(value)
    if isinstance(value, Mapping):
        return {str(key): coerce(item, _child(schema, key)) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [coerce(item, schema.get("items", {})) for item in value]

    types = _types(schema)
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
    """The number or the truth value that a text spells, or else the text."""
    if "boolean" in types and text.lower() in TRUTH_WORDS:
        return TRUTH_WORDS[text.lower()]
    with contextlib.suppress(ValueError, RecursionError):
        if isinstance(spelled := json.loads(text), int | float | None):
            return spelled
    return text


def problems(config: dict[str, Any], schema: Schema) -> Iterator[str]:
    """One sentence for each way in which `config` breaks the schema."""
    for error in jsonschema.Draft202012Validator(schema).iter_errors(config):
        yield from _explain(error)


def _explain(error: Any) -> Iterator[str]:
    path = [part for part in error.absolute_path if isinstance(part, str)]
    key, value, limit = ".".join(path), error.instance, error.validator_value
    match error.validator:
        case "additionalProperties":
            known = error.schema["properties"]
            for name in value:
                if name not in known:
                    yield f"unknown key {'.'.join([*path, name])!r}; {nearest(name, known)}"
        case "type":
            wanted = " or ".join(_TYPE_NAMES[name] for name in sorted(_types(error.schema)))
            yield f"{key} must be {wanted}, not {'empty' if value is None else repr(value)}"
        case "enum":
            yield f"{key} cannot be {value!r}; {nearest(str(value), map(str, limit))}"
        case "minimum":
            yield f"{key} must be at least {limit}, not {value}"
        case "exclusiveMinimum":
            yield f"{key} must be above {limit}, not {value}"
        case "maximum":
            yield f"{key} must be at most {limit}, not {value}"
        case "minItems" | "minLength":
            yield f"{key} must not be empty"
        case "uniqueItems":
            yield f"{key} holds the same value twice"
        case "pattern" if "description" in error.schema:
            yield f"{key}: {value!r} is not {error.schema['description']}"
        case _:
            yield f"{key}: {error.message}"


def _types(schema: Schema) -> set[str]:
    types = schema.get("type", [])
    return {types} if isinstance(types, str) else set(types)


def _child(schema: Schema, key: str) -> Schema:
    child = schema.get("properties", {}).get(key, schema.get("additionalProperties"))
    return child if isinstance(child, dict) else {}
