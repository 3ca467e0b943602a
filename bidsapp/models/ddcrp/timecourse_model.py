"""What `caesar` and `ddcrp` share: calibrated noise, starts from merges, and rounds of sweeps."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from bidsapp.errors import UsageError
from bidsapp.models.base import Calibrated, Model
from bidsapp.models.calibration.calibrate import Calibration, calibrate
from bidsapp.models.calibration.settings import CalibrationSettings
from bidsapp.models.calibration.shape import margin
from bidsapp.models.calibration.support import warn_if_unsupported
from bidsapp.models.convergence import SHARE_OF_MARGIN, TOLERANCE
from bidsapp.models.ddcrp.chains import (
    SWEEPS_PER_ROUND,
    ChainSegment,
    LinkChain,
    MinimumSize,
    annealing_schedule,
    count_rounds,
    link_prior,
)
from bidsapp.models.ddcrp.options import TimecourseOptions
from bidsapp.models.state import SAMPLES_PER_CHAIN, empty_history, sampled_sweeps
from bidsapp.runtime import Snapshot, map_threads

Timecourses = TypeVar("Timecourses", bound=TimecourseOptions)


class TimecourseModel(Model[Timecourses, Calibrated, LinkChain]):
    """With `calibrate`, the chains sample given the most probable number of parcels.

    Links split and merge parcels so rarely that the number would only creep, and a size prior that
    real data need would pull it too.
    """

    state_type = LinkChain

    @property
    def n_rounds(self) -> int:
        return count_rounds(self.problem.n_sweeps)

    @property
    def is_population(self) -> bool:
        return self.options.sampler == "population"

    def calibrated(self, settings: CalibrationSettings) -> Calibration:
        options, problem = self.options, self.problem
        settings = replace(
            settings, fit_residuals=options.calibrate, granularity=options.granularity
        )
        if options.granularity != 1 and (problem.n_parcels or not options.calibrate):
            raise UsageError(
                "granularity scales the number of parcels that the calibration infers: drop it, "
                "or drop n_parcels and calibrate=false."
            )
        calibration = calibrate(problem, settings)
        if problem.n_parcels is None:
            warn_if_unsupported(problem, calibration.spatial, calibration.n_parcels)
        return calibration

    def tolerance(self, calibration: Any) -> float:
        return max(TOLERANCE, SHARE_OF_MARGIN * calibration.scoring.margin)

    def min_size(self, calibration: Calibration) -> MinimumSize:
        return MinimumSize.of(self.problem, calibration.n_parcels)

    def starts(self, calibration: Calibration, numbers: range) -> list[LinkChain]:
        inferred, min_size = self.problem.n_parcels is None, self.min_size(calibration).forbidden

        def start(number: int) -> LinkChain:
            rng = self.problem.rng(1, number)
            return LinkChain.at(
                self.graph, calibration.start(self.graph, inferred, min_size, rng), rng
            )

        return map_threads(start, numbers)

    def segment(
        self,
        calibration: Calibration,
        build: Callable[[np.ndarray, int], Any],
        number: int,
        annealed: bool,
    ) -> ChainSegment:
        """Return round `number`. Rounds after the planned ones renew all of a chain's samples."""
        count = calibration.n_parcels
        n_sweeps = self.problem.n_sweeps
        fixed = self.options.calibrate
        prior = link_prior(
            self.problem, count, count if fixed else 4 * count + 50, calibration.scoring.prior
        )
        if number < self.n_rounds:
            nats = (
                margin(calibration.scoring.features, self.graph, calibration.fine)
                if annealed
                else 1
            )
            schedule = annealing_schedule(n_sweeps, 1 / max(nats, 1), self.is_population)[number]
            sampled = sampled_sweeps(n_sweeps)
        else:
            schedule, last = np.ones(SWEEPS_PER_ROUND), (number + 1) * SWEEPS_PER_ROUND
            sampled = frozenset(range(last - SAMPLES_PER_CHAIN, last))
        return ChainSegment(build, self.graph, prior, schedule, sampled, keeps_count=fixed)

    def fitted(self, calibration: Calibration) -> dict[str, Any]:
        spatial, shape = calibration.spatial, calibration.shape
        return {
            "noise_inflation": spatial.inflation,
            "noise_correlation": sorted(spatial.cores.tolist()),
            "slice_noise": calibration.slice_noise,
            "compactness": shape.compactness if shape else 0.0,
            "evenness": shape.evenness if shape else 0.0,
            "min_parcel_size": self.min_size(calibration).penalised,
        }

    def migrate(self, snapshot: Snapshot) -> Snapshot:
        if not self.options.calibrate:
            return snapshot
        # Version 1 had another posterior, so its chains go on from their links with a new history.
        fresh = empty_history(self.graph.n_nodes)
        chains = [
            {key: one[key] for key in ("links", "order", "best")} | fresh for one in snapshot.chains
        ]
        return replace(snapshot, n_finished=0, chains=chains)
