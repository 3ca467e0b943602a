"""How well a parcellation describes data, given as z-scored nodes × volumes arrays."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigvalsh

from bidsapp.graph.labels import parcel_means


def goodness_of_fit(labels: np.ndarray, runs: Sequence[np.ndarray]) -> dict[str, float]:
    """Return explained variance, and two kinds of homogeneity averaged over nodes.

    Homogeneity leaves out parcels of one node, which would score perfectly.
    """
    order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
    between = total = 0.0
    homogeneity: list[tuple[float, float, float]] = []
    for nodes in np.split(order, np.cumsum(sizes)[:-1]):
        block = np.hstack([run[nodes] for run in runs])
        norms = np.linalg.norm(block, axis=1)
        block, norms, n = block[norms > 0], norms[norms > 0], int(np.count_nonzero(norms))
        between += float(np.sum(block.sum(axis=0, dtype=float) ** 2)) / max(n, 1)
        total += float(np.sum(norms.astype(float) ** 2))
        if n > 1:
            block /= norms[:, None]
            correlation = (np.sum(block.sum(axis=0, dtype=float) ** 2) - n) / (n * (n - 1))
            gram = block @ block.T if n < block.shape[1] else block.T @ block
            largest = eigvalsh(gram, subset_by_index=[len(gram) - 1] * 2, check_finite=False)[0]
            homogeneity.append((n, correlation, largest / n))
    weights, *measures = np.array(homogeneity or [(1, np.nan, np.nan)]).T
    correlation, share = (float(np.average(measure, weights=weights)) for measure in measures)
    return {
        "explained_variance": between / total,
        "mean_correlation": correlation,
        "first_component_share": share,
    }


def between_participant_correlation(timecourses: Sequence[np.ndarray]) -> np.ndarray:
    """Average each parcel's correlation over all pairs of participants; NaN marks a gap."""
    total = np.zeros(timecourses[0].shape)
    count = np.zeros(len(total))
    for course in timecourses:
        present = np.isfinite(course)
        mean = np.nansum(course, axis=1) / np.maximum(present.sum(axis=1), 1)
        centred = np.where(present, course - mean[:, None], 0)
        norms = np.linalg.norm(centred, axis=1)
        total += centred / np.where(norms > 0, norms, np.inf)[:, None]
        count += norms > 0
    cross = np.sum(total**2, axis=1) - count
    return cross / np.where(count > 1, count * (count - 1), np.nan)


def task_inhomogeneity(labels: np.ndarray, z_maps: np.ndarray) -> float:
    """Return the SD of nodes × contrasts within parcels, weighted by size; then over contrasts."""
    sizes, means = np.bincount(labels), parcel_means(z_maps, labels)
    variances = parcel_means((z_maps - means[labels]) ** 2, labels)[sizes > 1]
    n = sizes[sizes > 1, None]
    return float(np.mean(np.sum(n * np.sqrt(variances * n / (n - 1)), axis=0) / max(n.sum(), 1)))
