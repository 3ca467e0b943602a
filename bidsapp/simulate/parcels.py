"""Known parcellations, and time series that follow them."""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import fftconvolve, lfilter
from scipy.stats import gamma, zscore

from bidsapp.graph.adjacency import Graph
from bidsapp.graph.labels import can_leave, count_parcels


def displaced(
    graph: Graph, labels: np.ndarray, n_steps: int, rng: np.random.Generator
) -> np.ndarray:
    """Shift each boundary by up to `n_steps` nodes, one way or the other; parcels stay whole."""
    labels, (heads, tails) = labels.astype(np.int32), graph.edges()
    strength = rng.random(count_parcels(labels))
    scratch = np.zeros(len(labels), np.int8), np.empty(len(labels), np.int32)
    for step in range(n_steps):
        before = labels.copy()
        lead = strength[before[tails]] - strength[before[heads]]
        for edge in np.flatnonzero(lead > 0.6 * (step + 0.3) / n_steps):
            node, other = heads[edge], tails[edge]
            unmoved = labels[node] == before[node] and labels[other] == before[other]
            if unmoved and can_leave(graph, labels, int(node), *scratch):
                labels[node] = labels[other]
    return labels


def haemodynamic_response(step: float) -> np.ndarray:
    """Sample the canonical double-gamma response every `step` seconds."""
    times = np.arange(0, 32, step)
    response = gamma.pdf(times, 6) - gamma.pdf(times, 16) / 6
    return response / response.sum()


def bold_signals(
    n_signals: int, n_volumes: int, t_r: float, rng: np.random.Generator
) -> np.ndarray:
    """Pass Ornstein-Uhlenbeck activity (length scale 2 s) through the response (Janssen 2016)."""
    response = haemodynamic_response(t_r / 10)
    noise = rng.standard_normal((n_signals, 10 * n_volumes + 2 * len(response)))
    activity = lfilter([1], [1, -np.exp(-t_r / 10 / 2)], noise)
    bold = fftconvolve(activity, response[None], "valid")[:, -10 * n_volumes :: 10]
    return zscore(bold, axis=1)


def noise_field(
    shape: tuple[int, ...],
    n_volumes: int,
    rng: np.random.Generator,
    autocorrelation: float = 0.0,
    smoothness: float = 0.0,
) -> np.ndarray:
    """Draw unit-variance noise for a grid: AR(1) in time, and smoothed by an SD in cells."""
    noise = rng.standard_normal((*shape, n_volumes), np.float32)
    if autocorrelation:
        innovation = np.float32(np.sqrt(1 - autocorrelation**2))
        for volume in range(1, n_volumes):
            noise[..., volume] *= innovation
            noise[..., volume] += autocorrelation * noise[..., volume - 1]
    if smoothness:
        for axis in np.flatnonzero(np.array(shape) > 1):
            noise = gaussian_filter1d(noise, smoothness, axis, mode="wrap")
        noise /= noise.std()
    return noise.reshape(-1, n_volumes)


def patchy_noise(shape: tuple[int, ...], n_volumes: int, rng: np.random.Generator) -> np.ndarray:
    """Draw noise with uneven variance, of which a third is slow and smooth and the rest neither."""
    noise, third = noise_field(shape, n_volumes, rng, 0.1, 0.4), np.prod(shape) // 3
    noise[:third] = noise_field(shape, n_volumes, rng, 0.7, 1.5)[:third]
    return noise * np.exp(0.4 * noise_field(shape, 1, rng, 0, 2))


def parcel_series(
    labels: np.ndarray,
    n_volumes: int,
    rng: np.random.Generator,
    signal_share: float = 0.1,
    t_r: float = 2.0,
    noise: np.ndarray | None = None,
) -> np.ndarray:
    """Give each node its parcel's BOLD signal plus unit `noise` (default: white)."""
    signals = np.sqrt(signal_share) * bold_signals(count_parcels(labels), n_volumes, t_r, rng)
    data = noise_field((len(labels),), n_volumes, rng) if noise is None else noise.copy()
    data *= np.float32(np.sqrt(1 - signal_share))
    data += signals.astype(np.float32)[labels]
    return data
