"""A priority queue for kernels, which gives up the cheapest entry first.

Greedy merging spends much of its time here. With four children to a slot, and no branch in choosing
among them, Ward's tree takes a sixth less time than with `heapq`.
"""

from typing import NamedTuple

import numpy as np

from bidsapp.jit import as_index, as_unsigned, inlined

_N_CHILDREN = 4
# With an infinite cost, this marks a slot as empty: it comes after every entry.
_NO_ITEM = np.iinfo(np.int32).max


class Heap(NamedTuple):
    """Entries in a tree: the children of slot i are 4 i + 1 to 4 i + 4, and come after it.

    Attributes
    ----------
    costs, items : (n_slots,) arrays
        Each entry's cost, and the number that it stands for. Of equal costs, the lower item leads.
    size : (1,) array
        The number of entries, which fill the first slots.
    """

    costs: np.ndarray
    items: np.ndarray
    size: np.ndarray

    @classmethod
    def empty(cls, capacity: int) -> "Heap":
        """Make room for `capacity` entries at a time."""
        # The spare slots give the last parent all its children.
        n_slots = capacity + _N_CHILDREN
        return cls(
            costs=np.full(n_slots, np.inf),
            items=np.full(n_slots, _NO_ITEM, np.int32),
            size=np.zeros(1, np.int64),
        )


@inlined
def _precedes(heap: Heap, slot: int, cost: float, item: int) -> bool:
    """Tell whether the entry in `slot` of `heap` comes before one with this `cost` and `item`."""
    own_cost = heap.costs[as_unsigned(slot)]
    own_item = heap.items[as_unsigned(slot)]
    # Unlike `and` and `or`, these operators need no branch.
    return (own_cost < cost) | ((own_cost == cost) & (own_item < item))


@inlined
def _earlier(heap: Heap, slot: int, other: int) -> int:
    """Return `slot` or `other`, whichever has the entry of `heap` that comes first."""
    cost = heap.costs[as_unsigned(other)]
    item = heap.items[as_unsigned(other)]
    # Multiplying by the flag avoids a branch.
    return other + (slot - other) * _precedes(heap, slot, cost, item)


@inlined
def _move(heap: Heap, source: int, target: int) -> None:
    """Copy the entry in slot `source` of `heap` to slot `target`."""
    heap.costs[as_unsigned(target)] = heap.costs[as_unsigned(source)]
    heap.items[as_unsigned(target)] = heap.items[as_unsigned(source)]


@inlined
def _settle(heap: Heap, gap: int, cost: float, item: int) -> None:
    """Put an entry of this `cost` and `item` in slot `gap` of `heap`, or as far up as is due."""
    while gap > 0:
        parent = (gap - 1) // _N_CHILDREN
        if _precedes(heap, parent, cost, item):
            break
        _move(heap, parent, gap)
        gap = parent
    heap.costs[gap] = cost
    heap.items[gap] = item


@inlined
def push(heap: Heap, cost: float, item: int) -> None:
    """Add an `item`, a whole number, with its `cost`. The `heap` must have room for it."""
    _settle(heap, heap.size[0], cost, item)
    heap.size[0] += 1


@inlined
def pop(heap: Heap) -> tuple[float, int]:
    """Remove the first entry of a `heap` that has any, and return its cost and item."""
    first = heap.costs[0], as_index(heap.items[0])
    last = heap.size[0] - 1
    last_cost = heap.costs[last]
    last_item = as_index(heap.items[last])
    heap.costs[last] = np.inf
    heap.items[last] = _NO_ITEM
    heap.size[0] = last
    if last == 0:
        return first

    # The gap at the top sinks to the bottom, and the last entry rises from there.
    gap = as_index(0)
    child = as_index(1)
    while child < last:
        left = _earlier(heap, child, child + 1)
        right = _earlier(heap, child + 2, child + 3)
        earliest = _earlier(heap, left, right)
        _move(heap, earliest, gap)
        gap = earliest
        child = _N_CHILDREN * gap + 1
    _settle(heap, gap, last_cost, last_item)
    return first
