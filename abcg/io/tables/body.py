"""From rows to named columns, without the titles, footnotes and comments around the data."""

import re

import numpy as np

from abcg.errors import AbcgError
from abcg.graph.wording import first_few
from abcg.io.tables.cells import is_date, tidy
from abcg.io.tables.columns import Column, first_true
from abcg.io.tables.grid import Grid, Source
from abcg.io.tables.header import HeaderSearch, has_row_names
from abcg.io.tables.log import ReadLog
from abcg.io.tables.options import ReadOptions
from abcg.io.tables.store import Mask

_is_phrase_or_rule = re.compile(r"[^\W\d]{2}:? +[^\W\d]|^\W{3,}$").search
_starts_with_hash = re.compile("#").match
_starts_a_comment = re.compile(r"#(?!N/A$|[A-Z/0]+[!?]$)", re.IGNORECASE).match  # not #DIV/0!


def name_columns(source: Source, options: ReadOptions, log: ReadLog) -> list[Column]:
    """Cut the rows of data into columns, named by the header. A wholly empty one is dropped."""
    grid = source.grid.without_margin()
    line = _header_line(grid, source, options)
    header_row = first_true(grid.lines == line)
    if line and header_row is None:
        raise AbcgError(f"line {line} is empty, so it cannot be the header. Correct --header.")

    body = _below(grid, line, options, log)
    if header_row is not None:
        body = _without_later_headers(body, grid.take(slice(header_row + 1)), log)
    body = _without_footnotes(body, log)
    before_empty_rows = body.lines[1:] > body.last_lines[:-1] + 1
    if not log.later_headers and (row := first_true(before_empty_rows)) is not None:
        log.aside.append(f"empty rows inside the data, from line {body.last_lines[row] + 1}")
    body = _without_comments(body, log)

    log.form.append(f"header on line {line}" if line else "no header")
    if source.hides_empty_cells:
        _refuse_short_rows(body)
    names = []
    if header_row is not None:
        # Any names of rows start again in each of several joined files.
        first_file = body.take(body.lines < log.later_headers[0]) if log.later_headers else body
        names = _names(grid.row(header_row), line, first_file, source.hides_empty_cells)
    names += [""] * (body.index.shape[1] - len(names))
    used = np.asarray(body.written.any(axis=0))
    return [body.column(place, name) for place, name in enumerate(names) if name or used[place]]


def _header_line(grid: Grid, source: Source, options: ReadOptions) -> int:
    """The line of the names, or 0 for none."""
    has_numbers = grid.numbers.any()
    if not grid.size:
        raise AbcgError("it is empty, and holds no numbers. Save or export the table again.")
    if grid.size == 1 and not has_numbers:
        raise AbcgError(
            f"it has only line {grid.lines[0]}, which holds no numbers. If that is the header, "
            "the data are absent; if not, give --delimiter."
        )
    frame_of_words = options.layout == "frame" and grid.widths[-1] > 1
    if not has_numbers and not frame_of_words:
        raise AbcgError(
            "it holds no numbers. Give a table with one column per group, or with columns of "
            "group and value; if it is one, give --delimiter. Number categories in their order."
        )
    if options.header is not None:
        return options.header
    if source.header is not None:
        return source.header
    if has_numbers:
        return HeaderSearch(grid, source.delimiter).line()
    return int(grid.lines[grid.widths.argmax()])


def _below(grid: Grid, header_line: int, options: ReadOptions, log: ReadLog) -> Grid:
    """The rows from the first one below the header that holds data."""
    could_start = grid.lines > header_line
    # Below a header, only --header can vouch that a line of words is no part of the data.
    if (options.header or not header_line) and grid.numbers.any():
        could_start &= ~_only_words(grid)
    start = first_true(could_start)
    if start is None:
        raise AbcgError(f"it has no data below line {header_line}. Correct --header.")
    above = [line for line in grid.lines[:start] if line != header_line]
    log.aside += [f"line {line} (above the data)" for line in above]
    return grid.take(slice(start, None))


def _only_words(grid: Grid) -> Mask:
    """The rows with neither a number nor a mark for a missing one."""
    return np.logical_not((grid.numbers | (grid.written & grid.missing)).any(axis=1))


