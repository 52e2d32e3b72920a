"""A model, declared once as a graph of plain functions.

Each node is a function ``f(rng, size, *parents)`` whose arguments name its parents. It returns an
array of shape ``size``, or ``(*size, k)`` for a vector of k. The parents come shaped so that they
broadcast against ``size``, with a vector's components last.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from abcg.errors import AbcgError
from abcg.graph import binding, declare, named
from abcg.graph.frame import Frame
from abcg.graph.functions import named_arguments, optional_arguments
from abcg.graph.hidden import declaring
from abcg.graph.hidden.folding import Folding
from abcg.graph.hidden.parts import STEP_LENGTH
from abcg.graph.node import Dynamics, Node, Plate
from abcg.graph.scipy_priors import from_scipy, is_scipy
from abcg.graph.simulator import Simulator
from abcg.graph.summary import Summary, as_summary
from abcg.graph.values import Array, Function, Values

Summaries = Summary | Function | Mapping[str, Summary | Function] | None


@dataclass(frozen=True)
class BlockSpec:
    """A block that a user has written by hand. :meth:`Model.block` explains the fields."""

    name: str
    parameters: tuple[str, ...]
    component: int | None = None
    prior: Function | None = None
    summary: Mapping[str, Summary] | None = None
    given: Function | None = None
    step: Function | None = None


# Whole iterations of ABC-Gibbs, compiled for a built-in model.
# sweep(rng, state, table sizes, count) makes so many with the paper's step. It returns their
# parameters, and by block the distances and the number of candidates that were not finite.
Sweep = Callable[..., tuple[Values, dict[str, Array], dict[str, int]]]


class Model:
    """A graph of parameters and observed data. Nodes may be declared in any order.

    With a ``table``, a pandas frame with one row for each observation, ``per=`` names a column of
    groups, and an argument that names no node names a column.
    """

    def __init__(self, table: Any = None) -> None:
        self._frame = None if table is None else Frame(table)
        self.nodes: dict[str, Node] = {}
        self.plates: dict[str, Plate] = {}
        self._blocks: list[BlockSpec] = []
        self._compiled: tuple[list[object], Sweep] | None = None

    def plate(
        self, name: str, groups: int | Iterable[Any], *, within: tuple[str, Any] | None = None
    ) -> None:
        """Declare a set of groups, by their labels or their number.

        Data and covariates declare their own plate, so this is only needed for nesting:
        ``within=("region", labels)`` gives the region of each group.
        """
        labels = tuple(range(groups) if isinstance(groups, int | np.integer) else groups)
        if not isinstance(name, str) or not name.isidentifier():
            raise AbcgError(f"a plate's name must be one word, such as 'group', not {name!r}")
        declare.require_unreserved(name, "plate")
        if not labels or len(set(labels)) < len(labels):
            raise AbcgError(f"plate '{name}' needs at least one group, and no label twice")
        if name in self.plates and self.plates[name].labels != labels:
            raise AbcgError(f"plate '{name}' already has other groups; declare it before its data")
        self.plates[name] = Plate(labels)
        if within is not None:
            outer = within[0]
            self.plates[name] = Plate(labels, {outer: self._index_in(outer, name, within[1])})

    def covariate(
        self,
        name: str,
        values: Any = None,
        *,
        per: str | None = None,
        column: str | Sequence[str] | None = None,
    ) -> None:
        """Declare known values that nodes and summaries can name: one entry for each group.

        On a table, ``column`` gives this name to a column such as ``"Dose (mg)"``. A list of
        columns makes one covariate, such as a design matrix, with its components last.
        """
        if values is not None and column is not None:
            raise AbcgError(f"covariate '{name}' takes values or column=, not both")
        if values is None:
            frame = self._table(f"covariate '{name}' needs its values")
            owner = f"covariate '{name}'"
            self._require_new(name)
            if column is None or isinstance(column, str):
                frame.column(owner, column or name)
                frame.aliases[name] = column or name
            else:
                frame.aliases[name] = frame.as_components(owner, column)
            if per is not None:
                frame.by_group(owner, name, per)
            return
        rows = [values] if per is None else list(self._by_group(name, values, per).values())
        value = declare.numbers(name, rows)
        self._add(Node(name, "covariate", name, per, shape=value.shape[1:], value=value))

    def parameter(
        self,
        prior: Any = None,
        /,
        *,
        name: str | None = None,
        per: str | None = None,
        shape: int | tuple[int, ...] = (),
        summary: Summaries = None,
        log_density: Function | None = None,
        label: str | None = None,
        vectorized: bool = True,
    ) -> Any:
        """Declare a parameter: decorate a function that draws it, or pass a SciPy prior.

        ``summary`` reduces its groups to what the blocks of its parents match; a dict gives each
        parent its own. ``log_density(value, *parents)`` serves where the density cannot be
        read from the function. With ``vectorized=False`` the function makes one draw at a time.
        """

        def add(prior: Any) -> Any:
            node_shape = (shape,) if isinstance(shape, int) else tuple(shape)
            node_name = declare.name_of(prior, name)
            function = prior
            scipy_density = None
            if is_scipy(prior):
                function, scipy_density, node_shape = from_scipy(node_name, prior, node_shape)
            node = Node(
                node_name,
                "parameter",
                label or node_name,
                plate=per,
                parents=declare.parents_of(node_name, function),
                shape=node_shape,
                function=function,
                log_density=scipy_density or log_density,
                vectorized=vectorized,
                optional=optional_arguments(function, skip=2),
            )
            self._add(_with_summaries(node, summary))
            return prior

        return add if prior is None else add(prior)

    def derived(
        self,
        function: Function | None = None,
        /,
        *,
        name: str | None = None,
        per: str | None = None,
        label: str | None = None,
    ) -> Any:
        """Declare a function of other nodes. It is stored with the draws, and can be a parent.

        If it names a state, or a column that varies within its groups, it has a value for each row
        of the table. It is then not stored, and ``predict`` returns it.
        """

        def add(function: Function) -> Function:
            node_name = declare.name_of(function, name)
            node = Node(
                node_name,
                "derived",
                label or node_name,
                plate=per,
                parents=named_arguments(function, skip=0),
                function=function,
                optional=optional_arguments(function, skip=0),
            )
            if not node.parents and not node.optional:
                raise declare.names_no_node(node_name)
            self._add(node)
            return function

        return add if function is None else add(function)

    def state(
        self,
        function: Function | None = None,
        /,
        *,
        time: str | None = None,
        initial: Function | None = None,
        t0: float | str | None = None,
        step: float | None = None,
        reset: bool | int | Sequence[int] | None = None,
        name: str | None = None,
        per: str | None = None,
        shape: int | tuple[int, ...] = (),
        label: str | None = None,
        vectorized: bool = True,
    ) -> Any:
        """Declare a hidden state, by decorating a function that moves it on by one step.

        The function names the state itself to get its last value, and ``dt`` to get the length of
        the step. The column ``time`` gives it the time at the step's start, and any other column
        its value in the row that the step leads to. Data get the state at each of their rows.

        initial, t0
            A function ``(rng, size, *parents)`` that draws the state at the time ``t0``. That is a
            number or a column, and by default each group's first time.
        step
            The longest step. By default there is one from each row to the next.
        reset
            The components that are set to zero after each row, such as new cases; True for all.
        """
        self._table("a state needs a column of times")

        def add(function: Function) -> Function:
            node_name = declare.name_of(function, name)
            node_shape = (shape,) if isinstance(shape, int) else tuple(shape)
            clock = declaring.clock_of(node_name, time, t0, step)
            supplied = (node_name, STEP_LENGTH)
            of_steps = declaring.inputs_of_step(node_name, function)
            parents = [each for each in of_steps if each not in supplied]
            parents += declaring.inputs_of_initial(node_name, initial)
            parents += [column for column in (clock.time, clock.t0) if isinstance(column, str)]
            assert initial is not None
            optional = optional_arguments(function, skip=2) + optional_arguments(initial, skip=2)
            mask = declaring.reset_mask(node_name, reset, node_shape)
            node = Node(
                node_name,
                "state",
                label or node_name,
                plate=per,
                parents=tuple(dict.fromkeys(parents)),
                shape=node_shape,
                function=function,
                vectorized=vectorized,
                dynamics=Dynamics(clock, initial, mask, supplied),
                optional=tuple(each for each in optional if each not in supplied),
            )
            self._add(node)
            return function

        return add if function is None else add(function)

    def observed(
        self,
        data: Any = None,
        /,
        *,
        name: str | None = None,
        per: str | None = None,
        column: str | Sequence[str] | None = None,
        summary: Summaries = None,
        overall: Summary | Function | None = None,
        log_density: Function | None = None,
        label: str | None = None,
        vectorized: bool = True,
    ) -> Any:
        """Declare data, by decorating its simulator; ``size`` ends with the data's own axes.

        With ``per``, ``data`` has an entry for each group, and groups may differ in length.
        ``summary`` reduces a group's observations; a dict gives each parent its own. ``overall``
        is what rejection, SMC and the predictive distance match, by default every ``summary``.
        Missing values are simulated like the others, and then left out of every comparison.
        ``log_density(data, *parents)`` is the likelihood of each row, for those who have it.

        Data in a dict, or in a short Series labelled by names, are summaries already. The simulator
        may return such a one too, and is matched by name. A ``summary`` may also return a dict.

        On a table, the data are the ``column`` of the function's name, and ``size`` ends with the
        rows. With a list of columns, the simulator returns those responses on a further axis.
        """
        if callable(data) and self._frame is None:
            raise AbcgError("observed needs the data: write @model.observed(data)")

        def add(function: Function) -> Function:
            node_name = declare.name_of(function, name)
            node = Node(
                node_name,
                "observed",
                label or node_name,
                plate=per,
                parents=declare.parents_of(node_name, function),
                function=function,
                log_density=log_density,
                vectorized=vectorized,
                overall=None if overall is None else as_summary(overall),
                optional=optional_arguments(function, skip=2),
            )
            if data is None or callable(data):  # a bare decorator passes its function as the data
                node = self._from_table(node, node_name if column is None else column)
            elif column is not None:
                raise AbcgError(f"'{node_name}' takes data or column=, not both")
            else:
                node = self._from_arrays(node, data, has_summary=summary is not None)
            self._add(_with_summaries(node, summary))
            return function

        return add(data) if callable(data) else add

    def block(
        self,
        *parameters: str,
        name: str | None = None,
        component: int | None = None,
        prior: Function | None = None,
        summary: Mapping[str, Summary | Function] | None = None,
        given: Function | None = None,
        step: Function | None = None,
    ) -> None:
        """Write a block by hand, in place of the one that each parameter has by default.

        parameters
            Several make a joint block, which moves them together.
        component, prior
            Update one component of a vector. ``prior(rng, size, *nodes)`` draws it given the
            others, and may name the vector itself.
        summary
            What to match, by the name of the child.
        given
            ``given(*nodes)`` returns a dict of values that this block sees in place of theirs.
        step
            The step to take unless the sampler is told otherwise, such as an ``Exact`` one.
        """
        suffix = "" if component is None else f"_{component + 1}"
        name = name or "_".join(parameters) + suffix
        if not parameters or not all(isinstance(p, str) for p in parameters):
            raise AbcgError("a block takes the names of its parameters: model.block('a', 'b')")
        if (component is None) != (prior is None) or (prior and len(parameters) > 1):
            raise AbcgError(f"block '{name}': component= and prior= go together, on one parameter")
        if any(spec.name == name for spec in self._blocks):
            raise AbcgError(f"block '{name}' is declared twice; give one of them another name=")
        chosen = {child: as_summary(s) for child, s in (summary or {}).items()}
        self._blocks.append(BlockSpec(name, parameters, component, prior, chosen, given, step))

    def simulate(
        self, *, seed: int | None = None, fixed: Mapping[str, Any] | None = None
    ) -> dict[str, Any]:
        """One draw of every node from the prior, with the parameters in ``fixed`` held."""
        simulator = Simulator(self)
        rng = np.random.default_rng(seed)
        held = {name: simulator.as_row(name, value) for name, value in (fixed or {}).items()}
        values = simulator.prior(rng, 1, held)
        values |= {n.name: simulator.draw(n, rng, 1, values) for n in simulator.of_kind("observed")}
        return {name: simulator.plain(name, values) for name in simulator.nodes}

    def _compile(self, sweep: Sweep) -> None:
        """Give a built-in model its compiled sweep, which holds for its present declarations."""
        self._compiled = self._declarations(), sweep

    @property
    def _sweep(self) -> Sweep | None:
        """The compiled sweep of a built-in model, unless the model has been changed since."""
        if self._compiled is None:
            return None
        declarations, sweep = self._compiled
        unchanged = list(map(id, declarations)) == list(map(id, self._declarations()))
        return sweep if unchanged else None

    def _declarations(self) -> list[object]:
        """The nodes and blocks that a sweep depends on. A derived node counts only as a parent."""
        used = {parent for node in self.nodes.values() for parent in node.parents + node.optional}
        nodes = [n for n in self.nodes.values() if n.kind != "derived" or n.name in used]
        return [*nodes, *self._blocks]

    def _bound(self, for_prediction: bool = False) -> tuple[dict[str, Node], dict[str, Plate]]:
        """The nodes and plates, completed with their optional parents and with the table's data.

        ``for_prediction``, the data also carry the values by row on which they do not depend.
        """
        nodes = binding.with_optional_parents(self.nodes, self._frame)
        if self._frame is None:
            return nodes, self.plates
        folding = Folding(self._frame, nodes, for_prediction)
        nodes = folding.nodes
        wanted = {name: self._other_arguments(node, self._frame) for name, node in nodes.items()}
        nodes, plates = binding.bind(self._frame, nodes, self.plates, wanted)
        return folding.with_processes(nodes), plates

    def _other_arguments(self, node: Node, frame: Frame) -> list[str]:
        """The names taken by a node's summaries and by its blocks' priors, which may be columns."""
        declared = [node.summary, node.overall, *node.summary_for.values()]
        declared += [(block.summary or {}).get(node.name) for block in self._blocks]
        summaries = [summary for summary in declared if summary]
        names = [name for summary in summaries for name in summary._arguments]
        for summary in summaries:
            names += [name for name in summary._optional if name not in node.responses]
        for block in self._blocks:
            if block.prior and node.name in block.parameters:
                names += named_arguments(block.prior, 2, {*frame.names, *frame.aliases})
        return names

    def _index_in(self, outer: str, plate: str, outer_labels: Any) -> Array:
        """For each group of a plate, the index of its label in ``outer``, which may be new."""
        members = list(self._by_group(plate, outer_labels, plate).values())
        if outer not in self.plates:
            self.plate(outer, dict.fromkeys(members))
        position = {label: index for index, label in enumerate(self.plates[outer].labels)}
        if outer == plate or set(members) != set(position):
            raise AbcgError(
                f"plate '{plate}' must lie in another plate, and within= must use each of that "
                f"plate's labels and no others; '{outer}' has {list(position)[:6]}"
            )
        return np.array([position[label] for label in members])

    def _table(self, otherwise: str) -> Frame:
        """The model's table. If it has none, the error begins with ``otherwise``."""
        if self._frame is None:
            raise AbcgError(f"{otherwise}, or a model on a table: abcg.Model(table)")
        return self._frame

    def _from_table(self, node: Node, column: str | Sequence[str]) -> Node:
        """Note which columns hold a node's data. They are read later, by ``_bound``."""
        frame = self._table(f"'{node.name}' needs its data, as in @model.observed(data)")
        names = (column,) if isinstance(column, str) else tuple(column)
        if not names:
            raise AbcgError(f"column= of '{node.name}' is empty; name at least one")
        responses = tuple(frame.behind(f"column= of '{node.name}'", name) for name in names)
        return replace(node, responses=responses, has_response_axis=not isinstance(column, str))

    def _from_arrays(self, node: Node, data: Any, has_summary: bool) -> Node:
        """Give a node the data that were passed to ``observed``."""
        groups = {0: data} if node.plate is None else self._by_group(node.name, data, node.plate)
        if named.are_summaries(groups, has_summary):
            return named.with_named_data(node, groups)
        node = named.refusing_names(node, groups)
        if node.plate is None:
            value = np.atleast_1d(declare.numbers(node.name, data, gaps=True))[None]
            lengths = None
        else:
            value, lengths = declare.stack_groups(node.name, groups)
        return replace(node, shape=value.shape[1:], value=value, lengths=lengths)

    def _by_group(self, name: str, data: Any, per: str) -> dict[Any, Any]:
        """The entries of ``data`` in the plate's order. The first data on a plate declare it."""
        entries = declare.labelled(data)
        if entries is None and not np.iterable(data):
            raise AbcgError(f"'{name}' needs one entry for each {per}, not a single value")
        rows = list(data if entries is None else entries.values())
        if per not in self.plates and self._frame and self._frame.has(per):
            self.plates[per] = Plate(self._frame.groups(f"'{name}'", per)[0])
        if per not in self.plates:
            self.plate(per, len(rows) if entries is None else entries)
        labels = self.plates[per].labels
        if len(rows) != len(labels):
            raise AbcgError(
                f"'{name}' has {len(rows)} entries but plate '{per}' has {len(labels)} groups; "
                "give one for each group"
            )
        if entries is None:
            return dict(zip(labels, rows, strict=True))
        if set(entries) == set(labels):
            return {label: entries[label] for label in labels}
        # Labels that only count 0, 1, 2, … on either side give way, and the order decides.
        positions = tuple(range(len(labels)))
        if labels == positions:
            self.plates[per] = replace(self.plates[per], labels=tuple(entries))
        elif tuple(entries) != positions:
            stranger = next(label for label in entries if label not in labels)
            raise AbcgError(f"'{name}' has a group {stranger!r} that plate '{per}' does not")
        return dict(zip(self.plates[per].labels, rows, strict=True))

    def _add(self, node: Node) -> None:
        self._require_new(node.name)
        declare.require_one_plate(node.name, node.plate)
        declare.require_unreserved(node.name, "node")
        declare.require_unreserved(node.plate, "plate")
        self.nodes[node.name] = node

    def _require_new(self, name: str) -> None:
        if name in self.nodes or (self._frame and name in self._frame.aliases):
            raise AbcgError(f"'{name}' is declared twice; give one of them another name")


def _with_summaries(node: Node, summary: Summaries) -> Node:
    """Give a node the ``summary=`` of its declaration: one for all its parents, or a dict."""
    if not isinstance(summary, Mapping):
        return replace(node, summary=None if summary is None else as_summary(summary))
    shared = {id(s): as_summary(s) for s in summary.values()}  # one function, one summary
    return replace(node, summary_for={parent: shared[id(s)] for parent, s in summary.items()})
