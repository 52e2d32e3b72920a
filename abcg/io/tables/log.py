"""The account that a user gets of how a table was read."""

from dataclasses import dataclass, field


@dataclass
class ReadLog:
    """What the user is told about a reading. Each stage adds to it."""

    shape: str = ""  # what it was read as, such as "a wide table"
    form: list[str] = field(default_factory=list)  # its encoding, delimiter, header and so on
    contents: list[str] = field(default_factory=list)  # lines on its groups or columns, and gaps
    aside: list[str] = field(default_factory=list)  # what the reader left out unasked
    later_headers: list[int] = field(default_factory=list)  # their lines, if files were joined
    suspect: bool = False  # whether some of that looked like data
