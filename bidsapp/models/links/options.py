"""The options of the ddCRP models; docs/methods.md explains each."""

from dataclasses import dataclass
from typing import Annotated, Literal

from bidsapp.models.core.options import BOLD_LENGTH_SCALE, BOLD_SIGNAL_SHARE, Count, Number, Preset


@dataclass(frozen=True)
class LinkOptions:
    """What all ddCRP models take.

    Attributes
    ----------
    alpha
        The weight of a node linking to itself, where a link to a neighbour has weight 1.
    min_parcel_size
        In nodes. With None, it follows from the mean size.
    size_softness
        0 makes that minimum d hard. Otherwise a size n < d costs (d - n)² / 2w² nats for this w.
    preset
        `paper` follows the published procedure.
    """

    alpha: Annotated[float, Number()] = 1.0
    min_parcel_size: Annotated[int | None, Count()] = None
    size_softness: Annotated[float, Number(0)] = 0.0
    preset: Preset = "default"


@dataclass(frozen=True)
class TimecourseOptions(LinkOptions):
    """What `caesar` and `ddcrp` share.

    Attributes
    ----------
    calibrate
        Fit the noise and the priors to the data, and hold the chains to one number of parcels.
    granularity
        A factor on the inferred number of parcels.
    sampler
        `population` resamples the chains by importance weight between rounds.
    """

    calibrate: bool = True
    granularity: Annotated[float, Number(0.01, 100)] = 1.0
    sampler: Literal["independent", "population"] = "independent"


@dataclass(frozen=True)
class CaesarOptions(TimecourseOptions):
    """The options of `caesar`, which adds the prior on the parcels' time courses.

    Attributes
    ----------
    temporal_prior
        A Matérn-3/2 Gaussian process, or independent volumes.
    length_scale
        Of that process, in seconds.
    signal_share
        The time courses' variance, where a node has variance 1.
    """

    temporal_prior: Literal["gp", "independent"] = "gp"
    length_scale: Annotated[float, Number(0.01, 1000)] = BOLD_LENGTH_SCALE
    signal_share: Annotated[float, Number(0.001, 0.999)] = BOLD_SIGNAL_SHARE


@dataclass(frozen=True)
class NormalGammaOptions(TimecourseOptions):
    """The options of `ddcrp`.

    Attributes
    ----------
    kappa0, a0, b0
        The Normal-Gamma prior's κ₀, shape and rate. With None they are fitted to the data or,
        without `calibrate`, the paper's.
    short_chains, short_sweeps
        The number and the length of the chains whose consensus starts each main chain.
    """

    kappa0: Annotated[float | None, Number(1e-6, 1e6)] = None
    a0: Annotated[float | None, Number(1e-6, 1e6)] = None
    b0: Annotated[float | None, Number(1e-6, 1e6)] = None
    short_chains: Annotated[int, Count(1, 10**4)] = 6
    short_sweeps: Annotated[int, Count(1, 10**4)] = 3


@dataclass(frozen=True)
class ConnectivityOptions(LinkOptions):
    """The options of `connectivity`.

    Attributes
    ----------
    precomputed
        The data are a nodes × nodes matrix, and not time series.
    max_nodes
        Time series with more nodes are first merged into supervoxels.
    expected_variance, kappa0, nu0
        The prior on the matrix's blocks: σ₀², κ₀ and ν₀. With None they are fitted to the data.
    """

    precomputed: bool = False
    max_nodes: Annotated[int, Count(2)] = 4000
    expected_variance: Annotated[float | None, Number()] = None
    kappa0: Annotated[float | None, Number()] = None
    nu0: Annotated[float | None, Number()] = None
