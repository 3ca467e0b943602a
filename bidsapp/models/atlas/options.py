"""The options of atlases; docs/methods.md explains each."""

from dataclasses import dataclass
from typing import Annotated, Literal

from bidsapp.models.core.options import Count, Number, Preset


@dataclass(frozen=True)
class AdaptationOptions:
    """How an atlas is adapted to a participant. None leaves the choice to the model.

    Attributes
    ----------
    max_shift
        How many steps on the graph a parcel may reach from its nodes in the atlas.
    smoothness
        The gain, in nats, for each neighbour in the same parcel.
    atlas_weight
        For an atlas of plain labels: a fixed cost, in nats a step, in place of the learned blur.
    data_weight
        The power of the likelihood: about 1 for independent volumes.
    stray_pieces
        What becomes of a parcel's connected parts that the atlas lacks.
    adapt
        False applies the atlas unchanged.
    preset
        `paper` is the sampler of `coupled_model.py`.
    """

    max_shift: Annotated[int | None, Count(1, 50)] = None
    smoothness: Annotated[float | None, Number(0, 100)] = None
    atlas_weight: Annotated[float | None, Number(0, 100)] = None
    data_weight: Annotated[float | None, Number(1e-6, 100)] = None
    stray_pieces: Literal["auto", "keep", "remove"] = "auto"
    adapt: bool = True
    preset: Preset = "default"


@dataclass(frozen=True)
class HierarchyOptions:
    """How a probabilistic group atlas is learned.

    Attributes
    ----------
    n_passes
        How often every participant's parcels are updated.
    max_shift
        How many steps on the graph a parcel reaches in the first prior.
    min_parcel_size
        The fewest nodes in a parcel of the consensus that it starts from.
    networks
        Whether to start from scattered networks in place of that consensus.
    """

    n_passes: Annotated[int, Count(1, 1000)] = 6
    max_shift: Annotated[int, Count(1, 50)] = 4
    min_parcel_size: Annotated[int | None, Count()] = None
    networks: bool = False
