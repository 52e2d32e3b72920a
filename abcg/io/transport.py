"""How settings reach a job or a run unchanged: as JSON that keeps each key's type and place."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from abcg.io.files import atomic_write

CHECKED = "checked_configuration"  # the one key of a stored configuration
_PAIRS = "keys and values"
_FOLDER = Path(".snakemake", "abcg")


def encode(value: Any) -> Any:
    """Turn each mapping into its pairs, since the keys of a JSON object are unordered text."""
    if isinstance(value, Mapping):
        return {_PAIRS: [[key, encode(item)] for key, item in value.items()]}
    if isinstance(value, list):
        return [encode(item) for item in value]
    return value


def decode(value: Any) -> Any:
    """Undo `encode`. A plain mapping, as in an earlier release's record of a run, is kept."""
    if isinstance(value, Mapping):
        pairs = value.get(_PAIRS, value.items())
        return {key: decode(item) for key, item in pairs}
    if isinstance(value, list):
        return [decode(item) for item in value]
    return value


def store_config(config: Mapping[str, Any]) -> Path:
    """Write a checked configuration under its own checksum, so that no other build changes it."""
    content = json.dumps({CHECKED: encode(config)}).encode()
    path = _FOLDER / f"{hashlib.sha256(content).hexdigest()[:32]}.json"
    if not path.is_file():
        atomic_write(path, content)
    return path.absolute()


def load_config(path: Path) -> dict[str, Any]:
    """Read the configuration that `store_config` wrote."""
    return decode(json.loads(path.read_bytes())[CHECKED])
