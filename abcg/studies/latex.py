"""A table as LaTeX that `\\input` takes in any document: plain ASCII, and no package needed."""

import textwrap
import unicodedata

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
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
                    "`'^~=u.\"rHvc", strict=True))  # fmt: skip

# What a page of an article holds in the small type used here.
_PAGE_CHARACTERS = 92
_PAGE_LINES = 46
_LONG_CELL = 20


def escape(text: str) -> str:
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
        kind = unicodedata.decomposition(char).split()[0]
        if kind in ("<sub>", "<super>") and not marks:
            return f"${{}}{'_' if kind == '<sub>' else '^'}{base}$"
        if len(marks) == 1 and marks[0] in _ACCENTS:
            return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    # pdflatex has no glyph for it, and its code point says more than a blank would.
    return f"{{[}}U+{ord(char):04X}]"


def tabular(header: list[str], rows: list[list[str]], numeric: list[bool]) -> str:
    """Prose wraps, a long table breaks into pages, and each header has one word a line."""
    words = [name.split("_") for name in header]
    widths = [
        max(map(len, [*words[index], *(row[index] for row in rows)]))
        for index in range(len(header))
    ]
    prose = [index for index, width in enumerate(widths) if width > _LONG_CELL]
    fixed = sum(width + 1.5 for index, width in enumerate(widths) if index not in prose)
    columns = ["r" if number else "l" for number in numeric]
    for index in prose:
        widths[index] = max(12, int((_PAGE_CHARACTERS - fixed) / len(prose) - 1.5))
        columns[index] = f"p{{{widths[index] / 2}em}}"

    def cell(index: int, text: str) -> str:
        return rf"\raggedright {escape(text)}" if index in prose else escape(text)

    def title(index: int) -> str:
        lines = r"\\".join(rf"\strut {escape(word)}" for word in words[index])
        return rf"\shortstack[{'r' if numeric[index] else 'l'}]{{{lines}}}"

    pages: list[list[str]] = [[]]
    used = 0
    for row in rows:
        lines = max([1, *(len(textwrap.wrap(row[index], widths[index])) for index in prose)])
        if used + lines > _PAGE_LINES and pages[-1]:
            pages.append([])
            used = 0
        used += lines
        cells = " & ".join(cell(index, text) for index, text in enumerate(row))
        pages[-1].append(rf"{cells} \tabularnewline" + ("[3pt]" if prose else ""))

    top = [
        rf"\noindent\begin{{tabular}}{{{''.join(columns)}}}",
        r"\hline\noalign{\smallskip}",
        " & ".join(map(title, range(len(header)))) + r" \\",
        r"\hline\noalign{\smallskip}",
    ]
    body = [text for page in pages for text in (*top, *page, r"\hline", r"\end{tabular}\par")]
    return "\n".join([r"{\scriptsize\setlength{\tabcolsep}{2pt}", *body, "}", ""])
