"""Each run's parcel time series and connectivity."""

from collections.abc import Iterator, Sequence

import msgspec
import numpy as np
import pandas as pd

from bidsapp.bids.atlases.atlas import Atlas
from bidsapp.bids.outputs.dataset import Datasets
from bidsapp.bids.outputs.products import Metadata, StagedOutputs
from bidsapp.bids.outputs.writing import as_json
from bidsapp.correlations import MOST_PARCELS_IN_A_MATRIX, pooled_correlation
from bidsapp.glm.arms import covered_means
from bidsapp.images.cleaning import CleanRun
from bidsapp.models.result import Parcellation
from bidsapp.results.records.summaries import Run
from bidsapp.workflows.execution.workspace import Workspace
from bidsapp.workflows.participant.load import Dataset
from bidsapp.workflows.participant.planning.run_plan import RunPlan

# With fewer, the correlations of pure noise have an SD of over 0.18.
_FEW_DEGREES_OF_FREEDOM = 30
# A parcel's series stands for it poorly if most of its nodes have no data.
_LOW_COVERAGE = 0.5
_COVERAGE = (
    "Share of each parcel that has data in this run. With an atlas, it is that of the atlas's "
    "whole parcel, also where that lies outside the masks or the field of view."
)
_CORRELATION = "Correlation of the parcels' mean time series; rows are in column order."
_SERIES = {
    "mean": "Mean of the parcel's cleaned, z-scored nodes. Dropped volumes are n/a.",
    "posterior": (
        "Posterior mean of the parcel's time course. It is smoothed: do not run a GLM on it."
    ),
    "posteriorlower": "Lower bound of the 95% credible interval, volume by volume.",
    "posteriorupper": "Upper bound of the 95% credible interval, volume by volume.",
}


def on_all_volumes(series: np.ndarray, run: CleanRun) -> np.ndarray:
    """Lay rows × kept volumes out over all the volumes of a `run`, with NaN at the dropped ones."""
    full = np.full((len(series), run.n_acquired), np.nan, np.float32)
    full[:, run.volumes] = series
    return full


def _posteriors(fit: Parcellation) -> dict[str, Sequence[np.ndarray] | np.ndarray]:
    """Return each run's posterior time courses and their bounds, if the method has any."""
    if fit.posterior_timecourses is None:
        return {}
    lower, upper = fit.credible_interval()
    return {
        "posterior": fit.posterior_timecourses,
        "posteriorlower": lower,
        "posteriorupper": upper,
    }


def _coverage(
    run: CleanRun, sites: np.ndarray, labels: np.ndarray, atlas: Atlas | None
) -> np.ndarray:
    """Return the share of each parcel that a run has data in, from (n_nodes,) sites and labels."""
    if atlas is None:
        return np.bincount(labels, weights=run.covered) / np.bincount(labels)
    n_covered = np.bincount(atlas.rows[sites], weights=run.covered, minlength=len(atlas.names))
    return n_covered / np.where(n_covered > 0, atlas.sizes, 1)


def _notes_on_size(data: Dataset, n_parcels: int) -> Iterator[str]:
    if n_parcels > MOST_PARCELS_IN_A_MATRIX:
        yield f"No connectivity is written for over {MOST_PARCELS_IN_A_MATRIX:,} parcels."
    n_free = sum(data.degrees_of_freedom)
    if n_free < _FEW_DEGREES_OF_FREEDOM:
        yield (
            f"Cleaning leaves {n_free} degrees of freedom, so chance alone gives correlations of "
            f"±{n_free**-0.5:.2f}. Use fewer confounds or a wider band, if you can."
        )


def _notes_on_coverage(run_name: str, present: np.ndarray, coverage: np.ndarray) -> Iterator[str]:
    """By parcel, `present` flags those with any data in the run, and `coverage` is their share."""
    n_outside = np.count_nonzero(~present)
    if n_outside:
        yield f"{n_outside} parcels lie outside {run_name}; their columns are n/a."
    n_thin = np.count_nonzero(present & (coverage < _LOW_COVERAGE))
    if n_thin:
        yield (
            f"{n_thin} parcels have data in under half of their nodes in {run_name}; see its "
            "stat-coverage table."
        )


def _cleaning_of(run: CleanRun, plan: RunPlan, degrees_of_freedom: int) -> dict[str, object]:
    """Return what both the sidecars and the record say of how a run was cleaned."""
    return {
        "Confounds": plan.confounds.names,
        "DummyScans": plan.confounds.n_dummy,
        "DroppedVolumes": np.setdiff1d(np.arange(run.n_acquired), run.volumes),
        "DegreesOfFreedom": degrees_of_freedom,
        "RepetitionTime": run.t_r,
        "StartTime": plan.start_time,
    }


def _stage_series(
    products: StagedOutputs,
    run: CleanRun,
    plan: RunPlan,
    by_stat: dict[str, np.ndarray],
    present: np.ndarray,
    names: list[str],
    metadata: Metadata,
) -> dict[str, str]:
    """Stage a table for each parcels × volumes array in `by_stat`, and the means' correlations.

    `present` flags the parcels that have data in this run. Returns the tables' files, by stat.
    """
    files = {}
    for stat, series in by_stat.items():
        full = on_all_volumes(np.where(present[:, None], series, np.nan), run)
        table = pd.DataFrame(full.T, columns=names)
        files[stat] = products.table(
            table, stat, _SERIES[stat], suffix="timeseries", metadata=metadata, extra=plan.entities
        )
    if len(names) <= MOST_PARCELS_IN_A_MATRIX:
        matrix = pooled_correlation([by_stat["mean"]])
        products.matrix(
            matrix, names, "pearsoncorrelation", _CORRELATION, metadata, extra=plan.entities
        )
    return files


def stage_timeseries(
    products: StagedOutputs,
    data: Dataset,
    fit: Parcellation,
    names: list[str],
    atlas: Atlas | None,
    work: Workspace,
) -> list[Run]:
    """Stage every run's time series, correlations and coverage, and return how it was cleaned.

    Parameters
    ----------
    products
        Stages the tables.
    data, fit
        All of the participant's data, and their parcellation.
    names
        The name of each parcel.
    atlas
        If there is one, coverage is that of its parcels.
    work
        Receives the notes.
    """
    work.notes.extend(_notes_on_size(data, len(names)))
    datasets = Datasets.of(work.config)
    posteriors = _posteriors(fit)
    summaries = []
    for number, (run, plan) in enumerate(zip(data.runs, data.run_plans, strict=True)):
        cleaning = _cleaning_of(run, plan, data.degrees_of_freedom[number])
        sources = [datasets.uri(path) for path in plan.sources]
        metadata = cleaning | {"Sources": sources, "SamplingFrequency": 1 / run.t_r}

        means = covered_means(run, fit.labels, len(names))
        present = np.isfinite(means[:, 0])
        by_stat = {"mean": means}
        for stat, by_run in posteriors.items():
            by_stat[stat] = by_run[number]
        files = _stage_series(products, run, plan, by_stat, present, names, metadata)

        coverage = _coverage(run, data.sites, fit.labels, atlas)
        columns = {"name": names, "coverage": coverage}
        products.table(columns, "coverage", _COVERAGE, suffix="coverage", extra=plan.entities)
        work.notes.extend(_notes_on_coverage(plan.path.name, present, coverage))

        summary = cleaning | {
            "Bold": datasets.uri(plan.path),
            "Volumes": run.n_acquired,
            "Timeseries": files["mean"],
            "MeanFramewiseDisplacement": plan.confounds.mean_displacement,
        }
        summaries.append(msgspec.convert(as_json(summary), Run))
    return summaries
