"""Many names in one short message."""

from collections.abc import Iterable


def first_few(names: Iterable[object], most: int = 4) -> str:
    texts = list(map(str, names))
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest
