"""Fitting each half of a participant's data by itself, and scoring it on the other."""

from dataclasses import dataclass

import msgspec
import numpy as np
import pandas as pd

from bidsapp import runtime
from bidsapp.arrays import working_share
from bidsapp.bids.atlases.atlas import Atlas
from bidsapp.bids.outputs.products import StagedOutputs
from bidsapp.evaluation.comparison import Half, compare_halves, dcbc_by_count
from bidsapp.evaluation.geometry import Geometry
from bidsapp.glm.maps import Maps, StatMap
from bidsapp.models.core.runs import Run
from bidsapp.models.default.starts import starts_at_scales
from bidsapp.models.result import Parcellation
from bidsapp.results.records.summaries import HeldOut, Reliability
from bidsapp.results.records.tables import Boundaries, Prediction, Versus
from bidsapp.workflows.execution.workspace import Workspace
from bidsapp.workflows.participant.activation import Activation
from bidsapp.workflows.participant.fitting import Fitter
from bidsapp.workflows.participant.load import Dataset
from bidsapp.workflows.staging.nodes import Nodes
from bidsapp.workflows.staging.parcels import stage_scores
from bidsapp.workflows.staging.statmaps import DICE, PREDICTION, VERSUS

# By task contrast, each half's map of single nodes.
HalfMaps = dict[str, list[StatMap]]

_SCALES = (
    "DCBC in the second half of the starting parcels of the first, at several numbers of them."
)


@dataclass(frozen=True)
class Split:
    """The two halves of the data, which were split `by` runs or time, and the parcels of each."""

    by: str
    parts: list[Dataset]
    fits: list[Parcellation]

    @property
    def labels(self) -> list[np.ndarray]:
        return [fit.labels for fit in self.fits]


def fit_halves(data: Dataset, fit: Fitter, work: Workspace) -> Split | None:
    """Return None if the halves are not wanted, or would be too short."""
    if not work.config.split_half:
        return None
    parts = data.halves()
    if not parts:
        work.notes.append("The run is too short to split, so there is no evaluation or Dice.")
        return None
    # Much of a fit runs in one thread, so the halves go side by side if their data are small.
    n_volumes = sum(len(run.volumes) for run in data.runs)
    is_small = working_share(len(data.sites), n_volumes) == 1
    each = runtime.map_threads if is_small else map
    n_notes = len(work.notes)
    fits = list(each(fit, parts, ["half 1", "half 2"]))
    # The notes' order must not depend on which thread finished first.
    work.notes[n_notes:] = sorted(work.notes[n_notes:])
    return Split("runs" if len(data.runs) > 1 else "time", parts, fits)


def stage_reliability(
    products: StagedOutputs, split: Split, activation: Activation, like: Maps
) -> tuple[Reliability, HalfMaps]:
    """Fit the GLM to each half, with the thresholds of the maps `like`, and compare the two."""
    first, second = activation.fit_both(split.parts, split.fits, like)
    dice = activation.dice(first.maps, second.maps, 1.0)
    prediction, versus = activation.prediction(split.parts, [first, second], split.fits)
    half_maps = {
        label: [first.maps[label]["voxel"], second.maps[label]["voxel"]]
        for label in first.noisy_effects
        if label in second.maps
    }
    del first, second
    dice += activation.dice_of_beginnings(split.parts, split.fits, like)
    if dice:
        products.table(list(map(msgspec.structs.asdict, dice)), "dice", DICE)
    if len(prediction):
        products.table(prediction, "effectprediction", PREDICTION)
    if versus:
        products.table(versus, "parcelversusvoxel", VERSUS)
    predicted = Prediction.listed(prediction.to_dict("records"))
    return Reliability(dice=dice, prediction=predicted, versus=Versus.listed(versus)), half_maps


def _stage_scales(
    products: StagedOutputs, split: Split, second: Half, geometry: Geometry
) -> list[Boundaries]:
    runs = [Run.standardised(run.data, run.times) for run in split.parts[0].runs]
    starts = starts_at_scales(runs, geometry.graph, split.fits[0].n_parcels)
    rows = dcbc_by_count(starts, second, geometry)
    products.table(rows, "scales", _SCALES)
    return Boundaries.listed(rows)


def stage_held_out(
    products: StagedOutputs,
    split: Split,
    half_maps: HalfMaps,
    atlas: Atlas | None,
    nodes: Nodes,
    work: Workspace,
) -> HeldOut:
    """Compare with Ward and chance, the unchanged `atlas`, and other numbers of parcels."""
    model, geometry = work.config.model, nodes.geometry
    halves = []
    for number, part in enumerate(split.parts):
        z_maps = [pair[number].z for pair in half_maps.values()]
        halves.append(Half.of(part.arrays, geometry, np.column_stack(z_maps) if z_maps else None))
    references = {"atlas": atlas.rows[nodes.sites]} if atlas and model.adapts else {}
    name = str(work.entities["seg"])
    rows = compare_halves(name, split.labels, halves, geometry, model.seed, references)
    first, scales = split.fits[0], []
    count_is_inferred = not (model.n_parcels or model.parcel_size)
    if count_is_inferred and first.settings.get("calibrate") and first.n_parcels > 1:
        scales = _stage_scales(products, split, halves[1], geometry)
    evaluation = stage_scores(products, pd.DataFrame(rows))
    return HeldOut(split=split.by, evaluation=evaluation, scales=scales)
