"""Each parcel's share of a participant's parcels, by area or volume."""

import numpy as np
import pandas as pd

from bidsapp.measures.measure import Measure, Values
from bidsapp.results.cohort import Cohort


def _read(cohort: Cohort) -> Values | None:
    # Under a fixed atlas, people have no boundaries of their own.
    if not cohort.first.settings.adapts:
        return None
    # Nor has one session of a result that pools several.
    if any(result.is_partial for result in cohort.results):
        return None
    shares = np.column_stack([result.shares() for result in cohort.results])
    labels = pd.DataFrame({"parcel": cohort.parcel_names})
    return Values(shares, labels)


SIZES = Measure(
    stat="sizes",
    read=_read,
    must_agree=frozenset({"atlas", "mask", "cleaning"}),
    heading="Sizes",
    noun="sizes",
    hint="Each dot is a participant, in the parcels that differ most. Effects are shares of the "
    "whole: 0.01 is one percentage point.",
    description="Differences in each parcel's share of the whole.",
    axis_label="share of the whole (%)",
    axis_factor=100,
)
