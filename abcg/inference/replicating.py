"""Two uses of a sampler within a simulation study, which makes thousands of fits of one design.

Within `replicating`, a fit has the draws and the warnings that it has anywhere, but builds nothing
that the study would throw away: its run holds only the posterior and the attributes. For a small
model that halves the time. `check_settings` starts a fit only to see whether it is refused.

Both are a context and not an argument, so that the public samplers need no argument for them.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field


@dataclass
class Replication:
    """What the fits of one design share."""

    stops_before_simulating: bool = False
    # The tests of ties that the model has passed, each known by its argument `by_group`. They do
    # not depend on the responses, so one pass serves all the replicates. Each holds the nodes that
    # it could not test.
    ties_passed: dict[bool, list[str]] = field(default_factory=dict)


class SettingsAccepted(Exception):
    """Ends a fit of `check_settings`, at the point where it would first simulate."""


_CURRENT: ContextVar[Replication | None] = ContextVar("replication", default=None)


def current_replication() -> Replication | None:
    """The replication that a fit which starts now belongs to, if any."""
    return _CURRENT.get()


@contextmanager
def replicating(replication: Replication) -> Iterator[None]:
    """Make the fits of the block part of a replication."""
    token = _CURRENT.set(replication)
    try:
        yield
    finally:
        _CURRENT.reset(token)


def check_settings(fit: Callable[[], object]) -> None:
    """Raise the error with which a fit would refuse its settings, and simulate nothing."""
    with replicating(Replication(stops_before_simulating=True)), suppress(SettingsAccepted):
        fit()
