"""What a user can say about a table that the file leaves open."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from abcg.errors import AbcgError
from abcg.graph.wording import nearest

DELIMITERS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}
CHOICES = {
    "layout": ("wide", "long", "rows", "frame"),
    "decimal": ("point", "comma"),
    "gaps": ("error", "drop", "keep"),
}
_LISTS = {"columns", "ignore", "missing", "text"}  # the options that take several values
_TEXTS = {"group", "value", "sheet", "delimiter", "decimal", "encoding"}
_SPELLINGS = {"delimiter": {**DELIMITERS, r"\t": "\t"}, "decimal": {".": "point", ",": "comma"}}
# The options that give columns a role, and the layouts that have it.
_ROLES = {"group": ("long", "rows"), "value": ("long",), "columns": ("wide", "rows", "frame")}


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `read_table`, which are also flags of `abcg fit`. `None` means detect."""

    layout: str | None = None
    group: str | None = None
    value: str | None = None
    columns: Sequence[str] = ()
    ignore: Sequence[str] = ()
    where: Sequence[tuple[str, str]] = ()
    header: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    missing: Sequence[str] = ()
    text: Sequence[str] = ()
    gaps: str = "error"

    @classmethod
    def of(cls, **given: Any) -> "ReadOptions":
        """Make the options from a user's keywords, checking each and giving it one spelling."""
        known = [field.name for field in fields(cls)]
        for name in given.keys() - known:
            raise AbcgError(f"a table has no option {name!r}. {nearest(name, known).capitalize()}")
        options = {name: value for name, value in given.items() if value is not None}
        for name in options.keys() & _LISTS:
            options[name] = _several(options[name])
        options["where"] = _conditions(options.get("where", ()))
        for name in options.keys() & _TEXTS:
            options[name] = str(options[name])
        for name in options.keys() & _SPELLINGS.keys():
            options[name] = _SPELLINGS[name].get(options[name], options[name])
        return cls(**options)

    def __post_init__(self) -> None:
        for name, allowed in CHOICES.items():
            if getattr(self, name) not in (None, *allowed):
                raise AbcgError(f"--{name} is {' or '.join(allowed)}, not {getattr(self, name)!r}.")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise AbcgError(f"--delimiter is one character, or one of {', '.join(DELIMITERS)}.")
        if self.header is not None and not (type(self.header) is int and self.header >= 0):
            raise AbcgError("--header is the number of the line with the names, or 0 for none.")
        self._refuse_mixed_layouts()

    def _refuse_mixed_layouts(self) -> None:
        layouts = [self.layout] if self.layout else ["wide", "long"]
        roles = [name for name in _ROLES if getattr(self, name)]
        if not any(all(layout in _ROLES[name] for name in roles) for layout in layouts):
            flags = [f"--{name}" for name in roles]
            if self.layout:
                flags.insert(0, f"--layout {self.layout}")
            raise AbcgError(
                f"{' and '.join(flags)} do not go together. Give the options of one layout only."
            )


def _several(given: Any) -> tuple[str, ...]:
    """One value or a collection of them, as a tuple of texts."""
    return tuple(map(str, given if isinstance(given, list | tuple | set) else [given]))


def _conditions(where: Any) -> list[tuple[str, str]]:
    """Pairs of column and value, from `{"sex": "F", "dose": [1, 2]}` or from `"sex=F"`."""
    if isinstance(where, Mapping):
        pairs = [(str(name), "=", value) for name in where for value in _several(where[name])]
        complete = all(map(_several, where.values()))
    else:
        pairs = [text.partition("=") for text in _several(where)]
        complete = all(name and equals for name, equals, _ in pairs)
    if not complete:
        raise AbcgError("--where takes a column and a value, as in --where sex=F.")
    return [(name, value.strip()) for name, _, value in pairs]
