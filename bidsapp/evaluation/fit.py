"""How well a parcellation describes data, given as z-scored nodes × volumes arrays."""

from collections.abc import Sequence

import numpy as np

from bidsapp.arrays import row_chunks, sum_of_squares
from bidsapp.graph.labels import by_parcel, parcel_means
from bidsapp.jit import kernel

# These find the first component of noise to 1%, and that of real parcels to rounding.
_KRYLOV_STEPS = 12


@kernel
def _top_eigenvalue(block: np.ndarray, start: np.ndarray) -> float:
    """Return that of `block.T @ block`; for a large block, within the Krylov space of `start`."""
    if min(block.shape) <= 4 * _KRYLOV_STEPS:
        gram = block @ block.T if len(block) < block.shape[1] else block.T @ block
        return np.linalg.eigvalsh(gram)[-1]
    basis = np.zeros((_KRYLOV_STEPS, block.shape[1]), np.float32)
    images = np.zeros((_KRYLOV_STEPS, len(block)), np.float32)
    vector = start.astype(np.float32)
    for step in range(_KRYLOV_STEPS):
        for _ in range(2):
            vector -= (basis @ vector) @ basis
            vector /= np.float32(np.sqrt(sum_of_squares(vector)) + 1e-20)
        basis[step], images[step] = vector, block @ vector
        vector = images[step] @ block
    return np.linalg.eigvalsh(images @ images.T)[-1]


@kernel
def _describe_parcels(rows: np.ndarray, bounds: np.ndarray, out: np.ndarray) -> None:
    """Describe each parcel `rows[bounds[k]:bounds[k+1]]`, which it overwrites, in row k of `out`.

    The columns are its nodes with data, the sums of squares of its mean and of its nodes, their
    mean correlation, and their first component's share.
    """
    for parcel in range(len(out)):
        block, n, squares = rows[bounds[parcel] : bounds[parcel + 1]], 0, 0.0
        total, direction = np.zeros(rows.shape[1]), np.zeros(rows.shape[1])
        for node in range(len(block)):
            row = block[node]
            length = np.sqrt(sum_of_squares(row))
            if length > 0:
                n, squares = n + 1, squares + length**2
                for volume in range(len(row)):
                    total[volume] += row[volume]
                    row[volume] /= length
                    direction[volume] += row[volume]
        out[parcel, 0], out[parcel, 2] = n, squares
        out[parcel, 1] = sum_of_squares(total) / max(n, 1)
        if n > 1:
            out[parcel, 3] = (sum_of_squares(direction) - n) / (n * (n - 1))
            out[parcel, 4] = _top_eigenvalue(block, direction) / n


def goodness_of_fit(labels: np.ndarray, runs: Sequence[np.ndarray]) -> dict[str, float]:
    """Return explained variance, and two kinds of homogeneity averaged over nodes.

    Homogeneity leaves out parcels of one node, which would score perfectly.
    """
    order, bounds = by_parcel(labels)
    described = np.zeros((len(bounds) - 1, 5))
    n_values = len(labels) // len(described) * sum(run.shape[1] for run in runs)
    for parcels in row_chunks(len(described), n_values):
        edges = bounds[parcels.start : parcels.stop + 1]
        rows = np.hstack([run[order[edges[0] : edges[-1]]] for run in runs], dtype=np.float32)
        _describe_parcels(np.ascontiguousarray(rows), edges - edges[0], described[parcels])
    sizes, between, total, *measures = described.T
    weights = np.where(sizes > 1, sizes, 0)
    correlation, share = (float(weights @ one / (weights.sum() or np.nan)) for one in measures)
    return {
        "explained_variance": float(between.sum() / total.sum()),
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
