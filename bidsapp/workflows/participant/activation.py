"""A participant's GLM in every arm: maps from all the data, and how well the halves agree."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bidsapp import runtime
from bidsapp.bids.outputs.products import Metadata, StagedOutputs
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
from bidsapp.workflows.participant.timeseries import on_all_volumes
from bidsapp.workflows.staging.statmaps import thresholding

# The thesis asks what parcels add when the GLM has less than half of the data.
PART_OF_THE_DATA = 0.4


@dataclass(frozen=True)
class Activation:
    """A participant's GLM, to be fitted to any part of their data. It adds to `notes`."""

    glm_plan: GlmPlan
    settings: GlmConfig
    geometry: Geometry
    notes: list[str]

    @cached_property
    def _seeds(self) -> dict[str, Seed]:
        distances = {
            label: np.linalg.norm(self.geometry.positions - centre, axis=1)
            for label, centre in self.glm_plan.seeds.items()
        }
        return {
            label: Seed(far <= SEED_RADIUS_MM, far <= SEED_EXCLUSION_MM)
            for label, far in distances.items()
            if far.min() <= SEED_RADIUS_MM
        }

    def _glm(self, data: Dataset) -> Glm:
        peaks = {name: event.peak for name, event in self.glm_plan.isolated.items()}
        weights, test = self.glm_plan.weights, thresholding(self.settings)
        return Glm(data.runs, data.designs, weights, self._seeds, test, peaks)

    def fit(self, data: Dataset, parcels: Parcellation, like: Maps | None = None) -> ArmsFit:
        settings, smoother = self.settings, self.geometry.smoother
        return self._glm(data).fit(
            parcels, smoother, settings.smoothing_fwhm, settings.posterior_arm, like
        )

    def by_parcel(self, data: Dataset, labels: np.ndarray, n_parcels: int) -> dict[str, Effect]:
        return self._glm(data).by_parcel(labels, n_parcels)

    def described_fit(
        self, data: Dataset, parcels: Parcellation
    ) -> tuple[Maps, dict[str, Metadata]]:
        """Return the maps, and what the sidecars say of each contrast."""
        maps, pooling, _ = self.fit(data, parcels)
        weights = {"AdaptiveWeights": pooling.described()}
        return maps, {label: self._describe(label) | weights for label in maps}

    def fit_both(
        self, halves: list[Dataset], parcels: list[Parcellation], like: Maps
    ) -> list[ArmsFit]:
        """Fit the halves side by side, each with one arm at a time."""
        with runtime.at_most(2):
            return runtime.map_threads(self.fit, halves, parcels, [like] * 2)

    def _compared(self, label: str) -> np.ndarray:
        return (
            ~self._seeds[label].zone
            if label in self._seeds
            else np.ones(len(self.geometry.positions), bool)
        )

    def dice(self, first: Maps, second: Maps, share: float) -> list[Dice]:
        """Compare maps that were fitted to this `share` of each half."""
        labels, rows = self.glm_plan.labels, []
        if missing := [label for label in labels if label not in first or label not in second]:
            amount = "each half" if share == 1 else "the first part of each half"
            self.notes.append(
                f"No Dice for {', '.join(missing)} from {amount}, which cannot estimate "
                f"{'it' if len(missing) == 1 else 'them'}."
            )
        for label in (one for one in labels if one not in missing):
            compared = self._compared(label)
            for arm in first[label] if compared.any() else ():
                names = {
                    "contrast": label,
                    "arm": arm,
                    "data": "all" if share == 1 else "part",
                    "data_share": share,
                }
                pair = first[label][arm], second[label][arm]
                rows += [names | row for row in dice_rows(*pair, compared, self.geometry.blocks)]
        return Dice.listed(rows)

    def dice_of_beginnings(
        self, halves: list[Dataset], parcels: list[Parcellation], like: Maps
    ) -> list[Dice]:
        """Give the GLM only the start of each half, while the parcels come from all of it."""
        parts = list(filter(None, (half.beginning(PART_OF_THE_DATA) for half in halves)))
        if len(parts) < 2:
            return self.dice({}, {}, PART_OF_THE_DATA)
        first, second = (fit.maps for fit in self.fit_both(parts, parcels, like))
        return self.dice(first, second, min(_count_volumes(parts) / _count_volumes(halves), 0.999))

    def _estimates(
        self, half: Dataset, fit: ArmsFit, parcels: Parcellation
    ) -> dict[str, dict[str, np.ndarray]]:
        """Return by contrast every arm's effects, and those of the yardsticks."""
        covered = self._glm(half).covered
        smoother, spread = self.geometry.smoother, covered.astype(np.float32)
        rng = np.random.default_rng(0)
        random = np.array(
            [random_parcels(half.graph, parcels.n_parcels, rng) for _ in parcels.samples]
        )
        control = PartialPooling.learned(fit.noisy_effects, covered, random, smoother)
        estimates = {}
        for label, maps in fit.maps.items():
            estimates[label] = {arm: one.effect for arm, one in maps.items()}
            if label in control.effects:
                estimates[label][RANDOM_CONTROL] = control.gains[label] * control.effects[label]
            for width in SMOOTHING_WIDTHS_MM:
                arm = smoothed_arm(smoother(width))
                estimates[label][f"smoothing{width}mm"] = arm.of_map(maps["voxel"].effect, covered)
            for width in SMOOTHING_WIDTHS_MM if label in fit.noisy_effects else ():
                pooled = smoothed_arm(smoother(width)).pool(fit.noisy_effects[label], spread)
                shrunk = shrinkage(pooled, smoother) * pooled[:, 0]
                estimates[label][f"smoothing{width}mm{SHRUNK}"] = shrunk
        return estimates

    def _prediction_scores(
        self, halves: list[Dataset], fits: list[ArmsFit], parcels: list[Parcellation]
    ) -> dict[str, dict[str, np.ndarray]]:
        """Return each contrast's and arm's effect prediction, as `jackknife` takes it."""
        first, second = runtime.map_threads(self._estimates, halves, fits, parcels)
        scores: dict[str, dict[str, np.ndarray]] = {}
        for label in first:
            if label not in second or not self._compared(label).any():
                continue
            blocks = np.where(self._compared(label), self.geometry.blocks, -1)
            scores[label] = {}
            for arm in first[label]:
                forward = effect_prediction(first[label][arm], second[label]["voxel"], blocks)
                backward = effect_prediction(second[label][arm], first[label]["voxel"], blocks)
                scores[label][arm] = (forward + backward) / 2
        return scores

    def prediction(
        self, halves: list[Dataset], fits: list[ArmsFit], parcels: list[Parcellation]
    ) -> tuple[pd.DataFrame, list[dict[str, object]]]:
        """Predict each half's single nodes from the other half.

        Returns the table by contrast and over them all, and the rows of parcel against voxel.
        """
        scores = self._prediction_scores(halves, fits, parcels)
        rows = []
        for label, by_arm in scores.items():
            rows += [{"contrast": label} | row for row in prediction_rows(by_arm, jackknife)]
        tasks = [label for label in scores if label not in self._seeds]
        if not tasks:
            return pd.DataFrame(rows), []
        means = {arm: np.mean([scores[one][arm] for one in tasks], 0) for arm in scores[tasks[0]]}
        rows += [{"contrast": None} | row for row in prediction_rows(means, jackknife)]
        versus = [versus_row("effect_prediction", means["parcel"], means["voxel"], jackknife)]
        parcel, voxel = (self._mean_dice(fits, tasks, arm) for arm in ("parcel", "voxel"))
        versus += [versus_row(name, parcel[name], voxel[name], jackknife) for name in parcel]
        return pd.DataFrame(rows), versus

    def _mean_dice(self, fits: list[ArmsFit], labels: list[str], arm: str) -> dict[str, np.ndarray]:
        first, second = (fit.maps for fit in fits)
        blocks = self.geometry.blocks
        each = [headline_dice(first[label][arm], second[label][arm], blocks) for label in labels]
        return {name: np.mean([one[name] for one in each], axis=0) for name in each[0]}

    def _describe(self, label: str) -> dict[str, object]:
        if label in self.glm_plan.seeds:
            centre = self.glm_plan.seeds[label]
            expression = f"seed at {', '.join(f'{value:g}' for value in centre)} mm"
            return {"Expression": expression, "Centre": centre, "Radius": SEED_RADIUS_MM}
        contrast = self.glm_plan.contrasts[label]
        runs = self.glm_plan.runs_used[label]
        isolated = {
            name: {
                "Duration": one.duration,
                "Amplitude": 1,
                "Response": one.response,
                "Peak": one.peak,
            }
            for name, one in self.glm_plan.isolated.items()
            if name in contrast.weights
        }
        return {
            "Expression": contrast.expression,
            "Weights": contrast.weights,
            "Runs": runs,
            "PercentReferenceEvent": dict(sorted(isolated.items())),
        }


def _count_volumes(parts: list[Dataset]) -> int:
    return sum(len(run.volumes) for part in parts for run in part.runs)


def stage_designs(products: StagedOutputs, data: Dataset) -> pd.DataFrame | None:
    """Stage each run's design matrix, and return the first."""
    matrices = []
    for run, plan in zip(data.runs, data.run_plans, strict=True):
        if task := plan.task_regressors:
            nuisance = np.hstack([run.confounds, run.band.regressors(run.volumes, run.t_r)])
            drifts = [f"drift_{n + 1}" for n in range(nuisance.shape[1] - run.confounds.shape[1])]
            columns = [
                *(column[run.volumes] for column in task.values()),
                *nuisance.T,
                np.ones(len(nuisance)),
            ]
            names = [*task, *plan.confounds.names, *drifts, "constant"]
            table = pd.DataFrame(on_all_volumes(np.array(columns), run).T, columns=names)
            table = table.loc[:, ~table.columns.duplicated()]
            description = "The GLM's regressors, before whitening. Dropped volumes are n/a."
            products.table(table, "design", description, "timeseries", extra=plan.entities)
            matrices.append(table.iloc[run.volumes])
    return matrices[0] if matrices else None
