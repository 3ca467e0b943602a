"""Working through nodes × columns arrays that are too large to copy."""

from collections.abc import Iterator

import numpy as np

from bidsapp.jit import inner

# 2 MB of float32, which stays in the processor's cache.
_CHUNK_VALUES = 1 << 19
# The number of sampled rows: enough to pin an average over them to about 2%, at a cost that does
# not grow with the brain.
N_PROBES = 2000

# Data of up to this many MB are copied whole.
_WHOLE_COPY_MB = 400
# A copy of larger data may take their size divided by this, so that it adds little to the peak,
_COPY_DIVISOR = 5
# and never more MB than this.
_LARGEST_COPY_MB = 1500


def sample_rows(n_rows: int, n_probes: int = N_PROBES) -> slice:
    """Select at most `n_probes` evenly spaced rows out of `n_rows`."""
    step = n_rows // n_probes + 1
    return slice(None, None, step)


def working_share(n_nodes: int, n_volumes: int) -> float:
    """Return the share, up to 1, of (n_nodes, n_volumes) float32 that a working copy may hold.

    The copy may take 400 MB, or if that is more, a fifth of the data up to 1.5 GB.
    """
    data_mb = 4 * n_nodes * n_volumes / 2**20
    copy_mb = min(data_mb / _COPY_DIVISOR, _LARGEST_COPY_MB)
    copy_mb = max(_WHOLE_COPY_MB, copy_mb)
    return min(copy_mb / data_mb, 1.0)


def row_chunks(n_rows: int, n_columns: int, n_values: int = _CHUNK_VALUES) -> Iterator[slice]:
    """Cut the rows of an array into consecutive slices.

    Parameters
    ----------
    n_rows, n_columns
        The shape of the array.
    n_values
        The most values in a slice, which has at least one row all the same. By default a slice of
        float32 stays in the processor's cache.
    """
    rows_per_chunk = max(n_values // max(n_columns, 1), 1)
    starts = range(0, n_rows, rows_per_chunk)
    return (slice(start, min(start + rows_per_chunk, n_rows)) for start in starts)


@inner
def add_rows(values: np.ndarray, labels: np.ndarray, sums: np.ndarray) -> None:
    """Add each node's row to the row of its parcel.

    Parameters
    ----------
    values : (n_nodes, n_columns) array
        What is added.
    labels : (n_nodes,) array of int
        Each node's row in `sums`.
    sums : (n_parcels, n_columns) array
        Changed in place.
    """
    for node in range(len(labels)):
        row = values[node]
        total = sums[labels[node]]
        for column in range(len(row)):
            total[column] += row[column]


def sketch(features: np.ndarray, width: int, weights: np.ndarray | None = None) -> np.ndarray:
    """Return a weighted copy with few columns that nearly keeps the distances between rows.

    Each column gets a random sign, and column j is added to column j modulo `width`. The signs
    make the cross terms in a squared distance cancel on average.

    Parameters
    ----------
    features : (n_rows, n_columns) array
        Left unchanged.
    width : int
        The most columns in the copy.
    weights : (n_columns,) array, optional
        What each column is multiplied by first.

    Returns
    -------
    (n_rows, min(n_columns, width)) array
    """
    n_rows, n_columns = features.shape
    if weights is None:
        weights = np.ones(n_columns, np.float32)
    weights = weights.astype(np.float32)
    if n_columns <= width:
        return features * weights
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), n_columns)
    signed_weights = weights * signs
    sketched = np.zeros((n_rows, width), np.float32)
    for rows in row_chunks(n_rows, n_columns):
        chunk = features[rows] * signed_weights
        for start in range(0, n_columns, width):
            part = chunk[:, start : start + width]
            sketched[rows, : part.shape[1]] += part
    return sketched


def main_patterns(
    values: np.ndarray, n_patterns: int, n_passes: int | str = "auto"
) -> tuple[np.ndarray, np.ndarray]:
    """Find the leading right singular vectors, by a randomised SVD with a fixed seed.

    Parameters
    ----------
    values : (n_rows, n_columns) array
        They are not centred.
    n_patterns : int
        How many vectors to find. The array's shorter side limits their number.
    n_passes : int or "auto"
        The number of power iterations.

    Returns
    -------
    singular_values : (n_patterns,) array
        The largest first.
    patterns : (n_patterns, n_columns) array
        Orthonormal rows.
    """
    from sklearn.utils.extmath import randomized_svd

    _, singular_values, patterns = randomized_svd(
        values, n_patterns, n_iter=n_passes, random_state=0
    )
    return singular_values, patterns


def standard_error(values: np.ndarray) -> float:
    """Return the standard error of the mean of (n,) independent values; NaN for fewer than two."""
    if len(values) < 2:
        return np.nan
    return values.std(ddof=1) / np.sqrt(len(values))


def unit_rows(values: np.ndarray) -> np.ndarray:
    """Scale the rows of a 2D array to length 1 in place, and return it. Rows of zeros stay so."""
    lengths = np.sqrt(np.einsum("ij,ij->i", values, values))
    values /= np.where(lengths > 0, lengths, 1)[:, None]
    return values


@inner
def sum_of_squares(values: np.ndarray) -> float:
    """Add up the squares of (n,) `values` in float64, without a temporary array."""
    total = 0.0
    for position in range(len(values)):
        total += values[position] * values[position]
    return total
