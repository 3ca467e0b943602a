"""One parcellation fitted to all participants at once, each with their own signals and noise."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bidsapp.config import Config
from bidsapp.errors import DataError
from bidsapp.models.result import Parcellation
from bidsapp.results.records.summaries import GroupSummary
from bidsapp.workflows.execution.workspace import Workspace
from bidsapp.workflows.group.atlases.built import BuiltAtlas
from bidsapp.workflows.group.atlases.examination import examine
from bidsapp.workflows.group.atlases.publishing import publish
from bidsapp.workflows.group.plan import GroupPlan
from bidsapp.workflows.group.rereading import require_fitted_data
from bidsapp.workflows.participant.fitting import fit_parcels, requested_count
from bidsapp.workflows.participant.load import Dataset, load
from bidsapp.workflows.participant.planning.regions import without_specks
from bidsapp.workflows.participant.planning.scans import Scans
from bidsapp.workflows.staging.nodes import Nodes
from bidsapp.workflows.staging.parcels import NamedParcels


@dataclass(frozen=True)
class JointPlan:
    """`scans` has an entry for each of the group's subjects."""

    group: GroupPlan
    scans: list[Scans]


def make_joint(plan: JointPlan, work: Workspace) -> GroupSummary:
    group = plan.group
    require_fitted_data(group.cohort, group.inputs, work.config)
    datasets = _load_all(plan, sites_in_most_masks(plan, work.config, work.notes), work)
    _drop_uncovered_nodes(datasets, work.notes)
    nodes = Nodes.of(group.grid, datasets[0].sites, group.name_by)

    fit = _fit(datasets, nodes, "all participants", work)
    half_labels = []
    if group.splits(work.config):
        half_labels = [_fit(datasets[n::2], nodes, f"half {n + 1}", work).labels for n in (0, 1)]
    atlas = BuiltAtlas(
        nodes=nodes,
        parcels=NamedParcels.of(nodes, fit.labels, fit.stability),
        samples=fit.samples,
        half_labels=half_labels,
        fit=fit,
    )

    products = work.products(nodes.grid, nodes.sites)
    findings = examine(products, group, atlas, _emptying(datasets), work)
    return publish(products, group, atlas, findings, plan.scans[0].background, work)


def sites_in_most_masks(plan: JointPlan, config: Config, notes: list[str]) -> np.ndarray:
    grid = plan.group.grid
    votes = np.zeros(grid.n_sites, np.int32)
    for scans in plan.scans:
        votes[scans.candidate_sites()] += 1
    inside = 2 * votes > len(plan.scans)
    if config.grey_matter:
        inside = without_specks(inside, grid, notes)
    if np.count_nonzero(inside) < 2:
        raise DataError(
            f"The masks in {config.input_dir} do not overlap: check the participants' alignment."
        )
    return np.flatnonzero(inside)


def _load_all(plan: JointPlan, sites: np.ndarray, work: Workspace) -> list[Dataset]:
    datasets = []
    with work.step("reading and cleaning") as progress:
        for scans in plan.scans:
            notes = list(scans.notes)
            datasets.append(load(scans, work.config, notes, sites))
            work.notes.extend(notes)
            progress(len(datasets), len(plan.scans))
    return datasets


def _drop_uncovered_nodes(datasets: list[Dataset], notes: list[str]) -> None:
    """Keep the nodes with data in most runs. This works in place, to hold the data only once."""
    keep = np.mean([run.covered for data in datasets for run in data.runs], axis=0) > 0.5
    if keep.all():
        return
    notes.append(f"{np.count_nonzero(~keep):,} nodes were dropped: most runs have no data there.")
    for number, data in enumerate(datasets):
        runs = [run.restricted(keep) for run in data.runs]
        datasets[number] = replace(data, sites=data.sites[keep], runs=runs)


def _fit(datasets: list[Dataset], nodes: Nodes, part: str, work: Workspace) -> Parcellation:
    count = requested_count(work.config.model, nodes.grid, nodes.sites)
    return fit_parcels([data.runs for data in datasets], nodes.graph, part, work, n_parcels=count)


def _emptying(datasets: list[Dataset]) -> Iterator[Dataset]:
    """Hand the datasets over, which frees each in turn."""
    while datasets:
        yield datasets.pop(0)
