"""The options of atlases; docs/methods.md explains each."""

from dataclasses import dataclass
from typing import Annotated, Literal

from bidsapp.models.core.options import Count, Number, Preset


@dataclass(frozen=True)
class AdaptationOptions:
    max_shift: Annotated[int | None, Count(1, 50)] = None
    smoothness: Annotated[float | None, Number(0, 100)] = None
    atlas_weight: Annotated[float | None, Number(0, 100)] = None
    data_weight: Annotated[float | None, Number(1e-6, 100)] = None
    stray_pieces: Literal["auto", "keep", "remove"] = "auto"
    adapt: bool = True
    preset: Preset = "default"


@dataclass(frozen=True)
class HierarchyOptions:
    n_passes: Annotated[int, Count(1, 1000)] = 6
    max_shift: Annotated[int, Count(1, 50)] = 4
    min_parcel_size: Annotated[int | None, Count()] = None
    networks: bool = False
