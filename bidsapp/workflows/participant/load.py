"""Reading and cleaning a participant's runs, and splitting them in halves."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from bidsapp.arrays import sample_rows
from bidsapp.config import Config
from bidsapp.errors import DataError, list_names
from bidsapp.glm.design import Design
from bidsapp.graph.adjacency import Graph
from bidsapp.images.cleaning import CleanRun, n_repeated_at_end, outlier_volumes, usable_nodes
from bidsapp.runtime import map_threads
from bidsapp.workflows.participant.planning.run_plan import RunPlan
from bidsapp.workflows.participant.planning.scans import Scans, nothing_left

# Even with one design, the median node of two runs correlates under 0.3.
_SAME_ACQUISITION = 0.5
# Every pair of runs is compared, and a median needs few nodes.
_N_NODES_COMPARED = 200


@dataclass(frozen=True)
class Dataset:
    """A participant's cleaned runs, or a part of them.

    Attributes
    ----------
    sites : (n_nodes,) array
        Where the nodes lie in the scans' grid.
    graph
        Which nodes are neighbours.
    runs, run_plans
        Each run's cleaned data and, in the same order, its plan.
    n_dropped
        How many sites of the masks were left out for want of data.
    """

    sites: np.ndarray
    graph: Graph
    runs: list[CleanRun]
    run_plans: list[RunPlan]
    n_dropped: int

    @cached_property
    def designs(self) -> list[Design]:
        """Return each run's model, at the volumes that it kept."""
        pairs = zip(self.runs, self.run_plans, strict=True)
        return [plan.design(run.volumes, run.nuisance) for run, plan in pairs]

    @property
    def degrees_of_freedom(self) -> list[int]:
        """Return what the confounds and filters leave of each run's volumes."""
        return [len(design.volumes) - design.nuisance.shape[1] for design in self.designs]

    @property
    def arrays(self) -> list[np.ndarray]:
        """Return each run's z-scored nodes × volumes."""
        return [run.data for run in self.runs]

    @property
    def n_volumes(self) -> int:
        """Count the kept volumes of all runs."""
        return sum(len(run.volumes) for run in self.runs)

    def _of_runs(self, chosen: slice) -> "Dataset":
        return replace(self, runs=self.runs[chosen], run_plans=self.run_plans[chosen])

    def _of_volumes(self, chosen: slice) -> "Dataset | None":
        """Clean a stretch of the only run by itself, or return None if that cannot be done."""
        (run,) = self.runs
        (plan,) = self.run_plans
        if run.removed is None or not plan.has_enough(run.volumes[chosen]):
            return None
        return replace(self, runs=[run.part(chosen)])

    def halves(self) -> "list[Dataset]":
        """Split into odd and even runs, or a single run in time. Too little data gives []."""
        if len(self.runs) > 1:
            return [self._of_runs(slice(0, None, 2)), self._of_runs(slice(1, None, 2))]
        middle = self.n_volumes // 2
        first = self._of_volumes(slice(middle))
        second = self._of_volumes(slice(middle, None))
        if first is None or second is None:
            return []
        return [first, second]

    def beginning(self, share: float) -> "Dataset | None":
        """Keep about this `share` of the runs, or of a single run's volumes; None if too few."""
        if len(self.runs) > 1:
            n_runs = max(round(share * len(self.runs)), 1)
            return self._of_runs(slice(n_runs))
        return self._of_volumes(slice(round(share * self.n_volumes)))


def _clean(
    scans: Scans,
    plan: RunPlan,
    sites: np.ndarray,
    in_mask: np.ndarray,
    config: Config,
    notes: list[str],
) -> CleanRun | str:
    """Return one cleaned run, or why it cannot be used.

    `sites` are the (n_nodes,) sites to read, and `in_mask` flags those in the run's own mask.
    """
    values = plan.grid.read(sites)
    volumes = plan.volumes

    n_repeated = n_repeated_at_end(values)
    if n_repeated:
        first_repeat = plan.grid.n_volumes - n_repeated
        volumes = volumes[plan.columns(volumes) < first_repeat]
        notes.append(f"The last {n_repeated} volumes of {plan.path.name} are repeats; dropped.")
    if not plan.has_enough(volumes):
        return plan.too_short(volumes)
    if len(volumes) < values.shape[1]:
        values = values.take(plan.columns(volumes), axis=1)

    usable = usable_nodes(values) & in_mask
    if np.count_nonzero(usable) < 2:
        raise DataError(
            f"{plan.path} is constant or not finite everywhere in the mask: check its "
            "preprocessing, or leave it out with --bids-filter-file."
        )
    values[~usable] = 0

    if not config.cleaning.keep_outliers:
        is_outlier = outlier_volumes(values)
        if is_outlier.any():
            notes.append(
                f"Volumes {list_names(volumes[is_outlier] + 1)} of {plan.path.name} are gross "
                "outliers, as noise scans are, and were dropped. --keep-outliers keeps them."
            )
            values = np.compress(~is_outlier, values, axis=1)
            volumes = volumes[~is_outlier]
            if not plan.has_enough(volumes):
                return plan.too_short(volumes)

    fwhm = config.cleaning.smoothing_fwhm
    if fwhm:
        values[usable] = scans.grid.smoother(sites[usable], fwhm)(values[usable])

    cleaned = CleanRun.of(
        values,
        confounds=plan.confounds.values[volumes],
        volumes=volumes,
        n_acquired=plan.n_acquired,
        t_r=plan.t_r,
        band=plan.band,
    )
    if scans.may_be_cut(config):
        return cleaned
    # Only a cut needs what was removed, which for a narrow band is nearly as large as the data.
    return replace(cleaned, removed=None)


