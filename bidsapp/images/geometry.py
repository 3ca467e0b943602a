"""A grid's `Geometry`, with its sample of nearby pairs of nodes for the DCBC."""

from functools import cache, partial

import numpy as np
from nibabel.affines import voxel_sizes
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from bidsapp.evaluation.dcbc import Pairs
from bidsapp.evaluation.geometry import Geometry
from bidsapp.graph.adjacency import Graph
from bidsapp.images.grid import Grid
from bidsapp.images.structures import Vertices, Voxels

# Beyond these distances few pairs share a parcel.
_VOLUME_REACH_MM, _SURFACE_REACH_MM = 20.0, 35.0
# Enough that the choice of pairs moves the DCBC by about 0.001.
_N_PAIRS = 1_000_000
# Distances along a mesh are searched from this many vertices, a hundred at a time.
_N_ANCHORS = 2000


def _voxel_pairs(part: Voxels, subset: np.ndarray, share: float, rng: np.random.Generator) -> Pairs:
    """Bin by the displacement along each axis, as noise is not equally smooth along them."""
    sizes = voxel_sizes(part.affine)
    reach = np.minimum(np.maximum(_VOLUME_REACH_MM // sizes, 1), np.array(part.shape) - 1).astype(
        int
    )
    steps = np.argwhere(np.ones(reach + 1))[1:]
    steps = steps[np.linalg.norm(steps * sizes, axis=1) <= max(_VOLUME_REACH_MM, sizes.max())]
    node = np.full(part.shape, -1, np.int32)
    node.flat[part.flat(subset)] = np.arange(len(subset))
    node = np.pad(node, reach[:, None], constant_values=-1)
    cells = np.flatnonzero(node >= 0)
    # A node and a bin are drawn together with all their mirror images, which the local DCBC needs.
    n_possible, wanted = len(cells) * len(steps), int(share * _N_PAIRS / 4)
    chosen = (
        np.arange(n_possible) if n_possible <= wanted else rng.integers(n_possible, size=wanted)
    )
    origin, bins = np.divmod(np.unique(chosen), max(len(steps), 1))
    flips = np.argwhere(np.ones((2, 2, 2)))
    offsets = steps[:, None] * (1 - 2 * flips) @ (np.array(node.strides) // node.itemsize)
    distinct = np.all(flips <= steps[:, None], axis=2)
    second = node.ravel()[cells[origin, None] + offsets[bins]]
    row, flip = np.nonzero((second >= 0) & distinct[bins])
    return Pairs(node.flat[cells][origin[row]], second[row, flip], bins[row])


def _vertex_pairs(
    part: Vertices, subset: np.ndarray, share: float, rng: np.random.Generator
) -> Pairs:
    """Bin by millimetres along the mesh's edges."""
    graph, positions = part.graph(subset), part.positions(subset)
    heads, tails = graph.edges()
    lengths = np.linalg.norm(positions[heads] - positions[tails], axis=1) + 1e-6
    matrix = sparse.csr_matrix((lengths, graph.indices, graph.indptr), (len(subset),) * 2)
    anchors = np.sort(rng.permutation(len(subset))[: int(share * _N_ANCHORS) + 1])
    columns = []
    for some in np.array_split(anchors, len(anchors) // 100 + 1):
        distances = dijkstra(matrix, indices=some, limit=_SURFACE_REACH_MM)
        row, other = np.nonzero(np.isfinite(distances) & (distances > 0))
        bins = np.ceil(distances[row, other]).astype(int)
        # Rings around a vertex are drawn whole, for the local DCBC.
        drawn = rng.random((len(some), int(_SURFACE_REACH_MM) + 1)) * len(row)
        kept = np.flatnonzero(drawn[row, bins] < _N_PAIRS / _N_ANCHORS * len(some))
        kept = kept[np.lexsort((bins[kept], row[kept]))]
        columns.append((some[row[kept]], other[kept], bins[kept]))
    return Pairs(*map(np.concatenate, zip(*columns, strict=True)))


def nearby_pairs(grid: Grid, sites: np.ndarray) -> Pairs:
    """Sample pairs within each structure. Each structure has its own bins."""
    rng, columns, n_bins = np.random.default_rng(0), [], 0
    for part, rows, subset in grid.split(sites):
        share = len(subset) / len(sites)
        if isinstance(part, Voxels):
            first, second, bins = _voxel_pairs(part, subset, share, rng)
        else:
            first, second, bins = _vertex_pairs(part, subset, share, rng)
        columns.append((first + rows.start, second + rows.start, bins + n_bins))
        n_bins += int(bins.max(initial=0)) + 1
    return Pairs(
        *(np.concatenate(column).astype(np.int32) for column in zip(*columns, strict=True))
    )


def geometry_of(grid: Grid, sites: np.ndarray, graph: Graph) -> Geometry:
    smoother = cache(partial(grid.smoother, sites))
    return Geometry(graph, grid.positions(sites), smoother, partial(nearby_pairs, grid, sites))
