"""The group's summary of participants who were given one atlas, adapted or fixed."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bidsapp.bids.outputs.products import Products
from bidsapp.config import Config, ModelConfig, Selection
from bidsapp.evaluation.retest import Moments, correlation_over
from bidsapp.graph.labels import parcel_means
from bidsapp.images.extents import Extents
from bidsapp.images.geometry import geometry_of
from bidsapp.images.grid import LabelTable
from bidsapp.models.atlas.hierarchical import label_counts
from bidsapp.workflows.execution.progress import stage
from bidsapp.workflows.execution.resources import fit_memory_mb
from bidsapp.workflows.group import measures
from bidsapp.workflows.group.consensus import ConsensusJob, checked_cohort
from bidsapp.workflows.group.effects import stage_effects
from bidsapp.workflows.group.job import BuiltAtlas, Findings, named_entities
from bidsapp.workflows.group.pooling import Connectivity, MeanEdges
from bidsapp.workflows.group.reliability import flag_atypical, stage_motion, stage_retest
from bidsapp.workflows.group.results import ParticipantResult
from bidsapp.workflows.staging.publish import stage_matrix

_CONNECTOME = "Mean over participants, by Fisher's z, of their recommended connectomes."
_SHARES = "Each parcel's share of each participant's parcels, by area or volume."


@dataclass
class SharedLabelsJob(ConsensusJob):
    """Its parcels are the participants' majority, and it reads nothing but their outputs."""

    @classmethod
    def of(cls, config: Config, cohort: list[ParticipantResult], expected: list[str]) -> Self:
        # Not everyone need have been given this atlas, even if they were named for another.
        results, notes, grid = checked_cohort(
            replace(config, selection=Selection()), cohort, expected
        )
        first = results[0]
        measures.parcel_names(results)
        entities = named_entities(config, results, "majority", first.seg, notes)
        # The flags that shape a new atlas say nothing about this summary.
        config = replace(
            config,
            model=ModelConfig("individual"),
            group_method="majority",
            mask=None,
            grey_matter=False,
        )
        return cls(
            config, entities, notes, first.space, grid, [one.subject for one in results], results
        )

    def settings(self) -> dict[str, Any]:
        options = {key: self.results[0].settings.get(key) for key in ("adapt", "preset")}
        return super().settings() | options | {"split_half": False}

    def memory_mb(self) -> int:
        """Everyone's labels are held a few times over, and a few dozen sums for each edge."""
        first = self.results[0].summary
        of_edges = 200 * first["n_parcels"] ** 2 >> 20
        return fit_memory_mb(first["n_nodes"], len(self.results), copies=8) + of_edges

    def build(self) -> BuiltAtlas:
        sites = self.common_sites()
        table = (
            pd.concat(result.parcel_table() for result in self.results)
            .drop_duplicates("index")
            .sort_values("index")
        )
        indices = table["index"].to_numpy()
        colours = np.array([list(bytes.fromhex(code[1:])) for code in table.color]) / 255
        own = np.concatenate([result.labels("dseg", sites) for result in self.results]) + 1
        own = np.where(own > 0, np.searchsorted(indices, own), -1).astype(np.int32)
        labels = np.asarray(label_counts(own).argmax(axis=1)).ravel().astype(np.int32)
        agreeing = (np.sum(own == labels, axis=0) / np.sum(own >= 0, axis=0)).astype(np.float32)
        networks = self.networks_of(list(table.name))
        legend = LabelTable(indices, list(table.name), colours)
        return BuiltAtlas(
            sites,
            geometry_of(self.grid, sites, self.grid.graph(sites)),
            labels,
            agreeing,
            own,
            [],
            legend=legend,
            participant_labels=own,
            networks={"network": networks} if networks else {},
        )

    def examine(
        self, products: Products, atlas: BuiltAtlas, legend: LabelTable, extents: Extents
    ) -> Findings:
        # On surfaces, the legend lacks the parcels that nobody has any data in.
        names = measures.parcel_names(self.results)
        used = pd.Index(names).get_indexer(legend.names)
        connectivity, edges, motion, shares = Connectivity(), MeanEdges(), Moments(), []
        with stage(f"{self.title}: reading the participants' tables") as progress:
            for number, result in enumerate(self.results, 1):
                connectivity.add(result.timecourses()[used])
                edges.add(own := measures.edges(result))
                motion.add(np.full(len(own), result.amounts.mean_fd), own)
                shares.append(measures.shares(result, names))
                progress(number, len(self.results))
            likeness = [correlation_over(measures.edges(one), edges.mean) for one in self.results]
        stage_matrix(products, edges.matrix, names, "connectome", _CONNECTOME)
        products.table(self.by_participant(shares, names), "parcelshares", _SHARES)
        rows, size_icc = stage_retest(products, self.results, names)
        labels = used[atlas.labels]
        centres = parcel_means(atlas.geometry.positions, labels, len(names))
        summary = {
            "retest": rows,
            "atlas_title": self.results[0].summary.get("atlas_title"),
            # An atlas keeps even a misplaced brain's parcels near its own, so the edges tell more.
            **flag_atypical(self.results, likeness, "edges", self.notes),
            **stage_motion(products, motion, centres, names),
            **stage_effects(products, self.results, names, labels, extents.weights),
        }
        columns = {} if size_icc is None else {"size_icc": size_icc[used]}
        return Findings(summary, columns, connectivity, edges.matrix[np.ix_(used, used)])
