"""What the measures need to know of the space that the nodes lie in."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bidsapp.evaluation.dcbc import Pairs
from bidsapp.evaluation.uncertainty import spatial_blocks
from bidsapp.graph.adjacency import Graph

# Smooths a nodes × columns array in place, and returns it.
Smooth = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Geometry:
    """The space of some nodes.

    Attributes
    ----------
    graph
        The nodes' neighbours.
    positions : (n_nodes, 3) array
        Coordinates in mm.
    smoother
        Given a FWHM in mm, it returns a function that smooths nodes × columns in place.
    sample_pairs
        Draws the pairs of nearby nodes for the DCBC. `pairs` calls it once, when first needed.
    """

    graph: Graph
    positions: np.ndarray
    smoother: Callable[[float], Smooth]
    sample_pairs: Callable[[], Pairs]

    @cached_property
    def pairs(self) -> Pairs:
        return self.sample_pairs()

    @cached_property
    def blocks(self) -> np.ndarray:
        """Return each node's block of space, which the jackknife leaves out in turn."""
        return spatial_blocks(self.positions)
