"""The options of atlases; docs/methods.md explains each."""

from dataclasses import dataclass
from typing import Annotated

from bidsapp.models.options import Count, Number


@dataclass(frozen=True)
class AdaptationOptions:
    max_shift: Annotated[int, Count(1, 50)] = 4
    smoothness: Annotated[float, Number(0, 100)] = 0.5
    atlas_weight: Annotated[float, Number(0, 100)] = 0.5
