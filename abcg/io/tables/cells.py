"""What one cell holds: a number, a date, a name or nothing."""

import re
import unicodedata
from dataclasses import dataclass, field
from typing import NamedTuple

MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "."})


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass
class ReadLog:
    """What the user is told about a reading. Each stage adds to it."""

    shape: str = ""
    form: list[str] = field(default_factory=list)
    contents: list[str] = field(default_factory=list)
    aside: list[str] = field(default_factory=list)  # what the reader left out unasked
    suspect: bool = False  # whether some of that looked like data


class Typed(str):
    """A number that the file holds as one. It has a decimal point whatever text cells have."""


def _grammar(decimal: str, thousands: str) -> str:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{thousands}\u00a0\u202f\u2009'’]\d{{3}})+"
    return rf"[-+−]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+−]?\d+)?"


NUMBER = {"point": re.compile(_grammar(".", ",")), "comma": re.compile(_grammar(",", "."))}
TO_PYTHON = {
    "point": str.maketrans("−", "-", ",\u00a0\u202f\u2009'’"),
    "comma": str.maketrans("−,", "-.", ".\u00a0\u202f\u2009'’"),
}
is_number = re.compile(f"{_grammar('.', ',')}|{_grammar(',', '.')}").fullmatch
is_integer = re.compile(r"\d+").fullmatch
is_date = re.compile(
    r"""(?: \d{4}[-/]\d\d?(?:[-/]\d\d?)? | \d{4}\.\d\d?\.\d\d? | \d\d?[-/.]\d\d?[-/.]\d{2,4}
          | \d\d?\.?[- ][^\W\d]{3,9}\.?[- ]\d{2,4} | [^\W\d]{3,9}\.?[ ]\d\d?,?[ ]\d{4}
          | (?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[- ]\d{2}(?:\d{2})?
          | \d\d?:\d\d.*
        ) (?:[T ]\d\d?:\d\d.*)?""",
    re.VERBOSE,
).fullmatch
# "12%", "$5", "<0.1", "(3.5)", "3.5-", "2.5 kg": meant as a number, but not to be guessed at.
is_nearly_number = re.compile(
    r"[-$€£<>~(≤≥]+ ?\d[\d.,]*\)?|-?\d[\d.,]*\s?[-%€]|-?\d+[.,]\d+\s?[^\W\d]+|-?\d{1,3}( \d{3})+.*"
).fullmatch


def value_of(text: str) -> float | str:
    """What a user means by a value, so that -999 is -999.0 and 0,5 is 0.5."""
    mark = "comma" if "," in text else "point"
    return float(text.translate(TO_PYTHON[mark])) if NUMBER[mark].fullmatch(text) else tidy(text)


def tidy(text: str) -> str:
    """A name as one line of printable text, with its accents composed."""
    if not text.isprintable():
        text = re.sub(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1f\x7f-\x9f\u200b\ufeff]", "", text)
    return unicodedata.normalize("NFC", " ".join(text.split()))


def quoted(text: str) -> str:
    return repr(text if len(text) <= 40 else f"{text[:37]}...")
