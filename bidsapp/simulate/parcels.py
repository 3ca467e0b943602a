"""Known parcellations, and time series that follow them."""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import fftconvolve, lfilter
from scipy.stats import gamma, zscore

from bidsapp.graph.adjacency import Graph
from bidsapp.graph.labels import can_leave, count_parcels

# Parcels have strengths from 0 to 1. The lead that moves a boundary rises with each step, up to
# nearly this, so that boundaries move by different amounts.
_LARGEST_LEAD = 0.6
# The first step already needs this share of a step's rise, so that some boundaries stay.
_FIRST_LEAD_SHARE = 0.3
# Activity is drawn this many times for each volume, so that the response is finely sampled.
_OVERSAMPLING = 10
# The length scale of the activity in seconds (Janssen 2016).
_ACTIVITY_SECONDS = 2


def displaced(
    graph: Graph, labels: np.ndarray, n_steps: int, rng: np.random.Generator
) -> np.ndarray:
    """Shift each boundary one way or the other, and return the new labels. Parcels stay whole.

    Each parcel draws a strength, and takes nodes from neighbours that are weaker by enough.

    Parameters
    ----------
    graph
        The nodes' neighbours.
    labels : (n_nodes,) array
        Each node's parcel, from 0.
    n_steps
        The most nodes by which a boundary moves.
    rng
        The source of the strengths.
    """
    labels = labels.astype(np.int32)
    heads, tails = graph.edges()
    strength = rng.random(count_parcels(labels))
    # Working space for the search in `can_leave`.
    scratch = (np.zeros(len(labels), np.int8), np.empty(len(labels), np.int32))
    for step in range(n_steps):
        before = labels.copy()
        lead = strength[before[tails]] - strength[before[heads]]
        least_lead = _LARGEST_LEAD * (step + _FIRST_LEAD_SHARE) / n_steps
        for edge in np.flatnonzero(lead > least_lead):
            node = heads[edge]
            neighbour = tails[edge]
            unmoved = labels[node] == before[node] and labels[neighbour] == before[neighbour]
            if unmoved and can_leave(graph, labels, int(node), *scratch):
                labels[node] = labels[neighbour]
    return labels


def haemodynamic_response(step: float) -> np.ndarray:
    """Sample the canonical double-gamma response every `step` seconds for 32 s; it sums to 1."""
    times = np.arange(0, 32, step)
    peak = gamma.pdf(times, 6)
    undershoot = gamma.pdf(times, 16) / 6
    response = peak - undershoot
    return response / response.sum()


def bold_signals(
    n_signals: int, n_volumes: int, t_r: float, rng: np.random.Generator
) -> np.ndarray:
    """Draw z-scored (n_signals, n_volumes) signals, with a volume every `t_r` seconds.

    They are Ornstein-Uhlenbeck activity, passed through the response (Janssen 2016).
    """
    step = t_r / _OVERSAMPLING
    n_samples = _OVERSAMPLING * n_volumes
    response = haemodynamic_response(step)
    # The extra samples at the start let the activity and the response settle.
    innovations = rng.standard_normal((n_signals, n_samples + 2 * len(response)))
    autocorrelation = np.exp(-step / _ACTIVITY_SECONDS)
    activity = lfilter([1], [1, -autocorrelation], innovations)
    bold = fftconvolve(activity, response[None], "valid")
    return zscore(bold[:, -n_samples::_OVERSAMPLING], axis=1)


def noise_field(
    shape: tuple[int, ...],
    n_volumes: int,
    rng: np.random.Generator,
    autocorrelation: float = 0.0,
    smoothness: float = 0.0,
) -> np.ndarray:
    """Draw noise of unit variance for a grid, as a float32 sites × volumes array.

    Parameters
    ----------
    shape
        That of the grid.
    n_volumes
        The length of the series.
    rng
        The source of the draws.
    autocorrelation
        The coefficient of an AR(1) process in time.
    smoothness
        The SD of Gaussian smoothing in space, in sites. It wraps around the edges.
    """
    noise = rng.standard_normal((*shape, n_volumes), np.float32)
    if autocorrelation:
        innovation_sd = np.float32(np.sqrt(1 - autocorrelation**2))
        for volume in range(1, n_volumes):
            noise[..., volume] *= innovation_sd
            noise[..., volume] += autocorrelation * noise[..., volume - 1]
    if smoothness:
        for axis, length in enumerate(shape):
            if length > 1:
                noise = gaussian_filter1d(noise, smoothness, axis, mode="wrap")
        noise /= noise.std()
    return noise.reshape(-1, n_volumes)


def patchy_noise(shape: tuple[int, ...], n_volumes: int, rng: np.random.Generator) -> np.ndarray:
    """Draw sites × `n_volumes` noise with uneven variance, for a grid of this `shape`.

    The first third of the sites have slow and smooth noise, and that of the rest is nearly white.
    """
    n_slow = np.prod(shape) // 3
    noise = noise_field(shape, n_volumes, rng, autocorrelation=0.1, smoothness=0.4)
    slow_noise = noise_field(shape, n_volumes, rng, autocorrelation=0.7, smoothness=1.5)
    noise[:n_slow] = slow_noise[:n_slow]
    del slow_noise
    log_sd = 0.4 * noise_field(shape, 1, rng, smoothness=2)
    return noise * np.exp(log_sd)


def parcel_series(
    labels: np.ndarray,
    n_volumes: int,
    rng: np.random.Generator,
    signal_share: float = 0.1,
    t_r: float = 2.0,
    noise: np.ndarray | None = None,
) -> np.ndarray:
    """Give each node its parcel's BOLD signal plus noise, as a nodes × volumes array.

    Parameters
    ----------
    labels : (n_nodes,) array
        Each node's parcel, from 0.
    n_volumes
        The length of the series.
    rng
        The source of the draws.
    signal_share
        The share of each node's variance that is its parcel's signal.
    t_r
        The repetition time in seconds.
    noise : (n_nodes, n_volumes) array, optional
        Noise of unit variance; by default, white.
    """
    signals = np.sqrt(signal_share) * bold_signals(count_parcels(labels), n_volumes, t_r, rng)
    data = noise_field((len(labels),), n_volumes, rng) if noise is None else noise.copy()
    data *= np.float32(np.sqrt(1 - signal_share))
    data += signals.astype(np.float32)[labels]
    return data
