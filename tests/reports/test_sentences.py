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


def test_an_empty_leading_arm_does_not_hide_the_others():
    counts = {"voxel": 0, "parcel": 40, "adaptive": 0}
    arms = {arm: summaries.ArmMaps(threshold=3, n_active=n) for arm, n in counts.items()}
    assert list(peaks({"a": summaries.ContrastMaps(expression="a", arms=arms, clusters=[])})) == [
        "In the adaptive arm, nothing passes the threshold.",
        "Some nodes pass in other arms: parcel.",
    ]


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
