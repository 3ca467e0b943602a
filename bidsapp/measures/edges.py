"""The edges of the connectome, as Fisher's z."""

import numpy as np
import pandas as pd

from bidsapp.correlations import edges_of
from bidsapp.measures.measure import Measure, Values
from bidsapp.results.cohort import Cohort


def _read(cohort: Cohort) -> Values | None:
    names = np.array(cohort.parcel_names, object)
    if len(names) < 2:
        return None
    first, second = np.triu_indices(len(names), 1)
    values = np.empty((len(first), len(cohort)), np.float32)
    for number, result in enumerate(cohort.results):
        values[:, number] = edges_of(result.connectome())
    return Values(values, pd.DataFrame({"parcel": names[first], "other_parcel": names[second]}))


EDGES = Measure(
    stat="edges",
    read=_read,
    must_agree=frozenset({"atlas", "mask", "cleaning"}),
    heading="Connectivity",
    noun="edges",
    hint="Each edge's t. Many parcels are ordered by network. Effects are in Fisher's z.",
    description="Differences in each edge of the connectome, as Fisher's z.",
)
