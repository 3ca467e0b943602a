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
    """The recipe of --group-method joint."""
    group = plan.group
    require_fitted_data(group.cohort, group.inputs, work.config)
    sites = sites_in_most_masks(plan, work.config, work.notes)
    datasets = _load_all(plan, sites, work)
    _drop_uncovered_nodes(datasets, work.notes)
    nodes = Nodes.of(group.grid, datasets[0].sites, group.name_by)

    fit = _fit(datasets, nodes, "all participants", work)
    half_labels = []
    if group.splits(work.config):
        for half in (0, 1):
            half_labels.append(_fit(datasets[half::2], nodes, f"half {half + 1}", work).labels)
    atlas = BuiltAtlas(
        nodes=nodes,
        parcels=NamedParcels.of(nodes, fit.labels, fit.stability),
        samples=fit.samples,
        half_labels=half_labels,
        fit=fit,
    )

    products = work.products(nodes.grid, nodes.sites)
    findings = examine(products, group, atlas, _pop_each(datasets), work)
    return publish(products, group, atlas, findings, plan.scans[0].background, work)


def sites_in_most_masks(plan: JointPlan, config: Config, notes: list[str]) -> np.ndarray:
    """Return the sites that more than half of the participants' masks have."""
    grid = plan.group.grid
    votes = np.zeros(grid.n_sites, np.int32)
    for scans in plan.scans:
        votes[scans.candidate_sites()] += 1
    is_inside = 2 * votes > len(plan.scans)
    if config.grey_matter:
        is_inside = without_specks(is_inside, grid, notes)
    if np.count_nonzero(is_inside) < 2:
        raise DataError(
            f"The masks in {config.input_dir} do not overlap: check the participants' alignment."
        )
    return np.flatnonzero(is_inside)


def _load_all(plan: JointPlan, sites: np.ndarray, work: Workspace) -> list[Dataset]:
    """Read and clean everyone's runs at `sites` (n_nodes,)."""
    datasets = []
    with work.step("reading and cleaning") as progress:
        for scans in plan.scans:
            notes = list(scans.notes)
            datasets.append(load(scans, work.config, notes, sites))
            work.notes.extend(notes)
            progress(len(datasets), len(plan.scans))
    return datasets


def _is_covered_by_most_runs(datasets: list[Dataset]) -> np.ndarray:
    """Flag, in (n_nodes,), the nodes at which more than half of all runs have data."""
    covered = []
    for data in datasets:
        covered += [run.covered for run in data.runs]
    return np.mean(covered, axis=0) > 0.5


def _drop_uncovered_nodes(datasets: list[Dataset], notes: list[str]) -> None:
    """Keep the nodes with data in most runs. This works in place, to hold the data only once."""
    is_kept = _is_covered_by_most_runs(datasets)
    if is_kept.all():
        return
    n_dropped = np.count_nonzero(~is_kept)
    notes.append(f"{n_dropped:,} nodes were dropped: most runs have no data there.")
    for number, data in enumerate(datasets):
        runs = [run.restricted(is_kept) for run in data.runs]
        datasets[number] = replace(data, sites=data.sites[is_kept], runs=runs)


def _fit(datasets: list[Dataset], nodes: Nodes, part: str, work: Workspace) -> Parcellation:
    """Fit these participants at once. `part` names them in the log and in the checkpoint."""
    n_parcels = requested_count(work.config.model, nodes.grid, nodes.sites)
    runs_by_participant = [data.runs for data in datasets]
    return fit_parcels(runs_by_participant, nodes.graph, part, work, n_parcels=n_parcels)


def _pop_each(datasets: list[Dataset]) -> Iterator[Dataset]:
    """Empty the list while it is gone through, which frees each participant's data in turn."""
    while datasets:
        yield datasets.pop(0)
