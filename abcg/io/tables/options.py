"""What a user can say about a table that the file leaves open."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from abcg.errors import AbcgError

DELIMITERS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}
CHOICES = {"layout": ("wide", "long"), "decimal": ("point", "comma"), "gaps": ("error", "drop")}


@dataclass(frozen=True)
class ReadOptions:
    """The keywords of `read_table`, which are also flags of `abcg fit`. `None` means detect."""

    layout: str | None = None
    group: str | None = None
    value: str | None = None
    columns: Sequence[str] = ()
    ignore: Sequence[str] = ()
    header: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    missing: Sequence[str] = ()
    gaps: str = "error"

    @classmethod
    def of(cls, **given: Any) -> "ReadOptions":
        """Check the options, and bring each to one spelling."""
        known = [field.name for field in fields(cls)]
        for name in given.keys() - known:
            nearest = difflib.get_close_matches(name, known, n=1, cutoff=0)[0]
            raise AbcgError(f"a table has no option {name!r}. Did you mean {nearest!r}?")
        options = {name: value for name, value in given.items() if value is not None}
        for name in options.keys() & {"columns", "ignore", "missing"}:
            several = isinstance(options[name], list | tuple)
            options[name] = tuple(map(str, options[name] if several else [options[name]]))
        for name in options.keys() & {"group", "value", "sheet", "delimiter", "decimal"}:
            options[name] = str(options[name])
        spellings = {
            "delimiter": {**DELIMITERS, r"\t": "\t"},
            "decimal": {".": "point", ",": "comma"},
        }
        for name in options.keys() & spellings.keys():
            options[name] = spellings[name].get(options[name], options[name])
        return cls(**options)

    def __post_init__(self) -> None:
        for name, allowed in CHOICES.items():
            if getattr(self, name) not in (None, *allowed):
                raise AbcgError(f"--{name} is {' or '.join(allowed)}, not {getattr(self, name)!r}.")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise AbcgError(f"--delimiter is one character, or one of {', '.join(DELIMITERS)}.")
        if self.header is not None and not (type(self.header) is int and self.header >= 0):
            raise AbcgError("--header is the number of the line with the names, or 0 for none.")
        if (self.group or self.value or self.layout == "long") and (
            self.columns or self.layout == "wide"
        ):
            raise AbcgError(
                "--group and --value describe a long table, and --columns a wide one. "
                "Give the options of one layout only."
            )
