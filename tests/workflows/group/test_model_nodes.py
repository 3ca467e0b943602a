import pytest

from bidsapp.bids.stats_models.model import StatsModel
from bidsapp.errors import DataError
from bidsapp.workflows.group.comparisons.model_nodes import _weights
from tests.bids.stats_models.nodes import BOTH, node, saved, t_contrast


@pytest.mark.parametrize("order", [1, -1])
def test_the_first_unknown_column_of_a_contrast_is_named(order, tmp_path):
    unknown = ["height", "weight", "score"][::order]
    contrast = t_contrast("c", age=1, **dict.fromkeys(unknown, 1))
    nodes = node("Run", BOTH), node("Dataset", ["age"], Contrasts=[contrast])
    dataset = StatsModel.read(saved(tmp_path, *nodes)).nodes[1]
    with pytest.raises(DataError, match=f"needs '{unknown[0]}'"):
        _weights(dataset, dataset.contrasts()[0], ["age"])
