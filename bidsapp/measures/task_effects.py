"""Each task contrast's mean effect in each parcel."""

import numpy as np
import pandas as pd

from bidsapp.measures.measure import Measure, Values
from bidsapp.results.cohort import Cohort


def _read(cohort: Cohort) -> Values | None:
    """Stack the contrasts, so that there is an item for each parcel in each of them."""
    by_contrast = cohort.effects()
    if not by_contrast:
        return None
    labels = []
    for contrast, effects in by_contrast.items():
        columns = {"parcel": cohort.parcel_names, "task_contrast": contrast, "unit": effects.unit}
        labels.append(pd.DataFrame(columns))
    values = np.vstack([effects.values for effects in by_contrast.values()])
    return Values(values, pd.concat(labels, ignore_index=True))


TASK_EFFECTS = Measure(
    stat="parceleffects",
    read=_read,
    must_agree=frozenset({"atlas", "mask", "cleaning", "glm"}),
    heading="Task effects",
    noun="task effects by parcel",
    hint="Each participant's effect was averaged in parcels that were not fitted to the same data.",
    description="Differences in each parcel's task effects, in the unit of that column.",
    axis_label="task effect",
    is_of_task=True,
)
