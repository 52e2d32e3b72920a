"""The account of a reading."""

from dataclasses import dataclass, field


@dataclass
class ReadLog:
    """What the user is told about a reading. Each stage adds to it."""

    shape: str = ""
    form: list[str] = field(default_factory=list)
    contents: list[str] = field(default_factory=list)
    aside: list[str] = field(default_factory=list)  # what the reader left out unasked
    suspect: bool = False  # whether some of that looked like data
