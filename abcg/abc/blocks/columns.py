"""A block's parameters and summaries as flat columns, which is how a regression takes them."""

import math

import numpy as np

from abcg.abc.blocks.block import Block, CandidateTable
from abcg.graph.values import Array, Values

FEW_SUMMARIES = 4  # a small table can fit a line in so many, however few the parameters


def is_rectangular(block: Block) -> bool:
    """Whether each of the block's groups has the same parameters, so that they form columns."""
    return block.plate is None or all(node.plate == block.plate for node in block.nodes)


def parameter_columns(block: Block, values: Values) -> Array:
    """The block's parameters among these values, as (rows, the block's groups, parameters)."""
    if block.spec.component is not None:
        return values[block.nodes[0].name][..., block.spec.component, None]
    return side_by_side([values[node.name] for node in block.nodes], block.groups)


def parameter_values(block: Block, columns: Array, state: Values) -> Values:
    """The inverse of :func:`parameter_columns`, for one row (groups, parameters).

    The ``state`` gives the shapes, and the other components of a vector.
    """
    if block.spec.component is not None:
        name = block.nodes[0].name
        vector = state[name].copy()
        vector[0, :, block.spec.component] = columns[:, 0]
        return {name: vector}
    values = {}
    start = 0
    for node in block.nodes:
        shape = state[node.name].shape
        end = start + math.prod(shape) // block.groups
        values[node.name] = columns[:, start:end].reshape(shape)
        start = end
    return values


def side_by_side(arrays: list[Array], groups: int) -> Array:
    """Join arrays that have the same rows into one of (rows, groups, columns)."""
    flat = [array.reshape(len(array), groups, -1) for array in arrays]
    return flat[0] if len(flat) == 1 else np.concatenate(flat, axis=-1)


def most_summaries(parameters: int) -> int:
    """The most summaries on which so many parameters are regressed as they are."""
    return max(FEW_SUMMARIES, 2 * parameters)


def has_many_summaries(block: Block, table: CandidateTable) -> bool:
    """Whether there are too many to regress on, or not the same number in every group."""
    if block.plate is not None and any(match.plate != block.plate for match in block.matches):
        return True
    summaries = sum(part[0].size for part in table.summaries) / block.groups
    return summaries > most_summaries(parameter_columns(block, table.candidates).shape[-1])
