"""A table as LaTeX that `\\input` takes in any document: plain ASCII, and no package needed."""

import re
import textwrap
import unicodedata
from dataclasses import dataclass

# What to write for a character that LaTeX would misread, or that ASCII lacks.
_SYMBOLS = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After the \\ that ends a row, LaTeX would read these as its options.
    "[": "{[}",
    "*": "{*}",
    # No ligatures: -- stays two hyphens.
    "-": "-{}",
    "`": r"\`{}",
    '"': "''",
    "±": r"$\pm$",
    "×": r"$\times$",
    "−": "$-$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "–": "--",
    "—": "---",
    "’": "'",
    "…": r"\dots{}",
    "ς": r"$\varsigma$",
    "λ": r"$\lambda$",
    "ο": "o",
    "ß": r"\ss{}",
    **{char: f"\\{name}{{}}" for char, name in zip("øØłŁ", "oOlL", strict=True)},
    **{char: f"\\{name}{{}}" for char, name in (("æ", "ae"), ("Æ", "AE"), ("œ", "oe"))},
}
# LaTeX's command for each of Unicode's combining accents.
_ACCENTS = {
    "\N{COMBINING GRAVE ACCENT}": "`",
    "\N{COMBINING ACUTE ACCENT}": "'",
    "\N{COMBINING CIRCUMFLEX ACCENT}": "^",
    "\N{COMBINING TILDE}": "~",
    "\N{COMBINING MACRON}": "=",
    "\N{COMBINING BREVE}": "u",
    "\N{COMBINING DOT ABOVE}": ".",
    "\N{COMBINING DIAERESIS}": '"',
    "\N{COMBINING RING ABOVE}": "r",
    "\N{COMBINING DOUBLE ACUTE ACCENT}": "H",
    "\N{COMBINING CARON}": "v",
    "\N{COMBINING CEDILLA}": "c",
}
# Where a header breaks: at an underscore, and after each dot of a key such as gibbs.draws.
_WORD_BREAK = re.compile(r"_|(?<=[a-z]\.)")
_SEPARATOR = re.compile(r"(?<=[_/:.])(?=\w)")  # where a long word of a cell may break
_SCRIPTS = {"<sub>": "_", "<super>": "^"}  # by Unicode's name for the form of a character
# The widths in points of characters in these tables' type, rounded up. Others have `_WIDE_POINTS`.
_POINTS = {
    **dict.fromkeys("il.,:'[]", 2.3),
    **dict.fromkeys("fjrst-() ", 3.2),
    **dict.fromkeys("0123456789acegoz_{}/", 4.0),
    **dict.fromkeys("bdhknpquvxy", 4.5),
}
_WIDE_POINTS = 6.6


@dataclass(frozen=True)
class PageRoom:
    """What a page of an article holds, in the small type of these tables."""

    characters: int = 92  # across the page
    lines: int = 46  # down it
    column_gap: float = 1.5  # in characters
    longest_unwrapped: int = 20  # a column with a longer cell is prose, and wraps
    narrowest_prose: int = 12  # in characters
    points: float = 345.0  # across the page
    gap_points: float = 4.0  # between two columns
    character_points: float = 4.0  # of a digit, or of half an em


_PAGE = PageRoom()


@dataclass(frozen=True)
class _Column:
    """How one column is set."""

    words: list[str]  # of its header, which has one word on each line
    width: int  # in characters
    is_numeric: bool
    is_prose: bool

    @property
    def alignment(self) -> str:
        return "r" if self.is_numeric else "l"

    @property
    def specification(self) -> str:
        return f"p{{{self.width / 2}em}}" if self.is_prose else self.alignment

    @property
    def title(self) -> str:
        lines = r"\\".join(rf"\strut {escape(word)}" for word in self.words)
        return rf"\shortstack[{self.alignment}]{{{lines}}}"

    def cell(self, text: str) -> str:
        if not self.is_prose:
            return escape(text)
        # A word that is wider than its column, such as a path, may break after its separators.
        words = (
            _SEPARATOR.split(word) if len(word) > self.width else [word] for word in text.split(" ")
        )
        breakable = (r"\allowbreak{}".join(map(escape, pieces)) for pieces in words)
        return rf"\raggedright {' '.join(breakable)}"

    def count_lines(self, text: str) -> int:
        return max(1, len(textwrap.wrap(text, self.width))) if self.is_prose else 1


