"""Check the arguments of ``Model.state``, and make its node."""

from numbers import Real
from typing import Any

import numpy as np

from abcg.errors import AbcgError
from abcg.graph import declare
from abcg.graph.cases import Size
from abcg.graph.functions import named_arguments
from abcg.graph.hidden.parts import STEP_LENGTH, Clock
from abcg.graph.values import Array, Function


def clock_of(name: str, time: Any, t0: Any, step: Any) -> Clock:
    """Check the column of times, the start and the longest step of the state ``name``."""
    if not isinstance(time, str):
        raise AbcgError(f"state '{name}' needs time=, the name of the table's column of times")
    if not (t0 is None or isinstance(t0, str) or _is_finite(t0)):
        raise AbcgError(f"t0= of state '{name}' must be a time or the name of a column, not {t0!r}")
    if step is not None and not (_is_finite(step) and step > 0):
        raise AbcgError(f"step= of state '{name}' must be a positive length of time, not {step!r}")
    return Clock(time, t0, step)


def inputs_of_step(name: str, function: Function) -> tuple[str, ...]:
    """The names that a state's function must be given, its own and the step's length among them."""
    declare.parents_of(name, function)
    return named_arguments(function, skip=2, known=(name, STEP_LENGTH))


def inputs_of_initial(name: str, initial: Any) -> tuple[str, ...]:
    """The names that the function which starts a state must be given."""
    try:
        return declare.parents_of(name, initial)
    except AbcgError:
        raise AbcgError(
            f"state '{name}' needs initial=, a function of (rng, size, ...) that draws its first "
            "value, such as lambda rng, size: np.zeros(size)"
        ) from None


def reset_mask(name: str, reset: Any, shape: Size) -> Array | None:
    """Mark the components that ``reset`` names: an index, a list of them, or True for all."""
    if reset is None or reset is False:
        return None
    mask = np.zeros(shape or (1,), bool)
    try:
        mask[..., slice(None) if reset is True else list(np.atleast_1d(reset))] = True
    except IndexError:
        raise AbcgError(
            f"reset= of state '{name}' must list components from 0 to {mask.shape[-1] - 1}, or be "
            f"True for all, not {reset!r}"
        ) from None
    return mask.reshape(shape)


def _is_finite(number: Any) -> bool:
    return isinstance(number, Real) and bool(np.isfinite(float(number)))
