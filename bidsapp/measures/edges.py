"""The edges of the connectome, as Fisher's z."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bidsapp.correlations import edges_of
from bidsapp.measures.measure import Measure, Values
from bidsapp.results.cohort import Cohort
from bidsapp.results.participant import ParticipantResult


def _read(
    connectome_of: Callable[[ParticipantResult], np.ndarray], cohort: Cohort
) -> Values | None:
    """Read each result's (n_parcels, n_parcels) correlations with `connectome_of`."""
    names = np.array(cohort.parcel_names, object)
    if len(names) < 2:
        return None
    first, second = np.triu_indices(len(names), 1)
    values = np.empty((len(first), len(cohort)), np.float32)
    for number, result in enumerate(cohort.results):
        values[:, number] = edges_of(connectome_of(result))
    labels = pd.DataFrame({"parcel": names[first], "other_parcel": names[second]})
    return Values(values, labels)


EDGES = Measure(
    stat="edges",
    read=partial(_read, ParticipantResult.connectome),
    must_agree=frozenset({"atlas", "mask", "cleaning"}),
    heading="Connectivity",
    noun="edges",
    hint="Each edge's t. Many parcels are ordered by network. Effects are in Fisher's z.",
    description="Differences in each edge of the connectome, as Fisher's z.",
)
# What `--connectome individual` puts in its place.
INDIVIDUAL_EDGES = replace(
    EDGES,
    read=partial(_read, ParticipantResult.individual_connectome),
    description="Differences in each edge of the connectome of desc-individual, as Fisher's z.",
)
