"""What another process does before it unpickles a user's function, such as watch its files."""

from collections.abc import Callable
from typing import Any

# By name. Each is pickled with every function that this process sends, and called on arrival.
PREPARATIONS: dict[str, Callable[[], object]] = {}


def prepared(value: Any) -> Any:
    """An object that unpickles as `value`, once the preparations have been made."""
    return _Prepared(value) if PREPARATIONS else value


class _Prepared:
    """Unpickles as its value. The preparations are earlier arguments, so they are made first."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __reduce__(self) -> tuple[Any, ...]:
        return _last, (*map(_Called, PREPARATIONS.values()), self.value)


class _Called:
    """Calls its function when it is unpickled."""

    def __init__(self, function: Callable[[], object]) -> None:
        self.function = function

    def __reduce__(self) -> tuple[Any, ...]:
        return self.function, ()


def _last(*values: Any) -> Any:
    return values[-1]
