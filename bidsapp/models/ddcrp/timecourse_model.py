"""What `caesar` and `ddcrp` share: calibrated noise, starts from merges, and tempered rounds."""

from typing import TypeVar

from bidsapp.models.base import Calibrated, Model
from bidsapp.models.calibration.calibrate import Calibration
from bidsapp.models.calibration.features import Projector
from bidsapp.models.calibration.starts import coarsened
from bidsapp.models.ddcrp.chains import LinkChain, MinimumSize, count_rounds, link_prior
from bidsapp.models.ddcrp.links import LinkPrior
from bidsapp.models.ddcrp.options import TimecourseOptions
from bidsapp.models.problem import Problem
from bidsapp.runtime import map_threads

Timecourses = TypeVar("Timecourses", bound=TimecourseOptions)


class TimecourseModel(Model[Timecourses, Calibrated, LinkChain]):
    state_type = LinkChain

    def __init__(self, problem: Problem[Timecourses]) -> None:
        super().__init__(problem)
        self.projector = Projector()
        self.is_population = self.options.sampler == "population"

    @property
    def n_rounds(self) -> int:
        return count_rounds(self.problem.n_sweeps)

    def prior(self, calibration: Calibration) -> LinkPrior:
        return link_prior(self.problem, calibration.n_parcels, 4 * calibration.n_parcels + 50)

    def min_size(self, calibration: Calibration) -> MinimumSize:
        return MinimumSize.of(self.problem, calibration.n_parcels)

    def coarsened_starts(self, calibration: Calibration, numbers: range) -> list[LinkChain]:
        """Start each chain from its own coarsening of the fine parcels."""
        features, graph = self.projector.features(calibration.noise), self.graph
        infer, min_size = self.problem.n_parcels is None, self.min_size(calibration).forbidden

        def start(number: int) -> LinkChain:
            rng, fine = self.problem.rng(1, number), calibration.fine
            labels = coarsened(features, graph, fine, calibration.n_parcels, infer, min_size, rng)
            return LinkChain.at(graph, labels, rng)

        return map_threads(start, numbers)
