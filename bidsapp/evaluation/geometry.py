"""What the measures need to know of the space that the nodes lie in."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bidsapp.evaluation.dcbc import Pairs
from bidsapp.evaluation.uncertainty import spatial_blocks
from bidsapp.graph.adjacency import Graph

Smooth = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Geometry:
    """`positions` is nodes × 3, in mm. `smoother(fwhm)` smooths nodes × columns in place."""

    graph: Graph
    positions: np.ndarray
    smoother: Callable[[float], Smooth]
    sample_pairs: Callable[[], Pairs]

    @cached_property
    def pairs(self) -> Pairs:
        return self.sample_pairs()

    @cached_property
    def blocks(self) -> np.ndarray:
        return spatial_blocks(self.positions)
