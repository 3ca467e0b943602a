"""The options of the ddCRP models; docs/methods.md explains each."""

from dataclasses import dataclass
from typing import Annotated, Literal

from bidsapp.models.core.options import BOLD_LENGTH_SCALE, BOLD_SIGNAL_SHARE, Count, Number, Preset


@dataclass(frozen=True)
class LinkOptions:
    alpha: Annotated[float, Number()] = 1.0
    min_parcel_size: Annotated[int | None, Count()] = None
    size_softness: Annotated[float, Number(0)] = 0.0
    preset: Preset = "default"


@dataclass(frozen=True)
class TimecourseOptions(LinkOptions):
    calibrate: bool = True
    granularity: Annotated[float, Number(0.01, 100)] = 1.0
    sampler: Literal["independent", "population"] = "independent"


@dataclass(frozen=True)
class CaesarOptions(TimecourseOptions):
    temporal_prior: Literal["gp", "independent"] = "gp"
    length_scale: Annotated[float, Number(0.01, 1000)] = BOLD_LENGTH_SCALE
    signal_share: Annotated[float, Number(0.001, 0.999)] = BOLD_SIGNAL_SHARE


@dataclass(frozen=True)
class NormalGammaOptions(TimecourseOptions):
    kappa0: Annotated[float | None, Number(1e-6, 1e6)] = None
    a0: Annotated[float | None, Number(1e-6, 1e6)] = None
    b0: Annotated[float | None, Number(1e-6, 1e6)] = None
    short_chains: Annotated[int, Count(1, 10**4)] = 6
    short_sweeps: Annotated[int, Count(1, 10**4)] = 3


@dataclass(frozen=True)
class ConnectivityOptions(LinkOptions):
    precomputed: bool = False
    max_nodes: Annotated[int, Count(2)] = 4000
    expected_variance: Annotated[float | None, Number()] = None
    kappa0: Annotated[float | None, Number()] = None
    nu0: Annotated[float | None, Number()] = None
