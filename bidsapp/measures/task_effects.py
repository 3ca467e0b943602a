"""Each task contrast's mean effect in each parcel."""

import numpy as np
import pandas as pd

from bidsapp.measures.measure import Measure, Values
from bidsapp.results.cohort import Cohort


def _read(cohort: Cohort) -> Values | None:
    by_contrast = cohort.effects()
    if not by_contrast:
        return None
    labels = [
        pd.DataFrame({"parcel": cohort.parcel_names, "task_contrast": label, "unit": effects.unit})
        for label, effects in by_contrast.items()
    ]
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
