import pytest
from sklearn.metrics import adjusted_mutual_info_score as ami

from bidsapp import parcellate
from tests.support import simulated


@pytest.mark.parametrize(
    ("method", "least"),
    [("kmeans", 0.9), ("ncut", 0.6), ("region-growing", 0.9), ("local-similarity", 0.9)],
)
def test_baselines_find_clear_parcels(method, least):
    data, graph, truth = simulated(n_parcels=5, signal_share=0.8)
    assert ami(truth, parcellate(data, graph.matrix(), method, n_parcels=5).labels) > least
