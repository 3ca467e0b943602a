"""The participant level: clean, parcellate, evaluate, and fit the GLM."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bidsapp import runtime
from bidsapp.arrays import working_share
from bidsapp.bids.atlases.atlas import Atlas
from bidsapp.bids.outputs.products import Products
from bidsapp.config import Config
from bidsapp.glm.maps import Maps
from bidsapp.images.anatomy import anatomy_of
from bidsapp.images.cleaning import CleanRun
from bidsapp.images.extents import Extents
from bidsapp.images.geometry import geometry_of
from bidsapp.images.grid import LabelTable
from bidsapp.images.meshes import mesh_sources
from bidsapp.models.result import Parcellation
from bidsapp.workflows.execution.job import (
    Job,
    cleaning_settings,
    given_files,
    model_settings,
    output_settings,
    requested_count,
)
from bidsapp.workflows.execution.progress import stage
from bidsapp.workflows.participant.activation import Activation, stage_designs
from bidsapp.workflows.participant.atlases import Target
from bidsapp.workflows.participant.glm_plan import GlmPlan
from bidsapp.workflows.participant.halves import Split
from bidsapp.workflows.participant.load import Dataset, load
from bidsapp.workflows.participant.measures import connectomes_of, stage_connectomes
from bidsapp.workflows.participant.memory import peak_mb
from bidsapp.workflows.participant.plan import Plan
from bidsapp.workflows.participant.regions import share_outside_grey_matter
from bidsapp.workflows.participant.timeseries import MOST_PARCELS_IN_A_MATRIX, stage_timeseries
from bidsapp.workflows.staging import publish
from bidsapp.workflows.staging.illustrate import Illustrated, illustrate
from bidsapp.workflows.staging.naming import Naming
from bidsapp.workflows.staging.statmaps import stage_maps


@dataclass
class ParticipantJob(Job):
    plan: Plan
    glm_plan: GlmPlan
    name_by: Atlas | None

    @classmethod
    def of(cls, config: Config, plan: Plan, glm_plan: GlmPlan) -> "ParticipantJob":
        entities = plan.entities | {"seg": config.model.label}
        name_by = cls.open_atlas(config.name_by, config, plan)[0] if config.name_by else None
        return ParticipantJob(config, entities, plan.notes, plan, glm_plan, name_by)

    @staticmethod
    def open_atlas(choice: Path | str, config: Config, plan: Plan) -> tuple[Atlas, str]:
        sites, task = plan.candidate_sites(), plan.task
        target = Target(plan.grid, sites, task.space, task.task, config.output_dir)
        return target.open(choice, plan.notes)

    def settings(self) -> dict[str, Any]:
        return {
            **model_settings(self.config.model),
            **cleaning_settings(self.config),
            **{f"glm.{key}": value for key, value in asdict(self.config.glm).items()},
            "timing": [(run.t_r, run.stated_start) for run in self.plan.runs],
            "confound_columns": sorted({n for run in self.plan.runs for n in run.confounds.names}),
            "split_half": self.config.split_half,
            **output_settings(self.config),
            **({"glm.model": self.config.stats_model.name} if self.config.stats_model else {}),
        }

    def sources(self) -> list[Path]:
        runs = [path for run in self.plan.runs for path in run.sources]
        return [
            *runs,
            *given_files(self.config),
            *self.plan.region,
            *(self.name_by.sources if self.name_by else ()),
            *filter(None, [self.config.stats_model]),
        ]

    def later_sources(self) -> list[Path]:
        return [path for run in self.plan.runs for path in run.files.xcpd_tables]

    @property
    def n_nodes(self) -> int:
        return self.plan.n_nodes

    def memory_mb(self) -> int:
        n_maps = len(self.glm_plan.contrasts) + len(self.glm_plan.seeds)
        return peak_mb(self.plan, self.config, self.n_nodes, n_maps)

    def outline(self) -> list[str]:
        plan, labels = self.plan, [*self.glm_plan.contrasts, *self.glm_plan.seeds]
        return [
            f"space {plan.task.space}, up to {self.n_nodes:,} nodes",
            *(
                f"{run.path.name}: {len(run.volumes)} of {run.n_acquired} volumes"
                for run in plan.runs
            ),
            f"GLM: {', '.join(labels) or 'none'}",
        ]

    def load(self) -> Dataset:
        return load(self.plan, self.config)

    def fit(self, data: Dataset, part: str) -> Parcellation:
        count = requested_count(self.config.model, self.plan.grid, data.sites)
        return self.parcellate([data.runs], data.graph, part, n_parcels=count)

    def references(self, data: Dataset) -> dict[str, np.ndarray]:
        """Return fixed parcellations to score beside the yardsticks."""
        return {}

    def coverage(self, run: CleanRun, sites: np.ndarray, fit: Parcellation) -> np.ndarray:
        """Return the share of each parcel that a run on `sites` has data in."""
        return np.bincount(fit.labels, run.covered) / np.bincount(fit.labels)

    def legend(self, data: Dataset, fit: Parcellation) -> LabelTable:
        return publish.new_legend(data.graph, fit.labels)

    def networks(self) -> dict[str, Any]:
        """Return the column of the parcels' networks, if they are known without --name-by."""
        return {}

    def stage_measures(
        self, products: Products, extents: Extents, maps: Maps, split: Split | None
    ) -> dict[str, Any]:
        """Stage what only parcels that participants share can have."""
        return {}

    def make(self) -> dict[str, Any]:
        with stage(f"{self.title}: reading and cleaning"):
            data = self.load()
        if data.n_dropped:
            self.notes.append(f"{data.n_dropped:,} nodes were dropped: constant or not finite.")
        plan, geometry = self.plan, geometry_of(self.plan.grid, data.sites, data.graph)
        products = self.products(plan.grid, data.sites)
        extents = Extents.of(plan.grid, data.sites, plan.task.meshes)
        naming = Naming.by(self.name_by, data.sites, extents)

        fit = self.fit(data, "all the data")
        legend = self.legend(data, fit)
        names, connectome = legend.names, None
        networks = naming.columns(fit.labels, len(names)) if naming else self.networks()
        summary = publish.stage_parcels(
            products, fit.labels, fit.stability, legend, extents, networks
        )
        summary |= publish.stage_diagnostics(products, fit, names)
        samples = (fit.samples.T + 1).astype(np.int32)
        summary["ensemble"] = products.maps(
            samples, "ensemble", "Posterior samples of the parcels."
        )
        summary["runs"] = stage_timeseries(self, products, data, fit, names, self.coverage)
        if len(names) <= MOST_PARCELS_IN_A_MATRIX:
            summary["connectome"] = stage_connectomes(products, fit, names)
            connectome = connectomes_of(fit, len(names))["own"]
        summary["outside_grey_matter"] = share_outside_grey_matter(
            plan.task, plan.grid, data.sites, self.notes
        )

        activation = Activation(self.glm_plan, self.config.glm, geometry, self.notes)
        maps: Maps = {}
        design = agreement = None
        if self.glm_plan:
            with stage(f"{self.title}: fitting the GLM"):
                maps, pooling, _ = activation.fit(data, fit)
                described = {
                    name: activation.describe(name) | {"AdaptiveWeights": pooling.described()}
                    for name in maps
                }
                summary["glm"] = stage_maps(
                    products, maps, described, geometry, np.array(names)[fit.labels], naming
                )
                design = stage_designs(products, data)
        if split := self._split(data):
            summary |= self._score(split, products, data, activation, maps)
            agreement = publish.stage_evaluation(products, summary["evaluation"], split.labels)
        summary |= self.stage_measures(products, extents, maps, split)

        with stage(f"{self.title}: drawing the report"):
            drawn = Illustrated(
                fit.labels,
                fit.stability,
                legend,
                geometry.graph,
                anatomy_of(plan.task.anatomy, plan.grid, self.notes),
                connectome,
                networks.get("network"),
                fit.traces,
                maps,
                design,
                agreement=agreement,
            )
            summary["figures"] = illustrate(products, drawn, summary)
        details = {
            "Fitted": fit.settings["fitted"],
            "NodesDropped": data.n_dropped,
            "Runs": summary["runs"],
        }
        products.stage_sidecars(publish.common_metadata(self, plan.task.space, plan.grid) | details)
        return summary | {"space": asdict(plan.task.space), "meshes": mesh_sources(plan.grid)}

    def _split(self, data: Dataset) -> Split | None:
        if not self.config.split_half:
            return None
        if not (parts := data.halves()):
            self.notes.append("The run is too short to split, so there is no evaluation or Dice.")
            return None
        # Much of a fit runs in one thread, so the halves go side by side if their data are small.
        is_small, n_notes = working_share(self.n_nodes, self.plan.n_volumes) == 1, len(self.notes)
        each = runtime.map_threads if is_small else map
        fits = list(each(self.fit, parts, ["half 1", "half 2"]))
        self.notes[n_notes:] = sorted(self.notes[n_notes:])
        return Split(parts, fits, {})

    def _score(
        self, split: Split, products: Products, data: Dataset, activation: Activation, maps: Maps
    ) -> dict[str, Any]:
        model, summary = self.config.model, {"split": "runs" if len(data.runs) > 1 else "time"}
        if self.glm_plan:
            with stage(f"{self.title}: measuring the GLM's reliability"):
                summary |= split.stage_glm(products, activation, maps)
        with stage(f"{self.title}: comparing with Ward and chance"):
            inferred = not (model.n_parcels or model.parcel_size)
            references = self.references(data)
            return summary | split.evaluate(products, activation, model.seed, references, inferred)
