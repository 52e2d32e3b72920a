"""From bytes to text."""

import chardet

from abcg.errors import AbcgError

# Of the code pages, only the Western one. A table has too few words to tell it from the others,
# and a guess that goes by the rest of the file would spell one name differently in two files.
CODE_PAGE = "cp1252"
_CANDIDATES = [
    "ascii",
    "utf-8",
    "utf-8-sig",
    "utf-16",
    "utf-16-le",
    "utf-16-be",
    "utf-32",
    "utf-32-le",
    "utf-32-be",
    CODE_PAGE,
]


def decode(content: bytes, encoding: str | None) -> tuple[str, str]:
    """The text, and the name of its encoding: the one given, or else the one that chardet finds."""
    if encoding is None:
        found = chardet.detect(content, max_bytes=len(content) + 1, include_encodings=_CANDIDATES)
        encoding = found["encoding"]
    if encoding is None:
        raise AbcgError(
            "it is not a text table or an .xlsx workbook. Save it as CSV or .xlsx or, if it is "
            "text, name its encoding with --encoding."
        )
    try:
        return content.decode(encoding).removeprefix("\ufeff"), encoding
    except LookupError:
        raise AbcgError(
            f"{encoding!r} is no text encoding. Try --encoding cp1252 or utf-8."
        ) from None
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise AbcgError(
            f"line {line} is not valid {encoding}. "
            "Save the file again as UTF-8, or name its encoding with --encoding."
        ) from None
