import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bidsapp.graph.adjacency import lattice
from bidsapp.models.vmf_mrf.expansion import Costs, energy, expand
from bidsapp.models.vmf_mrf.maxflow import Network, add_edge, maximum_flow

SIDES = np.array(list(itertools.product([False, True], repeat=8)))


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.sampled_from([1e-3, 1, 1e12]))
def test_maximum_flow_is_the_smallest_cut(seed, scale):
    rng, network = np.random.default_rng(seed), Network.empty(8, 28)
    capacity = scale * rng.random((8, 8)) * (rng.random((8, 8)) < 0.4)
    excess = scale * rng.standard_normal(8)
    network.excess[:] = excess
    for tail, head in itertools.combinations(range(8), 2):
        add_edge(network, tail, head, capacity[tail, head], capacity[head, tail])

    def cut(sink):
        return (
            capacity[~sink][:, sink].sum()
            + excess[sink].clip(0).sum()
            - excess[~sink].clip(None, 0).sum()
        )

    smallest = min(map(cut, SIDES))
    assert maximum_flow(network, 8) == pytest.approx(smallest, rel=1e-6, abs=1e-9)
    assert cut(network.level < 0) == pytest.approx(smallest, rel=1e-6, abs=1e-9)


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.sampled_from([0, 0.2, 1]), st.sampled_from([0, 0.7, 4]))
def test_an_expansion_is_the_best_of_all_its_moves(seed, smoothness, label_cost):
    rng, graph = np.random.default_rng(seed), lattice((2, 4))
    costs, labels = 3 * rng.random((5, 8), np.float32), rng.integers(0, 5, 8).astype(np.int32)
    offered = (rng.random((5, 8)) < (0.7 if seed % 2 else 1)) | (labels == np.arange(5)[:, None])
    costs = Costs(
        np.r_[0, np.cumsum(offered.sum(1))], np.nonzero(offered)[1].astype(np.int32), costs[offered]
    )
    best = min(
        energy(costs, graph, np.where(switch, 0, labels), smoothness, label_cost)
        for switch in SIDES & offered[0]
    )
    expand(costs, graph, labels, np.array([0]), smoothness, label_cost)
    assert energy(costs, graph, labels, smoothness, label_cost) == pytest.approx(best, abs=1e-5)
