"""What one cell holds: a number, a date, a name or nothing."""

import re
import unicodedata
from decimal import Decimal, InvalidOperation

MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "."})
_LONGEST_QUOTE = 40  # characters of a cell that a message shows
_SEPARATORS = "\u00a0\u202f\u2009'’"  # of thousands, beside the mark that is not the decimal one


def _grammar(decimal: str, thousands: str) -> str:
    """The pattern of a number with this decimal mark, and perhaps this mark of thousands."""
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{thousands}{_SEPARATORS}]\d{{3}})+"
    return rf"[-+−]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+−]?\d+)?"


NUMBER = {"point": re.compile(_grammar(".", ",")), "comma": re.compile(_grammar(",", "."))}
# What to replace in a number, in this order, to get it as Python writes it.
TO_PYTHON = {
    "point": {"−": "-", ",": ""} | dict.fromkeys(_SEPARATORS, ""),
    "comma": {"−": "-", ".": "", ",": "."} | dict.fromkeys(_SEPARATORS, ""),
}
is_number = re.compile(f"{_grammar('.', ',')}|{_grammar(',', '.')}").fullmatch
is_integer = re.compile(r"\d+").fullmatch
is_infinite = re.compile(r"[-+−]?(inf(inity)?|∞)", re.IGNORECASE).fullmatch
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


def is_missing(text: str) -> bool:
    """Whether a cell is empty, or is a usual mark of a missing value such as NA."""
    return text.lower() in MISSING


def needs_decimal_point(text: str) -> bool:
    """Whether a cell is a number only where the point is the decimal mark, as 1.5 is."""
    return bool(NUMBER["point"].fullmatch(text) and not NUMBER["comma"].fullmatch(text))


def needs_decimal_comma(text: str) -> bool:
    """Whether a cell is a number only where the comma is the decimal mark, as 1,5 is."""
    return bool(NUMBER["comma"].fullmatch(text) and not NUMBER["point"].fullmatch(text))


def value_of(text: str) -> Decimal | str:
    """What a user means by a value, so that -999 is -999.0 and 0,5 is 0.5."""
    mark = "comma" if "," in text else "point"
    if not NUMBER[mark].fullmatch(text):
        return tidy(text)
    try:
        return Decimal(text.translate(str.maketrans(TO_PYTHON[mark])))
    except InvalidOperation:  # an exponent of twenty digits
        return text


def tidy(text: str) -> str:
    """A name as one line of printable text, with its accents composed."""
    if not text.isprintable():
        text = re.sub(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1f\x7f-\x9f\u200b\ufeff]", "", text)
    return unicodedata.normalize("NFC", " ".join(text.split()))


def quoted(text: str) -> str:
    """A user's text in quotation marks, cut short enough for a message."""
    return repr(text if len(text) <= _LONGEST_QUOTE else f"{text[: _LONGEST_QUOTE - 3]}...")
