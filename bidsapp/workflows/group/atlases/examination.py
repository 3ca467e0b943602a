"""Testing a new atlas on the participants' data."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
from scipy.stats import rankdata
from sklearn.metrics import adjusted_rand_score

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
    """Hand over every participant's data in turn; if some cannot be read, note why."""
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
    scored = []
    for number in (0, 1):
        subjects = set(plan.subjects[number::2])
        results = [one for one in plan.cohort.results if one.subject in subjects]
        scored.append(halves.scored(number, voxel_z_maps(results, atlas.nodes.sites)))
    name, seed = str(work.entities["seg"]), work.config.model.seed
    rows = compare_halves(name, atlas.half_labels, scored, atlas.nodes.geometry, seed)
    return HeldOut(split="participants", evaluation=stage_scores(products, pd.DataFrame(rows)))


def _task_ranking(
    plan: GroupPlan, series: ParcelSeries, consistency: np.ndarray, notes: list[str]
) -> dict[str, np.ndarray]:
    """Rank parcels that follow the task without a model of it (thesis, paper A)."""
    if len(plan.subjects) < 2 or is_rest(plan.task):
        return {}
    if len(series.timelines) > 1:
        notes.append("Parcels were not ranked: participants differ in run length or event times.")
        return {}
    shared = between_participant_correlation(series.timecourses)
    score = np.nan_to_num(shared * consistency, nan=-np.inf)
    return {
        "between_participant_correlation": shared,
        "task_rank": rankdata(-score, "ordinal").astype(int),
    }


def examine(
    products: StagedOutputs,
    plan: GroupPlan,
    atlas: BuiltAtlas,
    datasets: Iterable[Dataset],
    work: Workspace,
) -> Findings:
    """Go once through `datasets`, each participant's cleaned data at the atlas's nodes."""
    labels, sites, splits = atlas.parcels.labels, atlas.nodes.sites, plan.splits(work.config)
    agreements = [adjusted_rand_score(one.labels(sites), labels) for one in plan.cohort.results]
    likeness, warnings = flag_atypical(plan.cohort, agreements, "parcels")
    work.notes.extend(warnings)
    samples = atlas.samples[:: len(atlas.samples) // _N_COMPARED + 1]
    columns = {"consistency": parcel_consistency(labels, samples)}

    series = ParcelSeries(labels)
    halves = atlas.halves or Halves(atlas.nodes.geometry.pairs if splits else None)

    def use(data: Dataset) -> None:
        series.add(data)
        if splits and not atlas.halves:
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
    return Findings(
        likeness=likeness,
        warnings=warnings,
        columns=columns | _task_ranking(plan, series, columns["consistency"], work.notes),
        connectivity=connectivity,
        connectome=connectivity.edges.matrix if connectivity.n_volumes else None,
        held_out=held_out,
    )
