"""
The nodes at which each pixel has emission, and the Gram matrix A_a A_a' over those nodes, in either precision.

After two steps few nodes change, so the matrix is updated rather than rebuilt.
"""

from typing import NamedTuple

import numpy as np

from ...engine._compile import step
from ...engine._simd import (
    WIDTH,
    Mask,
    Rows,
    bits_of,
    differing_columns,
    lanes_like,
    lowest_bit,
    mask_of,
    scratch_like,
    where,
)

#: Entries of the Gram matrix that fit the registers, in each precision. AIA's has 21.
DOUBLE_GROUP, SINGLE_GROUP = 7, 21 if WIDTH == 16 else 11

_LEAST_QUANTUM = 2.0**-40  # Products of two entries must not underflow.
_FEW_GROUPS = 4  # With no more, it is not worth looking for the nodes that a group can skip.
# The rows of ``sets``: for each node, a bit for each pixel, before and after a step.
_ACTIVE, _WANTED = range(2)


class Terms(NamedTuple):
    """What each node adds to the Gram matrix."""

    #: (group, node, entry): the lower triangle of a a', padded to whole groups.
    outer: np.ndarray
    #: For each group, the range of nodes outside which it is zero.
    spans: np.ndarray
    #: The Gram matrix with every node active.
    full: np.ndarray


def double_terms(products: np.ndarray) -> Terms:
    """From a a' as (entry, node)."""
    return _terms(products, DOUBLE_GROUP)


def single_terms(products: np.ndarray, quantum: np.ndarray) -> Terms:
    """The same in whole `quanta`, so that single precision adds and takes away nodes without any rounding."""
    # Rounding the running sums leaves an error only at the ends of each run of active nodes.
    sums = np.round(products.cumsum(axis=1) / quantum[:, None]) * quantum[:, None]
    sums[:, 1:] -= sums[:, :-1].copy()
    return _terms(sums.astype(np.float32), SINGLE_GROUP)


def merged_terms(terms: Terms, starts: np.ndarray) -> Terms:
    """For runs of nodes that are active together."""
    outer = np.add.reduceat(terms.outer, starts, axis=1)
    return Terms(outer, np.array([[0], [len(starts)]], np.uintp).repeat(len(outer), axis=1), terms.full)


def quanta(products: np.ndarray) -> np.ndarray:
    """For each entry, the last bit of its greatest value in single precision."""
    greatest = np.maximum(products.sum(axis=1), _LEAST_QUANTUM) * (1 - 1e-9)  # The diagonal is one, but for rounding.
    return np.maximum(2.0 ** np.ceil(np.log2(greatest) - 24), _LEAST_QUANTUM)


def _terms(products: np.ndarray, size: int) -> Terms:
    entries, nodes = products.shape
    padded = np.zeros((-(-entries // size) * size, nodes), products.dtype)
    padded[:entries] = products
    groups = padded.reshape(-1, size, nodes)
    needed = groups.any(axis=1)
    spans = np.array([needed.argmax(axis=1), (nodes - needed[:, ::-1].argmax(axis=1)) * needed.any(axis=1)], np.uintp)
    return Terms(np.ascontiguousarray(groups.swapaxes(1, 2)), spans, padded.sum(axis=1))


def empty_sets(blocks: int, nodes: int) -> np.ndarray:
    return np.zeros((blocks, 2, nodes + 64), f"uint{WIDTH}")


def empty_lists(nodes: int) -> np.ndarray:
    """Room for `update_active_set` to work in."""
    return np.empty((2, nodes + 1), np.uintp)


@step
def activate_all(terms: Terms, sets: np.ndarray, gram: Rows) -> None:
    for k in range(terms.outer.shape[1]):
        sets[_ACTIVE, k] = sets[_WANTED, k] = 2**WIDTH - 1
    for entry in range(len(terms.full)):
        gram[entry] = terms.full[entry]


@step
def deactivate_all(terms: Terms, pixels: Mask, sets: np.ndarray, gram: Rows) -> None:
    """Have the next update build the matrix of ``pixels`` by addition alone, so that even tiny entries are exact."""
    for k in range(terms.outer.shape[1]):
        sets[_ACTIVE, k] &= ~bits_of(pixels)
    for entry in range(len(terms.full)):
        gram[entry] = where(pixels, 0.0, gram[entry])


@step
def split_runs(runs: np.ndarray, merged: np.ndarray, sets: np.ndarray) -> None:
    """From the sets of `merged_terms` to those of the nodes, given each node's run. The Gram matrix is the same."""
    for k in range(len(runs)):
        sets[_ACTIVE, k] = merged[_ACTIVE, runs[k]]


@step
def want(node: int, pixels: Mask, sets: np.ndarray) -> None:
    """Mark the pixels in which a node is to be active after the next update."""
    sets[_WANTED, np.uintp(node)] = bits_of(pixels)


@step
def update_active_set(terms: Terms, size: int, sets: np.ndarray, lists: np.ndarray, changes: Rows, gram: Rows) -> None:
    """Make the marked nodes the active ones. ``size`` is that of a group, which the compiler must know."""
    sums, one, count = scratch_like(gram, size), lanes_like(gram, 1.0), 0
    (groups, nodes, _), changed, changed_below = terms.outer.shape, lists[0], lists[1]
    if groups > _FEW_GROUPS:
        changed_below[0] = below = 0
        for k in range(nodes):
            below += sets[_WANTED, k] != sets[_ACTIVE, k]
            changed_below[k + 1] = below
    for first in range(0, nodes, 64):
        bits = differing_columns(sets, first)
        while bits:
            node = np.uintp(first + lowest_bit(bits))
            bits &= bits - 1
            wanted, active = sets[_WANTED, node], sets[_ACTIVE, node]
            changes[count] = where(mask_of(wanted), one, 0.0) - where(mask_of(active), one, 0.0)
            sets[_ACTIVE, node], changed[np.uintp(count)] = wanted, node
            count += 1

    start, stop = np.uintp(0), np.uintp(count)
    for group in range(groups):
        if groups > _FEW_GROUPS:
            start, stop = changed_below[terms.spans[0, group]], changed_below[terms.spans[1, group]]
        if start >= stop:
            continue
        first = group * size
        for j in range(size):
            sums[j] = gram[first + j]
        for slot in range(start, stop):
            node, change = changed[slot], changes[slot]
            for j in range(size):
                sums[j] += terms.outer[group, node, j] * change
        for j in range(size):
            gram[first + j] = sums[j]
