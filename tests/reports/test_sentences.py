"""The sentences that open a page, from summaries that lack some of their parts."""

import pytest

from bidsapp.reports.activation import peaks
from bidsapp.reports.findings import findings
from bidsapp.results.records import summaries
from bidsapp.results.records.settings import Settings
from bidsapp.results.records.tables import Cluster


@pytest.mark.parametrize(
    ("place", "ending"),
    [
        ({}, "."),
        ({"network": "Visual"}, " (in Visual)."),
        ({"x": 1, "y": -2, "z": 3}, " (1, -2, 3 mm)."),
        ({"x": 1, "y": -2, "z": 3, "network": "Visual"}, " (1, -2, 3 mm, in Visual)."),
    ],
)
def test_a_peak_is_placed_by_what_is_known_of_it(place, ending):
    peak = Cluster(arm="voxel", cluster=1, peak_z=5, n_nodes=9, **place)
    maps = summaries.ContrastMaps(expression="a", arms={}, clusters=[peak])
    assert list(peaks({"a": maps})) == [f"In the voxel arm, “a” peaks at z = 5.0{ending}"]


def test_the_topography_is_reported_though_no_measure_was_tested():
    topography = summaries.TestedTopography(n_tested=9, n_significant=0, n_exchanges=0, largest=[])
    summary = summaries.ComparisonSummary(
        participants=["01", "02"],
        groups={},
        is_paired=False,
        balance=[],
        tables={},
        topography=topography,
    )
    assert list(findings(summary, Settings.of({"method": "individual", "contrasts": ["age"]}))) == [
        "We tested “age” in 2 participants.",
        "At no single node does the parcel differ, at family-wise p ≤ 0.05.",
    ]
