import heapq

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bidsapp.graph.heap import Heap, pop, push

# Few costs, so that many tie. None stands for a pop.
STEPS = st.lists(st.sampled_from([None, 0.0, 0.5, 1.0, 2.0, np.inf]), min_size=1, max_size=200)


@given(STEPS, st.integers(0, 999))
def test_entries_leave_in_the_order_of_heapq(steps, seed):
    items = np.random.default_rng(seed).permutation(len(steps)).tolist()
    ours = Heap.empty(capacity=len(steps))
    theirs = []
    for cost, item in zip(steps, items, strict=True):
        if cost is not None:
            push(ours, cost, item)
            heapq.heappush(theirs, (cost, item))
        elif theirs:
            assert pop(ours) == heapq.heappop(theirs)
    assert ours.size[0] == len(theirs)
    assert [pop(ours) for _ in theirs] == sorted(theirs)