def _clean_all(
    scans: Scans, sites: np.ndarray, config: Config, notes: list[str]
) -> tuple[list[CleanRun], list[RunPlan]]:
    """Return the runs that can be used, on `sites`, and their plans. The others get a note."""

    def clean(plan: RunPlan, mask: np.ndarray, run_notes: list[str]) -> CleanRun | str:
        return _clean(scans, plan, sites, mask[sites], config, run_notes)

    # Each run has a list of its own, so that the notes' order does not depend on the threads.
    notes_by_run: list[list[str]] = [[] for _ in scans.runs]
    outcomes = map_threads(clean, scans.runs, scans.run_masks(), notes_by_run)
    for run_notes in notes_by_run:
        notes.extend(run_notes)
    runs = []
    plans = []
    for plan, run_or_reason in zip(scans.runs, outcomes, strict=True):
        if isinstance(run_or_reason, str):
            notes.append(run_or_reason)
        else:
            runs.append(run_or_reason)
            plans.append(plan)
    return runs, plans


def _are_same_acquisition(first: CleanRun, second: CleanRun) -> bool:
    """Tell whether two runs have the same noise, which only versions of one acquisition have."""
    if not np.array_equal(first.volumes, second.volumes):
        return False
    rows = sample_rows(len(first.data), _N_NODES_COMPARED)
    # The data are z-scored, and 0 at the nodes that a run does not cover.
    correlations = np.mean(first.data[rows] * second.data[rows], axis=1)
    if not correlations.any():
        return False
    return bool(np.median(correlations[correlations != 0]) > _SAME_ACQUISITION)


def _notes_on_copies(runs: list[CleanRun], plans: list[RunPlan]) -> Iterator[str]:
    for first, second in combinations(range(len(runs)), 2):
        if _are_same_acquisition(runs[first], runs[second]):
            yield (
                f"{plans[first].path.name} and {plans[second].path.name} hold nearly the same "
                "data, so z maps and the agreement of halves are too high. Leave one out with "
                "--bids-filter-file."
            )


def load(
    scans: Scans,
    config: Config,
    notes: list[str],
    sites: np.ndarray | None = None,
    within: np.ndarray | None = None,
) -> Dataset:
    """Read and clean every run.

    Parameters
    ----------
    scans
        A participant's runs of one task.
    config
        Says how to clean them, and whether a run may later be cut in time.
    notes
        Receives what was dropped or skipped.
    sites : (n_nodes,) array, optional
        The sites to read, which are all kept. By default they are those of the scans' masks that
        have data in most runs.
    within : (n_sites,) bool array, optional
        Without `sites`, the only sites to consider.
    """
    keeps_every_site = sites is not None
    if sites is None:
        sites = scans.candidate_sites(within)
    runs, run_plans = _clean_all(scans, sites, config, notes)
    folder = scans.runs[0].path.parent
    if not runs:
        raise nothing_left(folder, notes)
    notes.extend(_notes_on_copies(runs, run_plans))

    if keeps_every_site:
        keep = np.ones(len(sites), bool)
    else:
        n_runs_with_data = np.sum([run.covered for run in runs], axis=0)
        keep = 2 * n_runs_with_data > len(runs)
    if np.count_nonzero(keep) < 2:
        raise DataError(
            f"The runs in {folder} have no data in common: check their alignment, or run them one "
            "by one with --bids-filter-file, into separate output folders."
        )
    if not keep.all():
        # In place, so that only one run at a time is held twice.
        for position, run in enumerate(runs):
            runs[position] = run.restricted(keep)
    return Dataset(
        sites=sites[keep],
        graph=scans.grid.graph(sites[keep]),
        runs=runs,
        run_plans=run_plans,
        n_dropped=int(np.sum(~keep)),
    )
