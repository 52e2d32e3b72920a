"""From bytes to text."""

import codecs
import re

import charset_normalizer

from abcg.errors import AbcgError

_MARKS = {
    codecs.BOM_UTF32_LE: "UTF-32",
    codecs.BOM_UTF32_BE: "UTF-32",
    codecs.BOM_UTF16_LE: "UTF-16",
    codecs.BOM_UTF16_BE: "UTF-16",
    codecs.BOM_UTF8: "UTF-8",
}
_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949", "cp950"]
_BEYOND_ASCII = re.compile(rb"[\x80-\xff]+")
# Another script, misread as Western, shows as runs of accents or as symbols inside words.
_GARBLED = re.compile(r"[^\x00-\x7f]{3}|[A-Za-z][£¥¹³¿¾¼][a-z]|[£¥][A-Za-zÀ-ÿ]|[\ufffd¨¯¸¤¦]")


def decode(content: bytes, encoding: str | None) -> tuple[str, str]:
    """Return the text, and what to tell the user about its encoding."""
    name = encoding or _marked(content)
    try:
        text, told = content.decode(name or "UTF-8"), name or "UTF-8"
    except LookupError:
        raise AbcgError(f"{name!r} is no text encoding. Try --encoding cp1252 or utf-8.") from None
    except UnicodeError as error:
        if name or _partly_utf8(content):
            line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise AbcgError(
                f"line {line} is not valid {name or 'UTF-8, unlike other lines'}. "
                "Save the file again as UTF-8, or name its encoding with --encoding."
            ) from None
        name = _code_page(content)
        text = content.decode(name, errors="replace")
        told = f"code page {name} (a guess: if names look wrong, give --encoding)"
    if len(re.findall(r"[\x00-\x08\x0e-\x19]", text[:4096])) > max(2, len(text[:4096]) // 40):
        raise AbcgError("it is not a text table or an .xlsx workbook. Save it as CSV or .xlsx.")
    return text.removeprefix("\ufeff").rstrip("\x1a"), told


def _marked(content: bytes) -> str | None:
    for mark, name in _MARKS.items():
        if content.startswith(mark):
            return name
    # In UTF-16, every other byte of a digit is zero.
    even, odd = content[:2000:2], content[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "UTF-16-LE"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "UTF-16-BE"
    return None


def _partly_utf8(content: bytes) -> bool:
    """Read as a code page, such a file would spell one name in two ways and split its group."""
    runs = _BEYOND_ASCII.findall(content)
    valid = [run for run in runs if "\ufffd" not in run.decode(errors="replace")]
    return 2 * len(valid) > len(runs) or any(len(run) == 2 and run[0] == 0xC3 for run in valid)


def _code_page(content: bytes) -> str:
    # Digits would drown the few words that tell code pages apart.
    cells = dict.fromkeys(re.split(rb'[\r\n,;\t"]', content[:1_000_000]))
    words = b" ".join(cell for cell in cells if not cell.isascii())
    if not _GARBLED.search(words.decode("cp1252", errors="replace")):
        return "cp1252"
    guess = charset_normalizer.from_bytes(words, cp_isolation=[*_CODE_PAGES, "cp1252"]).best()
    if guess is None:
        raise AbcgError("its encoding is unclear. Name it with --encoding, or save it as UTF-8.")
    return guess.encoding
