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
    """The two halves of a participant's data, and the parcels of each.

    Attributes
    ----------
    by
        How they were split: `runs` or `time`.
    parts, fits
        Each half's data, and the parcellation that was fitted to it alone.
    """

    by: str
    parts: list[Dataset]
    fits: list[Parcellation]

    @property
    def labels(self) -> list[np.ndarray]:
        return [fit.labels for fit in self.fits]


def fit_halves(data: Dataset, fit: Fitter, work: Workspace) -> Split | None:
    """Split the `data`, and `fit` each half. Return None if that is not wanted or not possible."""
    if not work.config.split_half:
        return None
    parts = data.halves()
    if not parts:
        work.notes.append("The run is too short to split, so there is no evaluation or Dice.")
        return None
    names = ["half 1", "half 2"]
    n_notes = len(work.notes)
    # Much of a fit runs in one thread, so the halves go side by side if their data are small.
    is_small = working_share(len(data.sites), data.n_volumes) == 1
    if is_small:
        fits = runtime.map_threads(fit, parts, names)
    else:
        fits = [fit(part, name) for part, name in zip(parts, names, strict=True)]
    # The notes' order must not depend on which thread finished first.
    work.notes[n_notes:] = sorted(work.notes[n_notes:])
    by = "runs" if len(data.runs) > 1 else "time"
    return Split(by=by, parts=parts, fits=fits)


def stage_reliability(
    products: StagedOutputs, split: Split, activation: Activation, like: Maps
) -> tuple[Reliability, HalfMaps]:
    """Fit the GLM to each half, with the thresholds of the maps `like`, and compare the two.

    Returns the staged tables' rows, and the halves' maps of single nodes.
    """
    first, second = activation.fit_both(split.parts, split.fits, like)
    dice = activation.dice(first.maps, second.maps, share=1.0)
    prediction, versus = activation.prediction(split.parts, [first, second], split.fits)
    half_maps = {}
    # Only task contrasts, and no seed regions, have `noisy_effects`.
    for label in first.noisy_effects:
        if label in second.maps:
            half_maps[label] = [first.maps[label]["voxel"], second.maps[label]["voxel"]]
    # The other arms' maps are freed before two more GLMs are fitted.
    del first, second
    dice += activation.dice_of_beginnings(split.parts, split.fits, like)

    if dice:
        products.table([msgspec.structs.asdict(row) for row in dice], "dice", DICE)
    if len(prediction):
        products.table(prediction, "effectprediction", PREDICTION)
    if versus:
        products.table(versus, "parcelversusvoxel", VERSUS)
    reliability = Reliability(
        dice=dice,
        prediction=Prediction.listed(prediction.to_dict("records")),
        versus=Versus.listed(versus),
    )
    return reliability, half_maps


def _stage_scales(
    products: StagedOutputs, split: Split, second: Half, geometry: Geometry
) -> list[Boundaries]:
    """Score the first half's starting parcels, at several numbers, in the `second` half."""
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
    """Score each half's parcels in the other half, beside Ward's and random ones.

    An adapted `atlas` is also scored unchanged. Where the calibration inferred the number of
    parcels, other numbers are scored too.
    """
    model = work.config.model
    geometry = nodes.geometry
    halves = []
    for number, part in enumerate(split.parts):
        z_maps = None
        if half_maps:
            z_maps = np.column_stack([pair[number].z for pair in half_maps.values()])
        halves.append(Half.of(part.arrays, geometry, z_maps))

    references = {}
    if atlas and model.adapts:
        references["atlas"] = atlas.rows[nodes.sites]
    name = str(work.entities["seg"])
    rows = compare_halves(name, split.labels, halves, geometry, model.seed, references)

    scales = []
    first_fit = split.fits[0]
    count_is_inferred = not (model.n_parcels or model.parcel_size)
    if count_is_inferred and first_fit.settings.get("calibrate") and first_fit.n_parcels > 1:
        scales = _stage_scales(products, split, halves[1], geometry)
    evaluation = stage_scores(products, pd.DataFrame(rows))
    return HeldOut(split=split.by, evaluation=evaluation, scales=scales)
