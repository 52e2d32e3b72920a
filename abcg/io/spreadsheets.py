"""The apostrophe that keeps a spreadsheet from running a user's text in a CSV file as a formula."""

import re

_FORMULA = re.compile(r"^(?='*\s*[=+\-@]|'*[\t\r])")


def guarded(text: str) -> str:
    """Text as a CSV file holds it, with an apostrophe first if it starts like a formula."""
    return _FORMULA.sub("'", text)


def unguarded(cell: str) -> str:
    """The text that `guarded` made a cell of."""
    is_guarded = cell.startswith("'") and _FORMULA.match(cell)
    return cell[1:] if is_guarded else cell
