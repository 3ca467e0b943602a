"""The options of vmf-mrf; docs/methods.md explains each."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated

from bidsapp.models.core.options import Count, Number, Numbers, Preset, ShapeOptions


@dataclass(frozen=True)
class VmfMrfOptions(ShapeOptions):
    """The labels and the prior that restarts begin with.

    Attributes
    ----------
    initial_parcels
        The number of labels at the start, and so the most that can be found.
    beta_s
        Starting values of the cost of a boundary edge.
    beta_l
        The cost of a label; by default it follows from the volumes and the noise.
    preset
        With `paper`, restarts follow the published procedure.
    """

    initial_parcels: Annotated[int, Count(1, 1000)] = 20
    beta_s: Annotated[float | Sequence[float], Numbers(0, 1000)] = field(
        default_factory=lambda: [2, 4, 6, 8, 10]
    )
    beta_l: Annotated[float | None, Number(0, 1e6)] = None
    preset: Preset = "default"