def escape(text: str) -> str:
    """Return LaTeX that prints this text, and runs no command that the text may spell."""
    return "".join(map(_character, unicodedata.normalize("NFC", text)))


def _character(char: str) -> str:
    if char in _SYMBOLS:
        return _SYMBOLS[char]
    if " " <= char <= "~":
        return char
    if "α" <= char <= "ω":
        return f"$\\{unicodedata.name(char).split()[-1].lower()}$"
    base, *marks = list(unicodedata.normalize("NFKD", char))
    if base.isascii() and base.isalnum():
        form = unicodedata.decomposition(char).split()[0]
        if form in _SCRIPTS and not marks:
            return f"${{}}{_SCRIPTS[form]}{base}$"
        if len(marks) == 1 and marks[0] in _ACCENTS:
            return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    # pdflatex has no glyph for it, and its code point says more than a blank would.
    return f"{{[}}U+{ord(char):04X}]"


def tabular(header: list[str], rows: list[list[str]], numeric: list[bool]) -> str:
    """Set a table of rounded cells. Its prose wraps, and a long table breaks into pages."""
    columns = _columns(header, rows, numeric)
    top = [
        rf"\noindent\begin{{tabular}}{{{''.join(column.specification for column in columns)}}}",
        r"\hline\noalign{\smallskip}",
        " & ".join(column.title for column in columns) + r" \\",
        r"\hline\noalign{\smallskip}",
    ]
    has_prose = any(column.is_prose for column in columns)
    row_end = r"\tabularnewline[3pt]" if has_prose else r"\tabularnewline"
    lines = [r"{\scriptsize\setlength{\tabcolsep}{2pt}"]
    for page in _pages(columns, rows):
        lines += top
        for row in page:
            cells = " & ".join(map(_Column.cell, columns, row))
            lines.append(f"{cells} {row_end}")
        lines += [r"\hline", r"\end{tabular}\par"]
    return "\n".join([*lines, "}", ""])


def fits_the_page(header: list[str], rows: list[list[str]]) -> bool:
    """Whether `tabular` would set a table within the width of an article's text."""
    points = 0.0
    for index, column in enumerate(_columns(header, rows, [False] * len(header))):
        points += _PAGE.gap_points
        if column.is_prose:
            points += column.width * _PAGE.character_points
        else:
            points += max(map(_points_of, {*column.words, *(row[index] for row in rows)}))
    return points <= _PAGE.points


def _points_of(text: str) -> float:
    return sum(_POINTS.get(char, _WIDE_POINTS) for char in text)


def _columns(header: list[str], rows: list[list[str]], numeric: list[bool]) -> list[_Column]:
    """Size the columns. Those of prose share the room that the others leave."""
    words = [_WORD_BREAK.split(name) for name in header]
    widths = [
        max(map(len, [*words[index], *(row[index] for row in rows)]))
        for index in range(len(header))
    ]
    short = [width for width in widths if width <= _PAGE.longest_unwrapped]
    room_left = _PAGE.characters - sum(width + _PAGE.column_gap for width in short)
    share = room_left / max(1, len(widths) - len(short)) - _PAGE.column_gap
    prose_width = max(_PAGE.narrowest_prose, int(share))

    columns = []
    for title_words, width, is_numeric in zip(words, widths, numeric, strict=True):
        is_prose = width > _PAGE.longest_unwrapped
        columns.append(
            _Column(title_words, prose_width if is_prose else width, is_numeric, is_prose)
        )
    return columns


def _pages(columns: list[_Column], rows: list[list[str]]) -> list[list[list[str]]]:
    """Divide the rows among pages, since a tabular cannot break by itself."""
    pages: list[list[list[str]]] = [[]]
    lines_used = 0
    for row in rows:
        lines = max(map(_Column.count_lines, columns, row))
        if lines_used + lines > _PAGE.lines and pages[-1]:
            pages.append([])
            lines_used = 0
        lines_used += lines
        pages[-1].append(row)
    return pages
