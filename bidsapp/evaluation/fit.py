"""How well a parcellation describes data, given as z-scored nodes × volumes arrays."""

from collections.abc import Sequence

import numpy as np

from bidsapp.arrays import row_chunks, sum_of_squares
from bidsapp.graph.labels import by_parcel, parcel_means
from bidsapp.jit import kernel

# These find the first component of noise to 1%, and that of real parcels to rounding.
_KRYLOV_STEPS = 12
# A block with no more rows or columns than this has a Gram matrix small enough to solve exactly.
_LARGEST_EXACT = 4 * _KRYLOV_STEPS
# Added to a length, so that a vector of zeros stays so.
_TINY = 1e-20


@kernel
def _top_eigenvalue(block: np.ndarray, start: np.ndarray) -> float:
    """Return the largest eigenvalue of `block.T @ block`, for a float32 nodes × volumes `block`.

    For a large block, it is that within the Krylov space of the (n_volumes,) vector `start`.
    """
    if min(block.shape) <= _LARGEST_EXACT:
        gram = block @ block.T if len(block) < block.shape[1] else block.T @ block
        return np.linalg.eigvalsh(gram)[-1]
    basis = np.zeros((_KRYLOV_STEPS, block.shape[1]), np.float32)
    projections = np.zeros((_KRYLOV_STEPS, len(block)), np.float32)
    vector = start.astype(np.float32)
    for step in range(_KRYLOV_STEPS):
        # The second pass removes what rounding left of the earlier vectors.
        for _ in range(2):
            vector -= (basis @ vector) @ basis
            vector /= np.float32(np.sqrt(sum_of_squares(vector)) + _TINY)
        basis[step] = vector
        projections[step] = block @ vector
        vector = projections[step] @ block
    return np.linalg.eigvalsh(projections @ projections.T)[-1]


@kernel
def _describe_parcels(rows: np.ndarray, bounds: np.ndarray, out: np.ndarray) -> None:
    """Measure the size and homogeneity of some parcels.

    Parameters
    ----------
    rows : (n_nodes, n_volumes) float32 array
        The series, parcel by parcel. They are scaled to length 1 in place.
    bounds : (n_parcels + 1,) array
        Parcel k is `rows[bounds[k]:bounds[k + 1]]`.
    out : (n_parcels, 5) array
        Gets each parcel's number of nodes with data; the sum of squares that its mean explains;
        that of its nodes; their mean correlation; and their first component's share. The last two
        are left as they are for parcels with under two nodes.
    """
    for parcel in range(len(out)):
        block = rows[bounds[parcel] : bounds[parcel + 1]]
        n_nodes = 0
        squares = 0.0
        total = np.zeros(rows.shape[1])
        unit_total = np.zeros(rows.shape[1])
        for node in range(len(block)):
            row = block[node]
            length = np.sqrt(sum_of_squares(row))
            if length > 0:
                n_nodes += 1
                squares += length**2
                for volume in range(len(row)):
                    total[volume] += row[volume]
                    row[volume] /= length
                    unit_total[volume] += row[volume]
        out[parcel, 0] = n_nodes
        out[parcel, 1] = sum_of_squares(total) / max(n_nodes, 1)
        out[parcel, 2] = squares
        if n_nodes > 1:
            # The squared sum of unit rows is the sum of all correlations, with the diagonal.
            out[parcel, 3] = (sum_of_squares(unit_total) - n_nodes) / (n_nodes * (n_nodes - 1))
            out[parcel, 4] = _top_eigenvalue(block, unit_total) / n_nodes


def goodness_of_fit(labels: np.ndarray, runs: Sequence[np.ndarray]) -> dict[str, float]:
    """Return explained variance, and two kinds of homogeneity averaged over nodes.

    The parcels are those of the (n_nodes,) `labels`, and the `runs` are taken side by side.
    Homogeneity leaves out parcels of one node, which would score perfectly.
    """
    order, bounds = by_parcel(labels)
    n_parcels = len(bounds) - 1
    n_volumes = sum(run.shape[1] for run in runs)
    values_per_parcel = len(labels) // n_parcels * n_volumes
    described = np.zeros((n_parcels, 5))
    for parcels in row_chunks(n_parcels, values_per_parcel):
        chunk_bounds = bounds[parcels.start : parcels.stop + 1]
        nodes = order[chunk_bounds[0] : chunk_bounds[-1]]
        rows = np.hstack([run[nodes] for run in runs], dtype=np.float32)
        _describe_parcels(
            np.ascontiguousarray(rows), chunk_bounds - chunk_bounds[0], described[parcels]
        )
    sizes, explained_squares, total_squares, correlations, component_shares = described.T
    weights = np.where(sizes > 1, sizes, 0)
    total_weight = weights.sum() or np.nan
    return {
        "explained_variance": float(explained_squares.sum() / total_squares.sum()),
        "mean_correlation": float(weights @ correlations / total_weight),
        "first_component_share": float(weights @ component_shares / total_weight),
    }


def between_participant_correlation(timecourses: Sequence[np.ndarray]) -> np.ndarray:
    """Average each parcel's correlation over all pairs of participants.

    `timecourses` has a parcels × volumes array for each participant, with NaN in any gaps. The
    result is (n_parcels,), and NaN where fewer than two participants have data.
    """
    unit_total = np.zeros(timecourses[0].shape)
    n_participants = np.zeros(len(unit_total))
    for series in timecourses:
        present = np.isfinite(series)
        mean = np.nansum(series, axis=1) / np.maximum(present.sum(axis=1), 1)
        centred = np.where(present, series - mean[:, None], 0)
        norms = np.linalg.norm(centred, axis=1)
        unit_total += centred / np.where(norms > 0, norms, np.inf)[:, None]
        n_participants += norms > 0
    # The squared sum of unit series is the sum of all correlations, with the diagonal.
    off_diagonal = np.sum(unit_total**2, axis=1) - n_participants
    n_pairs = np.where(n_participants > 1, n_participants * (n_participants - 1), np.nan)
    return off_diagonal / n_pairs


def task_inhomogeneity(labels: np.ndarray, z_maps: np.ndarray) -> float:
    """Return the SD of nodes × contrasts `z_maps` within the parcels of (n_nodes,) `labels`.

    It is averaged over the parcels with several nodes, weighted by size, and then over contrasts.
    """
    all_sizes = np.bincount(labels)
    has_several = all_sizes > 1
    sizes = all_sizes[has_several, None]
    means = parcel_means(z_maps, labels)
    mean_squares = parcel_means((z_maps - means[labels]) ** 2, labels)[has_several]
    deviations = np.sqrt(mean_squares * sizes / (sizes - 1))
    by_contrast = np.sum(sizes * deviations, axis=0) / max(sizes.sum(), 1)
    return float(np.mean(by_contrast))
