import tracemalloc

import numpy as np
import pandas as pd
import pytest

from bidsapp.inference.answers import compare_connectomes
from bidsapp.inference.people.questions import Request, ask
from bidsapp.workflows.group.comparisons.plan import comparison_memory_mb


def estimate_and_peak(n_people, n_parcels, n_groups, n_draws):
    """Return both in MB. The peak is that of the arrays, without the libraries."""
    people = pd.DataFrame({"site": pd.Categorical([f"s{n % n_groups}" for n in range(n_people)])})
    question, rng = ask(people, Request(["site"])), np.random.default_rng(0)
    tracemalloc.start()
    edges = rng.standard_normal((n_parcels * (n_parcels - 1) // 2, n_people), np.float32)
    edges *= 0.02
    compare_connectomes(edges, range(n_parcels), ["all"] * n_parcels, question, n_draws, 0)
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    return np.array([comparison_memory_mb(n_parcels, 0, question, n_draws), peak])


@pytest.mark.parametrize(
    ("small", "large"),
    [((200, 150, 2, 9), (200, 300, 2, 9)), ((240, 4, 12, 2000), (240, 4, 12, 8000))],
    ids=["edges", "draws of 12 groups"],
)
def test_the_estimate_grows_as_the_peak_does(small, large):
    estimate, peak = estimate_and_peak(*large) - estimate_and_peak(*small)
    assert peak <= estimate <= 2 * peak