def _without_later_headers(body: Grid, top: Grid, log: ReadLog) -> Grid:
    """The rows of files that were joined end to end, less the header and titles of each later one.

    ``top`` has the first file's titles, and then its header.
    """
    header = top.row(top.size - 1)
    above_numbers = top.written[-1] & ~top.numbers[-1] & body.numbers.any(axis=0)
    if not above_numbers.any():
        return body
    words = (~body.missing & ~body.numbers)[:, above_numbers].sum(axis=1)
    mostly_numbers = body.numbers[:, above_numbers].sum(axis=1) >= words
    is_data = mostly_numbers & (body.widths >= top.widths[-1])
    could_be_header = (body.written & ~body.numbers)[:, above_numbers].all(axis=1)
    is_kept = np.ones(body.size, dtype=bool)
    headers = []
    for row in np.flatnonzero(could_be_header).tolist():
        # Each file may have brought its own byte order mark.
        if [cell.lstrip("\ufeff") for cell in body.row(row)] != header:
            continue
        headers.append(row)
        is_kept[row] = False
        for title in range(row - 1, max(row - top.size, -1), -1):
            if is_data[title]:
                break
            is_kept[title] = False
    if not headers:
        return body
    if not is_kept.any():
        raise AbcgError("it has its header several times, but no data. Save the table again.")
    body_starts = body.lines[is_kept.argmax()]  # the first files may have no rows
    log.later_headers = [int(line) for line in body.lines[headers] if line > body_starts]
    lines = first_few(map(str, body.lines[~is_kept]))
    log.aside.append(f"the header again, with any titles (line {lines})")
    return body.take(is_kept)


def _without_footnotes(body: Grid, log: ReadLog) -> Grid:
    """The rows above any closing phrases or rules that are alone on their lines."""
    end = body.size
    if body.widths[0] > 1:
        while body.widths[end - 1] == 1 and _is_phrase_or_rule(body.row(end - 1)[0]):
            end -= 1
            log.aside.append(f"line {body.lines[end]} (below the data)")
    return body if end == body.size else body.take(slice(end))


def _without_comments(body: Grid, log: ReadLog) -> Grid:
    """The rows that do not start with #, unless that is how a label starts."""
    first = body.column(0)
    comments = first.test_shapes(_starts_a_comment)
    if not comments.any():
        return body
    others = first.take(np.flatnonzero(~first.test_shapes(_starts_with_hash)))
    if not others.size:
        return body
    # Among labels, "#3" may be one. It is a comment only if it has no data, or hides a known label.
    if (others.words & ~others.test_shapes(is_date)).any():
        labels = set(others.labels)
        comments &= _only_words(body) | first.test_texts(lambda cell: cell.lstrip("# ") in labels)
    log.aside += [f"line {line} (a comment)" for line in body.lines[comments]]
    log.suspect |= bool(comments.any())
    return body.take(~comments)


def _refuse_short_rows(body: Grid) -> None:
    """Stop at a row that lacks cells, in a file whose spaces do not show which."""
    widest = int(body.widths.argmax())
    width = body.widths[widest]
    if (short := first_true(body.lengths < width)) is not None:
        raise AbcgError(
            f"line {body.lines[short]} has {body.lengths[short]} cells and line "
            f"{body.lines[widest]} has {width}, and spaces do not show which are absent. If it is "
            "the last ones, give --delimiter space. Otherwise write NA in empty cells, and quote "
            "names that hold a space."
        )


def _names(header: list[str], line: int, body: Grid, hides_empty_cells: bool) -> list[str]:
    """The name of each column, from the cells of the header on a line."""
    widest = int(body.widths.argmax())
    width = int(body.widths[widest])
    length = body.lengths[widest]
    last_named = max(place for place, cell in enumerate(header) if cell)
    names = [tidy(cell) for cell in header[: last_named + 1]]
    # NONMEM and NumPy write # before a header. In "# of eggs" it is a word.
    names[0] = re.sub(r"^#(?=\w)|^# (?=[A-Z]+$)", "", names[0])
    if len(names) == width - 1 and len(header) < length and has_row_names(body, width):
        names = ["", *names]
    if width > max(len(names), len(header)) or (hides_empty_cells and len(names) > length):
        raise AbcgError(
            f"the header on line {line} has {len(names)} cells, but line {body.lines[widest]} has "
            f"{width}. Quote any cell that holds the delimiter, or give --header or --delimiter."
        )
    return names
