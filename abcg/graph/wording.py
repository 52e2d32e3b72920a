"""Phrases that several messages share."""

from collections.abc import Iterable
from difflib import get_close_matches


def first_few(names: Iterable[object], most: int = 4) -> str:
    """List some names and count the rest, as in "a, b, c, d and 3 more"."""
    texts = list(map(str, names))
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def counted(count: int, thing: str) -> str:
    """A count with its noun, as in "1 row" or "2,000 rows"."""
    return f"1 {thing}" if count == 1 else f"{count:,} {thing}s"


def nearest(word: str, known: Iterable[str]) -> str:
    """A hint that names the closest of the known words, or all of them if none is close."""
    known = list(known)
    close = get_close_matches(word, known, n=1) or get_close_matches(word.lower(), known, n=1)
    return f"did you mean '{close[0]}'?" if close else f"choose from {', '.join(known) or 'none'}"


def how_to_number(column: str, categories: Iterable[object]) -> str:
    """The advice for a response whose values are words, with code that would number them."""
    numbers = first_few((f"{str(word)!r}: {n}" for n, word in enumerate(categories)), 8)
    return (
        "Number the categories in their order, as the simulator returns them: in the file, or as "
        f"in table[{column!r}] = table[{column!r}].map({{{numbers}}})"
    )
