"""The kinds of likelihood, by name. The command and the studies import this before NumPy."""

from typing import Literal, get_args

Kind = Literal["exact", "filtered", "emulated", "learned"]
KINDS: tuple[Kind, ...] = get_args(Kind)
# Those that are fitted to simulations. Any other calls the model's functions when it is evaluated.
FITTED_KINDS: tuple[Kind, ...] = ("emulated", "learned")
