"""Places in the user's code, which tell one draw from another and which a refusal quotes."""

import linecache
import sys
from functools import lru_cache
from pathlib import Path
from types import CodeType
from typing import NamedTuple

from typing_extensions import override

from abcg.graph.node import Node

# Each ends in a dot, so that a user's module such as `copy_number` is not taken for one of them.
LIBRARIES = ("abcg.tracing.", "abcg.graph.", "numpy.", "scipy.", "numba.", "pandas.", "copy.")
CALLER = "abcg.graph.functions"  # the module that calls every node's function


class Line(NamedTuple):
    """A line of a source file."""

    file: str
    number: int
    columns: tuple[int | None, ...] = ()  # of the expression, which tell two draws on a line apart

    @property
    def place(self) -> str:
        """The file's name and the line's number, for a message."""
        return f"{Path(self.file).name}, line {self.number}"

    @override
    def __str__(self) -> str:
        source = linecache.getline(self.file, self.number).strip()
        return f"{self.place} (`{source}`)" if source else self.place


def users_line() -> Line:
    """The innermost line that is running outside the tracer and the ``LIBRARIES``."""
    frame = sys._getframe(2)
    while frame.f_back:
        module = frame.f_globals.get("__name__", "")
        # The caller is only reached if the node's function is itself a library's.
        if module == CALLER or not f"{module}.".startswith(LIBRARIES):
            break
        frame = frame.f_back
    return Line(frame.f_code.co_filename, frame.f_lineno, _columns(frame.f_code, frame.f_lasti))


def describe_function(node: Node) -> str:
    """A node's function and where it starts, as the subject of a message."""
    function = getattr(node.function, "func", node.function)  # that of a partial
    code = getattr(function, "__code__", None)
    where = f" ({Line(code.co_filename, code.co_firstlineno).place})" if code else ""
    return f"the function of '{node.name}'{where}"


@lru_cache(maxsize=1024)
def _columns(code: CodeType, offset: int) -> tuple[int | None, ...]:
    """The first and last column of the instruction at this offset. Each takes two bytes."""
    _, _, first, last = list(code.co_positions())[offset // 2]
    return first, last
