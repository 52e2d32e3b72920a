"""The tracer: a NumPy generator that draws nothing, and only notes what it is asked for.

Each of its methods, such as ``normal``, finds in ``methods.py`` the distribution that NumPy would
draw from, and passes that to ``draw``. A subclass says there what the function gets back. SciPy's
``rvs`` reaches ``draw`` as one call too.
"""

import math
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from typing_extensions import override

from abcg.errors import Untraceable
from abcg.graph.cases import Size
from abcg.tracing.distributions.base import Distribution
from abcg.tracing.distributions.discrete import Categorical
from abcg.tracing.diversion import SCIPY_DIVERTED
from abcg.tracing.lines import Line, users_line
from abcg.tracing.methods import METHODS, Request, of_scipy_family, rvs_arguments
from abcg.tracing.pushforward import Pushforward

# A function that draws more often than these two allow cannot be returning all its draws. The
# refusal ends a loop that draws until it is content, which a tracer might never let it be.
DRAWS_PER_VALUE = 4
SPARE_DRAWS = 64
MOST_CHOICES = 100  # a choice among more equals is drawn as an index, and not as a categorical

_SEQUENCES = (np.ndarray, list, range)
_UNUSED_BITS = np.random.SFC64(0)  # NumPy's class must have a bit generator


class Inconclusive(Untraceable):
    """A refusal because the simulations failed or overflowed. Other parameters might serve."""


class Tracer(np.random.Generator):
    """The generator for one call of a function, which returns the shape ``cases + shape``.

    With ``broadcast``, the function was written for one case. It asks for that case's draws, and
    gets those of all.
    """

    def __init__(self, cases: Size, shape: Size, broadcast: bool = False) -> None:
        super().__init__(_UNUSED_BITS)
        self.cases = cases
        self.broadcast = broadcast
        self.draws_made = 0  # within ``draw``, that one included
        self.most_draws = SPARE_DRAWS + DRAWS_PER_VALUE * math.prod(shape)
        self.refusal: Untraceable | None = None  # kept, in case the function catches it
        self.finished = False  # whether the function has returned

    def run(self, call: Any) -> Any:
        """What a call returns when it is given this generator."""
        with SCIPY_DIVERTED:
            return call(self)

    def draw(self, distribution: Pushforward, shape: Size) -> Any:
        """What the function gets when it asks for an array of this distribution and shape."""
        raise NotImplementedError

    def plain_argument(self, value: Any) -> Any:
        """An argument of a draw, as a number or an array that the function cannot edit later."""
        if isinstance(value, _SEQUENCES) or hasattr(value, "iloc"):  # the latter is of pandas
            return np.array(value)
        return value

    def refuse(self, cause: str, line: Line | None = None) -> NoReturn:
        """Raise ``Untraceable``. The ``cause`` is what the given or the running line does."""
        self.refusal = self.refusal or Untraceable(f"{line or users_line()} {cause}")
        raise self.refusal

    @override
    def choice(  # type: ignore[override]
        self, a: Any, size: Any = None, replace: bool = True, p: Any = None, *, shuffle: bool = True
    ) -> Any:
        options = np.asarray(self.plain_argument(a))  # or their number, if it has no axes
        count = len(options) if options.ndim else int(options)
        if not replace:
            self.refuse("draws without replacement")
        if p is None and count > MOST_CHOICES:
            index = self.integers(count, size=size)
            return options[index] if options.ndim else index
        are_whole = options.ndim == 1 and options.dtype.kind in "iu"
        chances = np.full(count, 1 / count) if p is None else self.plain_argument(p)
        categories = tuple(options.tolist() if are_whole else range(count))
        drawn = self._serve(Categorical(*chances, option=categories), size)
        return drawn if are_whole or not options.ndim else options[drawn]

    def draw_from_scipy(self, family: Any, /, *args: Any, **keywords: Any) -> Any:
        """Serve ``family.rvs`` as one draw. With None, SciPy makes it of the generator's draws."""
        names = rvs_arguments(family)
        given = dict(zip(names, args, strict=False), **keywords)
        arguments = {name: self.plain_argument(given[name]) for name in names if name in given}
        distribution = of_scipy_family(family, arguments)
        return None if distribution is None else self._serve(distribution, arguments.get("size"))

    @property
    @override
    def bit_generator(self) -> NoReturn:
        self.refuse("hands the generator to other code")

    @override
    def __reduce__(self) -> tuple[Any, ...]:
        # Once its call is over, it may have to come back from the process that made the call.
        if not self.finished:
            self.refuse("copies the generator")
        return _blank, (type(self),), vars(self), None, None, _fill

    def _serve(self, asked: Distribution | Pushforward, size: Any, out: Any = None) -> Any:
        """Answer a request by ``draw``, reading ``size`` and ``out`` as NumPy does."""
        self.draws_made += 1
        if self.draws_made > self.most_draws:
            self.refuse("draws far more often than there are values to return")
        distribution = asked if isinstance(asked, Pushforward) else Pushforward(asked)
        # A tuple might have been a size, so `plain_argument` has left it alone.
        numbers = distribution.numbers if distribution.maps else distribution.base.numbers
        if tuple in map(type, numbers):
            distribution = distribution.with_numbers(map(np.asarray, numbers))
        if out is not None:
            size = out.shape
        if size is not None and type(size) is not tuple:
            size = tuple(np.atleast_1d(size).tolist())
        if self.broadcast:
            size = self.cases + (size or ())
        if size is None and distribution.maps:
            size = np.broadcast(0, *numbers).shape
        drawn = self.draw(distribution, distribution.base.shape(size))
        if out is None:
            return drawn
        out[...] = drawn
        return out


def _blank(kind: type[Tracer]) -> Tracer:
    """A tracer to unpickle into. Its class's constructor would call the function."""
    tracer = kind.__new__(kind)
    np.random.Generator.__init__(tracer, _UNUSED_BITS)
    return tracer


def _fill(tracer: Tracer, attributes: dict[str, Any]) -> None:
    vars(tracer).update(attributes)


def _traced_method(request: Callable[..., Request]) -> Callable[..., Any]:
    """A method of the tracer that serves what ``request`` makes of its arguments."""

    def method(self: Tracer, *args: Any, **keywords: Any) -> Any:
        for name, value in keywords.items():
            if name != "out":  # that very array must be filled
                keywords[name] = self.plain_argument(value)
        return self._serve(*request(*map(self.plain_argument, args), **keywords))

    return method


def _refusing_method(name: str) -> Callable[..., Any]:
    def method(self: Tracer, *args: Any, **keywords: Any) -> NoReturn:
        self.refuse(f"uses rng.{name}, which is not traced")

    return method


def _replace_numpys_methods() -> None:
    """Leave the tracer no method that really draws, whatever methods a later NumPy adds."""
    for name in dir(np.random.Generator):
        if name in METHODS:
            setattr(Tracer, name, _traced_method(METHODS[name]))
        elif not name.startswith("_") and name not in vars(Tracer):
            setattr(Tracer, name, _refusing_method(name))


_replace_numpys_methods()
