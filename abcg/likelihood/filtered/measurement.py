"""The density of one observed node's row, given the states there, at many particles."""

from dataclasses import dataclass

import numpy as np

from abcg.errors import AbcgError
from abcg.graph.cases import Size, singly
from abcg.graph.executor import DENSITY
from abcg.graph.functions import call, named_arguments
from abcg.graph.node import Node
from abcg.graph.values import Array, Values
from abcg.likelihood.filtered import noiseless
from abcg.tracing.calls import TracedCall
from abcg.tracing.density import DirectReplay
from abcg.tracing.replay import FILLER, Replay
from abcg.tracing.routing import Routing


@dataclass(frozen=True, eq=False)
class RowDensity:
    """The density of an observed node as it was declared, with the states among its parents.

    Its ``node`` has only what a call needs. What has a value for each row is among its ``reads``.
    """

    node: Node
    responses: slice  # its own, among those of all the data that share its states
    routing: Routing | None  # of its simulator, unless ``log_density`` serves or there is no draw
    is_noiseless: bool = False  # whether the states fix the data, with no draw

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names that its function takes."""
        return self.node.inputs

    def at(self, size: Size, known: Values, data: Array) -> Array:
        """The log density of the ``data`` in each row of a call of this ``size``, (*cases, rows).

        The data have all the responses on a last axis, with NaN where one is missing. Their other
        axes broadcast against the size, and so does the result. It is never NaN or +∞.
        """
        data = data[..., self.responses]
        if np.isnan(data).all():
            return np.zeros(size)
        arguments = {name: known[name] for name in self.inputs}
        if self.node.vectorized:
            return self._of_one_call(size, arguments, data)
        size = np.broadcast_shapes(size, data.shape[:-1])
        data = np.broadcast_to(data, size[:-1] + data.shape[-2:])
        terms = np.empty(size)
        for index, of_the_case in singly(size[:-1], arguments, 1, self.node.row_inputs):
            terms[index] = self._of_one_call(size[-1:], of_the_case, data[index])
        return terms

    def _of_one_call(self, size: Size, arguments: Values, data: Array) -> Array:
        missing = np.isnan(data)
        if self.is_noiseless:
            given = self._by_response(noiseless.outcome(self._call(size, arguments)))
            terms = np.where(given == data, 0.0, -np.inf)
        elif self.routing is None:
            terms = self._declared(size, arguments, data)
        else:
            terms = self._traced(self.routing, size, arguments, data)
        if missing.any():
            is_by_response = terms.shape[-1] == data.shape[-1]
            gaps = missing if is_by_response else missing.all(axis=-1, keepdims=True)
            terms = np.where(gaps, 0, terms)
            in_part = missing.any(axis=-1, keepdims=True) & ~gaps
            if not is_by_response and in_part.any() and (np.isnan(terms) | ~in_part).all():
                raise AbcgError(
                    f"some rows of '{self.node.name}' lack a response, and its log_density gives "
                    "NaN for them. Return a log density for each response"
                )
        terms = terms[..., 0] if terms.shape[-1] == 1 else np.einsum("...r->...", terms)
        return terms if terms.max() < np.inf else np.where(terms < np.inf, terms, -np.inf)

    def _traced(self, routing: Routing, size: Size, arguments: Values, data: Array) -> Array:
        """The term of each response, by a replay of the simulator."""
        missing = self._as_returned(np.isnan(data))
        filled = np.where(missing, FILLER, self._as_returned(data))
        if routing.direct:
            # The distribution is read once, and what depends on the data alone is worked out once.
            traced_call = self._call(size, arguments)
            any_data = filled[tuple(slice(length) for length in size)]
            any_data = np.broadcast_to(any_data, traced_call.cases + traced_call.shape)
            distribution = DirectReplay(traced_call, routing.direct, any_data).distribution
            if distribution is not None and distribution.elementwise:
                return self._by_response(distribution.log_density(filled))
        traced_call = self._call(*self._spread(size, arguments, data))
        shape = traced_call.cases + traced_call.shape
        skipped = np.broadcast_to(missing, shape) if routing.order.skips_missing else False
        replay = Replay(traced_call, routing, np.broadcast_to(filled, shape).copy(), skipped)
        return self._by_response(replay.log_density())

    def _declared(self, size: Size, arguments: Values, data: Array) -> Array:
        """The terms that the user's density gives, for each response or for each row."""
        function = self.node.log_density
        assert function is not None
        size, arguments = self._spread(size, arguments, data)
        values = self._as_returned(np.broadcast_to(data, size + data.shape[-1:]))
        taken = {name: arguments[name] for name in named_arguments(function, 1, self.inputs)}
        terms = np.asarray(call(DENSITY, self.node.name, function, values, **taken), float)
        if terms.shape not in (size, values.shape):
            raise AbcgError(
                f"the log density of '{self.node.name}' returned shape {terms.shape}, not "
                f"{size}; return a value for each row, and do not sum them"
            )
        return terms.reshape(*size, -1)

    def _spread(self, size: Size, arguments: Values, data: Array) -> tuple[Size, Values]:
        """The size and the arguments of a call that has a case for each case of the data."""
        whole = np.broadcast_shapes(size, data.shape[:-1])
        if whole == size:
            return size, arguments
        spread = dict(arguments)
        for name in self.node.row_inputs:
            spread[name] = np.broadcast_to(spread[name], whole + spread[name].shape[len(whole) :])
        return whole, spread

    def _call(self, size: Size, arguments: Values) -> TracedCall:
        responses = (len(self.node.responses),) if self.node.has_response_axis else ()
        return TracedCall(self.node, size[:-1], size[-1:], size[-1:] + responses, arguments)

    def _as_returned(self, data: Array) -> Array:
        return data if self.node.has_response_axis else data[..., 0]

    def _by_response(self, terms: Array) -> Array:
        return terms if self.node.has_response_axis else terms[..., None]
