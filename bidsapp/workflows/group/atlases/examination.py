"""Testing a new atlas on the participants' data."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
from scipy.stats import rankdata
from sklearn.metrics import adjusted_rand_score

from bidsapp.arrays import sample_rows
from bidsapp.bids.inputs.tasks import is_rest
from bidsapp.bids.outputs.products import StagedOutputs
from bidsapp.errors import BayesparcError
from bidsapp.evaluation.agreement import parcel_consistency
from bidsapp.evaluation.comparison import compare_halves
from bidsapp.evaluation.fit import between_participant_correlation
from bidsapp.results.records.summaries import HeldOut
from bidsapp.workflows.execution.workspace import Workspace
from bidsapp.workflows.group.atlases.built import BuiltAtlas, Findings
from bidsapp.workflows.group.atlases.pooling import Connectivity, Halves, ParcelSeries
from bidsapp.workflows.group.plan import GroupPlan
from bidsapp.workflows.group.statistics.glm import voxel_z_maps
from bidsapp.workflows.group.statistics.reliability import flag_atypical
from bidsapp.workflows.participant.load import Dataset
from bidsapp.workflows.staging.parcels import stage_scores

# Enough samples to average a parcel's consistency over.
_N_COMPARED = 50


def read_each(
    datasets: Iterable[Dataset], use: Callable[[Dataset], None], plan: GroupPlan, work: Workspace
) -> bool:
    """Call `use` on each of `datasets` in turn. If one cannot be read, note why; return False."""
    try:
        with work.step("reading the participants' data") as progress:
            for number, data in enumerate(datasets, 1):
                use(data)
                progress(number, len(plan.subjects))
    except BayesparcError as error:
        work.notes.append(f"The atlas was not evaluated, and has no covariance: {error}")
        return False
    return True


def _stage_held_out(
    products: StagedOutputs, plan: GroupPlan, atlas: BuiltAtlas, halves: Halves, work: Workspace
) -> HeldOut:
    """Score each half's atlas on the other half's data, beside the baselines."""
    scored_halves = []
    for number in (0, 1):
        subjects = set(plan.subjects[number::2])
        results = [result for result in plan.cohort.results if result.subject in subjects]
        z_maps = voxel_z_maps(results, atlas.nodes.sites)
        scored_halves.append(halves.for_scoring(number, z_maps))
    name = str(work.entities["seg"])
    seed = work.config.model.seed
    rows = compare_halves(name, atlas.half_labels, scored_halves, atlas.nodes.geometry, seed)
    return HeldOut(split="participants", evaluation=stage_scores(products, pd.DataFrame(rows)))


def _task_ranking(
    plan: GroupPlan, series: ParcelSeries, consistency: np.ndarray, notes: list[str]
) -> dict[str, np.ndarray]:
    """Rank parcels that follow the task without a model of it (thesis, paper A).

    The score is the correlation of a parcel's time courses between participants, times its
    `consistency` (n_parcels,). Returns columns for the dseg's table, or none if it does not apply.
    """
    if len(plan.subjects) < 2 or is_rest(plan.task):
        return {}
    if len(series.timelines) > 1:
        notes.append("Parcels were not ranked: participants differ in run length or event times.")
        return {}
    correlations = between_participant_correlation(series.timecourses)
    scores = np.nan_to_num(correlations * consistency, nan=-np.inf)
    return {
        "between_participant_correlation": correlations,
        "task_rank": rankdata(-scores, "ordinal").astype(int),
    }


def examine(
    products: StagedOutputs,
    plan: GroupPlan,
    atlas: BuiltAtlas,
    datasets: Iterable[Dataset],
    work: Workspace,
) -> Findings:
    """Measure how well a new `atlas` suits the participants, and its parcels' connectivity.

    `datasets` are each participant's cleaned data at the atlas's nodes, and are gone through once.
    If one cannot be read, the findings are only those that need no data.
    """
    labels = atlas.parcels.labels
    agreements = []
    for result in plan.cohort.results:
        agreements.append(adjusted_rand_score(result.labels(atlas.nodes.sites), labels))
    likeness, warnings = flag_atypical(plan.cohort, agreements, "parcels")
    work.notes.extend(warnings)
    samples = atlas.samples[sample_rows(len(atlas.samples), _N_COMPARED)]
    consistency = parcel_consistency(labels, samples)
    columns = {"consistency": consistency}

    splits = plan.splits(work.config)
    series = ParcelSeries(labels)
    halves = atlas.halves or Halves.empty(atlas.nodes, will_be_scored=splits)
    must_pool = splits and atlas.halves is None

    def use(data: Dataset) -> None:
        series.add(data)
        if must_pool:
            halves.add(data.arrays)

    if not read_each(datasets, use, plan, work):
        return Findings(likeness=likeness, warnings=warnings, columns=columns)

    held_out = HeldOut()
    if splits:
        with work.step("comparing with Ward and chance"):
            held_out = _stage_held_out(products, plan, atlas, halves, work)
    connectivity = Connectivity()
    for timecourses in series.timecourses:
        connectivity.add(timecourses)
    columns |= _task_ranking(plan, series, consistency, work.notes)
    connectome = None
    if connectivity.n_volumes:
        connectome = connectivity.edges.matrix
    return Findings(
        likeness=likeness,
        warnings=warnings,
        columns=columns,
        connectivity=connectivity,
        connectome=connectome,
        held_out=held_out,
    )
