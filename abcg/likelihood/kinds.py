"""The kinds of likelihood, by name. The command and the studies import this before NumPy."""

from typing import Literal, get_args

Kind = Literal["exact", "emulated", "learned"]
KINDS: tuple[Kind, ...] = get_args(Kind)
