"""Fitting each half of a participant's data by itself, and scoring it on the other."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bidsapp.bids.outputs.products import Products
from bidsapp.evaluation.comparison import Half, compare_halves, dcbc_by_count
from bidsapp.glm.maps import Maps, StatMap
from bidsapp.models.core.runs import Run
from bidsapp.models.default.starts import starts_at_scales
from bidsapp.models.result import Parcellation
from bidsapp.workflows.participant.activation import Activation
from bidsapp.workflows.participant.load import Dataset
from bidsapp.workflows.staging.statmaps import DICE, PREDICTION

_SCALES = (
    "DCBC in the second half of the starting parcels of the first, at several numbers of them."
)


@dataclass
class Split:
    """`effects` has, by task contrast, each half's map of single nodes."""

    parts: list[Dataset]
    fits: list[Parcellation]
    effects: dict[str, list[StatMap]]

    @property
    def labels(self) -> list[np.ndarray]:
        return [fit.labels for fit in self.fits]

    def stage_glm(self, products: Products, activation: Activation, like: Maps) -> dict[str, Any]:
        """Fill in `effects`, and return how well the halves' maps agree."""
        first, second = activation.fit_both(self.parts, self.fits, like)
        dice = activation.dice(first.maps, second.maps, 1.0)
        prediction = activation.prediction(self.parts, [first, second], self.fits)
        for name in (name for name in first.noisy_effects if name in second.maps):
            self.effects[name] = [first.maps[name]["voxel"], second.maps[name]["voxel"]]
        del first, second
        dice += activation.dice_of_beginnings(self.parts, self.fits, like)
        if dice:
            products.table(dice, "dice", DICE)
        if prediction:
            products.table(prediction, "effectprediction", PREDICTION)
        return {"dice": dice, "prediction": prediction}

    def evaluate(
        self,
        products: Products,
        activation: Activation,
        seed: int,
        references: dict[str, np.ndarray],
        with_scales: bool,
    ) -> dict[str, Any]:
        """Compare with Ward and chance, and `with_scales` with other numbers of parcels."""
        geometry, halves = activation.geometry, []
        for number, part in enumerate(self.parts):
            z_maps = [pair[number].z for pair in self.effects.values()]
            halves.append(
                Half.of(part.arrays, geometry, np.column_stack(z_maps) if z_maps else None)
            )
        name, first = str(products.entities["seg"]), self.fits[0]
        rows = compare_halves(name, self.labels, halves, geometry, seed, references)
        if not (with_scales and first.settings.get("calibrate") and first.n_parcels > 1):
            return {"evaluation": rows}
        runs = [Run.standardised(run.data, run.times) for run in self.parts[0].runs]
        path = starts_at_scales(runs, geometry.graph, first.n_parcels)
        scales = dcbc_by_count(path, halves[1], geometry)
        products.table(scales, "scales", _SCALES)
        return {"evaluation": rows, "scales": scales}
