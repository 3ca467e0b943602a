"""Each run's parcel time series and connectivity."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bidsapp.bids.outputs.products import Products
from bidsapp.correlations import pooled_correlation
from bidsapp.glm.arms import covered_means
from bidsapp.images.cleaning import CleanRun
from bidsapp.models.result import Parcellation
from bidsapp.workflows.execution.job import Job
from bidsapp.workflows.participant.load import Dataset
from bidsapp.workflows.staging.publish import stage_matrix

MOST_PARCELS_IN_A_MATRIX = 10_000
_FEW_DEGREES_OF_FREEDOM = 30
_COVERAGE = (
    "Share of each parcel that has data in this run. With an atlas, it is that of the atlas's "
    "whole parcel, also where that lies outside the masks or the field of view."
)
_SERIES = {
    "mean": "Mean of the parcel's cleaned, z-scored nodes. Dropped volumes are n/a.",
    "posterior": (
        "Posterior mean of the parcel's time course. It is smoothed: do not run a GLM on it."
    ),
    "posteriorlower": "Lower bound of the 95% credible interval, volume by volume.",
    "posteriorupper": "Upper bound of the 95% credible interval, volume by volume.",
}


def on_all_volumes(series: np.ndarray, run: CleanRun) -> np.ndarray:
    full = np.full((len(series), run.n_acquired), np.nan, np.float32)
    full[:, run.volumes] = series
    return full


def stage_timeseries(
    job: Job,
    products: Products,
    data: Dataset,
    fit: Parcellation,
    names: list[str],
    coverage_of: Callable[[CleanRun, np.ndarray, Parcellation], np.ndarray],
) -> list[dict]:
    """Stage every run's tables, and return a summary of each run."""
    posteriors = {}
    if fit.posterior_timecourses is not None:
        bounds = dict(
            zip(("posteriorlower", "posteriorupper"), fit.credible_interval(), strict=True)
        )
        posteriors = {"posterior": fit.posterior_timecourses, **bounds}
    if len(names) > MOST_PARCELS_IN_A_MATRIX:
        job.notes.append(
            f"No connectivity is written for over {MOST_PARCELS_IN_A_MATRIX:,} parcels."
        )
    if (n_free := sum(data.degrees_of_freedom)) < _FEW_DEGREES_OF_FREEDOM:
        job.notes.append(
            f"Cleaning leaves {n_free} degrees of freedom, so chance alone gives correlations of "
            f"±{n_free**-0.5:.2f}. Use fewer confounds or a wider band, if you can."
        )
    summaries = []
    for number, (run, plan) in enumerate(zip(data.runs, data.run_plans, strict=True)):
        means = covered_means(run, fit.labels, len(names))
        coverage, present = coverage_of(run, data.sites, fit), np.isfinite(means[:, 0])
        cleaning = {
            "Confounds": plan.confounds.names,
            "DummyScans": plan.confounds.n_dummy,
            "DroppedVolumes": np.setdiff1d(np.arange(run.n_acquired), run.volumes),
            "DegreesOfFreedom": data.degrees_of_freedom[number],
            "RepetitionTime": run.t_r,
            "StartTime": plan.start_time,
        }
        metadata = cleaning | {
            "Sources": [job.uri(path) for path in plan.sources],
            "SamplingFrequency": 1 / run.t_r,
        }
        for stat, series in (
            {"mean": means} | {k: v[number] for k, v in posteriors.items()}
        ).items():
            series = np.where(present[:, None], series, np.nan)
            table = pd.DataFrame(on_all_volumes(series, run).T, columns=names)
            path = products.table(table, stat, _SERIES[stat], "timeseries", metadata, plan.entities)
            if stat == "mean":
                summaries.append(
                    cleaning
                    | {
                        "Bold": job.uri(plan.path),
                        "Volumes": run.n_acquired,
                        "Timeseries": path,
                        "MeanFramewiseDisplacement": plan.confounds.mean_displacement,
                    }
                )
        products.table(
            {"name": names, "coverage": coverage},
            "coverage",
            _COVERAGE,
            "coverage",
            extra=plan.entities,
        )
        if len(names) <= MOST_PARCELS_IN_A_MATRIX:
            description = "Correlation of the parcels' mean time series; rows are in column order."
            stage_matrix(
                products,
                pooled_correlation([means]),
                names,
                "pearsoncorrelation",
                description,
                metadata=metadata,
                extra=plan.entities,
            )
        if n_outside := np.count_nonzero(~present):
            job.notes.append(
                f"{n_outside} parcels lie outside {plan.path.name}; their columns are n/a."
            )
        if n_thin := np.count_nonzero(present & (coverage < 0.5)):
            job.notes.append(
                f"{n_thin} parcels have data in under half of their nodes in {plan.path.name}; "
                "see its stat-coverage table."
            )
    return summaries
