"""Hold a configuration against a JSON schema, and say what is wrong in the user's terms."""

import contextlib
import json
import math
from collections.abc import Iterator
from typing import Any

import jsonschema

from abcg.graph.wording import nearest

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
    """Give each value the type that the schema wants, where it plainly spells one.

    Snakemake's `--config` leaves nested values as text and makes `results=2024` a number,
    and YAML reads `1e6` as text.
    """
    types = _types(schema)
    if isinstance(value, dict):
        return {str(key): coerce(item, _child(schema, key)) for key, item in value.items()}
    if isinstance(value, list):
        return [coerce(item, schema.get("items", {})) for item in value]
    if isinstance(value, str) and types != {"string"}:
        with contextlib.suppress(ValueError):
            spelled = json.loads(value)
            value = spelled if isinstance(spelled, int | float | None) else value
    if isinstance(value, float) and "integer" in types and value.is_integer():
        return int(value)
    if type(value) in (int, float) and types == {"string"}:
        return str(value)
    if isinstance(value, float) and types and not math.isfinite(value):
        return str(value)  # NaN would pass every bound
    # YAML also makes dates, which JSON cannot carry to a job.
    return value if isinstance(value, str | int | float | None) else str(value)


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
