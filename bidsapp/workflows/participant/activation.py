"""A participant's GLM in every arm: maps from all the data, and their split-half reliability."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bidsapp import runtime
from bidsapp.bids.outputs.products import Products
from bidsapp.config import Glm
from bidsapp.glm import arms
from bidsapp.glm.arms import StatMap
from bidsapp.glm.design import Design
from bidsapp.glm.model import FAMILY_WISE_ALPHA
from bidsapp.glm.reliability import dice_rows
from bidsapp.images.grid import Grid
from bidsapp.models.result import Parcellation
from bidsapp.workflows.participant.glm_plan import SEED_EXCLUSION_MM, SEED_RADIUS_MM, GlmPlan
from bidsapp.workflows.participant.load import Dataset

PART_OF_THE_DATA = 0.4
DICE = (
    "Overlap of the two halves' activation maps, at the family-wise threshold (fwe) and for the "
    "top share of nodes (top). data_share is the part of each half that the GLM was given."
)
# By contrast, then by arm.
Maps = dict[str, dict[str, StatMap]]


@dataclass
class Activation:
    glm_plan: GlmPlan
    settings: Glm
    grid: Grid
    sites: np.ndarray
    notes: list[str]

    @cached_property
    def _smooth(self) -> Callable[[np.ndarray], np.ndarray]:
        return self.grid.smoother(self.sites, self.settings.smoothing_fwhm)

    @cached_property
    def _seed_distances(self) -> dict[str, np.ndarray]:
        positions, seeds = self.grid.positions(self.sites), self.glm_plan.seeds
        return {
            label: np.linalg.norm(positions - centre, axis=1) for label, centre in seeds.items()
        }

    def fit(self, data: Dataset, parcels: Parcellation) -> Maps:
        chosen = arms.arms_of(parcels, self._smooth, self.settings.posterior_arm)
        designs = [
            Design(plan.task_regressors, run.nuisance, run.volumes, run.t_r)
            for run, plan in zip(data.runs, data.run_plans, strict=True)
        ]
        seeds = {
            label: np.flatnonzero(far <= SEED_RADIUS_MM)
            for label, far in self._seed_distances.items()
        }
        seeds = {label: nodes for label, nodes in seeds.items() if len(nodes)}
        # Each arm holds a copy of a run, so at most two go at once.
        with runtime.using(n_jobs=min(runtime.current().n_jobs, 2)):
            fitted = runtime.map_threads(
                lambda arm: arms.fit_arm(arm, data.runs, designs, self.glm_plan.weights, seeds),
                list(chosen.values()),
            )
        return {
            label: {name: maps[label] for name, maps in zip(chosen, fitted, strict=True)}
            for label in [*self.glm_plan.contrasts, *seeds]
            if all(label in maps for maps in fitted)
        }

    def reliability(self, halves: list[Dataset], parcels: list[Parcellation]) -> list[dict]:
        """Compare the halves whole, then their beginnings. Each keeps the parcels of its half."""
        rows, n_volumes = [], _count_volumes(halves)
        for whole in (True, False):
            parts = [half if whole else half.beginning(PART_OF_THE_DATA) for half in halves]
            usable = [part for part in parts if part]
            first, second = map(self.fit, usable, parcels) if len(usable) == 2 else ({}, {})
            for label in [*self.glm_plan.contrasts, *self.glm_plan.seeds]:
                if label not in first or label not in second:
                    amount = "each half" if whole else "the first part of each half"
                    self.notes.append(
                        f"No Dice for {label} from {amount}: it cannot be estimated there."
                    )
                    continue
                compared = (
                    self._seed_distances.get(label, np.full(len(self.sites), np.inf))
                    > SEED_EXCLUSION_MM
                )
                for arm in first[label] if compared.any() else ():
                    names = {"contrast": label, "arm": arm, "data": "all" if whole else "part"}
                    share = {"data_share": _count_volumes(usable) / n_volumes}
                    rows += [
                        names | share | row
                        for row in dice_rows(first[label][arm], second[label][arm], compared)
                    ]
        return rows

    def describe(self, label: str) -> dict[str, Any]:
        if label in self.glm_plan.seeds:
            centre = self.glm_plan.seeds[label]
            expression = f"seed at {', '.join(f'{value:g}' for value in centre)} mm"
            return {"Expression": expression, "Centre": centre, "Radius": SEED_RADIUS_MM}
        contrast = self.glm_plan.contrasts[label]
        runs = self.glm_plan.runs_used[label]
        return {"Expression": contrast.expression, "Weights": contrast.weights, "Runs": runs}


def _count_volumes(parts: list[Dataset]) -> int:
    return sum(len(run.volumes) for part in parts for run in part.runs)


def stage_maps(products: Products, maps: Maps, described: dict[str, dict]) -> dict[str, Any]:
    """Stage z, thresholded and effect maps, and return what the summary says of each contrast."""
    summary: dict[str, Any] = {}
    for label, by_arm in maps.items():
        summary[label] = {"expression": described[label]["Expression"], "arms": {}}
        for arm, one in by_arm.items():
            test = {"Tests": one.n_tests, "Threshold": one.threshold}
            metadata = {
                "Contrasts": {label: described[label]},
                "Arms": {arm: {"Description": arms.DESCRIPTIONS[arm], **test}},
            }
            entities = {"contrast": label, "desc": arm}
            products.maps(one.z, "z", "Z score of the contrast.", metadata, **entities)
            products.maps(
                np.where(one.significant, one.z, np.float32(0)),
                "zfwe",
                "Z scores over the arm's Threshold: one-sided, Bonferroni, p < "
                f"{FAMILY_WISE_ALPHA}.",
                None,
                **entities,
            )
            description = "Mean effect of the contrast, in SDs of the cleaned signal."
            effect = products.maps(one.effect, "effect", description, None, **entities)
            n_active = int(one.significant.sum())
            summary[label]["arms"][arm] = {
                "threshold": one.threshold,
                "n_active": n_active,
                "effect": effect,
            }
    return summary
