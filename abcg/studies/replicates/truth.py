"""The true values of a replicate: those that the study gives, and what each estimate is held to."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from abcg.errors import AbcgError
from abcg.graph.node import Node
from abcg.graph.simulator import Simulator
from abcg.graph.values import Array, Values
from abcg.graph.wording import first_few, nearest


def given_truth(truth: Mapping[str, Any], generator: Simulator, design: Simulator) -> Values:
    """Turn `simulate.truth` into values to hold, each of shape (1, groups, *shape).

    `design` is the generating model before it was given another number of groups. Values for its
    groups are taken in turn, as the groups themselves are.
    """
    parameters = [node.name for node in generator.of_kind("parameter")]
    for name in truth:
        if name in generator.nodes and name not in parameters:
            raise AbcgError(
                f"simulate.truth names '{name}', which is not drawn from a prior. Name the "
                f"parameters that it follows from; choose from {', '.join(parameters)}"
            )
        if name not in parameters:
            raise AbcgError(
                f"simulate.truth names '{name}', which is no parameter of the model that makes "
                f"the data; {nearest(name, parameters)}"
            )
    if not truth:
        return {}
    example = generator.prior(np.random.default_rng(0), 2)  # it shows which are whole numbers
    held = {}
    for name, given in truth.items():
        value = _for_each_group(generator.nodes[name], given, generator, design)
        if example[name].dtype.kind != "f" and not np.array_equal(value, value.round()):
            raise AbcgError(f"simulate.truth.{name} must be a whole number, as its prior draws")
        held[name] = value.astype(example[name].dtype)[None]
    return held


def _for_each_group(node: Node, given: Any, generator: Simulator, design: Simulator) -> Array:
    """Return one parameter's value as (groups, *shape)."""
    count = generator.count(node.plate)
    if isinstance(given, Mapping) and node.plate:
        given = _in_order(node, given, generator.plates[node.plate].labels, design)
    for groups in (count, design.count(node.plate)):
        try:
            value = np.broadcast_to(np.asarray(given, dtype=float), (groups, *node.shape))
        except (TypeError, ValueError):
            continue
        if np.isfinite(value).all():
            return value[np.arange(count) % groups]
    wanted = f"an array of shape {node.shape}" if node.shape else "a number"
    if node.plate:
        wanted += f", or one for each {node.plate} ({design.count(node.plate)} in the design)"
    raise AbcgError(f"simulate.truth.{node.name} must be {wanted}, not {given!r:.60}")


def _in_order(
    node: Node, given: Mapping[str, Any], labels: Sequence[Any], design: Simulator
) -> list[Any]:
    """List values that are given by label. A group that has none repeats one of the design's."""
    originals = [str(label) for label in design.plates[str(node.plate)].labels]
    names = [str(label) for label in labels]
    for label in given:
        if label not in names and label not in originals:
            raise AbcgError(
                f"simulate.truth.{node.name} names {label!r}, which is no {node.plate}; the design "
                f"has {first_few(originals)}"
            )
    values = []
    for position, name in enumerate(names):
        is_known = name in given or name in originals
        label = name if is_known else originals[position % len(originals)]
        if label not in given:
            raise AbcgError(f"simulate.truth.{node.name} has no value for {label!r}; add it")
        values.append(given[label])
    return values


def without_a_truth(held: Collection[str], generator: Simulator) -> set[str]:
    """Return the quantities that have no bearing on the data once the `held` ones are given.

    Those are the parameters that reach the data only through a held one, and all that is drawn or
    derived from them. Their draws are no truth, since the data were not made from them.
    """
    observed = [node.name for node in generator.of_kind("observed")]
    cut_off = _ancestors(held, generator, held) - _ancestors(observed, generator, held)
    idle = {name for name in cut_off - set(held) if generator.nodes[name].kind == "parameter"}
    return {
        name
        for name in generator.nodes.keys() - held
        if name in idle or idle & _ancestors([name], generator, held)
    }


def _ancestors(names: Iterable[str], generator: Simulator, held: Collection[str]) -> set[str]:
    """Return the nodes that these depend on, without going past a held one."""
    found: set[str] = set()
    waiting = list(names)
    while waiting:
        parents = set(generator.nodes[waiting.pop()].parents) - found
        found |= parents
        waiting += parents.difference(held)
    return found


def true_value(
    name: str, plate: str | None, labels: Sequence[str], generator: Simulator, values: Values
) -> Array | None:
    """Return the truth of a fitted quantity, as (groups, *shape), or None if it has none.

    It is the generating model's parameter, derived node or covariate of the same name. One value
    that all groups share there is the truth of each group here. `labels` are the fitted groups,
    and one that the generating model lacks has NaN.
    """
    node = generator.nodes.get(name)
    if node is None or node.kind == "observed":
        return None
    value = generator.value(name, values)[0]
    if value.dtype.kind not in "biuf":
        return None
    if node.plate is None:
        return value.astype(float).repeat(len(labels), axis=0)
    place = {str(label): index for index, label in enumerate(generator.plates[node.plate].labels)}
    if plate != node.plate and (plate is None or set(labels) != set(place)):
        return None
    with_gap = np.concatenate([value, np.full_like(value[:1], np.nan, dtype=float)])
    return with_gap[[place.get(label, -1) for label in labels]]
