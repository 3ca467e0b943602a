"""Each parcel's share of a participant's parcels, by area or volume."""

import numpy as np
import pandas as pd

from bidsapp.measures.measure import Measure, Values
from bidsapp.results.cohort import Cohort


def _read(cohort: Cohort) -> Values | None:
    if not cohort.first.settings.adapts or any(one.is_partial for one in cohort.results):
        return None
    shares = np.column_stack([result.shares() for result in cohort.results])
    return Values(shares, pd.DataFrame({"parcel": cohort.parcel_names}))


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
