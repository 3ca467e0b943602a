"""The options of the mixtures; docs/methods.md explains each."""

from dataclasses import dataclass
from typing import Annotated, Literal

from bidsapp.models.core.options import Count, Number, Preset, ShapeOptions


@dataclass(frozen=True)
class MixtureOptions(ShapeOptions):
    alpha: Annotated[float | None, Number()] = None
    spatial_prior: bool = False
    max_parcels: Annotated[int, Count(1, 20_000)] = 1000
    start: Literal["mixed", "kmeans", "random", "ward"] = "mixed"
    split_merge: Literal["both", "sequential", "restricted", "none"] = "both"
    preset: Preset = "default"


@dataclass(frozen=True)
class ProcessOptions(MixtureOptions):
    spatial_prior: bool = True
    length_scale: Annotated[float, Number(0.01, 1000)] = 4.6
    node_signal: bool = True
    node_noise: bool = True
