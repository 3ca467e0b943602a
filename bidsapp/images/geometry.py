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
_VOLUME_REACH_MM = 20.0
_SURFACE_REACH_MM = 35.0
# Enough that the choice of pairs moves the DCBC by about 0.001.
_N_PAIRS = 1_000_000
# A draw in a volume gives a pair for each of up to eight mirror images that lies in the mask. This
# many are counted on, which makes one to two times `_N_PAIRS`.
_PAIRS_PER_DRAW = 4
# Distances along a mesh are costly, so they are searched from only this many vertices.
_N_ORIGINS = 2000
# Each search returns a distance to every vertex, so only this many are held at once.
_ORIGINS_PER_BATCH = 100
# Added to each edge, so that vertices in one place still lie at a distance above 0.
_EDGE_PADDING_MM = 1e-6


def _displacements(sizes: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Return (n_bins, 3) steps in voxels, none negative, that are short enough to be a bin.

    `sizes` has a voxel's mm along each axis, and `reach` the most voxels to step along it.
    """
    # The first step is (0, 0, 0), which makes no pair.
    steps = np.argwhere(np.ones(reach + 1))[1:]
    lengths = np.linalg.norm(steps * sizes, axis=1)
    return steps[lengths <= max(_VOLUME_REACH_MM, sizes.max())]


def _draw_distinct(n_possible: int, n_draws: int, rng: np.random.Generator) -> np.ndarray:
    """Return up to `n_draws` numbers below `n_possible`, in order; all of them, if so few."""
    if n_possible <= n_draws:
        return np.arange(n_possible)
    drawn = np.sort(rng.integers(n_possible, size=n_draws))
    # On so many different numbers, `np.unique` takes twenty times as long.
    is_new = np.diff(drawn, prepend=-1) > 0
    return drawn[is_new]


def _voxel_pairs(
    voxels: Voxels, subset: np.ndarray, share: float, rng: np.random.Generator
) -> Pairs:
    """Draw this `share` of the pairs among an (n_nodes,) `subset` of the voxels.

    They are binned by the displacement along each axis, as noise is not equally smooth along them.
    """
    sizes = voxel_sizes(voxels.affine)
    reach = np.maximum(_VOLUME_REACH_MM // sizes, 1)
    reach = np.minimum(reach, np.array(voxels.shape) - 1).astype(int)
    steps = _displacements(sizes, reach)

    # The padding lets a step be a fixed offset in the flat array, with no check for the edge.
    node_at = np.pad(voxels.node_volume(subset), reach[:, None], constant_values=-1)
    cells = np.flatnonzero(node_at >= 0)
    strides = np.array(node_at.strides) // node_at.itemsize

    # A node and a bin are drawn together with all their mirror images, which the local DCBC needs.
    n_draws = int(share * _N_PAIRS / _PAIRS_PER_DRAW)
    drawn = _draw_distinct(len(cells) * len(steps), n_draws, rng)
    origins, bins = np.divmod(drawn, max(len(steps), 1))

    # Each of the eight rows has 1 for the axes that it mirrors. Mirroring a step of 0 adds nothing.
    flips = np.argwhere(np.ones((2, 2, 2)))
    mirrored_steps = steps[:, None] * (1 - 2 * flips)
    offsets = mirrored_steps @ strides
    is_distinct = np.all(flips <= steps[:, None], axis=2)

    partners = node_at.ravel()[cells[origins, None] + offsets[bins]]
    draw, flip = np.nonzero((partners >= 0) & is_distinct[bins])
    return Pairs(
        first=node_at.flat[cells][origins[draw]], second=partners[draw, flip], bins=bins[draw]
    )


def _vertex_pairs(
    vertices: Vertices, subset: np.ndarray, share: float, rng: np.random.Generator
) -> Pairs:
    """Draw this `share` of the pairs among an (n_nodes,) `subset` of the vertices.

    They are binned by millimetres along the mesh's edges.
    """
    n_nodes = len(subset)
    graph = vertices.graph(subset)
    positions = vertices.positions(subset)
    heads, tails = graph.edges()
    lengths = np.linalg.norm(positions[heads] - positions[tails], axis=1) + _EDGE_PADDING_MM
    edge_lengths = sparse.csr_matrix((lengths, graph.indices, graph.indptr), (n_nodes, n_nodes))

    n_origins = int(share * _N_ORIGINS) + 1
    origins = np.sort(rng.permutation(n_nodes)[:n_origins])
    samples = []
    for batch in np.array_split(origins, len(origins) // _ORIGINS_PER_BATCH + 1):
        distances = dijkstra(edge_lengths, indices=batch, limit=_SURFACE_REACH_MM)
        rows, partners = np.nonzero(np.isfinite(distances) & (distances > 0))
        bins = np.ceil(distances[rows, partners]).astype(int)
        # The ring of one bin around a vertex is drawn whole, for the local DCBC. Its probability
        # is the number of pairs wanted over the number within reach.
        n_wanted = _N_PAIRS / _N_ORIGINS * len(batch)
        ring_draws = rng.random((len(batch), int(_SURFACE_REACH_MM) + 1)) * len(rows)
        kept = np.flatnonzero(ring_draws[rows, bins] < n_wanted)
        kept = kept[np.lexsort((bins[kept], rows[kept]))]
        samples.append(Pairs(first=batch[rows[kept]], second=partners[kept], bins=bins[kept]))
    return _concatenated(samples)


def _concatenated(samples: list[Pairs]) -> Pairs:
    """Join samples of pairs end to end, as int32."""
    return Pairs(
        first=np.concatenate([pairs.first for pairs in samples]).astype(np.int32),
        second=np.concatenate([pairs.second for pairs in samples]).astype(np.int32),
        bins=np.concatenate([pairs.bins for pairs in samples]).astype(np.int32),
    )


def nearby_pairs(grid: Grid, sites: np.ndarray) -> Pairs:
    """Sample pairs of the (n_nodes,) `sites` within each structure, which has its own bins."""
    rng = np.random.default_rng(0)
    samples = []
    n_bins = 0
    for structure, rows, subset in grid.split(sites):
        share = len(subset) / len(sites)
        if isinstance(structure, Voxels):
            first, second, bins = _voxel_pairs(structure, subset, share, rng)
        else:
            first, second, bins = _vertex_pairs(structure, subset, share, rng)
        samples.append(Pairs(first + rows.start, second + rows.start, bins + n_bins))
        n_bins += int(bins.max(initial=0)) + 1
    return _concatenated(samples)


def geometry_of(grid: Grid, sites: np.ndarray, graph: Graph) -> Geometry:
    """Describe the space of some nodes. Smoothers and pairs are made when they are first needed.

    Parameters
    ----------
    grid
        With its meshes attached.
    sites : (n_nodes,) array
        The nodes' sites, in order.
    graph
        The nodes' neighbours.
    """
    return Geometry(
        graph=graph,
        positions=grid.positions(sites),
        smoother=cache(partial(grid.smoother, sites)),
        sample_pairs=partial(nearby_pairs, grid, sites),
    )
