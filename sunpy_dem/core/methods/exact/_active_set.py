"""
The nodes at which each pixel has emission, and the Gram matrix A_a A_a' over those nodes.

This is where ``method="exact"`` spends most of its time. After two steps few nodes change, so the
matrix is updated rather than rebuilt.
"""

from typing import NamedTuple

import numpy as np

from ..._forward import Model
from ...engine._compile import step
from ...engine._linalg import for_rough_multiply, outer_products, rough_products
from ...engine._simd import (
    WIDTH,
    Mask,
    Rows,
    bit_difference,
    bits_of,
    differing_columns,
    lowest_bit,
    scratch,
    single,
    single_scratch,
    where,
)

_GROUP = 7  # Entries of the Gram matrix held in registers at once. AIA's has 21.
# The rows of ``sets``: for each node, a bit for each pixel, before and after a step; the nodes that changed.
_ACTIVE, _WANTED, _CHANGED = range(3)


class NodeTables(NamedTuple):
    """What each node contributes, with A = F / sqrt(w)."""

    #: (node, channel): the columns of A.
    columns: np.ndarray
    #: The same in single precision, each row scaled to a greatest value of one, in groups of six.
    signs: np.ndarray
    #: (node, entry): the lower triangle of a a', padded to whole groups.
    outer: np.ndarray
    #: The Gram matrix with every node active.
    full_gram: np.ndarray


def node_tables(model: Model) -> NodeTables:
    columns = np.ascontiguousarray((model.forward / np.sqrt(model.weights)).T)
    signs = columns / np.maximum(columns.max(axis=1, keepdims=True), 1e-300)
    outer = outer_products(columns.T).T
    outer = np.ascontiguousarray(np.pad(outer, [(0, 0), (0, -outer.shape[1] % _GROUP)]))
    return NodeTables(columns, for_rough_multiply(signs), outer, outer.sum(axis=0))


def empty_sets(nodes: int) -> np.ndarray:
    return np.zeros((3, nodes + 64), f"uint{WIDTH}")


@step
def activate_all(tables: NodeTables, sets: np.ndarray, gram: Rows) -> None:
    for k in range(len(tables.columns)):
        sets[_ACTIVE, k] = 2**WIDTH - 1
    for entry in range(len(tables.full_gram)):
        gram[entry] = tables.full_gram[entry]


@step
def deactivate_all(tables: NodeTables, pixels: Mask, sets: np.ndarray, gram: Rows) -> None:
    """Have the next update build the matrix of ``pixels`` by addition alone, so that even tiny entries are exact."""
    for k in range(len(tables.columns)):
        sets[_ACTIVE, k] &= ~bits_of(pixels)
    for entry in range(len(tables.full_gram)):
        gram[entry] = where(pixels, 0.0, gram[entry])


@step
def want_positive(z: Rows, nodes: int, sets: np.ndarray) -> None:
    """Mark the nodes with z = A'y > 0 for the next update."""
    for k in range(nodes):
        sets[_WANTED, k] = bits_of(z[k] > 0.0)


@step
def want_roughly(tables: NodeTables, y: Rows, sets: np.ndarray, n: int) -> None:
    """
    The same from y, in single precision.

    That can only misplace a node whose emission is zero to seven digits, which no channel with ordinary errors notices.
    """
    singles = single_scratch(n)
    for i in range(n):
        singles[i] = single(y[i])
    for g in range(len(tables.signs)):
        products = rough_products(tables.signs, g, singles, n)
        for j in range(6):
            sets[_WANTED, np.uintp(6 * g + j)] = bits_of(products[j] > 0.0)


@step
def update_active_set(tables: NodeTables, sets: np.ndarray, changes: Rows, gram: Rows) -> None:
    """Make the marked nodes the active ones."""
    count = 0
    for first in range(0, len(tables.columns), 64):
        nodes = differing_columns(sets, first)
        while nodes:
            node = np.uintp(first + lowest_bit(nodes))
            nodes &= nodes - 1
            changes[count] = bit_difference(sets[_WANTED, node], sets[_ACTIVE, node])
            sets[_ACTIVE, node], sets[_CHANGED, np.uintp(count)] = sets[_WANTED, node], node
            count += 1
    if count:
        _add_nodes(tables.outer, sets, changes, count, gram)


@step
def _add_nodes(outer: np.ndarray, sets: np.ndarray, changes: Rows, count: int, gram: Rows) -> None:
    sums = scratch(_GROUP)
    for group in range(outer.shape[1] // _GROUP):
        first = group * _GROUP
        for j in range(_GROUP):
            sums[j] = gram[first + j]
        for slot in range(count):
            node, change = sets[_CHANGED, slot], changes[slot]
            for j in range(_GROUP):
                sums[j] += outer[node, np.uintp(first + j)] * change
        for j in range(_GROUP):
            gram[first + j] = sums[j]
