"""The options of the mixtures; docs/methods.md explains each."""

from dataclasses import dataclass
from typing import Annotated, Literal

from bidsapp.models.core.options import Count, Number, Preset, ShapeOptions


@dataclass(frozen=True)
class MixtureOptions(ShapeOptions):
    """The options that all mixtures have.

    Attributes
    ----------
    alpha
        The concentration of the prior on partitions. By default it is sampled, or equals a
        requested number of parcels.
    spatial_prior
        Whether a Potts field favours the labels of a node's neighbours.
    max_parcels
        The bound on an inferred number.
    start
        The chains' first labels; `mixed` takes the others in turn.
    split_merge
        The kinds of split-merge proposal in each sweep.
    preset
        With `paper`, the best state is returned without greedy moves.
    """

    alpha: Annotated[float | None, Number()] = None
    spatial_prior: bool = False
    max_parcels: Annotated[int, Count(1, 20_000)] = 1000
    start: Literal["mixed", "kmeans", "random", "ward"] = "mixed"
    split_merge: Literal["both", "sequential", "restricted", "none"] = "both"
    preset: Preset = "default"


@dataclass(frozen=True)
class ProcessOptions(MixtureOptions):
    """The options of `gmm-gp`.

    Attributes
    ----------
    length_scale
        Of the time courses' squared-exponential kernel, in seconds.
    node_signal, node_noise
        Whether each node has its own factor on the time course, and its own noise variance.
    """

    spatial_prior: bool = True
    length_scale: Annotated[float, Number(0.01, 1000)] = 4.6
    node_signal: bool = True
    node_noise: bool = True
