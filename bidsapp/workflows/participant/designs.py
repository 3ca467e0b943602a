"""Each run's design matrix, as a table."""

import numpy as np
import pandas as pd

from bidsapp.bids.outputs.products import StagedOutputs
from bidsapp.images.cleaning import CleanRun
from bidsapp.workflows.participant.load import Dataset
from bidsapp.workflows.participant.planning.run_plan import RunPlan
from bidsapp.workflows.participant.timeseries import on_all_volumes

_DESIGN = "The GLM's regressors, before whitening. Dropped volumes are n/a."


def _design_table(run: CleanRun, plan: RunPlan) -> pd.DataFrame:
    """Return acquired volumes × regressors: the task, the confounds, the filter and a constant."""
    task = [regressor[run.volumes] for regressor in plan.task_regressors.values()]
    drifts = run.band.regressors(run.volumes, run.t_r)
    constant = np.ones(len(run.volumes))
    regressors = np.array([*task, *run.confounds.T, *drifts.T, constant])

    drift_names = [f"drift_{number + 1}" for number in range(drifts.shape[1])]
    names = [*plan.task_regressors, *plan.confounds.names, *drift_names, "constant"]
    table = pd.DataFrame(on_all_volumes(regressors, run).T, columns=names)
    # A Stats Model may name a confound that the cleaning has too.
    return table.loc[:, ~table.columns.duplicated()]


def stage_designs(products: StagedOutputs, data: Dataset) -> pd.DataFrame | None:
    """Stage the design of each run that has a task. Return the first, at its kept volumes."""
    first = None
    for run, plan in zip(data.runs, data.run_plans, strict=True):
        if not plan.task_regressors:
            continue
        table = _design_table(run, plan)
        products.table(table, "design", _DESIGN, suffix="timeseries", extra=plan.entities)
        if first is None:
            first = table.iloc[run.volumes]
    return first
