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


@dataclass(frozen=True)
class Dataset:
    """Cleaned runs on the nodes `sites` of the scans' grid, each beside its own plan."""

    sites: np.ndarray
    graph: Graph
    runs: list[CleanRun]
    run_plans: list[RunPlan]
    n_dropped: int

    @cached_property
    def designs(self) -> list[Design]:
        pairs = zip(self.runs, self.run_plans, strict=True)
        return [plan.design(run.volumes, run.nuisance) for run, plan in pairs]

    @property
    def degrees_of_freedom(self) -> list[int]:
        return [len(one.volumes) - one.nuisance.shape[1] for one in self.designs]

    @property
    def arrays(self) -> list[np.ndarray]:
        return [run.data for run in self.runs]

    def _of_runs(self, chosen: slice) -> "Dataset":
        return replace(self, runs=self.runs[chosen], run_plans=self.run_plans[chosen])

    def _of_volumes(self, chosen: slice) -> "Dataset | None":
        (run,), (plan,) = self.runs, self.run_plans
        if run.removed is None or not plan.has_enough(run.volumes[chosen]):
            return None
        return replace(self, runs=[run.part(chosen)])

    def halves(self) -> "list[Dataset]":
        """Split into odd and even runs, or a single run in time. Too little data gives []."""
        if len(self.runs) > 1:
            return [self._of_runs(slice(first, None, 2)) for first in (0, 1)]
        middle = len(self.runs[0].volumes) // 2
        first, second = self._of_volumes(slice(middle)), self._of_volumes(slice(middle, None))
        return [first, second] if first and second else []

    def beginning(self, share: float) -> "Dataset | None":
        """Keep about this share of the runs, or of a single run's volumes."""
        if len(self.runs) > 1:
            return self._of_runs(slice(max(round(share * len(self.runs)), 1)))
        return self._of_volumes(slice(round(share * len(self.runs[0].volumes))))


def _clean(
    scans: Scans,
    run: RunPlan,
    sites: np.ndarray,
    inside: np.ndarray,
    config: Config,
    notes: list[str],
) -> CleanRun | str:
    """Return the cleaned run, or why it cannot be used."""
    values, volumes, cleaning = run.grid.read(sites), run.volumes, config.cleaning
    if n_repeated := n_repeated_at_end(values):
        volumes = volumes[run.columns(volumes) < run.grid.n_volumes - n_repeated]
        notes.append(f"The last {n_repeated} volumes of {run.path.name} are repeats; dropped.")
    if not run.has_enough(volumes):
        return run.too_short(volumes)
    if len(volumes) < values.shape[1]:
        values = values.take(run.columns(volumes), axis=1)
    usable = usable_nodes(values) & inside
    if np.count_nonzero(usable) < 2:
        raise DataError(
            f"{run.path} is constant or not finite everywhere in the mask: check its "
            "preprocessing, or leave it out with --bids-filter-file."
        )
    values[~usable] = 0
    if not cleaning.keep_outliers and (gross := outlier_volumes(values)).any():
        notes.append(
            f"Volumes {list_names(volumes[gross] + 1)} of {run.path.name} are gross outliers, as noise "
            "scans are, and were dropped. --keep-outliers keeps them."
        )
        values, volumes = np.compress(~gross, values, axis=1), volumes[~gross]
        if not run.has_enough(volumes):
            return run.too_short(volumes)
    if fwhm := cleaning.smoothing_fwhm:
        values[usable] = scans.grid.smoother(sites[usable], fwhm)(values[usable])
    confounds = run.confounds.values[volumes]
    cleaned = CleanRun.of(values, confounds, volumes, run.n_acquired, run.t_r, run.band)
    # What a narrow band removes is nearly as large as the data.
    return cleaned if scans.may_be_cut(config) else replace(cleaned, removed=None)


def _copies(runs: list[CleanRun], plans: list[RunPlan]) -> Iterator[str]:
    """Name runs whose noise is the same, which only versions of one acquisition have."""
    probes = sample_rows(len(runs[0].data), 200)
    for (ours, first), (theirs, second) in combinations(zip(runs, plans, strict=True), 2):
        if np.array_equal(ours.volumes, theirs.volumes):
            products = np.mean(ours.data[probes] * theirs.data[probes], axis=1)
            if products.any() and np.median(products[products != 0]) > _SAME_ACQUISITION:
                yield (
                    f"{first.path.name} and {second.path.name} hold nearly the same data, so z "
                    "maps and the agreement of halves are too high. Leave one out with "
                    "--bids-filter-file."
                )


def load(
    scans: Scans,
    config: Config,
    notes: list[str],
    sites: np.ndarray | None = None,
    within: np.ndarray | None = None,
) -> Dataset:
    """Clean every run. Unless `sites` are given, keep the nodes with data in most runs.

    `within` marks the only sites to consider.
    """
    masks, given = scans.run_masks(), sites is not None
    sites = scans.candidate_sites(within) if sites is None else sites
    cleaned = map_threads(
        lambda run, mask: _clean(scans, run, sites, mask[sites], config, notes), scans.runs, masks
    )
    notes.extend(reason for reason in cleaned if isinstance(reason, str))
    run_plans = [
        run for run, one in zip(scans.runs, cleaned, strict=True) if not isinstance(one, str)
    ]
    runs = [one for one in cleaned if not isinstance(one, str)]
    del cleaned
    if not runs:
        raise nothing_left(scans.runs[0].path.parent, notes)
    notes.extend(_copies(runs, run_plans))
    keep = (2 * np.sum([run.covered for run in runs], axis=0) > len(runs)) | given
    if np.count_nonzero(keep) < 2:
        raise DataError(
            f"The runs in {scans.runs[0].path.parent} have no data in common: check their "
            "alignment, or run them one by one with --bids-filter-file, into separate output "
            "folders."
        )
    if not keep.all():
        for position, run in enumerate(runs):
            runs[position] = run.restricted(keep)
    return Dataset(sites[keep], scans.grid.graph(sites[keep]), runs, run_plans, int(np.sum(~keep)))
