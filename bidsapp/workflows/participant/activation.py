"""A participant's GLM in every arm: maps from all the data, and how well the halves agree."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bidsapp import runtime
from bidsapp.bids.outputs.products import Metadata
from bidsapp.config import GlmConfig
from bidsapp.evaluation.geometry import Geometry
from bidsapp.evaluation.uncertainty import jackknife
from bidsapp.glm.adaptive import PartialPooling, shrinkage
from bidsapp.glm.arms import smoothed_arm
from bidsapp.glm.maps import ArmsFit, Glm, Maps, Seed
from bidsapp.glm.model import Effect
from bidsapp.glm.reliability import (
    RANDOM_CONTROL,
    SHRUNK,
    SMOOTHING_WIDTHS_MM,
    dice_rows,
    effect_prediction,
    headline_dice,
    prediction_rows,
    versus_row,
)
from bidsapp.graph.labels import random_parcels
from bidsapp.models.result import Parcellation
from bidsapp.results.records.tables import Dice
from bidsapp.workflows.participant.load import Dataset
from bidsapp.workflows.participant.planning.glm_plan import (
    SEED_EXCLUSION_MM,
    SEED_RADIUS_MM,
    GlmPlan,
)
from bidsapp.workflows.staging.statmaps import thresholding

# The thesis asks what parcels add when the GLM has less than half of the data.
PART_OF_THE_DATA = 0.4
# A share of 1 marks the rows of the whole halves, so that of their beginnings stays under it.
_LARGEST_PART = 0.999

# An array for each arm, by contrast and then by arm.
_ByContrastAndArm = dict[str, dict[str, np.ndarray]]


@dataclass(frozen=True)
class Activation:
    """A participant's GLM, to be fitted to any part of their data.

    Attributes
    ----------
    glm_plan
        The contrasts and seed regions.
    settings
        The thresholds, the smoothing, and the choice of arms.
    geometry
        The nodes' positions, smoothers and spatial blocks.
    notes
        The result's notes, which it adds to.
    """

    glm_plan: GlmPlan
    settings: GlmConfig
    geometry: Geometry
    notes: list[str]

    @cached_property
    def _seeds(self) -> dict[str, Seed]:
        """Return by label the seed regions that hold a node."""
        seeds = {}
        for label, centre in self.glm_plan.seeds.items():
            distances = np.linalg.norm(self.geometry.positions - centre, axis=1)
            if distances.min() <= SEED_RADIUS_MM:
                seeds[label] = Seed(
                    inside=distances <= SEED_RADIUS_MM, zone=distances <= SEED_EXCLUSION_MM
                )
        return seeds

    def _glm(self, data: Dataset) -> Glm:
        return Glm(
            runs=data.runs,
            designs=data.designs,
            contrasts=self.glm_plan.weights,
            seeds=self._seeds,
            test=thresholding(self.settings),
            peaks={name: event.peak for name, event in self.glm_plan.isolated.items()},
        )

    def fit(self, data: Dataset, parcels: Parcellation, like: Maps | None = None) -> ArmsFit:
        """Fit every arm.

        Parameters
        ----------
        data
            All of the participant's data, or a part.
        parcels
            What the arms that use parcels pool the nodes by.
        like
            Maps whose thresholds are taken over, so that no null maps are drawn.
        """
        return self._glm(data).fit(
            parcels,
            self.geometry.smoother,
            fwhm=self.settings.smoothing_fwhm,
            posterior=self.settings.posterior_arm,
            like=like,
        )

    def by_parcel(self, data: Dataset, labels: np.ndarray, n_parcels: int) -> dict[str, Effect]:
        """Return by contrast the effects in the means of `n_parcels`, given (n_nodes,) `labels`."""
        return self._glm(data).by_parcel(labels, n_parcels)

    def described_fit(
        self, data: Dataset, parcels: Parcellation
    ) -> tuple[Maps, dict[str, Metadata]]:
        """Return the maps of `fit`, and what the sidecars say of each contrast."""
        maps, pooling, _ = self.fit(data, parcels)
        weights = {"AdaptiveWeights": pooling.described()}
        metadata: dict[str, Metadata] = {}
        for label in maps:
            if label in self.glm_plan.seeds:
                metadata[label] = self._describe_seed(label) | weights
            else:
                metadata[label] = self._describe_contrast(label) | weights
        return maps, metadata

    def _describe_seed(self, label: str) -> dict[str, object]:
        centre = self.glm_plan.seeds[label]
        coordinates = ", ".join(f"{value:g}" for value in centre)
        return {
            "Expression": f"seed at {coordinates} mm",
            "Centre": centre,
            "Radius": SEED_RADIUS_MM,
        }

    def _describe_contrast(self, label: str) -> dict[str, object]:
        contrast = self.glm_plan.contrasts[label]
        reference_events = {}
        for name, event in sorted(self.glm_plan.isolated.items()):
            if name in contrast.weights:
                reference_events[name] = {
                    "Duration": event.duration,
                    "Amplitude": 1,
                    "Response": event.response,
                    "Peak": event.peak,
                }
        return {
            "Expression": contrast.expression,
            "Weights": contrast.weights,
            "Runs": self.glm_plan.runs_used[label],
            "PercentReferenceEvent": reference_events,
        }

    def fit_both(
        self, halves: list[Dataset], parcels: list[Parcellation], like: Maps
    ) -> list[ArmsFit]:
        """Call `fit` on the two `halves` side by side, each with one arm at a time."""
        with runtime.at_most(2):
            return runtime.map_threads(self.fit, halves, parcels, [like, like])

    def _compared_nodes(self, label: str) -> np.ndarray:
        """Flag the nodes on which the halves are compared: all but those near a map's seed."""
        if label in self._seeds:
            return ~self._seeds[label].zone
        return np.ones(len(self.geometry.positions), bool)

    def dice(self, first: Maps, second: Maps, share: float) -> list[Dice]:
        """Return the overlap of the halves' maps, for each contrast, arm and threshold.

        Parameters
        ----------
        first, second
            The maps of either half.
        share
            How much of each half they were fitted to, up to 1.
        """
        if share == 1:
            extent = "all"
            fitted_to = "each half"
        else:
            extent = "part"
            fitted_to = "the first part of each half"
        labels = self.glm_plan.labels
        missing = [label for label in labels if label not in first or label not in second]
        if missing:
            pronoun = "it" if len(missing) == 1 else "them"
            self.notes.append(
                f"No Dice for {', '.join(missing)} from {fitted_to}, which cannot estimate "
                f"{pronoun}."
            )

        rows = []
        for label in labels:
            compared = self._compared_nodes(label)
            if label in missing or not compared.any():
                continue
            for arm, first_map in first[label].items():
                keys = {"contrast": label, "arm": arm, "data": extent, "data_share": share}
                for row in dice_rows(first_map, second[label][arm], compared, self.geometry.blocks):
                    rows.append(keys | row)
        return Dice.listed(rows)

    def dice_of_beginnings(
        self, halves: list[Dataset], parcels: list[Parcellation], like: Maps
    ) -> list[Dice]:
        """Return `dice` if the GLM has only the start of each half, and its `parcels` all of it."""
        beginnings = []
        for half in halves:
            beginning = half.beginning(PART_OF_THE_DATA)
            if beginning is not None:
                beginnings.append(beginning)
        if len(beginnings) < 2:
            # Without maps there are no rows, and every contrast is named in a note.
            return self.dice({}, {}, PART_OF_THE_DATA)
        first, second = [fit.maps for fit in self.fit_both(beginnings, parcels, like)]
        share = _count_volumes(beginnings) / _count_volumes(halves)
        return self.dice(first, second, min(share, _LARGEST_PART))

    def _effect_maps(self, half: Dataset, fit: ArmsFit, parcels: Parcellation) -> _ByContrastAndArm:
        """Return one half's (n_nodes,) effects in every arm, and in the baselines.

        The baselines are the adaptive arm on random parcels, and smoothing at several widths, with
        and without the adaptive arm's shrinkage.
        """
        covered = self._glm(half).covered
        node_weights = covered.astype(np.float32)
        smoother = self.geometry.smoother
        rng = np.random.default_rng(0)
        random_samples = np.array(
            [random_parcels(half.graph, parcels.n_parcels, rng) for _ in parcels.samples]
        )
        control = PartialPooling.learned(fit.noisy_effects, covered, random_samples, smoother)

        by_contrast = {}
        for label, maps in fit.maps.items():
            effects = {arm: stat_map.effect for arm, stat_map in maps.items()}
            if label in control.effects:
                effects[RANDOM_CONTROL] = control.gains[label] * control.effects[label]
            for width in SMOOTHING_WIDTHS_MM:
                smoothing = smoothed_arm(smoother(width))
                effects[f"smoothing{width}mm"] = smoothing.of_map(maps["voxel"].effect, covered)
            if label in fit.noisy_effects:
                for width in SMOOTHING_WIDTHS_MM:
                    smoothing = smoothed_arm(smoother(width))
                    # The first column is the effect, and the others are maps of noise.
                    pooled = smoothing.pool(fit.noisy_effects[label], node_weights)
                    gains = shrinkage(pooled, smoother)
                    effects[f"smoothing{width}mm{SHRUNK}"] = gains * pooled[:, 0]
            by_contrast[label] = effects
        return by_contrast

    def _prediction_scores(
        self, halves: list[Dataset], fits: list[ArmsFit], parcels: list[Parcellation]
    ) -> _ByContrastAndArm:
        """Return each contrast's and arm's effect prediction, as `jackknife` takes it."""
        first, second = runtime.map_threads(self._effect_maps, halves, fits, parcels)
        scores: _ByContrastAndArm = {}
        for label in first:
            compared = self._compared_nodes(label)
            if label not in second or not compared.any():
                continue
            blocks = np.where(compared, self.geometry.blocks, -1)
            scores[label] = {}
            for arm in first[label]:
                forward = effect_prediction(first[label][arm], second[label]["voxel"], blocks)
                backward = effect_prediction(second[label][arm], first[label]["voxel"], blocks)
                scores[label][arm] = (forward + backward) / 2
        return scores

    def prediction(
        self, halves: list[Dataset], fits: list[ArmsFit], parcels: list[Parcellation]
    ) -> tuple[pd.DataFrame, list[dict[str, object]]]:
        """Predict each half's effects at single nodes from each arm's effects in the other half.

        Parameters
        ----------
        halves, fits, parcels
            For each of the two halves: its data, its GLM, and its parcellation.

        Returns
        -------
        table
            A row for each contrast and arm. Rows whose contrast is None have the mean over the
            task contrasts.
        versus
            The rows that set the parcel arm against the voxel arm, over the task contrasts.
        """
        scores = self._prediction_scores(halves, fits, parcels)
        rows = []
        for label, by_arm in scores.items():
            for row in prediction_rows(by_arm, jackknife):
                rows.append({"contrast": label} | row)
        task_labels = [label for label in scores if label not in self._seeds]
        if not task_labels:
            return pd.DataFrame(rows), []

        means = _mean_by_key([scores[label] for label in task_labels])
        for row in prediction_rows(means, jackknife):
            rows.append({"contrast": None} | row)

        versus = [versus_row("effect_prediction", means["parcel"], means["voxel"], jackknife)]
        parcel_dice = self._mean_dice(fits, task_labels, "parcel")
        voxel_dice = self._mean_dice(fits, task_labels, "voxel")
        for measure in parcel_dice:
            versus.append(versus_row(measure, parcel_dice[measure], voxel_dice[measure], jackknife))
        return pd.DataFrame(rows), versus

    def _mean_dice(self, fits: list[ArmsFit], labels: list[str], arm: str) -> dict[str, np.ndarray]:
        """Average the `headline_dice` of one arm over the contrasts `labels`."""
        first, second = fits
        blocks = self.geometry.blocks
        by_contrast = [
            headline_dice(first.maps[label][arm], second.maps[label][arm], blocks)
            for label in labels
        ]
        return _mean_by_key(by_contrast)


def _mean_by_key(scores: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Average the arrays that have the same key, for each key of the first dictionary."""
    means = {}
    for key in scores[0]:
        means[key] = np.mean([by_key[key] for by_key in scores], axis=0)
    return means


def _count_volumes(parts: list[Dataset]) -> int:
    return sum(part.n_volumes for part in parts)
